"""Markov chains that approximate the AR(1) x' = mean + persistence * (x - mean) + sigma * e."""

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from bellmanlp import _checks as checks
from storage.format import array_digest
from tasks.arrays import Floats
from tasks.errors import InputError

#: The fields of a model on a grid that its `shocks` argument stands for.
SHOCK_ARRAYS = "z", "transition"


class Shocks(NamedTuple):
    """A Markov chain: its levels `z`, shape (n,), and its `transition` matrix, shape (n, n)."""

    z: Floats
    transition: Floats


class _Made(Shocks):
    """Shocks that remember the call that made them, so that a sweep can change an argument."""

    _call: dict[str, Any]
    _digests: list[str]

    def __repr__(self) -> str:
        return repr(Shocks(*self))

    @property
    def recipe(self) -> dict[str, Any] | None:
        """The kind and arguments of that call, or None if the arrays have since been changed."""
        unchanged = vars(self) and self._digests == [array_digest(array) for array in self]
        return self._call if unchanged else None


def recipe_of(value: Any) -> dict[str, Any] | None:
    """Return the kind and arguments of the call that gives these shocks, if they are known."""
    return dict(value) if isinstance(value, Mapping) else getattr(value, "recipe", None)


def split_shock_keys(fields: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the ordinary entries, and then those with keys such as `shocks.sigma`."""
    dotted = {key: value for key, value in fields.items() if str(key).startswith("shocks.")}
    return {key: value for key, value in fields.items() if key not in dotted}, dotted


def with_shock_changes(fields: dict[str, Any]) -> dict[str, Any]:
    """Apply keys such as `shocks.sigma`, if `shocks` itself is among the fields."""
    recipe, (plain, dotted) = recipe_of(fields.get("shocks")), split_shock_keys(fields)
    if not (dotted and recipe and "kind" in recipe):
        return dict(fields)
    return plain | {"shocks": recipe | {k.removeprefix("shocks."): v for k, v in dotted.items()}}


def _checked_ar1(n: Any, persistence: Any, sigma: Any) -> tuple[int, float, float]:
    """Return n, the persistence, and the standard deviation of x itself."""
    persistence = checks.number("persistence", persistence, "(-1, 1)")
    deviation = checks.number("sigma", sigma, "(0, inf)") / np.sqrt(1 - persistence**2)
    return checks.whole("n", n, 1, 2000), persistence, deviation


def _shocks(x: Floats, transition: Floats, mean: Any, log: Any, **recipe: Any) -> Shocks:
    """Return the chain on the centred points `x`, with the recipe that made it."""
    x = x + checks.number("mean", mean)
    shocks = _Made(np.exp(x) if checks.flag("log", log) else x, transition)
    shocks._call = {**recipe, "mean": mean, "log": log}
    shocks._digests = [array_digest(array) for array in shocks]
    return shocks


def tauchen(
    n: int,
    persistence: float,
    sigma: float,
    *,
    mean: float = 0.0,
    width: float = 3.0,
    log: bool = True,
) -> Shocks:
    """Approximate an AR(1) process by a Markov chain, with the method of Tauchen (1986).

    The process is x' = mean + persistence * (x - mean) + sigma * e, with e standard normal. Pass
    the result to a model as its shocks, and a sweep can then vary these arguments.

    Parameters
    ----------
    n : int
        The number of points, from 1 to 2,000.
    persistence : float
        The autocorrelation of x, in (-1, 1).
    sigma : float
        The standard deviation of the innovation, which must be positive.
    mean : float, default 0.0
        The mean of x.
    width : float, default 3.0
        The points span this many standard deviations of x on either side of its mean.
    log : bool, default True
        If true, x is the log of z. Otherwise it is z itself.

    Returns
    -------
    z : ndarray, shape (n,)
        The levels, in increasing order.
    transition : ndarray, shape (n, n)
        The transition matrix, with a row for each current level.

    Raises
    ------
    InputError
        If an argument is outside its range.

    Notes
    -----
    QuantEcon's ``tauchen(n, rho, sigma, mu, n_std)`` is
    ``tauchen(n, rho, sigma, mean=mu / (1 - rho), width=n_std, log=False)``.

    Examples
    --------
    >>> z, transition = bl.tauchen(3, persistence=0.6, sigma=0.8, width=1, log=False)
    >>> z.round(3).tolist()
    [-1.0, 0.0, 1.0]
    >>> transition[1].round(3).tolist()
    [0.266, 0.468, 0.266]
    """
    n, persistence, deviation = _checked_ar1(n, persistence, sigma)
    x = checks.number("width", width, "(0, inf)") * deviation * np.linspace(-1, 1, n) * (n > 1)
    edges = np.concatenate([[-np.inf], (x[1:] + x[:-1]) / 2, [np.inf]])
    scores = (edges - persistence * x[:, None]) / checks.number("sigma", sigma)
    low, high = scores[:, :-1], scores[:, 1:]
    # Taking the nearer tail keeps small probabilities accurate.
    transition = np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))
    arguments = {"n": n, "persistence": persistence, "sigma": sigma, "width": width}
    return _shocks(x, transition, mean, log, kind="tauchen", **arguments)


def rouwenhorst(
    n: int, persistence: float, sigma: float, *, mean: float = 0.0, log: bool = True
) -> Shocks:
    """Approximate an AR(1) process by a Markov chain, with the method of Rouwenhorst (1995).

    The process is x' = mean + persistence * (x - mean) + sigma * e, with e standard normal. Pass
    the result to a model as its shocks, and a sweep can then vary these arguments.

    The chain matches the variance and the persistence of x exactly, however persistent x is.

    Parameters
    ----------
    n : int
        The number of points, from 1 to 2,000.
    persistence : float
        The autocorrelation of x, in (-1, 1).
    sigma : float
        The standard deviation of the innovation, which must be positive.
    mean : float, default 0.0
        The mean of x.
    log : bool, default True
        If true, x is the log of z. Otherwise it is z itself.

    Returns
    -------
    z : ndarray, shape (n,)
        The levels, in increasing order.
    transition : ndarray, shape (n, n)
        The transition matrix, with a row for each current level.

    Raises
    ------
    InputError
        If an argument is outside its range.

    Examples
    --------
    >>> bl.rouwenhorst(2, persistence=0.8, sigma=0.1).transition.round(3).tolist()
    [[0.9, 0.1], [0.1, 0.9]]
    """
    n, persistence, deviation = _checked_ar1(n, persistence, sigma)
    # x counts n - 1 independent two-state chains, each of which stays put with this probability.
    stay = (1 + persistence) / 2
    still_high = [np.ones(1)]
    for _ in range(n - 1):
        still_high.append(np.convolve(still_high[-1], [1 - stay, stay]))
    rows = [np.convolve(still_high[high], still_high[n - 1 - high][::-1]) for high in range(n)]
    x = deviation * np.sqrt(n - 1) * np.linspace(-1, 1, n)
    arguments = {"persistence": persistence, "n": n, "sigma": sigma}
    return _shocks(x, np.array(rows), mean, log, kind="rouwenhorst", **arguments)


def is_chain(value: Any) -> bool:
    """Return whether the value looks like a QuantEcon `MarkovChain`."""
    return hasattr(value, "P") and hasattr(value, "state_values")


def read_shocks(value: Any, field: str = "shocks") -> tuple[Any, Any]:
    """Return (z, transition) from a pair, a QuantEcon `MarkovChain`, or a recipe's mapping."""
    if is_chain(value):
        if value.state_values is None:
            raise InputError(
                f"{field}: the chain needs one number for each state; build it as "
                "MarkovChain(P, state_values=z)"
            )
        return value.state_values, value.P
    if isinstance(value, tuple | list) and len(value) == 2 and not np.isscalar(value[1]):
        return value[0], value[1]
    if not isinstance(value, Mapping):
        raise InputError(
            f"{field}: got {checks.shown(value)}; write {{kind: tauchen, n: 7, persistence: 0.9, "
            "sigma: 0.1}, or pass (z, transition) or a QuantEcon MarkovChain"
        )
    makers: dict[str, Any] = {"tauchen": tauchen, "rouwenhorst": rouwenhorst}
    fields = dict(value)
    try:
        kind = checks.choice("kind", fields.pop("kind", None), makers)
        checks.known_keys(fields, inspect.signature(makers[kind]).parameters, kind)
        return makers[kind](**{"n": None, "persistence": None, "sigma": None, **fields})
    except InputError as error:
        raise InputError(f"{field}.{error}") from None
