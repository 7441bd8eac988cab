"""Markov chains that approximate the AR(1) x' = mean + persistence * (x - mean) + sigma * e."""

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from bellmanlp import _checks as checks
from tasks.arrays import Floats
from tasks.errors import InputError


class Shocks(NamedTuple):
    z: Floats
    transition: Floats


class _Made(Shocks):
    """It remembers the call that made it, so that a sweep can change an argument."""

    recipe: dict[str, Any]


def recipe_of(value: Any) -> dict[str, Any] | None:
    return dict(value) if isinstance(value, Mapping) else getattr(value, "recipe", None)


def with_shock_changes(fields: dict[str, Any]) -> dict[str, Any]:
    """Apply keys such as `shocks.sigma`, if `shocks` itself is among the fields."""
    recipe = recipe_of(fields.get("shocks"))
    inner = {name[7:]: value for name, value in fields.items() if name.startswith("shocks.")}
    if not (inner and recipe and "kind" in recipe):
        return dict(fields)
    return {n: v for n, v in fields.items() if not n.startswith("shocks.")} | {
        "shocks": recipe | inner
    }


def _process(n: Any, persistence: Any, sigma: Any) -> tuple[int, float, float]:
    """Return n, the persistence, and the standard deviation of x itself."""
    persistence = checks.number("persistence", persistence, "(-1, 1)")
    deviation = checks.number("sigma", sigma, "(0, inf)") / np.sqrt(1 - persistence**2)
    return checks.whole("n", n, 1, 2000), persistence, deviation


def _shocks(x: Floats, transition: Floats, mean: Any, log: Any, **recipe: Any) -> Shocks:
    x = x + checks.number("mean", mean)
    made = _Made(np.exp(x) if checks.flag("log", log) else x, transition)
    made.recipe = {**recipe, "mean": mean, "log": log}
    return made


def tauchen(
    n: int,
    persistence: float,
    sigma: float,
    *,
    mean: float = 0.0,
    width: float = 3.0,
    log: bool = True,
) -> Shocks:
    """Return `(z, transition)` by Tauchen's (1986) method, with shapes (n,) and (n, n).

    `sigma` is the innovation's standard deviation. The points span `width` standard deviations
    of x either side of its mean. With `log`, x is the log of z; otherwise it is z.

    QuantEcon's `tauchen(n, rho, sigma, mu, n_std)` is
    `tauchen(n, rho, sigma, mean=mu / (1 - rho), width=n_std, log=False)`.
    """
    n, persistence, deviation = _process(n, persistence, sigma)
    x = checks.number("width", width, "(0, inf)") * deviation * np.linspace(-1, 1, n) * (n > 1)
    edges = np.concatenate([[-np.inf], (x[1:] + x[:-1]) / 2, [np.inf]])
    scores = (edges - persistence * x[:, None]) / checks.number("sigma", sigma)
    low, high = scores[:, :-1], scores[:, 1:]
    # Taking the nearer tail keeps small probabilities accurate.
    odds = np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))
    own = {"n": n, "persistence": persistence, "sigma": sigma, "width": width}
    return _shocks(x, odds, mean, log, kind="tauchen", **own)


def rouwenhorst(
    n: int, persistence: float, sigma: float, *, mean: float = 0.0, log: bool = True
) -> Shocks:
    """Return `(z, transition)` by Rouwenhorst's (1995) method. Arguments are as in `tauchen`.

    It matches the variance and the persistence of x exactly, however persistent x is.
    """
    n, persistence, deviation = _process(n, persistence, sigma)
    # x counts n - 1 independent two-state chains, each of which stays put with this chance.
    stay = (1 + persistence) / 2
    still_high = [np.ones(1)]
    for _ in range(n - 1):
        still_high.append(np.convolve(still_high[-1], [1 - stay, stay]))
    rows = [np.convolve(still_high[high], still_high[n - 1 - high][::-1]) for high in range(n)]
    x, own = deviation * np.sqrt(n - 1) * np.linspace(-1, 1, n), {"n": n, "sigma": sigma}
    return _shocks(x, np.array(rows), mean, log, kind="rouwenhorst", persistence=persistence, **own)


def is_chain(value: Any) -> bool:
    return hasattr(value, "P") and hasattr(value, "state_values")


def read_shocks(value: Any, field: str = "shocks") -> tuple[Any, Any]:
    """Accept (z, transition), a QuantEcon `MarkovChain`, or a mapping that names a method."""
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
