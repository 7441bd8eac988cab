"""Finding where conditions hold, when each evaluation is a solve and may jump with the grid."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from pipeline.solve.context import Run
from tasks.arrays import Floats
from tasks.errors import InputError

# A grid that leaves an unknown open by more than this share of its range is too coarse.
_RESOLVED = 1e-3
# Differences span this share of a range, so that they see the slope and not one step of it.
_WIDE = 1e-2


class _OutOfSolves(Exception):
    pass


class _Enclosed(Exception):
    pass


@dataclass
class Root:
    point: Floats
    converged: bool
    warnings: list[str]
    #: With one unknown: the trials either side of the sign change, as rows like `Trials.table`.
    bracket: Floats | None = None


@dataclass
class Trials:
    """The conditions, remembered. A search that is run again replays them without solving."""

    conditions: Callable[[Floats], Floats]
    names: Sequence[str]
    most: int
    run: Run
    #: Saved with them, to tell this search from another of the same point.
    key: int = 0
    known: dict[tuple[float, ...], Floats] = field(default_factory=dict)

    def resume(self, saved: dict[str, np.ndarray]) -> None:
        if "trials" in saved and saved["key"] == self.key:
            points, residuals = np.hsplit(saved["trials"], 2)
            self.known = dict(zip(map(tuple, points.tolist()), residuals, strict=True))

    @property
    def table(self) -> Floats:
        """A row per trial: the unknowns, then the conditions."""
        return np.array([[*point, *residuals] for point, residuals in self.known.items()])

    def __call__(self, point: Floats) -> Floats:
        if (key := tuple(point.tolist())) not in self.known:
            if len(self.known) >= self.most:
                raise _OutOfSolves
            self.known[key] = self.conditions(point)
            self.run.save(lambda: {"trials": self.table, "key": np.array(self.key)})
        return self.known[key]

    def out_of_solves(self) -> str:
        return f"stopped after {self.most} solves, at the best point so far; raise max_solves"


def _shift(table: Floats, bracket: Floats, reach: float) -> float:
    """Return the change in the unknown that the jump across the bracket is worth."""
    slopes = []
    for (end, residual), side in zip(bracket, (-1, 1), strict=True):
        if len(far := table[side * (table[:, 0] - end) >= reach]):
            x, other = far[np.abs(far[:, 0] - end).argmin()]
            slopes.append((abs(x - end), abs((other - residual) / (x - end))))
    slope = min(slopes)[1] if slopes else np.inf
    return float(np.ptp(bracket[:, 1]) / slope) if slope else np.inf


def _beyond(table: Floats, span: float, xtol: float) -> float | None:
    """If by the slope nearby the last trial is within `xtol` of a root, return a point past it."""
    x, residual = table[-1]
    apart = np.abs(table[:, 0] - x) / span
    if not len(near := table[(apart > 1e3 * xtol) & (apart < _WIDE)]):
        return None
    slopes = (near[:, 1] - residual) / (near[:, 0] - x)
    slope = slopes[np.abs(slopes).argmin()]
    if not abs(residual) < abs(slope) * xtol * span:
        return None
    return float(x - np.sign(residual * slope) * 4 * xtol * span)


def _bracketed(trials: Trials, low: float, high: float, xtol: float) -> Root:
    from scipy.optimize import brentq

    def excess(x: float) -> float:
        return float(trials(np.array([x]))[0])

    (name,), ends, span = trials.names, (excess(low), excess(high)), high - low
    if np.sign(ends[0]) * np.sign(ends[1]) > 0:
        raise InputError(
            f"unknowns: the condition does not change sign: it is {ends[0]:.6g} at {name} = "
            f"{low:.10g} and {ends[1]:.6g} at {name} = {high:.10g}; widen or move the range"
        )

    def watched(x: float) -> float:
        """Brent's method would spend as many solves again on steps far smaller than `xtol`."""
        residual = excess(x)
        past = _beyond(np.vstack([trials.table, [x, residual]]), span, xtol)
        if past is not None and low < past < high and excess(past) * residual < 0:
            raise _Enclosed
        return residual

    stopped = []
    try:
        with suppress(_Enclosed):
            brentq(watched, low, high, xtol=xtol * span, maxiter=10**6)
    except _OutOfSolves:
        stopped.append(trials.out_of_solves())
    table = trials.table[np.argsort(trials.table[:, 0])]
    if len(exact := table[table[:, 1] == 0]):
        return Root(exact[0, :1], True, [], exact[[0, 0]])
    changes = np.flatnonzero(np.diff(np.sign(table[:, 1])))
    first = changes[np.diff(table[:, 0])[changes].argmin()]
    bracket = table[first : first + 2]
    root = Root(bracket[np.abs(bracket[:, 1]).argmin(), :1], not stopped, stopped, bracket)
    jump = (
        f"the condition jumps from {bracket[0, 1]:.4g} to {bracket[1, 1]:.4g} at {name} = "
        f"{root.point[0]:.8g}"
    )
    if stopped:
        return root
    if np.abs(bracket[:, 1]).min() > np.abs(ends).max():
        root.converged = False
        root.warnings.append(f"{jump}, which is a pole and no root; keep it out of the range")
    elif _shift(table, bracket, 3 * _RESOLVED * span) > max(
        _RESOLVED * max(span, abs(root.point[0])), 2 * np.ptp(bracket[:, 0])
    ):
        root.warnings.append(
            f'{jump}, so no value meets it closely; use a finer grid, or choice="continuous"'
        )
    return root


def _least_squares(trials: Trials, low: Floats, high: Floats, xtol: float) -> Root:
    """Work in shares of each range, with each condition measured by how fast it first changed."""
    from scipy.optimize import least_squares

    span, middle = high - low, np.full(len(low), 0.5)
    sizes, slopes = np.ones(len(low)), np.zeros((len(low), len(low)))

    def residuals(x: Floats) -> Floats:
        return trials(low + x * span) / sizes

    def jacobian(x: Floats) -> Floats:
        steps = np.diag(np.where(x + _WIDE <= 1, _WIDE, -_WIDE))
        slopes.T[:] = [(residuals(x + step) - residuals(x)) / step.sum() for step in steps]
        return slopes.copy()

    stopped = [trials.out_of_solves()]
    with suppress(_OutOfSolves):
        norms = np.linalg.norm(jacobian(middle), axis=1)
        sizes *= np.where(norms > 0, norms, 1.0)
        limits = {"xtol": max(xtol, 1e-15), "ftol": 1e-4, "gtol": 1e-15, "max_nfev": 10**6}
        least_squares(residuals, middle, jacobian, (0, 1), **limits)
        stopped = []
    points, left = np.hsplit(trials.table, 2)
    best = np.linalg.norm(left / sizes, axis=1).argmin()
    miss = left[best] / sizes
    away = max(np.abs(miss).max(), np.abs(np.linalg.lstsq(slopes, miss)[0]).max())
    if not stopped and away > max(_RESOLVED, xtol):
        edge = np.minimum(points[best] - low, high - points[best]) < _RESOLVED * span
        held = [name for name, at_end in zip(trials.names, edge, strict=True) if at_end]
        fix = f"widen the range of {held[0]}" if held else "use a finer grid, or other ranges"
        listed = ", ".join(f"{residual:.4g}" for residual in left[best])
        stopped = [f"the search stalled with the conditions at {listed}, its best point; {fix}"]
    return Root(points[best], not stopped, stopped)


def find_root(trials: Trials, ranges: Floats, xtol: float) -> Root:
    """`ranges` has a row per unknown, and `xtol` is a share of each."""
    if len(ranges) == 1:
        return _bracketed(trials, *ranges[0].tolist(), xtol)  # type: ignore[call-arg]
    return _least_squares(trials, ranges[:, 0], ranges[:, 1], xtol)
