"""A reward written as a plain Python function: compiled if it can be, else run as it is.

However it runs, Python has the last word. A pair on which the fast form gives up is handed to
Python, and `audit` compares the two on pairs where it did not.
"""

from __future__ import annotations

import math
import threading
import warnings
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from tasks.arrays import Floats, Ints, writable
from tasks.clock import loading
from tasks.compile.plain import differences, kind_of, plain, why_not_compiled
from tasks.errors import InputError, Miscompiled
from tasks.grid.rewards import CompiledReward, Kernels, Reward
from tasks.grid.searches import BatchReward, GridReward, Names
from tasks.grid.windows import Best

#: How many times slower than compiled code each way of running is.
SLOWDOWN = {"compiled": 1, "vectorised": 10, "interpreted": 300}
# Calls of the plain function that one audit may make on the policy's pairs: a few milliseconds.
_AUDITED = 4096

_loading = threading.RLock()
_compiled: dict[tuple[str, bool], tuple[type, Kernels]] = {}
_modes: dict[tuple[Any, ...], tuple[str, str]] = {}


def _levels(k: Floats, z: Floats, states: Any, actions: Any) -> tuple[Any, Any, Any]:
    shocks, points = np.divmod(states, len(k))
    return k[points], z[shocks], k[actions]


@dataclass
class _Assisted(CompiledReward):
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
    #: Whether a faster way of running it has proved wrong.
    in_python: bool = False
    names: Names = field(default_factory=Names)

    @property
    def cost(self) -> float:
        return 4.0 * len(self._each_choice())

    def _each_choice(self) -> list[tuple[float, ...]]:
        return [()] if self.choices is None else [(choice,) for choice in self.choices.tolist()]

    def _one_by_one(
        self, k: Floats, z: Floats, k_next: Floats, until_fault: bool = False
    ) -> Floats:
        """Return Python's rewards, with NaN where it raises."""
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
                        gained = call(pair + choice, self.params)
                        best = gained if gained > best or gained != gained else best
                except Exception:
                    best = math.nan
                out[t] = best
                if until_fault and not best < math.inf:
                    break
        return out

    def _all_at_once(self, k: Floats, z: Floats, k_next: Floats) -> Floats:
        """The function gets one z at a time, since it may branch on it."""
        function, best = plain(self.payload).function, np.full(len(k), -np.inf)
        edges = [0, *(np.flatnonzero(z[1:] != z[:-1]) + 1).tolist(), len(k)][: len(k) + 1]
        for own in map(slice, edges, edges[1:]):
            try:
                with np.errstate(all="ignore"):
                    for choice in self._each_choice():
                        gained = function(k[own], z[own.start], k_next[own], *choice, **self.params)
                        np.maximum(best[own], gained, out=best[own])
            except Exception:
                best[own] = np.nan
        return best

    def _fault(self, k: float, z: float, k_next: float, got: float) -> str:
        for choice in self._each_choice():
            try:
                with np.errstate(all="ignore"):
                    plain(self.payload)((float(k), float(z), float(k_next), *choice), self.params)
            except Exception as error:
                return f"raised {type(error).__name__} ({error})"
        return f"got {got}"

    def _settle(self, k: Floats, z: Floats, states: Ints, actions: Ints, out: Floats) -> Floats:
        """Replace NaN and +inf by what Python says, and raise an error if that is no better."""
        if not len(out) or out.max() < np.inf:
            return out
        doubts = np.flatnonzero(~(out < np.inf))
        out[doubts] = self._one_by_one(*_levels(k, z, states[doubts], actions[doubts]), True)
        if out.max() < np.inf:
            return out
        t = int(np.argmin(out < np.inf))
        fault = self._fault(*_levels(k, z, states[t], actions[t]), out[t])
        raise InputError(
            f"{self.name}: {fault} in {self.names.pair(k, z, states[t], actions[t])}; return a "
            "finite number, or -inf where infeasible"
        )

    def _kernels(self, k: Floats, z: Floats) -> _Assisted:
        from tasks.grid.user_kernels import compile_reward

        function, key = plain(self.payload), (self.digest, self.choices is not None)
        with _loading:
            if key not in _compiled:
                _compiled[key] = compile_reward(function, *key)
        named = function.parameters[3 + key[1] :]
        values = tuple(writable(self.params.get(p.name, p.default)) for p in named)
        terms, kernels = _compiled[key]
        choices = 0.0 if self.choices is None else self.choices.copy()
        settle = partial(self._settle, k, z)
        return _Assisted(kernels, terms(values, choices), k[None], z, k, settle=settle)

    def _try(self, k: Floats, z: Floats) -> tuple[str, str]:
        sample = np.linspace(0, len(k) - 1, 6).astype(np.int32)
        states, actions = np.repeat(sample, 6), np.tile(sample, 6)
        pairs = _levels(k, z, states, actions)
        python = self._one_by_one(*pairs)
        try:
            with warnings.catch_warnings(action="ignore"):
                fast = CompiledReward.at(self._kernels(k, z), states, actions)
        except Exception as error:
            reason = why_not_compiled(error)
        else:
            # Helping with an occasional pair is quick. With most, it is not.
            if (np.isnan(fast) & ~np.isnan(python)).mean() <= 0.25:
                return "compiled", ""
            reason = "it often divides by zero, overflows or uses huge integers"
        same = not differences(self._all_at_once(*pairs), python).any()
        return "vectorised" if same and not np.isnan(python).all() else "interpreted", reason

    def mode(self, k: Floats, z: Floats) -> tuple[str, str]:
        """Say how the function runs, and why it does not compile if it does not."""
        if self.in_python:
            return "interpreted", "compiled, it disagrees with Python"
        key = self.digest, self.choices is None, *map(kind_of, self.params.values())
        plain(self.payload)  # code that may not run is refused, whatever this process has seen
        with _loading:
            if key not in _modes:
                with loading():
                    _modes[key] = self._try(k, z)
        return _modes[key]

    def slowness(self, k: Floats, z: Floats) -> str | None:
        mode, reason = self.mode(k, z)
        how = "runs on numpy arrays" if mode == "vectorised" else "is called once per pair"
        cost = f"so it {how}, some {SLOWDOWN[mode]} times slower"
        return None if mode == "compiled" else f"the reward cannot be compiled ({reason}), {cost}"

    def on(self, k: Floats, z: Floats) -> GridReward:
        if (mode := self.mode(k, z)[0]) == "compiled":
            return self._kernels(k, z)

        def evaluate(states: Ints, actions: Ints) -> Floats:
            if mode == "vectorised":
                out = self._all_at_once(*_levels(k, z, states, actions))
            else:
                out = np.full(len(states), np.nan)
            return self._settle(k, z, states, actions, out)

        return BatchReward(evaluate, len(k), SLOWDOWN[mode])

    def best_between(self, z: Floats, j: int, *window: Any) -> Best:
        (k, k_next, w, low, high), own = window, z[j : j + 1]
        if self.mode(k_next, own)[0] == "compiled":
            best = replace(self._kernels(k_next, own), x=k[None]).best_between(w, low, high)
        else:
            best = Best(low.copy(), *np.full((2, len(k)), np.nan))
        if len(doubts := np.flatnonzero(~(best.totals < np.inf))):
            # The states follow the actions on one short grid.
            both = np.append(k_next, k[doubts])
            rewards = replace(self, names=self.names.under(z, j)).on(both, own).at
            states = np.arange(len(k_next), len(both), dtype=np.int32)
            actions = BatchReward(rewards, len(both)).best(
                w[None], states, low[doubts], high[doubts]
            )
            best.actions[doubts], best.rewards[doubts] = actions, rewards(states, actions)
            best.totals[doubts] = best.rewards[doubts] + w[actions]
        return best

    def audit(self, k: Floats, z: Floats, policy: Ints, share: float = 1.0) -> None:
        """Compare with Python: the policy's pairs, their neighbours, and pairs at random."""
        rng, fast = np.random.default_rng(0), self.on(k, z)
        count = min(policy.size, max(8 * len(z), int(_AUDITED * share) // len(self._each_choice())))
        own, flat = np.linspace(0, policy.size - 1, count).round().astype(np.int32), policy.ravel()
        some = own[::4]
        near = np.clip(flat[some] + rng.choice([-1, 1], len(some)), 0, len(k) - 1)
        states = np.concatenate([own, some, some])
        others = near, rng.integers(len(k), size=len(some))
        actions = np.concatenate([flat[own], *others]).astype(np.int32)
        python = self._one_by_one(*_levels(k, z, states, actions))
        try:
            ours = fast.at(states, actions)
        except InputError:  # a pair that no search needs may be faulty
            sound = (python < np.inf) | (np.arange(len(states)) < count)
            states, actions, python = states[sound], actions[sound], python[sound]
            ours = fast.at(states, actions)
        if (wrong := differences(ours, python)).any():
            t = int(np.argmax(wrong))
            place = self.names.pair(k, z, states[t], actions[t])
            if self.in_python or self.mode(k, z)[0] == "interpreted":
                raise InputError(
                    f"{self.name}: gives {ours[t]:.12g} and then {python[t]:.12g} in {place}; "
                    "make it depend on its arguments alone"
                )
            raise Miscompiled(
                f"{self.name}: gives {python[t]:.12g} in Python but {ours[t]:.12g} when sped "
                f"up, in {place}"
            )

    def plainly(self) -> UserReward:
        return replace(self, in_python=True)

    def allows(self, k: float, z: float, k_next: float) -> bool:
        if isinstance(self.payload, str):
            return False
        return bool(np.isfinite(self._one_by_one(*np.array([[k], [z], [k_next]]))[0]))

    def best_choices(self, k: Floats, z: Floats, policy: Ints) -> Floats:
        """Return the static choice that goes with each action of an (n_z, n_k) policy."""
        assert self.choices is not None
        try:
            self.audit(k, z, policy)
        except Miscompiled:
            return self.plainly().best_choices(k, z, policy)
        best, chosen = np.full(policy.shape, -np.inf), np.full(policy.shape, np.nan)
        states = np.arange(policy.size, dtype=np.int32)
        for choice in self.choices:
            fixed = replace(self, choices=np.array([choice])).on(k, z)
            gained = fixed.at(states, policy.ravel()).reshape(policy.shape)
            chosen[gained > best], best = choice, np.maximum(best, gained)
        return chosen

    def choices_at(self, k: Floats, z: Floats, k_next: Floats) -> Floats:
        """Do the same for some pairs, in Python."""
        if self.choices is None or not len(k):
            return np.empty(0)
        fixed = (replace(self, choices=np.array([choice])) for choice in self.choices)
        return self.choices[np.argmax([own._one_by_one(k, z, k_next) for own in fixed], axis=0)]

    def was_misread(self, k: Floats, z: Floats) -> bool:
        return True
