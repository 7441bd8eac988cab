"""Distributions and equilibria"""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from quantecon.markov import DiscreteDP
from scipy.optimize import brentq
from sequence_jacobian.hetblocks import hh_sim

import bellmanlp as bl
from benchmarks.measure import Row, check, clock, faster, fastest, slower, timed_command
from examples import aiyagari
from tests.oracles import as_quantecon, lecture_demand, lecture_household, reward_table

ROOT = Path(__file__).parent.parent
_SHARED: Any = {"beta": 0.96, "k_max": 200, "choice": "continuous", "spacing": "curved"}
#: Each with its mean assets in the limit of a fine grid.
_HOUSEHOLDS = {
    "r = 0.04": ({"rho": -2, "r": 0.04, "shocks": bl.rouwenhorst(7, 0.9, 0.087)}, 18.5191),
    "r = 0.03": ({"rho": -2, "r": 0.03, "shocks": bl.rouwenhorst(7, 0.9, 0.087)}, 2.16652),
    "slow mixing": ({"rho": 0, "r": 0.0414, "shocks": bl.rouwenhorst(7, 0.3, 0.19)}, 5.9653),
}
_GRIDS = [round(125 * 2 ** (n / 2)) for n in range(19)]


def _our_mean(fields: Any, n_k: int) -> float:
    return bl.solve(bl.Savings(n_k=n_k, **fields, **_SHARED), threads=1).mean("k")


def _their_mean(fields: Any, n_k: int) -> float:
    y, transition = fields["shocks"]
    inputs = {"y": y, "Pi": transition, "r": fields["r"], "eis": 1 / (1 - fields["rho"])}
    grid = np.geomspace(0.25, 200.25, n_k) - 0.25
    return hh_sim.hh.steady_state({"a_grid": grid, "beta": 0.96, **inputs})["A"]


def _curve(mean: Callable[[int], float], limit: float) -> list[tuple[int, float, float]]:
    """Return points, seconds and errors, until three grids in a row are within 0.1%."""
    mean(_GRIDS[0])
    curve: list[tuple[int, float, float]] = []
    for n_k in _GRIDS:
        seconds, found = fastest(partial(mean, n_k), 3)
        curve.append((n_k, seconds, abs(found / limit - 1)))
        if len(curve) > 2 and max(error for *_, error in curve[-3:]) <= 1e-3:
            return curve
    raise SystemExit("wrong answer: the mean never settles")


def _against_sequence_jacobian() -> Iterator[Row]:
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    for ax, (name, (fields, limit)) in zip(figure.subplots(1, 3), _HOUSEHOLDS.items(), strict=True):
        least = []
        for label, mean in (("bellmanlp", _our_mean), ("sequence-jacobian", _their_mean)):
            curve = _curve(partial(mean, fields), limit)
            ax.loglog(*np.array(curve)[:, 1:].T, marker=".", label=label)
            least.append(curve[-3])
        ax.axhline(1e-3, color="grey", linewidth=0.8)
        ax.tick_params(which="minor", labelbottom=False)
        ax.set(title=name, xlabel="seconds", ylabel="relative error in mean assets")
        (n, ours, _), (m, theirs, _) = least
        measure = f"Mean assets to 0.1% on one thread, {name}: {n:,} points against "
        yield faster(f"{measure}sequence-jacobian's {m:,}", theirs, ours)
    figure.axes[0].legend()
    figure.savefig(ROOT / "docs" / "accuracy.png", dpi=90)


def _economy(n_k: int) -> Any:
    return bl.Equilibrium(
        model=lecture_household,
        unknowns={"r": (0.0, 0.04)},
        conditions=lambda solution, r: solution.mean("k") - lecture_demand(r),
        params={"n_k": n_k},
    )


def _by_quantecon(dense: bool) -> float:
    """The tables are built by array operations, and each solve starts from the last."""
    model, last = lecture_household(0.03), [None]
    moves = np.einsum("jl,an->jaln", model.transition, np.eye(200)).reshape(2, 1, 200, 400)
    moves = np.broadcast_to(moves, (2, 200, 200, 400)).reshape(400, 200, 400) if dense else None

    def excess(r: float) -> float:
        own = lecture_household(r)
        rewards = reward_table(own).reshape(400, 200)
        ddp = DiscreteDP(rewards, moves, own.beta) if dense else as_quantecon(own)
        last[0] = (result := ddp.solve("policy_iteration", v_init=last[0])).v
        return result.mc.stationary_distributions[0] @ np.tile(own.k, 2) - lecture_demand(r)

    return brentq(excess, 0.0, 0.04, xtol=4e-9)


def _equilibria() -> Iterator[Row]:
    ours, solution = fastest(partial(bl.solve, _economy(200)), 7)
    for dense, form in ((True, "the lecture's dense tables"), (False, "sparse tables")):
        theirs, r = fastest(partial(_by_quantecon, dense), 3)
        check(abs(r - solution.equilibrium.unknowns["r"]) < 1e-8, "the interest rate")
        yield faster(
            f"Aiyagari's economy at n_k = 200, against QuantEcon with {form}", theirs, ours
        )
    whole, solution = fastest(partial(bl.solve, _economy(20_001)), 9)
    check(abs(solution.mean("k") - 8.086584) < 1e-5, "capital at n_k = 20,001")
    one, _ = fastest(lambda: bl.solve(solution.model).ergodic(), 9)
    yield slower("The same at n_k = 20,001, against one cold solve and distribution", whole, one)


def _table_two() -> Row:
    experiment = ROOT / "examples" / "aiyagari.yaml"
    with tempfile.TemporaryDirectory() as folder:
        seconds = timed_command(Path(folder), "run", str(experiment), NUMBA_CACHE_DIR=folder)
        table = bl.open_archive(Path(folder, "aiyagari.zarr")).table()
    moved = 0.0
    for row in table.to_dict("records"):
        own = {name: row[name] for name in ("aversion", "persistence", "deviation")}
        finer = bl.solve(aiyagari.model.replace(n_k=2 * row["n_k"], **own))
        moved = max(moved, abs(finer.equilibrium.unknowns["r"] - row["r"]))
    measure = "The 24 economies of `examples/aiyagari.yaml`, by `run`, compiling included"
    return Row(
        measure, clock(seconds), f"twice the points move r by {100 * moved:.5f} points at most"
    )


def _recording() -> Row:
    def alone() -> Any:
        (solution := bl.solve(bl.Growth(n_k=2**18 + 1)))._stationary()
        return solution

    both, _ = fastest(lambda: alone().grid_error(), 5)
    measure = "A solve and distribution with `grid_error`, against without, at n_k = 2^18 + 1"
    return slower(measure, both, fastest(alone, 5)[0])


def rows() -> Iterator[Row]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bl.BellmanWarning)
        yield from _against_sequence_jacobian()
        yield from _equilibria()
        yield _table_two()
        yield _recording()
