"""The Bellman operator with any number of states, shocks, choices and events.

    (T v)(z, x) = max over c of  E_e[ r(z, x, c, e) + w(z, f(z, x, c, e)) ],  w = beta E[v | z]

Here z are the shocks, x the endogenous states, c the choices and e the events. A next value
f that lies between grid points is a lottery over them. Each function is tabulated over what it
takes if that fits, and is otherwise compiled into the search.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from tasks.arrays import Actions, Floats, Ints, stochastic as scaled
from tasks.bellman import BellmanOperator, Cost, Keep, Precision
from tasks.chains.evaluation import Chain
from tasks.chains.lotteries import through_shocks, with_shocks
from tasks.criteria.ending import doomed_to_go_on
from tasks.cuts import Cuts
from tasks.errors import UNREACHABLE, InputError, warn
from tasks.product.chain import PostDecisionChain, ProductChain
from tasks.product.choices import Choices
from tasks.product.dead_ends import DeadEnds, ViableEvaluator, dead_before, no_plan
from tasks.product.evaluator import Evaluator, KernelEvaluator
from tasks.product.fused import FusedEvaluator, fused_work
from tasks.product.spec import ModelSpec
from tasks.product.tabulated import ModelTables, TabulatedEvaluator
from tasks.threads import Span, over_spans

# What an operator caches that belongs to its own period.
_CACHES = "evaluator", "plain_evaluator", "fused", "dead_ends"


@dataclass(eq=False)
class ProductOperator(BellmanOperator):
    spec: ModelSpec
    beta: float
    #: Whether the kernels have proved wrong.
    in_python: bool = False
    is_coarse: bool = False
    #: Whether the claim of monotonicity has proved false. The spec keeps it, so that the kernels
    #: need not be compiled again, and actions that a stream has stored keep their numbers.
    claim_failed: bool = False
    #: False for a coarse grid of a model that has no tables, which would be more to compile.
    may_tabulate: bool = True
    #: Under a horizon, any dead ends of this period and the next.
    given_dead_ends: DeadEnds | None = None

    def __post_init__(self) -> None:
        spec = self.spec
        self.states = replace(spec.space, is_coarse=True) if self.is_coarse else spec.space
        self.actions = Choices(spec.n_choices, self.states.count * spec.n_choices, spec)
        self.monotone = bool(spec.monotone) and not self.claim_failed
        self._set_shocks()
        #: Holds any twin that does not discount. The periods of a horizon share it.
        self._undiscounted: list[Self] = []
        #: The work of one state and choice. Tables take it once, and not in every search.
        self.pair_work = 3.0 * spec.calls_per_pair if self.tries_tables else fused_work(spec)
        search = scan = self.actions.n_pairs * self.pair_work
        if self.monotone and (n := len(spec.states[str(spec.monotone)])):
            search *= (2 * n.bit_length() + 10) / n
        table_bytes = 8 * (len(spec.choices) + 2) * spec.n_choices
        table_bytes += 0 if self.tries_tables else 32 * spec.longest_row
        # A search is most of a round even with a claim, unlike on a single grid.
        self.cost = Cost(search, scan, (5e9, 5e9), table_bytes)

    def _set_shocks(self) -> None:
        self.shocks = self.spec.transitions(1.0)
        # Errors in a long sum mostly cancel, and grow as the root of its length.
        sums = self.spec.longest_row, self.spec.n_events, *map(len, self.shocks)
        roundings = sum(min(n, 2 * math.isqrt(n) + 2) for n in sums)
        roundings += 2 * self.spec.is_weighted + self.monotone * self.states.resolution.bit_length()
        modulus = self.beta * math.prod(matrix.sum(axis=1).max() for matrix in self.shocks)
        self.precision = Precision.of(
            np.inf if self.spec.has_weight("beta") else modulus, roundings
        )

    def with_beta(self, beta: float) -> Self:
        """Return the operator with another beta, which shares this one's tables and dead ends."""
        twin, known = object.__new__(type(self)), {"evaluator": self.evaluator}
        vars(twin).update(vars(self) | known, beta=beta, given_dead_ends=self.dead_ends)
        twin._set_shocks()
        return twin

    def undiscounted(self) -> Self:
        """Return the operator whose lotteries leave out a discount factor that is a function."""
        if not (self.spec.discounts and self.spec.has_weight("beta")):
            return self
        if not self._undiscounted:
            spec = replace(self.spec, discounts=False)
            self._undiscounted.append(replace(self, spec=spec, given_dead_ends=self.dead_ends))
        twin = self._undiscounted[0]
        if self.spec.calendar:
            (twin := twin.in_period(self.spec.period)).given_dead_ends = self.dead_ends
        return twin

    def in_period(self, t: int) -> Self:
        """Return the operator of another period of the horizon, which shares this one's tables."""
        twin, spec = object.__new__(type(self)), self.spec.in_period(t)
        assert spec.calendar
        shared = {n: v for n, v in vars(self).items() if n not in _CACHES}
        vars(twin).update(shared, spec=spec, beta=spec.calendar.betas.item(t))
        twin._set_shocks()
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        # Only the description travels: a worker rebuilds the tables and the kernels.
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        return type(self), tuple((given | {"may_tabulate": self.tries_tables}).values())

    @cached_property
    def tables(self) -> ModelTables:
        return ModelTables(self.spec, self.in_python)

    @property
    def tries_tables(self) -> bool:
        return self.may_tabulate and self.tables.fit

    @cached_property
    def fused(self) -> FusedEvaluator:
        evaluator = FusedEvaluator(self.spec, self.in_python)
        if self.tries_tables and evaluator.reason and not self.in_python:
            warn([evaluator.slowness()])  # the checks before the solve counted on tables
        return evaluator

    @cached_property
    def plain_evaluator(self) -> KernelEvaluator:
        """The evaluator of the model as it was written, which knows nothing of dead ends."""
        if self.tries_tables and (post_decision := self.tables.post_decision(self.spec.period)):
            return TabulatedEvaluator(self.spec, self.tables, post_decision)
        return self.fused

    @cached_property
    def evaluator(self) -> Evaluator:
        if self.dead_ends:
            return ViableEvaluator(self.plain_evaluator, self.shocks, self.dead_ends)
        return self.plain_evaluator

    @property
    def is_tabulated(self) -> bool:
        return self.tries_tables and isinstance(self.plain_evaluator, TabulatedEvaluator)

    def dead_before(self, following: np.ndarray) -> np.ndarray:
        """Mark the dead ends, given next period's. A false claim hides no feasible choice."""
        evaluator = self.plain_evaluator
        find = evaluator.bisect if self.monotone else evaluator.scan
        return dead_before(evaluator, self.shocks, following, find)

    @cached_property
    def dead_ends(self) -> DeadEnds | None:
        if self.given_dead_ends or self.spec.calendar or not self.spec.dead_ends:
            return self.given_dead_ends
        dead = np.zeros(self.states.count, bool)
        while ((more := self.dead_before(dead) | dead) != dead).any() or (
            more := self._never_ending(dead)
        ).any():
            if (dead := dead | more).all():
                raise no_plan()
        return DeadEnds(dead, dead) if dead.any() else None

    def _never_ending(self, dead: np.ndarray) -> np.ndarray:
        """Mark the other states that are dead ends since, undiscounted, they can never end."""
        if self.beta < 1 or self.spec.has_weight("beta") or not self.spec.has_weight("survival"):
            return np.zeros_like(dead)
        twin, found = object.__new__(type(self)), DeadEnds(dead, dead) if dead.any() else None
        vars(twin).update(vars(self), spec=replace(self.spec, dead_ends=False))
        twin.given_dead_ends = found
        return doomed_to_go_on(twin)

    def priced(self, weight: float, prices: Floats) -> Self:
        payoffs = *self.spec.payoffs, *self.spec.side_costs
        weights = float(weight), *(-prices).tolist()
        return replace(self, spec=replace(self.spec, payoffs=payoffs, weights=weights))

    def expect(self, value: Floats, block: Span, threads: int) -> Floats:
        after_shocks = through_shocks(self.spec.transitions(self.beta), value, threads)
        return self.evaluator.continuation(after_shocks, threads)

    def best_between(
        self, w: Floats, states: Ints, low: Any, high: Any, threads: int = 1, plain: bool = False
    ) -> Cuts:
        """Return each state's best choice in low..high, with its total as the excess.

        If `plain`, nothing stands in for a dead end.
        """
        evaluator = self.plain_evaluator if plain else self.evaluator
        best = Cuts.empty(len(states), self.actions.dtype)
        best.states[:], (first, last) = states, np.empty((2, len(states)), np.int32)
        first[:], last[:] = low, high

        def fill(start: int, stop: int) -> None:
            span = slice(start, stop)
            evaluator.best(w, first[span], last[span], best.take(span))

        pairs = float((last - first).sum(dtype=np.int64) + 4 * len(states))
        evaluator.prepare(threads)
        over_spans(fill, 0, len(states), pairs * evaluator.pair_work, threads)
        return best

    def maximize(self, w: Floats, block: Span, exhaustive: bool, threads: int, keep: Keep) -> Cuts:
        best = Cuts.empty(block[1] - block[0], self.actions.dtype)
        best.states[:] = np.arange(*block)
        find = self.evaluator.bisect if self.monotone and not exhaustive else self.evaluator.scan
        work = self.cost.work(exhaustive) * best.size / self.states.count
        work *= self.evaluator.pair_work / self.pair_work
        self.evaluator.prepare(threads)
        over_spans(lambda a, b: find(w, best.take(slice(a, b))), 0, best.size, work, threads)
        if best.size and best.rewards.min() == -np.inf:
            self.feasible_actions()  # raises, having found all such states
        return keep(best)

    def rewards(self, states: Ints, actions: Actions) -> Floats:
        pairs = Cuts.empty(len(states), self.actions.dtype)
        pairs.states[:] = states
        self.evaluator.at(np.empty(0), actions, pairs)
        return pairs.rewards

    def _no_feasible_choice(self, dead: Ints) -> InputError:
        """Return the error for the `dead` states, which says whether other states lead to them."""
        w, name = np.zeros(self.states.count), self.states.name
        w[dead] = 1e250  # so large that it shows in any total
        alive = np.setdiff1d(np.arange(len(w)), dead)
        w = self.evaluator.continuation(through_shocks(self.shocks, w, 1), 1)
        entries = alive[self.best_between(w, alive, 0, self.actions.count - 1).excess > 1e200]
        message = (
            f"{self.spec.payoffs[0].name}: no feasible choice in {name(dead[0])}: it is "
            f"-inf for every one, there and in {len(dead) - 1:,} other state(s)"
        )
        if len(entries):
            return InputError(
                f"{message}. A feasible choice in {name(entries[0])} can lead to one; "
                "give each state a feasible choice, change the grids, or set dead_ends=True and "
                "use an exact method"
            )
        return InputError(f"{message}. No feasible choice elsewhere leads there. {UNREACHABLE}")

    def feasible_actions(self) -> Actions:
        stuck, last = np.arange(self.states.count, dtype=np.int32), self.actions.count - 1
        actions, first = np.empty(len(stuck), self.actions.dtype), np.zeros_like(stuck)
        for guess in (first, self.spec.staying(), first + last):
            actions[stuck] = self.actions.at_options(guess[stuck])
            stuck = stuck[self.rewards(stuck, actions[stuck]) == -np.inf]
        best = self.best_between(np.empty(0), stuck, 0, last)
        if len(dead := stuck[best.rewards == -np.inf]):
            raise self._no_feasible_choice(dead)
        actions[stuck] = best.actions
        return actions

    def transitions(self, states: Ints, actions: Ints) -> csr_array:
        return with_shocks(self.evaluator.rows(states, actions)[0], self.shocks, self.spec.n_x)

    def chain(self, actions: Ints, threads: int, stochastic: bool = False) -> Chain:
        evaluator = (self.undiscounted() if stochastic else self).evaluator
        kind = PostDecisionChain if PostDecisionChain.suits(evaluator) else ProductChain
        return kind(evaluator, actions, *self.shocks_and_beta(stochastic), threads)

    def shocks_and_beta(self, stochastic: bool) -> tuple[list[Floats], float]:
        """Return the shocks' matrices and the beta of a chain, which may be one that moves mass."""
        return ([*map(scaled, self.shocks)], 1.0) if stochastic else (self.shocks, self.beta)

    def sample(self, calls: int, labels: Ints | None = None, fewest: int = 6) -> tuple[Ints, Ints]:
        """Return seeded pairs, as many as take about `calls` calls of the user's functions.

        If a policy is given, two in three of the pairs follow it. It may be of several periods.
        """
        count = self.states.count if labels is None else len(labels)
        size = min(max(calls // self.spec.calls_per_pair, fewest), 2 * count)
        states = np.linspace(0, count - 1, size).round().astype(np.int64)
        choices = np.random.default_rng(0).integers(self.actions.count, size=size, dtype=np.int32)
        if labels is not None:
            chosen = np.arange(size) % 3 != 1
            choices[chosen] = self.actions.from_labels(labels[states[chosen]])
        return states, choices
