"""Reading how long a `Model` or an `MDP` lasts, and its taste shocks."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from bellmanlp import _checks as checks
from tasks.errors import InputError, suggest

NOTHING_ENDS = (
    "beta: got 1, and nothing ends the process, which a total reward needs; use "
    'criterion="average" for the reward per period, give survival for the total of an episode, or '
    "set a horizon. To discount, choose a number in [0, 1)"
)


def read_criterion(model: Any) -> str | None:
    """Return "average", after checking that the other fields suit it; or None, for the default."""
    given = "discounted" if model.criterion is None else model.criterion
    if checks.choice("criterion", given, ("discounted", "average")) != "average":
        return None
    has_beta = model.beta is not None and not (np.ndim(model.beta) == 0 and model.beta == 1)
    others = [
        name for name in ("horizon", "survival", "terminal") if getattr(model, name) is not None
    ]
    for name in ["beta"] * has_beta + others:
        raise InputError(
            f'{name}: criterion="average" is the reward per period of a process that goes on for '
            f"ever with no discounting; remove {name}, or the criterion"
        )
    return "average"


def switched(model: Any, changes: dict[str, Any]) -> dict[str, Any]:
    """Return changes in which a new `beta` and a new `criterion` each take the other's place."""
    if str(changes.get("criterion")).strip().lower() == "average":
        return {"beta": None} | changes
    is_discounted = model.criterion and changes.get("beta") is not None
    return {"criterion": None} | changes if is_discounted else changes


def read_beta(given: Any, survival: float | None, may_end: bool) -> float:
    """Return a checked beta for an infinite horizon.

    `survival` is any constant chance of it, and `may_end` says if anything else ends the process.
    """
    if np.ndim(given):
        raise InputError("beta: got a list, which needs a horizon; set one, or give a number")
    beta = checks.number("beta", given)
    if beta == 1 and not may_end and survival in (None, 1):
        raise InputError(NOTHING_ENDS)
    if beta >= 0 and survival is not None and beta * survival < 1:
        return beta
    interval = "[0, 1]" if may_end or survival is not None else "[0, 1)"
    return checks.number("beta", beta, interval, ", such as 0.98, or set a horizon")


def check_row_sums(rule: str | None, is_needed: bool) -> None:
    if rule == "as_given" and is_needed:
        raise InputError(
            'row_sums: "as_given" needs a constant beta below one and no survival, since otherwise '
            'what a row lacks decides the answer; choose row_sums="normalize"'
        )


def read_scale(field: str, given: Any) -> float:
    return checks.number(field, given, "[0, 1e100]", ", the scale of the shocks")


def read_taste_shocks(
    given: Any, choices: Collection[str], continuous: Collection[str]
) -> dict[Any, float] | None:
    """Return a `Model`'s checked taste shocks: one name, or a tuple of names, and the scale."""
    discrete = [name for name in choices if name not in continuous]
    if given is None or (isinstance(given, Mapping) and not given):
        return None
    if not isinstance(given, Mapping):
        if len(discrete) != 1:
            example = f"{{{(discrete or ['work'])[0]!r}: 0.2}}"
            raise InputError(
                f"taste_shocks: got {checks.shown(given)}; name a discrete choice and give the "
                f"scale of its shocks, as in {example}"
            )
        given = {discrete[0]: given}
    if len(given) > 1:
        raise InputError(
            "taste_shocks: separate shocks on several choices have no log-sum; give each "
            f"combination one shock, under a tuple of names such as {tuple(given)!r}"
        )
    ((key, scale),) = given.items()
    for name in (names := key if isinstance(key, tuple) and key else (key,)):
        if name in continuous:
            raise InputError(
                f"taste_shocks: {name!r} is continuous, and shocks need listed options; name a "
                "discrete choice, or take it out of continuous"
            )
        if name not in discrete:
            fix = suggest(name, discrete) if discrete else "the model has none, so remove it"
            raise InputError(f"taste_shocks: {checks.shown(name)} is not a choice; {fix}")
        if names.count(name) > 1:
            raise InputError(f"taste_shocks: {name!r} is named twice; remove one")
    return {key: read_scale(f"taste_shocks[{key!r}]", scale)}


def read_life_table(given: Any, horizon: int | None) -> Any:
    """Return a chance of survival that is a number, or under a horizon one for each period."""
    if not isinstance(given, list | tuple) and not np.ndim(given):
        return checks.number("survival", given, "[0, 1]", ", a probability")
    chances = checks.floats("survival", given, 1)
    if len(chances) != horizon:
        fix = f"one for each of the {horizon} periods" if horizon else "set a horizon"
        raise InputError(f"survival: got {len(chances)} numbers; give one, a function, or {fix}")
    for t in np.flatnonzero((chances < 0) | (chances > 1))[:1]:
        raise InputError(f"survival: got {chances[t]:g} in period t = {t}; give one in [0, 1]")
    return chances


def by_life_table(t: int, chances: Any) -> float:
    """The function that a `Model` is given in place of a list of chances."""
    return chances[t]
