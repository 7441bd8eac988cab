"""Starting again without a shortcut that an audit has found unsafe."""

from collections.abc import Callable
from typing import TypeVar

from tasks.criteria.base import Problem
from tasks.errors import ShortcutFailed

P = TypeVar("P", bound=Problem)
T = TypeVar("T")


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
