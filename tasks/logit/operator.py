"""The Bellman operator under extreme-value taste shocks (Rust 1987).

    (T v)(s) = scale log sum over options j of exp(q_j(s) / scale)

Here q_j is the best total among the actions that take option j. The log-sum is the best of all
mixtures p of the options, if a mixture also earns its entropy, -scale sum p_j log p_j. So this is
an ordinary operator whose actions are mixtures. The LP and both bounds carry over, and policy
iteration is Newton's method.
"""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from tasks.actions import index_of, or_first
from tasks.arrays import UNIT_ROUNDOFF, Actions, Floats, Ints, sums_by, writable
from tasks.bellman import BellmanOperator, Keep, Precision, search
from tasks.chains.kernels import Rows, csr_rows
from tasks.criteria.finite_horizon import Periods
from tasks.cuts import EVERY_STATE, Cuts
from tasks.errors import ShortcutFailed
from tasks.logit.mixtures import Mixtures, log_sums, mixed_rows, probabilities
from tasks.parts import (
    Audit,
    Coarsening,
    Diagnostics,
    Discounting,
    GridEnd,
    Outcomes,
    Shortcuts,
    Simulator,
    Stepper,
    TasteShocks,
    Viability,
    WarmStart,
    part,
)
from tasks.policy import Guess
from tasks.threads import Span

# An option that is less likely than this is not checked for what its action does.
_NEGLIGIBLE_LOG = -20.0


def drawn_options(probs: Floats, draws: Floats) -> tuple[Ints, Floats]:
    """Return the option that each draw picks from its row, and the draw rescaled within it."""
    ends, rows = probs.cumsum(axis=1), np.arange(len(probs))
    spots = draws * ends[:, -1]
    slots = np.minimum((ends <= spots[:, None]).sum(axis=1), (ends == ends[:, -1:]).argmax(axis=1))
    rest = (spots - ends[rows, slots]) / probs[rows, slots] + 1
    return slots, np.clip(rest, 0.0, 1 - UNIT_ROUNDOFF)


def _in_turn(mixtures: Actions, turn: Any) -> Actions:
    """Return each state's action for the option `turn`, or its likeliest if that one is not."""
    rows, log_probs = np.arange(len(mixtures)), mixtures["log_probs"]
    slots = np.where(log_probs[rows, turn] > _NEGLIGIBLE_LOG, turn, log_probs.argmax(axis=1))
    return mixtures["options"][rows, slots]


def _some_of_each(mixtures: Actions) -> Actions:
    """Return a plain policy that takes every option in some states."""
    # Multiples of the golden ratio fall into step with no grid.
    turns = np.arange(len(mixtures)) * 0.6180339887 % 1 * mixtures["log_probs"].shape[1]
    return _in_turn(mixtures, turns.astype(np.int64))


class _TasteShocks(TasteShocks):
    operator: LogitOperator

    @property
    def without(self) -> BellmanOperator:
        return self.operator.plain

    def for_certain(self, states: Ints, actions: Actions) -> Actions:
        operator, slots = self.operator, self.operator.slots(states, known := or_first(actions))
        log_probs = np.where(np.arange(operator.actions.n_options)[:, None] == slots, 0.0, -np.inf)
        mixtures = operator.actions.packed(np.broadcast_to(known, log_probs.shape), log_probs)
        mixtures["index"] = index_of(actions)
        return mixtures


class _Discounting(Discounting):
    operator: LogitOperator

    @property
    def can_end(self) -> bool:
        return self.operator.plain.discounting.can_end

    @property
    def is_weighted(self) -> bool:
        return self.operator.plain.discounting.is_weighted

    def with_beta(self, beta: float) -> LogitOperator:
        return replace(self.operator, plain=self.operator.plain.discounting.with_beta(beta))


class _Coarsening(Coarsening):
    """A value carries over as it does without the shocks, and the policy is then greedy for it."""

    operator: LogitOperator

    def _greedy(self, value: Floats, threads: int = 1) -> Guess:
        best = search(self.operator, value, (0, len(value)), EVERY_STATE, False, threads)
        return Guess(value, best.actions, best.rewards)

    def coarser(self, stride: int, fewest: int) -> LogitOperator | None:
        plain = self.operator.plain.coarsening.coarser(stride, fewest)
        coarse = plain and replace(self.operator, plain=plain)
        return coarse if coarse and coarse.n_options == self.operator.n_options else None

    def refine(self, stride: int, value: Floats, actions: Actions, threads: int = 1) -> Guess:
        plain, actions = self.operator.plain, self.operator.actions.likeliest(actions)
        return self._greedy(plain.coarsening.refine(stride, value, actions, threads).value, threads)

    def first_actions(self) -> Actions:
        states, plain = np.arange(self.operator.states.count), self.operator.plain
        if not plain.states.has_levels:  # a table starts from the myopic policy
            return self._greedy(np.zeros(len(states))).actions
        return self.operator.taste_shocks.for_certain(states, plain.coarsening.first_actions())

    def transfer(self, start: WarmStart) -> Guess | None:
        if type(other := start.operator) is not type(self.operator):
            return None
        start = start._replace(operator=other.plain, labels=other.actions.likeliest(start.labels))
        guess = self.operator.plain.coarsening.transfer(start)
        return guess and self._greedy(guess.value)


class LogitShortcuts(Shortcuts):
    """A back end that has a monotone claim must also test that, within each option."""

    operator: LogitOperator

    def audit(self, solution: Audit) -> bool:
        actions = _some_of_each(solution.actions)
        return self.operator.plain.shortcuts.audit(solution._replace(actions=actions, scanned=True))

    def without(self, failure: ShortcutFailed) -> tuple[LogitOperator, str]:
        plain, warning = self.operator.plain.shortcuts.without(failure)
        return replace(self.operator, plain=plain), warning


class _Diagnostics(Diagnostics):
    operator: LogitOperator

    def remarks(self, labels: Actions, threads: int) -> list[str]:
        policies = (_in_turn(labels, turn) for turn in range(self.operator.n_options))
        remarks = (self.operator.plain.diagnostics.remarks(each, threads) for each in policies)
        return next(filter(None, remarks), []) if self.operator.plain.states.has_levels else []

    def open_ends(self) -> list[GridEnd]:
        return self.operator.plain.diagnostics.open_ends()


class _Simulator(Simulator):
    """Its events and outcomes are those of plain labels, once an option has been drawn."""

    operator: LogitOperator

    @property
    def can_run(self) -> bool:
        return self.operator.plain.simulator.can_run

    def stepper(self, actions: Actions) -> Stepper:
        probs, simulator = probabilities(actions), self.operator.plain.simulator
        ends, after = (
            probs.cumsum(axis=1),
            cache(lambda j: simulator.stepper(actions["options"][:, j])),
        )

        @cache
        def lottery(state: int) -> list[tuple[int, float, float]]:
            last = int((ends[state] == ends[state, -1]).argmax())
            return [(j, ends.item(state, j), probs.item(state, j)) for j in range(last + 1)]

        def step(state: int, draw: float) -> int:
            """It picks as `drawn_options` does."""
            spot = draw * (options := lottery(state))[-1][1]
            slot, end, prob = next((each for each in options if each[1] > spot), options[-1])
            return after(slot)(state, min(max((spot - end) / prob + 1, 0.0), 1 - UNIT_ROUNDOFF))

        return step

    def events(self, states: Ints, labels: Actions, draws: Floats) -> dict[str, np.ndarray]:
        return self.operator.plain.simulator.events(states, labels, draws)

    def outcomes(self, states: Ints, labels: Actions, names: Collection[str]) -> Iterator[Outcomes]:
        return self.operator.plain.simulator.outcomes(states, labels, names)


class _Viability(Viability):
    def dead_states(self) -> np.ndarray | None:
        return self.operator.plain.viability.dead_states()


@dataclass(eq=False)
class LogitOperator(BellmanOperator):
    """A back end's subclass says what the options are, searches within each, and makes chains."""

    #: The operator that has no taste shocks.
    plain: Any
    scale: float

    taste_shocks = part(_TasteShocks)
    discounting = part(_Discounting)
    coarsening = part(_Coarsening)
    shortcuts = part(LogitShortcuts)
    diagnostics = part(_Diagnostics)
    simulator = part(_Simulator)
    viability = part(_Viability)

    def __post_init__(self) -> None:
        plain = self.plain
        self.beta, self.states, self.cost = plain.beta, plain.states, plain.cost
        self.monotone = plain.monotone
        self.actions: Mixtures = Mixtures(plain.actions, self.n_options)
        modulus, roundoff, margin = plain.precision
        mixing = (4 + min(self.n_options, 2 * self.n_options**0.5)) * UNIT_ROUNDOFF
        self.precision = Precision(modulus, roundoff + 2 * mixing, margin + mixing)

    def __copy__(self) -> Self:
        return replace(self, plain=copy.copy(self.plain))

    @property
    @abstractmethod
    def n_options(self) -> int: ...

    @abstractmethod
    def slots(self, states: Ints, actions: Actions) -> Ints:
        """Return the option that each plain pair takes."""

    @abstractmethod
    def by_option(
        self, w: Floats, block: Span, exhaustive: bool, threads: int
    ) -> tuple[Actions, Floats, Floats]:
        """Return the best plain actions, their rewards and their totals, in a row for each option.

        The total of an infeasible option is -inf.
        """

    def expect(self, value: Floats, block: Span, threads: int) -> Floats:
        return self.plain.expect(value, block, threads)

    def maximize(self, w: Floats, block: Span, exhaustive: bool, threads: int, keep: Keep) -> Cuts:
        options, rewards, totals = self.by_option(w, block, exhaustive, threads)
        log_probs, best = np.empty(totals.shape), np.empty((2, totals.shape[1]))
        log_sums(writable(rewards), totals, self.scale, log_probs, best)
        if best[1].min(initial=0.0) == -np.inf:
            self.plain.feasible_actions()  # raises, having found all such states
        mixtures = self.actions.packed(options, log_probs)
        return keep(Cuts(np.arange(*block, dtype=np.int32), mixtures, best[0], best[1]))

    def feasible_actions(self) -> Actions:
        states = np.arange(self.states.count)
        return self.taste_shocks.for_certain(states, self.plain.feasible_actions())

    def rewards(self, states: Ints, actions: Actions) -> Floats:
        """A mixture is infeasible if it lists an action under another option than its own."""
        places, slots = np.nonzero(probs := probabilities(actions))
        pairs, probs = (states[places], actions["options"][places, slots]), probs[places, slots]
        rewards, is_astray = self.plain.rewards(*pairs), self.slots(*pairs) != slots
        if (dead := self.viability.dead_states()) is not None:
            is_astray &= ~dead[pairs[0]]
        rewards[is_astray] = -np.inf
        return sums_by(places, probs * (rewards - self.scale * np.log(probs)), len(states))

    def transitions(self, states: Ints, actions: Actions) -> csr_array:
        def rows_of(states: Ints, actions: Actions) -> Rows:
            return csr_rows(self.plain.transitions(states, actions))

        shape = len(states), self.states.count
        matrix = csr_array(mixed_rows(rows_of, states, actions)[::-1], shape=shape)
        matrix.sum_duplicates()
        return matrix

    def priced(self, weight: float, prices: Floats) -> Self:
        raise NotImplementedError("side constraints are refused with taste shocks")


class LogitPeriods(Periods):
    """The periods of a horizon, each with the same taste shocks."""

    def __init__(self, plain: Periods, shocked: Callable[[Any], LogitOperator]) -> None:
        self._plain, self._shocked, self.first = plain, shocked, shocked(plain.first)

    def __len__(self) -> int:
        return len(self._plain)

    def __getitem__(self, t: Any) -> Any:
        return self._shocked(self._plain[t])

    def __copy__(self) -> LogitPeriods:
        return LogitPeriods(copy.copy(self._plain), self._shocked)

    def changed(self, change: Callable[[Any], Any]) -> Periods:
        """A change may take the shocks away."""
        plain = self._plain.changed(lambda each: change(self._shocked(each)).taste_shocks.without)
        keeps_shocks = isinstance(change(self.first), LogitOperator)
        return LogitPeriods(plain, self._shocked) if keeps_shocks else plain

    def dead_states(self) -> np.ndarray | None:
        return self._plain.dead_states()

    def to_check(self) -> Iterable[int]:
        return self._plain.to_check()

    def to_audit(self, labels: Actions) -> Iterable[int]:
        return self._plain.to_audit(_some_of_each(labels))

    def to_remark_on(self, labels: Actions) -> Iterable[int]:
        policies = (_in_turn(labels, turn) for turn in range(self.first.actions.n_options))
        return sorted({t for policy in policies for t in self._plain.to_remark_on(policy)})
