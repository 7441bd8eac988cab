"""The product operator of a model with continuous choices, and the parts that differ."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from tasks.arrays import UNIT_ROUNDOFF, Actions, Floats, Ints, as_bytes, kron, spaced
from tasks.bellman import Precision
from tasks.chains.evaluation import Chain
from tasks.cuts import Cuts
from tasks.grid.chain import GridChain
from tasks.parts import Audit, LocalSearch, WarmStart, part
from tasks.policy import Guess, Iterate
from tasks.product.checks import ProductShortcuts
from tasks.product.continuous import concavity
from tasks.product.continuous.evaluator import (
    NOISE,
    ROUGH_NOISE,
    ContinuousEvaluator,
    row_work,
    search_error,
)
from tasks.product.continuous.levels import Levels
from tasks.product.continuous.stream import ContinuousStream
from tasks.product.form import MOST_SHOCKS, ProductForm
from tasks.product.guesses import ProductCoarsening, interpolated, thinned
from tasks.threads import over_spans

# An audit of concavity looks closely at this many states, and finely at one in so many of those.
_TESTED_STATES, _FINELY = 1024, 16
# It looks at this many in one period of a long horizon, or in a solve that only guides another.
_FEWEST = 64


class _PositionChain(GridChain):
    """The chain of a model whose only state is chosen continuously, by the grid's kernels."""

    def __init__(self, space: Levels, actions: Actions, transition: Floats, *rest: Any) -> None:
        self._space, self._actions = space, actions
        positions = np.add(*space.positions(actions)).reshape(len(transition), -1)
        super().__init__(positions, transition, *rest)

    def policy_changed(self) -> None:
        np.add(*self._space.positions(self._actions), out=self.policy.reshape(-1))
        super().policy_changed()


class _Coarsening(ProductCoarsening):
    operator: "ContinuousForm"

    def coarser(self, stride: int, fewest: int) -> Any:
        coarse = super().coarser(stride, fewest)
        return coarse if coarse and coarse.states.resolution >= fewest // 2 else None

    def refine(self, stride: int, value: Floats, actions: Actions, threads: int = 1) -> Guess:
        coarse = replace(self.operator, spec=thinned(self.operator.spec, stride))
        return self._from(coarse, value, actions)

    def transfer(self, start: WarmStart) -> Guess | None:
        spec, other = self.operator.spec, start.operator
        if type(other) is not type(self.operator):
            return None
        names, theirs = (
            (each.continuous, [*each.order], [*each.states]) for each in (spec, other.spec)
        )
        if names != theirs or spec.space.shocks.shape != other.spec.space.shocks.shape:
            return None
        return self._from(other, start.value, other.actions.from_labels(start.labels))

    def _from(self, other: "ContinuousForm", value: Floats, actions: Actions) -> Guess:
        """Interpolate a solution's value and the levels of its choices, on other grids."""
        operator, spec, theirs = self.operator, self.operator.spec, other.spec
        numbers = np.unravel_index(actions["index"], [*theirs.order.values()])
        index, levels = {}, other.actions.levels(actions).T
        for name, number in zip(theirs.order, numbers, strict=True):
            if name not in spec.continuous:
                order = np.argsort(options := spec.choices[name])
                level = interpolated(theirs, spec, theirs.choices[name][number])
                nearest = np.rint(np.interp(level, options[order], range(len(order))))
                index[name] = order[nearest.astype(int)]
        levels = np.column_stack([interpolated(theirs, spec, level).ravel() for level in levels])
        actions = operator.actions.located(spec.actions_from(index), levels, [*spec.order])
        return self.made_feasible(interpolated(theirs, spec, value).flatten(), actions)

    def first_actions(self) -> Actions:
        """Keep a chosen state where it is, if that is feasible."""
        actions = self.operator.actions.at_options(self.operator.spec.staying())
        return self.made_feasible(np.empty(0), actions).actions


class _LocalSearch(LocalSearch):
    operator: "ContinuousForm"

    @property
    def takes_steps(self) -> bool:
        return not (self.operator.dead_ends or self.operator.fused.reason)

    @property
    def steps_move_every_choice(self) -> bool:
        return self.operator.fused.n_rows == 1

    def step(self, iterate: Iterate, threads: int) -> Cuts:
        operator, (policy, value, _) = self.operator, iterate
        states = np.arange(count := len(value), dtype=np.int32)
        actions = as_bytes(policy.actions).copy().view(policy.actions.dtype)
        cuts = Cuts(states, actions, policy.rewards.copy(), policy.step(value))
        improve = partial(operator.fused.improve, operator.expect(value, (0, count), threads))
        work = count * row_work(operator.spec) / 10
        over_spans(lambda a, b: improve(cuts.take(slice(a, b))), 0, count, work, threads)
        return cuts._replace(excess=cuts.excess - value)


class _Shortcuts(ProductShortcuts):
    operator: "ContinuousForm"

    def audit(self, solution: Audit) -> bool:
        """Test the claim of concavity too, around the levels that the policy chooses."""
        scanned, operator = super().audit(solution), self.operator
        count = max(int(_TESTED_STATES * solution.share * (not solution.only_guides)), _FEWEST)
        states = spaced(len(solution.actions), count // (_FINELY if operator.fused.reason else 1))
        if operator.dead_ends:
            states = states[~operator.dead_ends.now[states]]
        concavity.audit(operator.fused, states, solution.actions[states], _FINELY)
        return scanned


@dataclass(eq=False)
class ContinuousForm(ProductForm):
    coarsening = part(_Coarsening)
    local_search = part(_LocalSearch)
    shortcuts = part(_Shortcuts)
    stream = ContinuousStream

    def __post_init__(self) -> None:
        self.may_tabulate, spec = False, self.spec
        super().__post_init__()
        self.actions: Levels = Levels(spec.n_choices, self.actions.n_pairs, spec)
        # A line is found once for all the states that share it.
        lines = np.prod([float(spec.axes.sizes[axis]) for axis in spec.line_axes])
        line_work = lines * len(spec.choices[spec.moving]) * self.pair_work if spec.moving else 0.0
        scan = (self.states.count * row_work(spec) + 5 * line_work) * spec.n_choices / spec.per_row
        self.cost = self.cost._replace(search=scan * self.cost.search / self.cost.scan, scan=scan)
        self.pair_work = row_work(spec) / spec.per_row

    def _set_shocks(self) -> None:
        super()._set_shocks()
        modulus, roundoff, margin = self.precision
        # The search errs relative to the reward and the continuation value, which can cancel.
        searches = 2 + self.monotone * self.states.resolution.bit_length()
        margin += searches * search_error(self.spec)
        self.precision = Precision(modulus, roundoff + 8 * UNIT_ROUNDOFF, margin)

    @cached_property
    def fused(self) -> ContinuousEvaluator:
        noise = ROUGH_NOISE if self.is_coarse else NOISE
        return ContinuousEvaluator(self.spec, self.actions, self.in_python, noise)

    def chain(self, actions: Actions, threads: int, stochastic: bool = False) -> Chain:
        spec = self.spec
        is_one_grid = len(spec.states) == 1 and spec.moving in spec.chosen
        if not is_one_grid or spec.motions or self.dead_ends or self.states.n_shocks > MOST_SHOCKS:
            return super().chain(actions, threads, stochastic)
        shocks, beta = self.shocks_and_beta(stochastic)
        return _PositionChain(self.actions, actions, np.atleast_2d(kron(shocks)), beta, threads)

    def sample(
        self, calls: int, labels: Actions | None = None, fewest: int = 6
    ) -> tuple[Ints, Actions]:
        """The pairs that follow no policy have random levels. Each counts as 128 calls."""
        states, index = super().sample(calls // 128, None, fewest)
        low, high = self.actions.ends
        levels = low + (high - low) * np.random.default_rng(0).random((len(states), len(low))) ** 2
        actions = self.actions.located(index, levels, [*self.spec.order])
        if labels is not None:
            chosen = np.arange(len(states)) % 3 != 1
            actions[chosen] = self.actions.from_labels(labels[states[chosen]])
        return states, actions
