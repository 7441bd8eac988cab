"""Root finding for an equilibrium: solve F(x) = 0 for x in a box, low <= x <= high.

Each evaluation of the conditions F, called a trial, solves a dynamic program. Trials are therefore
cached and limited in number. When choices lie on a grid, F is a step function of x, and may jump
across zero without ever reaching it.

With one unknown, F must change sign across its range. Brent's method narrows that bracket, and the
answer is the end with the smaller |F|. A bracket around a pole, or a large jump, draws a warning.

With several, the unknowns are scaled to the unit cube, u = (x - low) / (high - low), and a
trust-region reflective method starts from its centre to solve

    minimise  sum_i (F_i(u) / s_i)^2  subject to  0 <= u <= 1,

where s_i is the norm of the gradient of F_i at the centre. The Jacobian comes from one-sided
differences that are wide enough to span many steps of F. A minimum need not be a root, so
`verdict.py` then decides whether the conditions are met.

References
----------
Brent, R. P. (1973). Algorithms for Minimization without Derivatives, chapter 4. Prentice-Hall.

Branch, M. A., Coleman, T. F. and Li, Y. (1999). A subspace, interior, and conjugate gradient method
for large-scale bound-constrained minimization problems. SIAM Journal on Scientific Computing 21(1).
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from pipeline.methods.verdict import DIFFERENCE_STEP, RESOLUTION, is_pole, unmet_conditions
from pipeline.solve.context import Run
from tasks.arrays import Floats
from tasks.errors import InputError


class _OutOfSolves(Exception):
    """The search has used up `max_solves`."""


class _Bracketed(Exception):
    """Two trials enclose the root closely enough to end the search."""


@dataclass
class Root:
    """The best point that a search reached, and whether it counts as a root."""

    point: Floats
    converged: bool
    warnings: list[str]
    #: With one unknown: the trials either side of the sign change, as rows like `Trials.table`.
    bracket: Floats | None = None


@dataclass
class Trials:
    """The conditions as a cached function, so that a resumed search repeats no solve."""

    conditions: Callable[[Floats], Floats]
    names: Sequence[str]
    max_solves: int
    run: Run
    #: Saved with the trials, to tell this search from another for the same sweep point.
    key: int = 0
    cache: dict[tuple[float, ...], Floats] = field(default_factory=dict)
    #: The advice for a condition that jumps.
    against_jumps: str = 'use a finer grid, or choice="continuous"'

    def resume(self, saved: dict[str, np.ndarray]) -> None:
        """Fill the cache from a checkpoint, if this same search saved it."""
        if "trials" in saved and saved["key"] == self.key:
            points, residuals = np.hsplit(saved["trials"], 2)
            self.cache = dict(zip(map(tuple, points.tolist()), residuals, strict=True))

    @property
    def table(self) -> Floats:
        """One row per trial, in the order they were made: the unknowns, then the conditions."""
        return np.array([[*point, *residuals] for point, residuals in self.cache.items()])

    def __call__(self, point: Floats) -> Floats:
        if (unknowns := tuple(point.tolist())) not in self.cache:
            if len(self.cache) >= self.max_solves:
                raise _OutOfSolves
            self.cache[unknowns] = self.conditions(point)
            self.run.save(lambda: {"trials": self.table, "key": np.array(self.key)})
        return self.cache[unknowns]

    def budget_warning(self) -> str:
        return f"stopped after {self.max_solves} solves, at the best point so far; raise max_solves"


def _jump_width(table: Floats, bracket: Floats, min_distance: float) -> float:
    """Return the condition's jump across the bracket, in units of the unknown.

    The jump is divided by the secant slope from an end of the bracket to the nearest trial that
    lies at least `min_distance` outside it.
    """
    slopes = []
    for (end, residual), side in zip(bracket, (-1, 1), strict=True):
        if len(outer := table[side * (table[:, 0] - end) >= min_distance]):
            x, other = outer[np.abs(outer[:, 0] - end).argmin()]
            slopes.append((abs(x - end), abs((other - residual) / (x - end))))
    slope = min(slopes)[1] if slopes else np.inf
    return float(np.ptp(bracket[:, 1]) / slope) if slope else np.inf


def _point_past_root(table: Floats, span: float, xtol: float) -> float | None:
    """Return a point just past the root, if the last trial seems to be within `xtol` of it.

    The distance to the root is estimated from the flattest secant to a neighbouring trial.
    """
    x, residual = table[-1]
    distance = np.abs(table[:, 0] - x) / span
    if not len(neighbours := table[(distance > 1e3 * xtol) & (distance < DIFFERENCE_STEP)]):
        return None
    slopes = (neighbours[:, 1] - residual) / (neighbours[:, 0] - x)
    slope = slopes[np.abs(slopes).argmin()]
    if not abs(residual) < abs(slope) * xtol * span:
        return None
    return float(x - np.sign(residual) * np.sign(slope) * 4 * xtol * span)


def _brent(trials: Trials, low: float, high: float, xtol: float) -> Root:
    """Find the root of one condition by Brent's method, and warn of a pole or a large jump."""
    from scipy.optimize import brentq

    def excess(x: float) -> float:
        return float(trials(np.array([x]))[0])

    (name,), ends, span = trials.names, (excess(low), excess(high)), high - low
    if np.sign(ends[0]) * np.sign(ends[1]) > 0:
        raise InputError(
            f"unknowns: the condition does not change sign: it is {ends[0]:.6g} at {name} = "
            f"{low:.10g} and {ends[1]:.6g} at {name} = {high:.10g}; widen or move the range"
        )

    def excess_or_stop(x: float) -> float:
        """Return the condition at x, or end the search if a short step brackets the root.

        Brent's method would otherwise spend as many solves again on steps far smaller than `xtol`.
        """
        residual = excess(x)
        past = _point_past_root(np.vstack([trials.table, [x, residual]]), span, xtol)
        if past is not None and low < past < high and np.sign(excess(past)) * residual < 0:
            raise _Bracketed
        return residual

    warnings = []
    try:
        with suppress(_Bracketed):
            brentq(excess_or_stop, low, high, xtol=xtol * span, maxiter=10**6)
    except _OutOfSolves:
        warnings.append(trials.budget_warning())
    table = trials.table[np.argsort(trials.table[:, 0])]
    if len(zeros := table[table[:, 1] == 0]):
        return Root(zeros[0, :1], True, [], zeros[[0, 0]])
    changes = np.flatnonzero(np.diff(np.sign(table[:, 1])))
    first = changes[np.diff(table[:, 0])[changes].argmin()]
    bracket = table[first : first + 2]
    root = Root(bracket[np.abs(bracket[:, 1]).argmin(), :1], not warnings, warnings, bracket)
    jump = (
        f"the condition jumps from {bracket[0, 1]:.4g} to {bracket[1, 1]:.4g} at {name} = "
        f"{root.point[0]:.8g}"
    )
    if warnings:
        return root
    tolerance = max(RESOLUTION * max(span, abs(root.point[0])), 2 * np.ptp(bracket[:, 0]))
    if is_pole(bracket[:, 1], np.array(ends)):
        root.converged = False
        root.warnings.append(f"{jump}, which is a pole and no root; keep it out of the range")
    elif _jump_width(table, bracket, 3 * RESOLUTION * span) > tolerance:
        root.warnings.append(f"{jump}, so no value meets it closely; {trials.against_jumps}")
    return root


def _least_squares(trials: Trials, ranges: Floats, xtol: float) -> Root:
    """Find a root of several conditions by scaled least squares on the unit cube."""
    from scipy.optimize import least_squares

    low, high = ranges.T
    span, middle = high - low, np.full(len(low), 0.5)
    scales = np.ones(len(low))

    def residuals(x: Floats) -> Floats:
        return trials(low + x * span) / scales

    def jacobian(x: Floats) -> Floats:
        steps = np.diag(np.where(x + DIFFERENCE_STEP <= 1, DIFFERENCE_STEP, -DIFFERENCE_STEP))
        return np.column_stack([(residuals(x + h) - residuals(x)) / h.sum() for h in steps])

    def search() -> None:
        limits = {"xtol": max(xtol, 1e-15), "ftol": 1e-4, "gtol": 1e-15, "max_nfev": 10**6}
        least_squares(residuals, middle, jacobian, (0, 1), **limits)

    def best_trial() -> tuple[Floats, Floats, list[int]]:
        """Return the best point, its residuals, and the indices of its unmet conditions."""
        points, values = np.hsplit(table := trials.table, 2)
        best = np.linalg.norm(values / scales, axis=1).argmin()
        return points[best], values[best], unmet_conditions(table, points[best], ranges, xtol)

    warnings = [trials.budget_warning()]
    with suppress(_OutOfSolves):
        flat = (norms := np.linalg.norm(jacobian(middle), axis=1)) == 0
        scales[~flat] = norms[~flat]
        search()
        if flat.any() and best_trial()[2]:
            # A condition with zero gradient at the centre was left unscaled, so it may have swamped
            # the others, or they it. Scale it by its distance from zero, and search again.
            magnitudes = np.abs(np.hsplit(trials.table, 2)[1])
            distances = np.where(magnitudes[0] > 0, magnitudes[0], magnitudes.max(axis=0))
            scales[flat] = np.where(distances > 0, distances, 1.0)[flat]
            search()
        warnings = []
    point, residual, unmet = best_trial()
    if not warnings and unmet:
        on_edge = np.minimum(point - low, high - point) < RESOLUTION * span
        pinned = [name for name, at_end in zip(trials.names, on_edge, strict=True) if at_end]
        fix = f"widen the range of {pinned[0]}" if pinned else "use a finer grid, or other ranges"
        listed = ", ".join(f"{value:.4g}" for value in residual)
        warnings = [f"the search stalled with the conditions at {listed}, its best point; {fix}"]
    return Root(point, not warnings, warnings)


def find_root(trials: Trials, ranges: Floats, xtol: float) -> Root:
    """Search for a point at which the conditions are zero.

    `ranges` has a row (low, high) per unknown, and `xtol` is a fraction of each range.
    """
    if len(ranges) == 1:
        return _brent(trials, *ranges[0].tolist(), xtol)  # type: ignore[call-arg]
    return _least_squares(trials, ranges, xtol)
