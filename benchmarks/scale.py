"""Size, patience and shocks"""

from __future__ import annotations

import math
import tempfile
import time
from collections.abc import Iterator

import bellmanlp as bl
from benchmarks.measure import HARD, Row, check, in_new_process, slower, solved

_TO_ARCHIVE = """
import time, bellmanlp as bl
bl.sweep(bl.Growth(n_k=65537), {{}}, out={folder!r} + "/warm")
times = []
for repeat in range({repeats}):
    began = time.perf_counter()
    row = bl.sweep(bl.Growth(n_k={n_k}), {{}}, out={folder!r} + f"/{{repeat}}")._rows[0]
    times.append((time.perf_counter() - began, row["seconds"]))
print(*min(times), row["gap"], row["moments"][0][0])
"""


def _largest_grid() -> Iterator[Row]:
    runs = []
    for n_k, repeats in ((2**20 + 1, 3), (2**24 + 1, 2)):
        with tempfile.TemporaryDirectory() as folder:
            runs.append(in_new_process(_TO_ARCHIVE.format(folder=folder, n_k=n_k, repeats=repeats)))
    (small, small_solve, _, small_mean, _), (large, large_solve, gap, mean, peak) = runs
    check(gap <= 1e-9 and abs(mean - small_mean) < 1e-4, "the solution at 2^24 + 1")
    yield slower(
        "n_k = 2^24 + 1 against 2^20 + 1, with the ergodic distribution, into an archive",
        large,
        small,
    )
    yield slower("The solves alone", large_solve, small_solve)
    yield Row("Peak memory of that process at 2^24 + 1", f"{peak / 1e9:.2f} GB")


def _ergodic() -> Row:
    solves, distributions = [], []
    for _ in range(4):
        seconds, solution = solved(bl.Growth(n_k=2**20 + 1, **HARD), repeats=1)
        began = time.perf_counter()
        check(abs(solution.ergodic().moments[0, 0] - 174.5761) < 1e-4, "the ergodic mean")
        solves.append(seconds)
        distributions.append(time.perf_counter() - began)
    return slower(
        "The ergodic distribution against the solve; hard, n_k = 2^20 + 1",
        min(distributions),
        min(solves),
    )


def _reward(
    k: float, z: float, k_next: float, alpha: float = 0.33, delta: float = 0.0, rho: float = 0.5
) -> float:
    c = z * k**alpha + (1 - delta) * k - k_next
    return c**rho / rho if c > 0 else -math.inf


def _users_model() -> Iterator[Row]:
    model = bl.Growth(n_k=2**20 + 1)
    names = ("n_k", "k_min", "k_max", "z", "transition", "beta")
    own = bl.GridModel(
        reward=_reward, monotone=True, **{name: getattr(model, name) for name in names}
    )
    (theirs, solution), (ours, built_in) = solved(own, repeats=5), solved(model, repeats=5)
    check(abs(solution.value - built_in.value).max() < 1e-9, "the user's growth model")
    yield slower(
        "Growth as a user's `GridModel` against the built-in; n_k = 2^20 + 1", theirs, ours
    )
    shocks = {"z": (model.z, model.transition)}
    general = bl.Model(
        states={"k": model.k}, shocks=shocks, reward=_reward, beta=model.beta, monotone="k"
    )
    seconds, solution = solved(general, repeats=5)
    check(abs(solution.value - built_in.value).max() < 1e-9, "growth as a Model")
    yield slower("The same as a `Model`, against the `GridModel`", seconds, theirs)


def rows() -> Iterator[Row]:
    yield from _largest_grid()
    base = solved(model := bl.Growth(n_k=65537), repeats=10)[0]
    patient = solved(model.replace(beta=0.999), repeats=10)[0]
    yield slower("beta = 0.999 against 0.98; n_k = 65,537", patient, base)
    for persistence in (0.9, 0.0):
        # The log of z keeps the base calibration's variance of 0.1.
        shocks = bl.tauchen(21, persistence, math.sqrt(0.1 * (1 - persistence**2)))
        many = solved(model.replace(shocks=shocks))[0] * 2 / 21
        yield slower(
            f"21 shocks of persistence {persistence:g} against 2, per 131,074 states", many, base
        )
    yield _ergodic()
    yield from _users_model()
