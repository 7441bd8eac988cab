"""The points behind the paper's figures and table, in named series."""

from typing import Any

from bellmanlp._api import solve
from bellmanlp._experiments.case import Case
from bellmanlp._methods.base import Method, Options
from bellmanlp._methods.exact import (
    Auto,
    ConstraintGeneration,
    FullLP,
    GridGeneration,
    ValueIteration,
)
from bellmanlp._methods.spline import Spline
from bellmanlp._models.base import BaseModel
from bellmanlp._models.library import Growth
from bellmanlp._models.mdp import MDP
from pipeline.sweep.point import Point

#: Points by the name of their series, and then by the value that the series varies.
Series = dict[str, dict[Any, Point]]

TWO_STATE_REWARDS, TWO_STATE_BETA = ((3.0, 1.0), (9.0, 3.5)), 0.5
DEFAULT = "bellmanlp's default"

# The paper's own algorithms: HiGHS as the master, and a search of every action.
_TIMED: dict[str, Method] = {
    "value iteration": ValueIteration(),
    "full LP": FullLP(),
    "constraint generation": ConstraintGeneration(master="highs"),
    "grid generation": GridGeneration(master="highs"),
    "value iteration, with both speed-ups": ValueIteration(coarse_to_fine=True, early_stop=True),
    DEFAULT: Auto(),
}


def _point(label: str, model: BaseModel, method: Method, search: str = "auto") -> Point:
    return Case(model, method, Options(search=search)).point(label, "Trick and Zin (1997)")


def _timed(name: str, **fields: Any) -> Point:
    """Return a point of the base calibration, with these fields, for the timed method `name`."""
    label = ", ".join([name, *(f"{field}={value}" for field, value in fields.items())])
    search = "auto" if name == DEFAULT else "exhaustive"
    return _point(label, Growth(**fields), _TIMED[name], search)


def warm_up() -> None:
    """Compile and load every kernel now, so that no timed point pays for it."""
    for method in _TIMED.values():
        solve(Growth(n_k=33), method, search="exhaustive")
    solve(Growth(n_k=4097, beta=0.999))


def experiments(quick: bool) -> Series:
    """Return every point that the figures and the table need. `quick` uses smaller grids."""
    small = [33, 65, 129] if quick else [33, 65, 129, 257, 513]
    large = small + ([257, 513] if quick else [1025, 2049, 4097])
    betas = [0.75, 0.9, 0.98, 0.99] if quick else [0.75, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.999]
    series: Series = {}
    for name in ("value iteration", "full LP"):
        series[name] = {n_k: _timed(name, n_k=n_k) for n_k in small}
    generation = "constraint generation", "grid generation", DEFAULT
    for name in generation:
        series[name] = {n_k: _timed(name, n_k=n_k) for n_k in large}
    n_k = 257 if quick else 1025
    for name in ("value iteration, with both speed-ups", *generation):
        series[f"beta: {name}"] = {beta: _timed(name, n_k=n_k, beta=beta) for beta in betas}

    hard = Growth(n_k=4097, rho=-5, k_min=5, k_max=800)
    limit = 2**16 + 1 if quick else 2**20 + 1
    series["exact"] = {
        n: _point(f"hard, n_k={n}", hard.replace(n_k=n), Auto()) for n in (1025, 2049, 4097, limit)
    }
    series["spline"] = {
        n: _point(f"spline, {n} partitions", hard, Spline(partitions=n)) for n in (10, 20, 40)
    }
    series["adaptive"] = {
        rule: _point(
            f"adaptive, {rule}", hard, Spline(partitions=10, adapt=rule, max_partitions=20)
        )
        for rule in ("absolute", "relative")
    }
    two_states = MDP(TWO_STATE_REWARDS, [[[1, 0], [0, 1]]] * 2, TWO_STATE_BETA)
    series["two states"] = {
        "exact": _point("two states", two_states, FullLP()),
        "equal": _point("two states, v1 = v2", two_states, Spline(basis=[[1.0], [1.0]])),
    }
    return series
