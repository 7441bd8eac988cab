"""The two LPs on one basis, solved by constraint generation on samples of the real states."""

from functools import partial, reduce

import numpy as np
from scipy import sparse

from pipeline.masters.tensor import Frame, TensorMaster
from pipeline.methods.tensor.sketch import Sketch
from pipeline.solve.checkpoints import Snapshot
from pipeline.solve.context import Run
from pipeline.solve.executors import Task
from pipeline.solve.loop import generate
from tasks.arrays import Actions, Floats, Ints, batches
from tasks.streams.stream import Splines, Stream
from tasks.streams.survey import Sample, Tally, Worst, survey_sample
from tasks.streams.tensor import Tensor

# States in a round's sample, per column; and in one task.
_PER_COLUMN, _PIECE = 30, 2**16
# The last samples are this many times larger, unless that costs more than this share of a pass.
_THOROUGH, _SHARE_OF_A_PASS = 16, 0.03
# A sample may take this many reward evaluations per column: about what a round of HiGHS does.
_WORK_PER_COLUMN = 2e6
# A rough fit leaves violations of up to this many margins.
_ROUGH = 12
_FIRST_MARGIN = 1e-3


def _lattice(basis: Tensor, shocks: int, along: list[Ints]) -> Ints:
    """Cross the given points within each term, with the other states at seeded ones."""
    rng, found = np.random.default_rng(0), []
    for term in basis.terms:
        j, *own = (a.ravel() for a in np.meshgrid(range(shocks), *(along[n] for n in term)))
        fixed = dict(zip(term, own, strict=True))
        points = [fixed.get(n, rng.choice(at, len(j))) for n, at in enumerate(along)]
        found.append(basis.join(j, points))
    return np.unique(np.concatenate(found))


def _shape_rows(basis: Tensor, shocks: int, order: int) -> sparse.csr_array:
    rows = []
    for n, axis in enumerate(basis.axes):
        if axis.size > order:
            factors = [sparse.eye_array(size) for size in (shocks, *basis.sizes(basis.terms[0]))]
            factors[n + 1] = axis.shape_rows(order)
            rows.append(reduce(sparse.kron, factors))
    return sparse.csr_array(sparse.vstack(rows or [sparse.csr_array((0, shocks * basis.size))]))


class Fitting:
    """It carries its tightest pairs from one basis to the next."""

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
        self.discounted = stream.problem.beta * stream.transition
        self.trial = Splines.of(basis, np.zeros((3, stream.n_shocks, basis.size)), self.discounted)
        self.basis, self.context = basis, Snapshot()
        none = np.empty(0, np.int64)
        self.pairs: tuple[Ints, Actions] = none, none
        self.states: Ints = none
        self.upper: TensorMaster | None = None

    def snapshot(self) -> Snapshot:
        states, actions = self.upper.tightest(2) if self.upper else self.pairs
        own = {"states": states, "actions": actions, "lower_states": self.states}
        own |= {f"marks_{n}": axis.marks for n, axis in enumerate(self.basis.axes)}
        return self.context | own | {"margin": np.array(self.margin)}

    def resume(self, saved: Snapshot) -> None:
        self.basis = self.basis.with_marks(
            [saved[f"marks_{n}"] for n in range(len(self.basis.axes))]
        )
        self.pairs, self.states = (saved["states"], saved["actions"]), saved["lower_states"]
        self.margin = float(saved["margin"])

    def change(self, basis: Tensor, margin: float) -> None:
        if self.upper:
            self.pairs = self.upper.tightest(1.5)
        self.basis, self.margin, self.upper = basis, margin, None

    def learn(self, tally: Tally) -> None:
        """Take up the constraints that a pass found violated."""
        if self.upper:
            self.upper.add(self.upper.unknown(tally.rises.largest(self.upper.columns)))
        self.states = np.concatenate([self.states, tally.falls.states, tally.widest.states])

    def _cost(self) -> Floats:
        """Each partition counts alike, relative to its values, unless there are `weights`."""
        basis, shocks, along, volumes = self.basis, self.stream.n_shocks, [], []
        for axis in basis.axes:
            points = np.union1d(axis.centres, axis.marks)
            if len(basis.axes) < 3:
                points = np.union1d(points, (points[1:] + points[:-1]) // 2)
            along.append(points)
            volumes.append(
                np.diff([points[0] - 0.5, *(points[1:] + points[:-1]) / 2, points[-1] + 0.5])
            )
        states = _lattice(basis, shocks, along)
        weights = np.ones(len(states))
        if self.weights is not None:
            for points, volume, own in zip(along, volumes, basis.split(states)[1], strict=True):
                weights *= volume[np.searchsorted(points, own)]
        if isinstance(self.weights, np.ndarray):
            weights *= self.weights.reshape(-1)[states] + 1e-3 * self.weights.mean()
        elif self.weights == "ergodic":
            weights *= self.sketch.density(states)
        elif self.weights != "uniform":
            weights /= self.sketch.scale(states)
        parts = batches(0, len(states), 2**12)
        return sum(weights[own] @ basis.design(states[own], shocks) for own in parts)  # type: ignore[return-value]

    def _sample(self, master: TensorMaster, thorough: bool) -> Tally:
        stream, columns, pieces = self.stream, master.columns + 50, list[Sample | range]()
        count = columns * min(_PER_COLUMN, max(_WORK_PER_COLUMN / stream.glance_work, 4))
        if thorough:
            cheap = _SHARE_OF_A_PASS * stream.n_states * stream.state_work + 1e9
            count = min(_THOROUGH * count, max(cheap / stream.glance_work, 2 * count))
        size = max(int(min(_PIECE, 4e8 / stream.glance_work)), 2)
        if (count := int(count)) >= stream.n_states:
            pieces += [range(own.start, own.stop) for own in batches(0, stream.n_states, size)]
        else:
            focus, parts = master.tightest(1.2)[0], -(-count // size)
            seed = len(self.run.history), thorough
            pieces += [
                Sample((*seed, n), -(-count // parts), focus, master.side) for n in range(parts)
            ]
        work = min(2 * count, stream.n_states) * stream.glance_work
        return reduce(
            Tally.merged, self.run.each(Task(survey_sample, stream, self.trial, work), pieces)
        )

    def _take_up(self, master: TensorMaster) -> None:
        own = self.trial.own.copy()
        own[1] = master.coefficients  # until there is a lower function, the upper stands in
        own[0] = own[1] if master.side > 0 else own[0]
        self.trial = Splines.of(self.basis, own, self.discounted)

    def _search(self, master: TensorMaster, thorough: bool) -> Worst:
        self._take_up(master)
        for large in (False, True)[: 1 + thorough]:
            self.tally = self._sample(master, large)
            cuts = master.unknown(self.tally.rises if master.side > 0 else self.tally.falls)
            # A constant pays for what is left, and must be small beside the least scale.
            worst = self.tally.violations[int(master.side < 0)] * self.tally.gaps[2].max()
            left = 2 * worst if thorough else master.violation(cuts) / _ROUGH
            if cuts.size and left > (1 - self.stream.problem.modulus) * self.margin:
                return cuts.largest(2 * master.columns + 50)
        return cuts.largest(0)

    def _optimise(self, master: TensorMaster, thorough: bool) -> bool:
        if not (solved := generate(master, partial(self._search, master, thorough), self.run)):
            master.solve()
            self._take_up(master)
            self.tally = self._sample(master, False)
        return solved

    def _greedy(self, trial: Splines, states: Ints) -> tuple[Ints, Actions]:
        seen = self.stream.glance(trial, np.unique(states))
        return seen.states, seen.actions

    def solve(self, thorough: bool, both: bool) -> bool:
        """Fit `trial`, and leave the last sample's `tally`. Return whether the rounds sufficed."""
        stream, basis = self.stream, self.basis
        nodes = _lattice(basis, stream.n_shocks, [np.unique(axis.centres) for axis in basis.axes])
        if not self.upper:
            variables = self.sketch.variables(basis)
            cost = self._cost() @ variables
            frame = Frame(
                stream, basis, variables, cost / cost.max(), self.sketch.scale, self.margin
            )
            upper = TensorMaster(frame, 1, self.run, self.snapshot)
            for order in self.shape:
                upper.require(_shape_rows(basis, stream.n_shocks, order))
            upper.add_pairs(*self.pairs)
            upper.add_pairs(*self._greedy(self.trial, nodes))
            own = np.zeros((3, stream.n_shocks, basis.size)) + self.sketch.floor(basis)
            self.upper, self.trial = upper, Splines.of(basis, own, self.discounted)
        solved = self._optimise(self.upper, thorough)
        if not both:
            return solved
        lower = TensorMaster(self.upper.frame, -1, self.run, self.snapshot)
        lower.add_pairs(*self._greedy(self.trial, np.append(nodes, self.states)))
        solved &= self._optimise(lower, thorough)
        self.states = lower.tightest(1.5)[0]
        return solved
