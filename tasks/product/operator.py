"""The problem with any number of states, shocks, choices and events. No table of pairs is made."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from tasks import claim
from tasks.arrays import Floats, Ints, batches, indices, stochastic
from tasks.bellman import Audit, Axes, Basis, Candidate, Cuts, End, Problem
from tasks.cuts import keep_violated
from tasks.errors import UNREACHABLE, InputError, Miscompiled, Mistrust
from tasks.product import guesses
from tasks.product.chain import ProductChain, through_shocks, with_shocks
from tasks.product.evaluator import SLOWDOWN, Evaluator
from tasks.product.paths import Paths
from tasks.product.spec import Blueprint
from tasks.threads import over_spans

# With fewer choices than this, trying them all costs little more than climbing.
_WORTH_CLIMBING = 100
# Calls of the user's functions that an audit may make in Python: some tens of milliseconds.
_AUDITED = 4096


@dataclass(eq=False)
class ProductProblem(Problem):
    plan: Blueprint
    beta: float
    #: Whether the kernels have proved wrong.
    in_python: bool = False
    is_coarse: bool = False

    def __post_init__(self) -> None:
        plan = self.plan
        self.shape, self.n_states = plan.axes.shape, math.prod(plan.axes.shape)
        self.n_pairs, self.monotone = self.n_states * plan.n_choices, bool(plan.monotone)
        self.climbs = plan.n_choices >= _WORTH_CLIMBING
        self.shocks = plan.transitions(1.0)
        self.modulus = self.beta * math.prod(matrix.sum(axis=1).max() for matrix in self.shocks)
        # Errors in a long sum mostly cancel, and grow as the root of its length.
        sums = plan.longest_row, plan.n_events, *map(len, self.shocks)
        self.roundings = sum(min(n, 2 * math.isqrt(n) + 2) for n in sums)
        self.roundings += self.monotone * self.resolution.bit_length()
        self.table_bytes = 8 * (len(plan.choices) + 2) * plan.n_choices + 32 * plan.longest_row

    def __reduce__(self) -> tuple[Any, ...]:
        # Only the description travels: a worker rebuilds the tables and the kernels.
        return ProductProblem, tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.plan, self.in_python)

    @property
    def k(self) -> Floats:
        return np.array([*self.plan.states.values()][-1], np.float64)

    @property
    def axes(self) -> Axes:
        return self.plan.axes

    @property
    def resolution(self) -> int:
        return max(map(len, self.plan.states.values()))

    @property
    def n_actions(self) -> int:
        return self.plan.n_choices

    @property
    def can_move(self) -> bool:
        return not isinstance(self.plan.payoffs[0].payload, str)

    def labels(self, policy: Ints) -> Ints:
        return self.plan.renumber(policy, to_user=True)

    def from_labels(self, labels: Ints) -> Ints:
        known = super().from_labels(labels)
        return np.where(known < 0, known, self.plan.renumber(np.maximum(known, 0), to_user=False))

    @property
    def _pair_work(self) -> float:
        by_event = sum(map(self.plan.takes_event, self.plan.functions))
        return 3.0 * (len(self.plan.functions) + by_event * self.plan.n_events)

    def search_work(self, exhaustive: bool) -> float:
        if exhaustive or not self.plan.monotone:
            return self.n_pairs * self._pair_work
        n = len(self.plan.states[self.plan.monotone])
        return self.n_pairs / n * (2 * n.bit_length() + 10) * self._pair_work

    def worth_spreading(self, scans: bool) -> bool:
        # A search is most of a round even with a claim, unlike on a single grid.
        return self.search_work(scans) > 5e9

    def ahead(self, value: Floats, threads: int) -> Floats:
        """Return `w`: the discounted expected value of each next grid point, under each shock."""
        return through_shocks(self.plan.transitions(self.beta), value, threads)

    def best_in(self, w: Floats, states: Ints, low: Any, high: Any, threads: int = 1) -> Cuts:
        """Return each state's best choice in low..high, with its total as the excess."""
        found = Cuts.empty(len(states))
        found.states[:], (first, last) = states, np.empty((2, len(states)), np.int32)
        first[:], last[:] = low, high

        def span(start: int, stop: int) -> None:
            own = slice(start, stop)
            self.evaluator.best(w, first[own], last[own], found.take(own))

        pairs = float((last - first).sum(dtype=np.int64) + 4 * len(states))
        over_spans(span, 0, len(states), pairs * self._pair_work, threads)
        return found

    def rewards(self, states: Ints, actions: Ints) -> Floats:
        return self.best_in(np.empty(0), states, actions, actions).rewards

    def _no_choice(self, dead: Ints) -> InputError:
        w = np.zeros(self.n_states)
        w[dead] = 1e250  # which no reward hides
        alive = np.setdiff1d(np.arange(self.n_states), dead)
        w = through_shocks(self.shocks, w, 1)
        entries = alive[self.best_in(w, alive, 0, self.n_actions - 1).excess > 1e200]
        message = (
            f"{self.plan.payoffs[0].name}: no feasible choice in {self.name_state(dead[0])}: it is "
            f"-inf for every one, there and in {len(dead) - 1:,} other state(s)"
        )
        if len(entries):
            return InputError(
                f"{message}. A feasible choice in {self.name_state(entries[0])} can lead to one; "
                "give each state a feasible choice, or change the grids"
            )
        return InputError(f"{message}. No feasible choice elsewhere leads there. {UNREACHABLE}")

    def first_policy(self) -> Ints:
        policy, stuck = np.zeros(self.n_states, np.int32), np.arange(self.n_states, dtype=np.int32)
        for guess in (policy, guesses.staying(self.plan), policy + self.n_actions - 1):
            policy[stuck] = guess[stuck]
            stuck = stuck[self.rewards(stuck, policy[stuck]) == -np.inf]
        found = self.best_in(np.empty(0), stuck, 0, self.n_actions - 1)
        if len(dead := stuck[found.rewards == -np.inf]):
            raise self._no_choice(dead)
        policy[stuck] = found.actions
        return policy

    def transitions(self, states: Ints, actions: Ints) -> csr_array:
        return with_shocks(self.evaluator.rows(states, actions)[0], self.shocks, self.plan.n_x)

    def feasible_pairs(self) -> Iterator[Cuts]:
        for own in batches(0, self.n_pairs):
            states, actions = np.divmod(np.arange(own.start, own.stop), self.n_actions)
            found = self.best_in(np.empty(0), states, actions, actions)
            yield found._replace(excess=np.zeros(found.size)).take(found.rewards > -np.inf)

    def chain(self, policy: Ints, threads: int) -> ProductChain:
        return ProductChain(self.evaluator, policy, self.shocks, self.beta, threads)

    def markov_chain(self, policy: Ints, threads: int) -> ProductChain:
        shocks = [stochastic(matrix) for matrix in self.shocks]
        return ProductChain(self.evaluator, policy, shocks, 1.0, threads)

    def search(
        self, value: Floats, start: int, stop: int, slack: float, exhaustive: bool, threads: int
    ) -> Cuts:
        w, found = self.ahead(value, threads), Cuts.empty(stop - start)
        found.states[:] = np.arange(start, stop)
        find = self.evaluator.bisect if self.monotone and not exhaustive else self.evaluator.scan
        work = self.search_work(exhaustive) * found.size / self.n_states
        over_spans(lambda a, b: find(w, found.take(slice(a, b))), 0, found.size, work, threads)
        if found.size and found.rewards.min() == -np.inf:
            self.first_policy()  # raises, having found all such states
        return found.take(slice(keep_violated(value, slack, *found)))

    def _climb(self, value: Floats, policy: Ints, threads: int) -> Cuts:
        w = self.ahead(value, threads)
        return guesses.climb(self.plan, policy, partial(self.best_in, w, threads=threads))

    def search_nearby(self, near: Candidate, slack: float, threads: int) -> Cuts:
        found = self._climb(near.value, near.policy, threads)
        return found.take(found.excess > slack * np.abs(near.scale))

    def coarser(self, stride: int, fewest: int) -> ProductProblem | None:
        plan = guesses.thinned(self.plan, stride)
        return replace(self, plan=plan, is_coarse=True) if plan.n_x < self.plan.n_x else None

    def refine(self, stride: int, value: Floats, policy: Ints, threads: int = 1) -> Basis:
        value, policy = guesses.refined(self.plan, stride, value, policy)
        if self.climbs and not self.monotone:
            if (stuck := self.policy_rewards(policy) == -np.inf).any():
                policy[stuck] = self.first_policy()[stuck]
            found = self._climb(value, policy, threads)
        else:
            found = self.search(value, 0, self.n_states, -np.inf, False, threads)
        return Basis(value, found.actions, found.rewards)

    def sample(self, count: int, policy: Ints | None = None) -> tuple[Ints, Ints]:
        """Return seeded pairs, which `count` calls of the user's functions can evaluate."""
        size = min(max(int(3 * count / self._pair_work), 6), 2 * self.n_states)
        states = np.linspace(0, self.n_states - 1, size).round().astype(np.int64)
        choices = np.random.default_rng(0).integers(self.n_actions, size=size, dtype=np.int32)
        if policy is not None:
            own = np.arange(size) % 3 != 1
            choices[own] = policy[states[own]]
        return np.minimum(states, self.n_states - 1), choices

    def audit(self, answer: Audit) -> bool:
        probe = np.abs(answer.upper).mean() * np.cos(np.arange(self.n_states, dtype=np.float64))
        self.evaluator.audit(*self.sample(int(_AUDITED * answer.share), answer.policy), probe)
        if answer.scanned or not self.plan.monotone or self.evaluator.reason:
            return True
        w, name = self.ahead(answer.ahead, answer.threads), self.plan.monotone
        lines = claim.Lines(
            name=name,
            n=len(self.plan.states[name]),
            stride=self.plan.strides[name],
            worth=lambda states, a: self.best_in(w, states, a, a, answer.threads)[2:],
            best=lambda states: self.best_in(w, states, 0, self.n_actions - 1, answer.threads)[3],
        )
        return claim.audit(self, lines, answer, self.search_work(True))

    def without_shortcut(self, found: Mistrust) -> tuple[ProductProblem, str]:
        if isinstance(found, Miscompiled):
            warning = f"{found}, so all ran in Python, some {SLOWDOWN:,} times slower"
            return replace(self, in_python=True), warning
        warning = claim.give_up(found, self.search_work(True))
        return replace(self, plan=replace(self.plan, monotone=None)), warning

    def remarks(self, policy: Ints, threads: int) -> list[str]:
        def clipped(start: int, stop: int) -> list[Ints]:
            own = map(indices, batches(start, stop))
            return [states[self.evaluator.rows(states, policy[states])[1]] for states in own]

        if not self.plan.motions:
            return []
        parts = over_spans(clipped, 0, self.n_states, self.n_states * self._pair_work, threads)
        if not len(states := np.concatenate([found for part in parts for found in part])):
            return []
        how = self.evaluator.python.pair(int(states[0]), int(policy[states[0]])).clipped
        return [f"the policy leaves the grid in {len(states):,} state(s): {how}"]

    def open_ends(self) -> list[End]:
        """The top of each chosen state's grid of real numbers, if the model allows a step more."""
        ends = []
        for choice, name in self.plan.chosen.items() if self.can_move else ():
            if len(grid := self.plan.states[name]) >= 10 and grid.dtype.kind == "f":
                python, beyond = self.evaluator.python, {choice: float(2 * grid[-1] - grid[-2])}
                pairs = (python.values(self.n_states - 1, c) for c in self.sample(200)[1].tolist())
                if any(python.allows(values | beyond) for values in pairs):
                    ends.append(End(name, -1))
        return ends

    def stepper(self, policy: Ints) -> Callable[[int, float], int]:
        step = Paths(self.evaluator.python).step
        return lambda state, draw: step(state, policy.item(state), draw)

    def event_odds(self, states: Ints, actions: Ints) -> Iterator[list[tuple[float, dict]]]:
        python, pairs = self.evaluator.python, zip(states.tolist(), actions.tolist(), strict=True)
        return (python.events(python.values(*pair)) for pair in pairs)

    def events(self, states: Ints, actions: Ints, draws: Floats) -> dict[str, np.ndarray]:
        return Paths(self.evaluator.python).events(states, actions, draws)
