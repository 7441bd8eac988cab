"""The problem of choosing the next grid point under a Markov shock.

State j * n_k + i is shock j at grid point i, and action a moves to grid point a.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from tasks import claim
from tasks.arrays import ROW_ROUNDOFF, UNIT_ROUNDOFF, Floats, Ints, batches, indices, stochastic
from tasks.bellman import (
    EVERY_STATE,
    Audit,
    Axes,
    Basis,
    Candidate,
    Cuts,
    End,
    Problem,
    Start,
    too_many,
)
from tasks.chains.kernels import mix
from tasks.cuts import keep_violated
from tasks.errors import UNREACHABLE, InputError, Miscompiled, Mistrust
from tasks.grid import resolution
from tasks.grid.chain import GridChain, grid_transitions
from tasks.grid.kernels import sweeps
from tasks.grid.reward_cache import MOST_KEPT, KeptRewards
from tasks.grid.rewards import CompiledReward, Reward
from tasks.grid.searches import Foothold, GridReward, by_shock
from tasks.grid.spacing import Grid
from tasks.grid.windows import Best
from tasks.threads import Span, over_spans

# A scan of this many points takes a millisecond.
_COARSE_POINTS = 257
# Shares of the mass that move by under two points: enough to distort a mean, and enough to hold
# back the rest where one step could move the whole mean.
_MANY_CREEP, _SOME_CREEP = 0.2, 1e-3

_Finder = Callable[[int, int], list[Cuts]]


@dataclass(eq=False)
class GridProblem(Problem):
    grid: Grid
    z: Floats
    transition: Floats
    beta: float
    reward: Reward
    #: A theorem if the problem is `concave`, and otherwise a claim that `audit` tests.
    monotone: bool = False
    concave: bool = False

    climbs = True
    # No mean in the benchmark's calibrations was far off with less `rounding_drift` than this.
    _HARMLESS_DRIFT = 0.03

    def __post_init__(self) -> None:
        self.n_z, self.n_k = self.shape = len(self.z), len(self.grid)
        self.n_states = self.n_z * self.n_k
        self.n_pairs = self.n_states * self.n_k
        self.discounted = self.beta * self.transition
        self.modulus = float(self.discounted.sum(axis=1).max())
        self.roundings = min(self.n_z, 4 + self.n_z // 4)
        self.is_coarse = self.grid.stride > 1
        self._kept: KeptRewards | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # Only the description travels: a worker rebuilds the arrays.
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    @property
    def margin(self) -> float:
        # Rewards are computed too, and each level of divide and conquer can misjudge a near tie.
        return self.roundoff + self.monotone * self.n_k.bit_length() * UNIT_ROUNDOFF

    @cached_property
    def k(self) -> Floats:
        return self.grid.points()

    @property
    def few_points(self) -> Floats:
        """Enough of the grid to try a reward out on."""
        return self.grid.at(np.linspace(0, self.grid.count - 1, 6).astype(np.int64))

    @cached_property
    def grid_reward(self) -> GridReward:
        return self.reward.on(self.k, self.z)

    @property
    def axes(self) -> Axes:
        return self.reward.names.axes(self.k, self.z)

    def size_advice(self) -> tuple[str, str]:
        name, shocks, *_ = self.reward.names
        if shocks is None:
            return "n_k", "lower n_k"
        return too_many(shocks.sizes | {name: self.n_k})

    def _settled(self, policy: Ints, earned: Floats) -> None:
        """Settle what a kernel left as NaN or +inf, or raise an error that names the state."""
        if not earned.max() < np.inf:
            doubts = np.flatnonzero(~(earned < np.inf))
            earned[doubts] = self.rewards(doubts, policy[doubts])

    def rewards(self, states: Ints, actions: Ints) -> Floats:
        states, actions = np.asarray(states, np.int32), np.asarray(actions, np.int32)
        out = np.empty(len(states))
        for own in batches(0, len(states)):
            out[own] = self.grid_reward.at(states[own], actions[own])
        return out

    def best_between(self, j: int, *window: Any) -> Best:
        """Under shock j, do what a `Pick` does."""
        return self.reward.best_between(self.z, j, *window)

    def no_action(self, place: str) -> InputError:
        name, of_model = self.reward.names.state, self.reward.names.shocks is not None
        fix = "change the grid (k_min, k_max or k_grid) so that each state has one"
        return InputError(
            f"{'reward: ' * of_model}no feasible action in {place}: every "
            f"{name}_next has reward -inf; {f'change the grid. {UNREACHABLE}' if of_model else fix}"
        )

    def first_policy(self) -> Ints:
        policy = np.zeros(self.n_states, np.int32)
        stuck = np.flatnonzero(self.policy_rewards(policy) == -np.inf)
        for attempt in ("stay", "top"):
            if len(stuck):
                policy[stuck] = stuck % self.n_k if attempt == "stay" else self.n_k - 1
                stuck = stuck[self.rewards(stuck, policy[stuck]) == -np.inf]
        nothing = np.zeros(self.shape)
        while len(stuck):
            state = stuck[0]
            # A state's best action often suits the states that follow it.
            near = stuck[next(batches(0, len(stuck)))]
            policy[near] = self.grid_reward.scan(nothing, np.array([state], np.int32))[0]
            failed = self.rewards(near, policy[near]) == -np.inf
            if failed[0]:
                raise self.no_action(self.name_state(state))
            stuck = np.concatenate([near[failed], stuck[len(near) :]])
        return policy

    def first_guess(self) -> Ints:
        if self.monotone or self.n_k > _COARSE_POINTS * 4:
            return self.first_policy()
        return self.search(np.zeros(self.n_states), 0, self.n_states, EVERY_STATE, True, 1).actions

    def transitions(self, states: Ints, actions: Ints) -> csr_array:
        return grid_transitions(self.transition, self.n_k, states // self.n_k, actions)

    def feasible_pairs(self) -> Iterator[Cuts]:
        step = max(1, 2**20 // self.n_k)
        for start in range(0, self.n_states, step):
            own = np.arange(start, min(start + step, self.n_states), dtype=np.int32)
            states = np.repeat(own, self.n_k)
            actions = np.tile(np.arange(self.n_k, dtype=np.int32), len(own))
            rewards = self.rewards(states, actions)
            yield Cuts(states, actions, rewards, np.zeros(len(states))).take(rewards > -np.inf)

    def chain(self, policy: Ints, threads: int) -> GridChain:
        return GridChain(policy.reshape(self.shape), self.transition, self.beta, threads)

    def markov_chain(self, policy: Ints, threads: int) -> GridChain:
        return GridChain(
            policy.reshape(self.shape), stochastic(self.transition), self.beta, threads
        )

    def search_work(self, exhaustive: bool) -> float:
        per_state = self.n_k if exhaustive or not self.monotone else 2 * self.n_k.bit_length()
        return self.n_states * per_state * self.reward.cost

    def for_many_searches(self) -> GridProblem:
        if self.monotone or self.continuous or self.n_pairs > MOST_KEPT:
            return self
        own = replace(self)
        own._kept = KeptRewards(own.grid_reward, self.n_states, self.n_k)
        return own

    def _ahead(self, value: Floats, block: Span, threads: int) -> Floats:
        """Return `w`, with the rows that a block of states needs."""
        own = slice(block[0] // self.n_k, (block[1] - 1) // self.n_k + 1)
        rows, w = value.reshape(self.shape), np.empty(self.shape)
        work = w[own].size * (1 + self.n_z / 8)
        over_spans(
            lambda a, b: mix(self.discounted[own], rows, a, b, w[own]), 0, self.n_k, work, threads
        )
        return w

    def _gathered(self, find: _Finder, block: Span, work: float, threads: int) -> Cuts:
        found = over_spans(find, *block, work * (block[1] - block[0]) / self.n_states, threads)
        cuts = Cuts.join([part for parts in found for part in parts])
        if cuts.size and not cuts.rewards.max() < np.inf:
            cuts.rewards[:] = self.rewards(cuts.states, cuts.actions)
        return cuts

    def _worth(self, w: Floats, states: Ints, actions: Ints) -> Cuts:
        """Return pairs with their rewards, and their totals as the excess."""
        states, actions = np.asarray(states, np.int32), np.asarray(actions, np.int32)
        cuts = Cuts(states, actions, self.grid_reward.at(states, actions), np.empty(len(states)))
        sweeps.totals(w, *cuts)
        return cuts

    def search(
        self, value: Floats, start: int, stop: int, slack: float, exhaustive: bool, threads: int
    ) -> Cuts:
        w = self._ahead(value, (start, stop), threads)

        def find(low: int, high: int) -> list[Cuts]:
            if self.monotone and not exhaustive:
                chosen = self.grid_reward.bisect(w, low, high)
            else:
                chosen = (self._kept or self.grid_reward).scan(w, indices(slice(low, high)))
            found = []
            for own in batches(low, high):
                cuts = self._worth(w, indices(own), chosen[own.start - low : own.stop - low])
                kept = keep_violated(value, slack, *cuts)
                found.append(cuts if kept == cuts.size else cuts.take(np.arange(kept)))
            return found

        cuts = self._gathered(find, (start, stop), self.search_work(exhaustive), threads)
        if cuts.size and cuts.rewards.min() == -np.inf:
            self.first_policy()  # raises if the state has no feasible action at all
            raise InputError(self._false_claim(cuts.states[np.argmin(cuts.rewards)]))
        return cuts

    def search_nearby(self, near: Candidate, slack: float, threads: int) -> Cuts:
        rows = [array.reshape(self.shape) for array in (near.policy, near.earned, near.scale)]

        w = self._ahead(near.value, block := (0, self.n_states), threads)

        def climb(j: int, low: int, high: int) -> Cuts:
            start = Foothold._make([*(row[j] for row in rows), slack])
            cuts = self.grid_reward.climb(j, w, (low, high), start)
            np.add(cuts.states, j * self.n_k, out=cuts.states)
            return cuts

        def find(start: int, stop: int) -> list[Cuts]:
            return [climb(*own) for own in by_shock(start, stop, self.n_k)]

        return self._gathered(find, block, 6 * self.n_states * self.reward.cost, threads)

    @property
    def pivots_in_sweeps(self) -> bool:  # type: ignore[override]
        return isinstance(self.grid_reward, CompiledReward)

    def sweep_with_pivots(self, basis: Candidate, neighbours: Floats, tol: float) -> float:
        (value, policy, earned, scale, chain), reward = basis, self.grid_reward
        assert isinstance(reward, CompiledReward) and isinstance(chain, GridChain)
        rows = tuple(a.reshape(self.shape) for a in (policy, earned, *neighbours, scale, value))
        sweep = partial(reward.sweep_with_pivots, chain.order, rows, self.roundoff / 2)
        change = chain.iterate(sweep, earned, value, tol)
        chain.policy_changed()
        if not change < np.inf:
            self._settled(policy, earned)
        return change

    def stepper(self, policy: Ints) -> Callable[[int, float], int]:
        # All states of one shock share their odds, and differ by where the action leads.
        from_first, n_k = super().stepper(np.zeros_like(policy)), self.n_k
        return lambda state, draw: from_first(state - state % n_k, draw) + int(policy[state])

    def with_reward(self, reward: Reward) -> GridProblem:
        return replace(self, reward=reward, monotone=False, concave=False)

    def coarser(self, stride: int, fewest: int) -> GridProblem | None:
        grid = self.grid.thinned(stride)
        return replace(self, grid=grid) if len(grid) >= fewest else None

    def thinned(self, stride: int) -> GridProblem | None:
        points = self.grid.thinned(stride).points()
        return replace(self, grid=Grid.of(points)) if len(points) > 2 else None

    @property
    def forgets_its_start(self) -> bool:
        if not self.concave or self.transition.all():
            return self.concave
        return connected_components(csr_array(self.transition), connection="strong")[0] == 1

    def looks_coarse(self, policy: Ints, mass: Floats) -> bool:
        whole = not self.concave and not (self.k % 1).any()  # a count, which has nothing between
        if whole or self.n_k < 2:
            return False
        rows = policy.reshape(self.shape), mass.reshape(self.shape)
        creeping = resolution.creeping_share(*rows)
        harmless = self._HARMLESS_DRIFT if creeping > _MANY_CREEP else 1.0
        return creeping > _SOME_CREEP and resolution.rounding_drift(self.k, *rows) > harmless

    def resting_error(self, policy: Ints, mass: Floats) -> float:
        mass = mass.reshape(self.shape)
        if not len(points := resolution.resting_points(policy.reshape(self.shape), mass)):
            return 0.0
        if points[-1] > 0 or self.n_k < 2:
            return resolution.widest_rest(self.k, points)
        # All rest at the lower end. That is right, unless a little more for one period would pay.
        near = replace(self, grid=Grid.of(self.k[0] + np.array([0, 1e-4]) * np.diff(self.k[:2])))
        low = np.arange(0, 2 * self.n_z, 2)
        stay, up, down = (near.rewards(low + i, 0 * low + a) for i, a in ((0, 0), (0, 1), (1, 0)))
        with np.errstate(invalid="ignore"):
            pays = up - stay + self.discounted @ (down - stay) > self.roundoff * np.abs(stay)
        return np.inf if pays[mass[:, 0] > 0].any() else 0.0

    def _rewards_around(self, policy: Ints, threads: int) -> tuple[Floats, Floats]:
        reward, earned, neighbours = (
            self.grid_reward,
            np.empty(self.n_states),
            np.empty((2, self.n_states)),
        )
        assert isinstance(reward, CompiledReward)
        rows = [array.reshape(self.shape) for array in (policy, earned, *neighbours)]

        def span(start: int, stop: int) -> None:
            for j, *ends in by_shock(start, stop, self.n_k):
                reward.rewards_around(j, *ends, *[array[j] for array in rows])

        over_spans(span, 0, self.n_states, 8 * self.n_states * self.reward.cost, threads)
        self._settled(policy, earned)
        return earned, neighbours

    def refine(self, stride: int, value: Floats, policy: Ints, threads: int = 1) -> Basis:
        fine_value, fine_policy = np.empty(self.shape), np.empty(self.shape, np.int32)
        coarse = value.reshape(self.n_z, -1), policy.reshape(self.n_z, -1)
        sweeps.refine(self.k, stride, *coarse, fine_value, fine_policy)
        guess = fine_policy.reshape(-1)
        if self.pivots_in_sweeps:
            earned, neighbours = self._rewards_around(guess, threads)
        else:
            earned, neighbours = self.policy_rewards(guess), None
        if earned.min() == -np.inf:
            # Next to a constraint, the nearest coarse point's action is the likeliest to do.
            stuck = np.flatnonzero(earned == -np.inf)
            if neighbours is not None:
                neighbours[0, stuck] = np.nan
            guess[stuck] = guess[stuck - stuck % self.n_k % stride]
            earned[stuck] = self.rewards(stuck, guess[stuck])
            if len(stuck := stuck[earned[stuck] == -np.inf]):
                guess[stuck] = self.first_policy()[stuck]
                earned[stuck] = self.rewards(stuck, guess[stuck])
        return Basis(fine_value.reshape(-1), guess, earned, neighbours)

    def basis_from(self, last: Start) -> Basis | None:
        other = last.problem
        alike = isinstance(other, GridProblem) and other.continuous == self.continuous
        return self._basis_from(*last[:3]) if alike and other.shape[0] == self.n_z else None  # type: ignore[arg-type]

    def moves_like(self, policy: Ints, other: Problem, theirs: Ints) -> bool:
        shocks = isinstance(other, GridProblem) and np.array_equal(
            self.transition, other.transition
        )
        return shocks and np.array_equal(policy, theirs)

    def _carried(self, other: GridProblem, table: Floats) -> Floats:
        """Interpolate each shock's row from another grid."""
        rows = table.reshape(other.shape)
        if np.array_equal(other.k, self.k):
            return rows.astype(np.float64)
        return np.array([np.interp(self.k, other.k, row) for row in rows])

    def _placed(self, levels: Floats) -> Floats:
        return np.interp(levels, self.k, np.arange(self.n_k)).reshape(-1)

    def _basis_from(self, other: GridProblem, value: Floats, policy: Ints) -> Basis:
        if not np.array_equal(other.k, self.k):
            policy = self._placed(self._carried(other, other.k[policy])).round()  # type: ignore[assignment]
        return self._mended(self._carried(other, value).reshape(-1), policy.astype(np.int32))

    def _false_claim(self, state: int) -> str:
        return claim.false_claim(self.reward.names.state, self.name_state(state))

    def _scan_work(self) -> float:
        return self.search_work(True) * self.reward.on(self.few_points, self.z).slowdown

    def _refuse_a_plainly_false_claim(self, rows: Floats) -> None:
        stride = max(1, -(-(self.n_k - 1) // (_COARSE_POINTS - 1)))
        coarse = replace(self, grid=self.grid.thinned(stride))
        trial = np.column_stack([rows[:, :-1:stride], rows[:, -1]]).reshape(-1)
        try:
            exact = coarse.search(trial, 0, coarse.n_states, EVERY_STATE, True, 1)
        except InputError:  # the coarse grid leaves a state no action
            return
        quick = coarse.search(trial, 0, coarse.n_states, EVERY_STATE, False, 1)
        size = np.abs(exact.rewards) + np.abs(trial)
        if (missed := exact.excess - quick.excess > 4 * self.margin * size).any():
            raise InputError(coarse._false_claim(int(np.argmax(missed))))

    def _lines(self, ahead: Floats, threads: int) -> claim.Lines:
        w = self._ahead(ahead, (0, self.n_states), threads)

        def best(states: Ints) -> Floats:
            def some(start: int, stop: int) -> Floats:
                own = states[start:stop].astype(np.int32)
                return self._worth(w, own, self.grid_reward.scan(w, own)).excess

            work = len(states) * self.n_k * self.reward.cost
            return np.concatenate(over_spans(some, 0, len(states), work, threads))

        name = self.reward.names.state
        return claim.Lines(name, self.n_k, 1, lambda s, a: self._worth(w, s, a)[2:], best)

    def audit(self, answer: Audit) -> bool:
        self.reward.audit(self.k, self.z, answer.policy.reshape(self.shape), answer.share)
        if answer.scanned or self.concave:
            return answer.scanned
        if answer.share == 1:
            self._refuse_a_plainly_false_claim(answer.ahead.reshape(self.shape))
        return claim.audit(
            self, self._lines(answer.ahead, answer.threads), answer, self._scan_work()
        )

    def without_shortcut(self, found: Mistrust) -> tuple[GridProblem, str]:
        if isinstance(found, Miscompiled):
            safer = replace(self, reward=self.reward.plainly())
            return safer, f"{found}, so it was called once per pair, some 300 times slower"
        return self.with_reward(self.reward), claim.give_up(found, self._scan_work())

    @property
    def was_misread(self) -> bool:
        uneven = np.abs(self.transition.sum(axis=1) - 1).max() > ROW_ROUNDOFF
        return bool(uneven) or self.reward.was_misread(self.k, self.z)

    def open_ends(self) -> list[End]:
        """The model must allow a step beyond the end. A grid that starts at zero or below, to
        within a step, starts at a limit on borrowing; and whole numbers end where they end."""
        k, (name, shocks, dtype, _) = self.k, self.reward.names
        if len(k) < 3 or dtype != np.float64:
            return []
        beyond = {(0, "k_min"): 2 * k[0] - k[1], (-1, "k_max"): 2 * k[-1] - k[-2]}
        return [
            End(name, end, None if shocks else field)
            for (end, field), k_next in beyond.items()
            if (end or (k_next > 0 and not shocks))
            and any(self.reward.allows(k[end], z, k_next) for z in self.z)
        ]
