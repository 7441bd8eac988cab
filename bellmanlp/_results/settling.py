"""Whether simulated paths have run long enough for a statistic of the long run.

A standard error measures how paths differ from each other, and so leaves out the bias that they
share from their start. That shows in two ways. In a chain that mixes quickly, a statistic drifts
between the halves of the paths. In a slow chain the drift is lost in noise while the bias is still
large, but a path that is high in its first half is also high in its second.
"""

from collections.abc import Iterable

import numpy as np
import scipy

from tasks.arrays import Floats, Ints

# Below this correlation between halves, a start one standard deviation from the long run biases
# the mean of 256 paths of an autoregression by under two standard errors.
_CORRELATION = 0.4
# A cycle, or chance among a few paths, can correlate halves whose means hardly differ. So their
# covariance must also be this share of the variance: with many paths, and with few.
_SHARE_WITH_MANY, _SHARE_WITH_FEW = 0.02, 0.2
_MANY_PATHS = 64
# The probability that noise alone passes for a drift: about 3.6 standard errors among 32 groups.
_FALSE_ALARM = 1e-3
# A state that moves by this many standard deviations between halves is still in transition.
_STATE_DRIFT = 0.5
# Differences below this share of a variable's size are round-off.
_ROUND_OFF = 1e-9


def _half_means(series: Floats) -> tuple[Floats, Floats]:
    """Return each path's mean over the first half of its periods, and over the second."""
    half = series.shape[1] // 2
    return series[:, :half].mean(axis=1), series[:, half:].mean(axis=1)


def _is_drift(changes: Floats, least: Floats | float) -> np.ndarray:
    """Return whether the mean of independent changes, along the first axis, differs from zero.

    It must pass a two-sided t-test, and also exceed `least` in size.
    """
    count = len(changes)
    critical = scipy.special.stdtrit(count - 1, 1 - _FALSE_ALARM / 2)
    noise = changes.std(axis=0, ddof=1) / np.sqrt(count)
    return np.abs(changes.mean(axis=0)) > np.maximum(critical * noise, least)


def _centred(series: Floats, classes: Ints) -> Floats:
    """Return each path less the mean of all paths in its class."""
    means = np.bincount(classes, series.mean(axis=1)) / np.maximum(np.bincount(classes), 1)
    return series - means[classes, None]


def _persistence(series: Floats, classes: Ints) -> float:
    """Return the correlation across paths between the means of their two halves.

    It is zero if their covariance is a negligible share of the variance.
    """
    centred = _centred(series, classes)
    variance = float(centred.var())
    if variance <= (_ROUND_OFF * np.abs(series).max()) ** 2:
        return 0.0
    (first, covariance), (_, second) = np.cov(*_half_means(centred))
    share = _SHARE_WITH_MANY if len(series) >= _MANY_PATHS else _SHARE_WITH_FEW
    return float(covariance / np.sqrt(first * second)) if covariance > share * variance else 0.0


def _symptom(name: str, series: Floats, classes: Ints) -> str | None:
    """Describe how one variable is persistent or drifting, or return None if it is neither."""
    # The distance from the centre can be slow where the level is not, as when signs alternate.
    distances = np.abs(_centred(series, classes))
    distances[distances <= _ROUND_OFF * np.abs(series).max()] = 0.0
    if (rho := max(_persistence(series, classes), _persistence(distances, classes))) > _CORRELATION:
        return f"{name} has a correlation of {rho:.2f} between their halves"
    first, second = _half_means(series)
    if _is_drift(second - first, _STATE_DRIFT * series.std() + _ROUND_OFF * np.abs(series).max()):
        return f"{name} is still {'rising' if second.mean() > first.mean() else 'falling'}"
    return None


def sign_of_slow_mixing(variables: Iterable[tuple[str, Floats]], classes: Ints) -> str | None:
    """Describe the first variable that still depends on its start, or return None.

    Each variable has a name and an array of shape (paths, periods). Paths are compared within
    their `classes`, so that a permanent type does not count as persistence.
    """
    signs = (_symptom(name, series, classes) for name, series in variables)
    return next(filter(None, signs), None)


def sign_of_drift(name: str, changes: Floats, size: float) -> str | None:
    """Describe a drift, given a statistic's change between halves in each group of paths."""
    changes = changes.reshape(len(changes), -1)
    if not (drifts := changes.mean(axis=0)[_is_drift(changes, _ROUND_OFF * size)]).size:
        return None
    return f"the {name} moves by {drifts[np.abs(drifts).argmax()]:.3g} between their halves"


def not_settled(sign: str, periods: int) -> str:
    """Return the warning for a `sign` that paths of this many periods are too short."""
    return (
        f"periods: the paths have not settled: {sign}, so their start may bias the estimate by "
        f"more than its standard error; raise it from {periods}, to {4 * periods} or more. If that "
        "never helps, the long run depends on the start"
    )
