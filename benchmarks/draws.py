"""Seeded calibrations from the ranges that papers use."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

import bellmanlp as bl


def draw(
    seed: int, most_points: int = 200_000, most_shocks: int = 50, periods: Any = (1, 4, 12, 52)
) -> tuple[Any, str]:
    """Return a household for an even seed and a growth model for an odd one, and a description."""
    rng = np.random.default_rng(seed)

    def log_uniform(low: float, high: float) -> float:
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    per_year, n_z = int(rng.choice(periods)), round(log_uniform(2, most_shocks))
    n_k, curved = min(round(log_uniform(500, 200_000)), most_points), rng.random() < 0.5
    beta = rng.uniform(0.9, 0.99) ** (1 / per_year)
    aversion = rng.choice([log_uniform(0.5, 10), 1, 2, 5], p=[0.5, 0.2, 0.2, 0.1])
    persistence = 1 - log_uniform(1e-3, 1) if rng.random() < 0.85 else 0.0
    deviation = rng.uniform(0.02, 0.15) if seed % 2 else rng.uniform(0.1, 0.6)
    discretise = bl.tauchen if rng.random() < 0.5 and persistence < 0.95 else bl.rouwenhorst
    z, transition = discretise(n_z, persistence, deviation * math.sqrt(1 - persistence**2))
    shared = {"beta": beta, "rho": 1 - aversion, "z": z / per_year, "transition": transition}
    text = (
        f"{per_year} period(s) a year, beta {beta:.5f}, risk aversion {aversion:.2g}, {n_z} shocks "
        f"of persistence {persistence:.3f}, {n_k:,} {'curved' if curved else 'even'} points"
    )
    spacing = np.geomspace if curved else np.linspace
    if seed % 2:
        alpha, delta = rng.uniform(0.25, 0.4), rng.uniform(0.04, 0.12) / per_year
        steady = (alpha / per_year / (1 / beta - 1 + delta)) ** (1 / (1 - alpha))
        grid = steady * spacing(rng.uniform(0.1, 0.5), rng.uniform(1.5, 3), n_k)
        return bl.Growth(alpha=alpha, delta=delta, k_grid=grid, **shared), f"`Growth`: {text}"
    patience = 1 - log_uniform(1e-4, 1 - beta)
    grid = spacing(0.25, 0.25 + rng.uniform(30, 200), n_k) - 0.25
    model = bl.Savings(r=patience / beta - 1, k_grid=grid, **shared)
    return model, f"`Savings`: beta (1 + r) {patience:.4f}, {text}"


def refinable(seed: int) -> Any:
    """Return an annual or quarterly draw of up to 7 shocks, by each choice and spacing in turn."""
    model = draw(seed, 500, 7, (1, 4))[0]
    fields = {name: getattr(model, name) for name in (*model._given, "k_min", "k_max")}
    del fields["k_grid"]
    choice, spacing = ("grid", "continuous")[seed // 2 % 2], ("even", "curved")[seed // 4 % 2]
    return type(model)(**fields, choice=choice, spacing=spacing, n_k="auto")
