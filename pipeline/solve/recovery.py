"""Starting again without a shortcut that an audit has found unsafe."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from tasks.criteria.base import Problem
from tasks.errors import Miscompiled, ShortcutFailed

P = TypeVar("P", bound=Problem)
T = TypeVar("T")

# Every warning that compiled code has failed its audit says this, in stored points too.
_MISCOMPILED = "when sped up"


def with_safe_shortcuts(
    problem: P, attempt: Callable[[P], T], on_failure: Callable[[str], None] | None = None
) -> T:
    """Repeat an attempt until no shortcut fails. `on_failure` gets the warning for each failure."""
    while True:
        try:
            return attempt(problem)
        except ShortcutFailed as failure:
            problem, warning = problem.without_shortcut(failure)
        if on_failure:
            on_failure(warning)


def as_solved(problem: P, warnings: Iterable[str]) -> P:
    """Return the problem without its compiled code, if a solve's warnings say that it was wrong."""
    for warning in warnings:
        if _MISCOMPILED in warning:
            return problem.without_shortcut(Miscompiled(warning))[0]
    return problem
