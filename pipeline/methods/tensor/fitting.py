"""The upper and lower LPs on a tensor basis, by constraint generation on samples of states.

The LPs are those of `pipeline.masters.approximate` (Trick and Zin 1997, equations 9 and 10). Each
round searches a sample of the model's states, and adds the constraints that are most violated.
"""

from functools import partial, reduce

import numpy as np
from scipy import sparse

from pipeline.masters.approximate import ApproximateLP, ApproximateMaster
from pipeline.methods.tensor.sketch import Sketch
from pipeline.solve.checkpoints import Snapshot
from pipeline.solve.context import Run
from pipeline.solve.executors import Task
from pipeline.solve.loop import generate
from tasks.arrays import Actions, Floats, Ints, batches
from tasks.errors import SolverError
from tasks.streams.stream import Stream, TrialBounds
from tasks.streams.survey import StateSample, Survey, WorstStates, survey_sample
from tasks.streams.tensor import Tensor

# The number of states in a round's sample for each column, and the most in one task.
_PER_COLUMN, _PIECE = 30, 2**16
# The last samples are this many times larger, unless that costs more than this share of a pass.
_THOROUGH, _SHARE_OF_A_PASS = 16, 0.03
# A sample may take this many reward evaluations per column: about what a round of HiGHS does.
_WORK_PER_COLUMN = 2e6
# A rough fit leaves violations of up to this many margins.
_ROUGH_MARGINS = 12
_FIRST_MARGIN = 1e-3


def _lattice(basis: Tensor, shocks: int, along: list[Ints]) -> Ints:
    """Return the states on the product of each term's points, with other coordinates drawn."""
    rng, states = np.random.default_rng(0), []
    for term in basis.terms:
        shock, *crossed = (a.ravel() for a in np.meshgrid(range(shocks), *(along[n] for n in term)))
        fixed = dict(zip(term, crossed, strict=True))
        points = [fixed.get(n, rng.choice(options, len(shock))) for n, options in enumerate(along)]
        states.append(basis.join(shock, points))
    return np.unique(np.concatenate(states))


def _shape_rows(basis: Tensor, shocks: int, order: int) -> sparse.csr_array:
    """Return rows that keep a function increasing (order 1) or concave (2) along each axis."""
    rows = []
    for n, axis in enumerate(basis.axes):
        if axis.size > order:
            factors = [sparse.eye_array(size) for size in (shocks, *basis.sizes(basis.terms[0]))]
            factors[n + 1] = axis.shape_rows(order)
            rows.append(reduce(sparse.kron, factors))
    return sparse.csr_array(sparse.vstack(rows or [sparse.csr_array((0, shocks * basis.size))]))


class Fitting:
    """The two LPs and their current solution, `trial`. Their tightest rows outlive a basis."""

    def __init__(
        self,
        stream: Stream,
        basis: Tensor,
        run: Run,
        weights: str | Floats | None,
        shape: tuple[int, ...],
    ) -> None:
        self.stream, self.run, self.weights, self.shape = stream, run, weights, shape
        self.sketch, self.margin = Sketch(stream, basis, run), _FIRST_MARGIN
        self.discounted = stream.operator.beta * stream.transition
        zeros = np.zeros((3, stream.states.n_shocks, basis.size))
        self.trial = TrialBounds.of(basis, zeros, self.discounted)
        self.basis, self.context = basis, Snapshot()
        none = np.empty(0, np.int64)
        self.pairs: tuple[Ints, Actions] = none, none
        self.states: Ints = none
        self.upper: ApproximateMaster | None = None

    def snapshot(self) -> Snapshot:
        states, actions = self.upper.tightest(2) if self.upper else self.pairs
        arrays = {"states": states, "actions": actions, "lower_states": self.states}
        arrays |= {f"marks_{n}": axis.marks for n, axis in enumerate(self.basis.axes)}
        return self.context | arrays | {"margin": np.array(self.margin)}

    def resume(self, saved: Snapshot) -> None:
        marks = [saved[f"marks_{n}"] for n in range(len(self.basis.axes))]
        self.basis = self.basis.with_marks(marks)
        self.pairs, self.states = (saved["states"], saved["actions"]), saved["lower_states"]
        self.margin = float(saved["margin"])

    def change(self, basis: Tensor, margin: float) -> None:
        """Move to another basis or margin, and keep the tightest pairs to seed the next LP."""
        if self.upper:
            self.pairs = self.upper.tightest(1.5)
        self.basis, self.margin, self.upper = basis, margin, None

    def add_violated(self, survey: Survey) -> None:
        """Add the constraints that a pass found violated."""
        if self.upper:
            self.upper.add(self.upper.new_among(survey.rises.largest(self.upper.columns)))
        self.states = np.concatenate([self.states, survey.falls.states, survey.widest.states])

    def _objective(self) -> Floats:
        """Return the LP's objective. By default partitions count alike, relative to their scale."""
        basis, shocks, along, volumes = self.basis, self.stream.states.n_shocks, [], []
        for axis in basis.axes:
            points = np.union1d(axis.centres, axis.marks)
            if len(basis.axes) < 3:
                points = np.union1d(points, (points[1:] + points[:-1]) // 2)
            along.append(points)
            edges = [points[0] - 0.5, *(points[1:] + points[:-1]) / 2, points[-1] + 0.5]
            volumes.append(np.diff(edges))
        states = _lattice(basis, shocks, along)
        weights = np.ones(len(states))
        if self.weights is not None:
            for points, volume, at in zip(along, volumes, basis.split(states)[1], strict=True):
                weights *= volume[np.searchsorted(points, at)]
        if isinstance(self.weights, np.ndarray):
            weights *= self.weights.reshape(-1)[states] + 1e-3 * self.weights.mean()
        elif self.weights == "ergodic":
            weights *= self.sketch.density(states)
        elif self.weights != "uniform":
            weights /= self.sketch.scale(states)
        parts = batches(0, len(states), 2**12)
        return sum(weights[part] @ basis.design(states[part], shocks) for part in parts)  # type: ignore[return-value]

    def _lp(self) -> ApproximateLP:
        stream, basis, shocks = self.stream, self.basis, self.stream.states.n_shocks
        identity = sparse.eye_array(basis.size)
        expectation = sparse.kron(sparse.csr_array(self.discounted), identity, format="csr")

        def constraints(states: Ints, actions: Actions) -> tuple[sparse.csr_array, Floats]:
            rewards, pairs, targets, probabilities = stream.moves(states, actions)
            targets, columns = np.unique(targets, return_inverse=True)
            rows = sparse.csr_array((probabilities, (pairs, columns)), (len(states), len(targets)))
            continuation = rows @ basis.design(targets, shocks) @ expectation
            return basis.design(states, shocks) - continuation, rewards

        infeasible = SolverError(
            "no spline on these knots bounds the value, as when values span dozens of "
            "magnitudes; use knots='geometric', or move the grid's end away from zero"
        )
        parts = constraints, self.sketch.variables(basis), self._objective(), self.sketch.scale
        return ApproximateLP(stream.problem, *parts, infeasible, self.margin, is_sampled=True)

    def _sample(self, master: ApproximateMaster, thorough: bool) -> Survey:
        """Survey `trial` on a sample of states, or on all of them if they are few."""
        stream, columns, pieces = self.stream, master.columns + 50, list[StateSample | range]()
        count = columns * min(_PER_COLUMN, max(_WORK_PER_COLUMN / stream.rough_work, 4))
        if thorough:
            cheap = _SHARE_OF_A_PASS * stream.states.count * stream.state_work + 1e9
            count = min(_THOROUGH * count, max(cheap / stream.rough_work, 2 * count))
        size = max(int(min(_PIECE, 4e8 / stream.rough_work)), 2)
        if (count := int(count)) >= stream.states.count:
            pieces += [range(b.start, b.stop) for b in batches(0, stream.states.count, size)]
        else:
            focus, parts = master.tightest(1.2)[0], -(-count // size)
            seed, per_part = (len(self.run.history), thorough), -(-count // parts)
            pieces += [StateSample((*seed, n), per_part, focus, master.side) for n in range(parts)]
        work = min(2 * count, stream.states.count) * stream.rough_work
        task = Task(survey_sample, stream, self.trial, work)
        return reduce(Survey.merged, self.run.each(task, pieces))

    def _update_trial(self, master: ApproximateMaster) -> None:
        coefficients = self.trial.coefficients.copy()
        # Until there is a lower function, the upper one stands in for it.
        coefficients[1] = master.coefficients
        coefficients[0] = coefficients[1] if master.side > 0 else coefficients[0]
        self.trial = TrialBounds.of(self.basis, coefficients, self.discounted)

    def _search(self, master: ApproximateMaster, thorough: bool) -> WorstStates:
        """Return the sampled constraints that are violated, or none if the violations are small."""
        self._update_trial(master)
        for large in (False, True)[: 1 + thorough]:
            self.survey = self._sample(master, large)
            cuts = master.new_among(self.survey.rises if master.side > 0 else self.survey.falls)
            # The final shift, residual / (1 - beta), must be small beside the least scale.
            worst = self.survey.violations[int(master.side < 0)] * self.survey.gaps[2].max()
            remaining = 2 * worst if thorough else master.violation(cuts) / _ROUGH_MARGINS
            if cuts.size and remaining > self.stream.problem.residual_for(self.margin):
                return cuts.largest(2 * master.columns + 50)
        return cuts.largest(0)

    def _optimise(self, master: ApproximateMaster, thorough: bool) -> bool:
        """Generate constraints for one LP, and return whether it became optimal."""
        if not (solved := generate(master, partial(self._search, master, thorough), self.run)):
            master.solve()
            self._update_trial(master)
            self.survey = self._sample(master, False)
        return solved

    def _greedy_pairs(self, states: Ints) -> tuple[Ints, Actions]:
        greedy = self.stream.maximize_roughly(self.trial, np.unique(states))
        return greedy.states, greedy.actions

    def solve(self, thorough: bool, both: bool) -> bool:
        """Fit the upper function of `trial`, and with `both` the lower one too.

        Return whether the LPs became optimal. `survey` is left holding the last sample's results.
        """
        basis, shocks = self.basis, self.stream.states.n_shocks
        nodes = _lattice(basis, shocks, [np.unique(axis.centres) for axis in basis.axes])
        if not self.upper:
            upper = ApproximateMaster(self._lp(), 1, self.run, self.snapshot)
            for order in self.shape:
                upper.require(_shape_rows(basis, shocks, order))
            upper.add_pairs(*self.pairs)
            upper.add_pairs(*self._greedy_pairs(nodes))
            start = np.zeros((3, shocks, basis.size)) + self.sketch.floor(basis)
            self.upper, self.trial = upper, TrialBounds.of(basis, start, self.discounted)
        solved = self._optimise(self.upper, thorough)
        if not both:
            return solved
        lower = ApproximateMaster(self.upper.lp, -1, self.run, self.snapshot)
        lower.add_pairs(*self._greedy_pairs(np.append(nodes, self.states)))
        solved &= self._optimise(lower, thorough)
        self.states = lower.tightest(1.5)[0]
        return solved
