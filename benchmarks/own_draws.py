"""Seeded households as users write them: with an action, a horizon, or a second state.

A quarter of them choose their savings continuously.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

import bellmanlp as bl


def _utility(c: float, aversion: float) -> float:
    return c ** (1 - aversion) / (1 - aversion) if c > 0 else -math.inf


def _working(a: float, y: float, a_next: float, work: int, r: float, aversion: float) -> float:
    return _utility((1 + r) * a + y * work + 0.2 - a_next, aversion) - 0.5 * work


def _ageing(t: int, a: float, y: float, a_next: float, r: float, aversion: float) -> float:
    return _utility((1 + r) * a + (y if t < 20 else 0.4) - a_next, aversion)


def _skilled(a: float, skill: float, y: float, a_next: float, r: float, aversion: float) -> float:
    return _utility((1 + r) * a + y * skill - a_next, aversion)


def _spending(a: float, c: float, aversion: float) -> float:
    return _utility(c, aversion) if c <= a + 0.3 else -math.inf


def _saved(a: float, c: float, y: float, r: float, top: float) -> float:
    return min((1 + r) * (a + 0.3 - c) + y - 0.3, top)


def household(seed: int) -> tuple[Callable[[int], bl.Model], dict[str, Any]]:
    """Return a model by its number of points, and the arguments of `mean`."""
    rng = np.random.default_rng(seed)
    beta, top = rng.uniform(0.92, 0.97), math.exp(rng.uniform(math.log(15), math.log(150)))
    persistence, deviation = rng.uniform(0.5, 0.95), rng.uniform(0.15, 0.5)
    shocks = bl.rouwenhorst(3, persistence, deviation * math.sqrt(1 - persistence**2))
    params = {"r": (1 / beta - 1) * rng.uniform(0.3, 0.9), "aversion": rng.choice([2.0, 3.0])}
    power, kind = rng.choice([1, 2]), seed % 4

    def model(n: int) -> bl.Model:
        states = {"a": top * np.linspace(0, 1, n) ** power}
        fields: dict[str, Any] = {"shocks": {"y": shocks}, "beta": beta, "params": params}
        if kind == 0:
            fields |= {"reward": _working, "actions": {"work": [0, 1]}}
        elif kind == 1:
            fields |= {"reward": _ageing, "horizon": 30}
        elif kind == 2:
            states = {"skill": np.linspace(0.6, 1.4, 5 if n < 2000 else 17), **states}
            fields |= {"reward": _skilled, "events": {"luck": ([0.6, 1.4], [0.5, 0.5])}}
            fields["motion"] = {"skill": lambda skill, luck: 0.5 * skill + 0.5 * luck}
        else:
            fields |= {"reward": _spending, "actions": {"c": np.linspace(0.1, 6, n)}}
            fields |= {"motion": {"a": _saved}, "params": params | {"top": top}}
        fields["continuous"] = "a_next" if kind < 3 and seed // 4 % 3 == 2 else None
        return bl.Model(states=states, **fields, monotone="a" if kind < 3 else None)

    return model, {"initial": {"a": 0}} if kind == 1 else {}
