"""A reward written as a plain Python function: compiled if it can be, else run as it is."""

from __future__ import annotations

import inspect
import pickle
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tasks.arrays import Floats, Ints
from tasks.batch_reward import BatchReward
from tasks.errors import InputError
from tasks.rewards import CompiledReward, GridReward, Kernels, Reward


@dataclass
class _Loaded:
    function: Callable[..., Any]
    terms: type
    kernels: Kernels
    #: By the types of the parameters: "compiled", "vectorised" or "interpreted", and why.
    modes: dict[tuple[type, ...], tuple[str, str]] = field(default_factory=dict)


_loaded: dict[tuple[str, bool], _Loaded] = {}
_loading = threading.RLock()


@dataclass(frozen=True, eq=False)
class UserReward(Reward):
    """`function(k, z, k_next, [choice,] **params)`, maximised over any `choices`."""

    digest: str
    #: The function pickled by value, which is how it reaches a worker; or why it may not run.
    payload: bytes | str
    params: dict[str, float]
    choices: Floats | None = None

    @property
    def cost(self) -> float:
        return 4.0 * (1 if self.choices is None else len(self.choices))

    def _load(self) -> _Loaded:
        from tasks.user_compiler import compile_reward

        if isinstance(self.payload, str):
            raise InputError(self.payload)
        key = self.digest, self.choices is not None
        with _loading:
            if key not in _loaded:
                function = pickle.loads(self.payload)
                _loaded[key] = _Loaded(function, *compile_reward(function, *key))
            return _loaded[key]

    def _compiled(self, k: Floats, z: Floats) -> CompiledReward:
        loaded, choices = self._load(), 0.0 if self.choices is None else self.choices.copy()
        named = list(inspect.signature(loaded.function).parameters.values())[
            3 + (self.choices is not None) :
        ]
        terms = loaded.terms(tuple(self.params.get(p.name, p.default) for p in named), choices)
        return CompiledReward(loaded.kernels, terms, [k] * len(z), z, k)

    def _call(self, k: Any, z: Any, k_next: Any, *choice: float) -> Any:
        with np.errstate(all="ignore"):
            return self._load().function(k, z, k_next, *choice, **self.params)

    def _one_by_one(self, k: Floats, z: float, k_next: Floats, *choice: float) -> Floats:
        function, out = self._load().function, np.empty(len(k))
        with np.errstate(all="ignore"):
            for t, (here, there) in enumerate(zip(k, k_next, strict=True)):
                try:
                    out[t] = float(function(here, z, there, *choice, **self.params))
                except Exception:
                    out[t] = np.nan
        return out

    def _all_at_once(self, k: Floats, z: float, k_next: Floats, *choice: float) -> Floats:
        try:
            return np.array(np.broadcast_to(self._call(k, z, k_next, *choice), k.shape), np.float64)
        except Exception:
            return self._one_by_one(k, z, k_next, *choice)

    def _each_choice(self) -> list[tuple[float, ...]]:
        return [()] if self.choices is None else [(choice,) for choice in self.choices]

    def _try(self, k: Floats, z: Floats) -> tuple[str, str]:
        sample = np.linspace(0, len(k) - 1, 6).astype(np.int32)
        states, actions = np.repeat(sample, 6), np.tile(sample, 6)
        try:
            with warnings.catch_warnings(action="ignore"):
                self._compiled(k, z).at(0, states, actions)
        except Exception as error:
            lines = [line.strip() for line in str(error).splitlines()]
            causes = [n for n in lines if n.startswith(("Untyped", "Unknown", "Use of", "Cannot"))]
            reason = (causes or [type(error).__name__])[0][:200]
        else:
            return "compiled", ""
        pairs: Any = k[states], z[0], k[actions], *self._each_choice()[0]
        try:
            together = np.asarray(self._call(*pairs), np.float64)
            same = np.allclose(together, self._one_by_one(*pairs), 1e-12, 0.0, equal_nan=True)
        except Exception:
            same = False
        return "vectorised" if same else "interpreted", reason

    def mode(self, k: Floats, z: Floats) -> tuple[str, str]:
        """Say how the function runs, and why it does not compile if it does not."""
        modes, key = self._load().modes, tuple(map(type, self.params.values()))
        with _loading:
            if key not in modes:
                modes[key] = self._try(k, z)
        return modes[key]

    def on(self, k: Floats, z: Floats) -> GridReward:
        mode = self.mode(k, z)[0]
        if mode == "compiled":
            return self._compiled(k, z)
        call = self._all_at_once if mode == "vectorised" else self._one_by_one

        def evaluate(j: int, states: Ints, actions: Ints) -> Floats:
            best = np.full(len(states), -np.inf)
            for choice in self._each_choice():
                np.maximum(best, call(k[states], z[j], k[actions], *choice), out=best)
            return best

        return BatchReward(evaluate, len(k))

    def explain(self, k: float, z: float, k_next: float) -> str | None:
        for choice in self._each_choice():
            try:
                float(self._call(np.float64(k), np.float64(z), np.float64(k_next), *choice))
            except Exception as error:
                return f"raised {type(error).__name__} ({error})"
        return None

    def best_choices(self, k: Floats, z: Floats, policy: Ints) -> Floats:
        """Return the static choice that goes with each action of an (n_z, n_k) policy."""
        assert self.choices is not None
        best, chosen = np.full(policy.shape, -np.inf), np.full(policy.shape, np.nan)
        states = np.arange(len(k), dtype=np.int32)
        for choice in self.choices:
            fixed = UserReward(self.digest, self.payload, self.params, np.array([choice])).on(k, z)
            gained = np.array([fixed.at(j, states, row) for j, row in enumerate(policy)])
            chosen[gained > best], best = choice, np.maximum(best, gained)
        return chosen
