"""A reward written as a plain Python function, which is compiled, vectorised or interpreted.

Python's result defines the reward. Where a faster mode gives NaN or +inf, Python evaluates that
pair again. `audit` compares the two on a sample of the other pairs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from tasks.arrays import Floats, Ints, writable
from tasks.compile import trials
from tasks.compile.plain import plain
from tasks.compile.trials import differences
from tasks.errors import InputError, Miscompiled
from tasks.grid.rewards import CompiledReward, Reward
from tasks.grid.searches import BatchReward, GridReward, Names
from tasks.grid.windows import Best

#: How many times slower than compiled code each mode is.
SLOWDOWN = {"compiled": 1, "vectorised": 10, "interpreted": 300}


def _levels(k: Floats, z: Floats, states: Any, actions: Any) -> tuple[Any, Any, Any]:
    """Return the levels of k, z and k_next for some pairs."""
    shocks, points = np.divmod(states, len(k))
    return k[points], z[shocks], k[actions]


@dataclass
class _CompiledWithFallback(CompiledReward):
    """A compiled reward, whose NaN and +inf results `settle` replaces by Python's."""

    settle: Any = field(default=None, repr=False)

    def at(self, states: Ints, actions: Ints) -> Floats:
        return self.settle(states, actions, super().at(states, actions))


@dataclass(frozen=True, eq=False)
class UserReward(Reward):
    """`function(k, z, k_next, [choice,] **params)`, maximised over any `choices`."""

    digest: str
    #: The function pickled by value, which is how it reaches a worker; or why it may not run.
    payload: bytes | str
    params: dict[str, Any]
    choices: Floats | None = None
    #: What errors call it.
    name: str = "reward"
    #: Whether a faster mode has disagreed with Python, so that it must be interpreted.
    in_python: bool = False
    names: Names = field(default_factory=Names)

    @property
    def cost(self) -> float:
        return 4.0 * len(self._each_choice())

    def _each_choice(self) -> list[tuple[float, ...]]:
        """Return the extra arguments for each static choice: one empty tuple if there is none."""
        return [()] if self.choices is None else [(choice,) for choice in self.choices.tolist()]

    def _interpreted(
        self, k: Floats, z: Floats, k_next: Floats, until_fault: bool = False
    ) -> Floats:
        """Return Python's rewards, with NaN where it raises.

        If `until_fault`, stop at the first NaN or +inf, and leave the rest as NaN.
        """
        call, out, choices = plain(self.payload), np.full(len(k), np.nan), self._each_choice()
        columns = k.tolist(), z.tolist(), k_next.tolist()
        with np.errstate(all="ignore"):
            simple = self.choices is None and not until_fault
            if simple and (floats := call.each(columns, self.params)) is not None:
                return floats
            for t, pair in enumerate(zip(*columns, strict=True)):
                best = -math.inf
                try:
                    for choice in choices:
                        reward = call(pair + choice, self.params)
                        best = reward if reward > best or reward != reward else best
                except Exception:
                    best = math.nan
                out[t] = best
                if until_fault and not best < math.inf:
                    break
        return out

    def _vectorised(self, k: Floats, z: Floats, k_next: Floats) -> Floats:
        """Call the function on arrays. It gets one z at a time, since it may branch on z."""
        function, best = plain(self.payload).function, np.full(len(k), -np.inf)
        edges = [0, *(np.flatnonzero(z[1:] != z[:-1]) + 1).tolist(), len(k)][: len(k) + 1]
        for run in map(slice, edges, edges[1:]):
            try:
                with np.errstate(all="ignore"):
                    for choice in self._each_choice():
                        reward = function(k[run], z[run.start], k_next[run], *choice, **self.params)
                        np.maximum(best[run], reward, out=best[run])
            except Exception:
                best[run] = np.nan
        return best

    def _fault(self, k: float, z: float, k_next: float, got: float) -> str:
        """Say what goes wrong at a pair, for an error message."""
        for choice in self._each_choice():
            try:
                with np.errstate(all="ignore"):
                    plain(self.payload)((float(k), float(z), float(k_next), *choice), self.params)
            except Exception as error:
                return f"raised {type(error).__name__} ({error})"
        return f"got {got}"

    def _settle(self, k: Floats, z: Floats, states: Ints, actions: Ints, out: Floats) -> Floats:
        """Replace NaN and +inf by Python's results. Raise an error if any of them remains."""
        if not len(out) or out.max() < np.inf:
            return out
        doubts = np.flatnonzero(~(out < np.inf))
        out[doubts] = self._interpreted(*_levels(k, z, states[doubts], actions[doubts]), True)
        if out.max() < np.inf:
            return out
        t = int(np.argmin(out < np.inf))
        fault = self._fault(*_levels(k, z, states[t], actions[t]), out[t])
        raise InputError(
            f"{self.name}: {fault} in {self.names.pair(k, z, states[t], actions[t])}; return a "
            "finite number, or -inf where infeasible"
        )

    def _kernels(self, k: Floats, z: Floats) -> _CompiledWithFallback:
        from tasks.compile.containers import as_tuples
        from tasks.grid.user_kernels import compile_reward

        function, is_static = plain(self.payload), self.choices is not None
        build = partial(compile_reward, function, self.digest, is_static)
        terms, kernels = trials.once((self.digest, is_static), build)
        named = function.parameters[3 + is_static :]
        values = tuple(as_tuples(writable(self.params.get(p.name, p.default))) for p in named)
        choices = 0.0 if self.choices is None else self.choices.copy()
        settle = partial(self._settle, k, z)
        return _CompiledWithFallback(kernels, terms(values, choices), k[None], z, k, settle=settle)

    def _choose_mode(self, k: Floats, z: Floats) -> tuple[str, str]:
        """Try each mode on a few pairs. Return what `mode` does, for the fastest that works."""
        sample = np.linspace(0, len(k) - 1, 6).astype(np.int32)
        states, actions = np.repeat(sample, 6), np.tile(sample, 6)
        pairs = _levels(k, z, states, actions)
        python = self._interpreted(*pairs)
        fast = np.empty(len(states))

        def compile_it() -> None:
            fast[:] = CompiledReward.at(self._kernels(k, z), states, actions)

        if not (reason := trials.why_it_fails(compile_it, [self.payload])):
            # Falling back on Python is quick only if few pairs need it.
            if (np.isnan(fast) & ~np.isnan(python)).mean() <= 0.25:
                return "compiled", ""
            reason = "it often divides by zero, overflows or uses huge integers"
        same = not differences(self._vectorised(*pairs), python).any()
        return "vectorised" if same and not np.isnan(python).all() else "interpreted", reason

    def mode(self, k: Floats, z: Floats) -> tuple[str, str]:
        """Return a key of `SLOWDOWN`, and the reason if the function is not compiled."""
        if self.in_python:
            return "interpreted", trials.DISAGREES
        types = map(trials.compiled_type, self.params.values())
        key = "mode", self.digest, self.choices is None, *types
        plain(self.payload)  # code that may not run is refused, whatever this process has seen
        return trials.once(key, lambda: self._choose_mode(k, z))

    def slowness(self, k: Floats, z: Floats, work: float) -> str | None:
        """Return a warning if the function is not compiled. `work` is that of a search."""
        mode, reason = self.mode(k, z)
        if mode == "compiled":
            return None
        how = "it runs on numpy arrays" if mode == "vectorised" else "it is called once per pair"
        return trials.slow_warning("the reward", reason, how, SLOWDOWN[mode], work)

    def on(self, k: Floats, z: Floats) -> GridReward:
        if (mode := self.mode(k, z)[0]) == "compiled":
            return self._kernels(k, z)

        def evaluate(states: Ints, actions: Ints) -> Floats:
            if mode == "vectorised":
                out = self._vectorised(*_levels(k, z, states, actions))
            else:
                out = np.full(len(states), np.nan)
            return self._settle(k, z, states, actions, out)

        return BatchReward(evaluate, len(k), SLOWDOWN[mode])

    def best_between(self, z: Floats, j: int, *window: Any) -> Best:
        (k, k_next, w, low, high), z_j = window, z[j : j + 1]
        if self.mode(k_next, z_j)[0] == "compiled":
            best = replace(self._kernels(k_next, z_j), x=k[None]).best_between(w, low, high)
        else:
            best = Best(low.copy(), *np.full((2, len(k)), np.nan))
        if len(doubts := np.flatnonzero(~(best.totals < np.inf))):
            # Search again on one short grid: the levels of k_next, and then these states.
            grid = np.append(k_next, k[doubts])
            rewards = replace(self, names=self.names.under(z, j)).on(grid, z_j).at
            states = np.arange(len(k_next), len(grid), dtype=np.int32)
            search = BatchReward(rewards, len(grid))
            actions = search.best(w[None], states, low[doubts], high[doubts])
            best.actions[doubts], best.rewards[doubts] = actions, rewards(states, actions)
            best.totals[doubts] = best.rewards[doubts] + w[actions]
        return best

    def audit(self, k: Floats, z: Floats, policy: Ints, share: float = 1.0) -> None:
        """Compare with Python on a sample of the policy's pairs, their neighbours, and others."""
        rng, fast = np.random.default_rng(0), self.on(k, z)
        affordable = int(trials.AUDITED_CALLS * share) // len(self._each_choice())
        count, flat = min(policy.size, max(8 * len(z), affordable)), policy.ravel()
        sample = np.linspace(0, policy.size - 1, count).round().astype(np.int32)
        some = sample[::4]
        adjacent = np.clip(flat[some] + rng.choice([-1, 1], len(some)), 0, len(k) - 1)
        states = np.concatenate([sample, some, some])
        others = adjacent, rng.integers(len(k), size=len(some))
        actions = np.concatenate([flat[sample], *others]).astype(np.int32)
        python = self._interpreted(*_levels(k, z, states, actions))
        try:
            rewards = fast.at(states, actions)
        except InputError:  # a pair that no search needs may be faulty
            valid = (python < np.inf) | (np.arange(len(states)) < count)
            states, actions, python = states[valid], actions[valid], python[valid]
            rewards = fast.at(states, actions)
        if (wrong := differences(rewards, python)).any():
            t = int(np.argmax(wrong))
            place = self.names.pair(k, z, states[t], actions[t])
            sped_up = self.mode(k, z)[0] != "interpreted"
            raise trials.disagreement(self.name, place, sped_up, rewards[t], python[t])

    def in_plain_python(self) -> UserReward:
        return replace(self, in_python=True)

    def allows(self, k: float, z: float, k_next: float) -> bool:
        if isinstance(self.payload, str):
            return False
        return bool(np.isfinite(self._interpreted(*np.array([[k], [z], [k_next]]))[0]))

    def best_choices(self, k: Floats, z: Floats, policy: Ints) -> Floats:
        """Return the static choice that goes with each action of an (n_z, n_k) policy."""
        assert self.choices is not None
        try:
            self.audit(k, z, policy)
        except Miscompiled:
            return self.in_plain_python().best_choices(k, z, policy)
        best, chosen = np.full(policy.shape, -np.inf), np.full(policy.shape, np.nan)
        states = np.arange(policy.size, dtype=np.int32)
        for choice in self.choices:
            fixed = replace(self, choices=np.array([choice])).on(k, z)
            reward = fixed.at(states, policy.ravel()).reshape(policy.shape)
            chosen[reward > best], best = choice, np.maximum(best, reward)
        return chosen

    def choices_at(self, k: Floats, z: Floats, k_next: Floats) -> Floats:
        """Return the best static choice at each (k, z, k_next), evaluated in Python."""
        if self.choices is None or not len(k):
            return np.empty(0)
        fixed = (replace(self, choices=np.array([choice])) for choice in self.choices)
        rewards = [reward._interpreted(k, z, k_next) for reward in fixed]
        return self.choices[np.argmax(rewards, axis=0)]
