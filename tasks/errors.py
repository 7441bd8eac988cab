"""The exceptions and the warning that users see, and helpers for their messages."""

import difflib
import sys
import traceback
import warnings
from collections.abc import Collection, Iterable

UNREACHABLE = (
    "If such states are meant to be avoided, set dead_ends=True, which gives them the value -inf "
    "and needs an exact method. For a Spline, begin the reward with `if <their condition>: return "
    "0.0` instead, and give -inf to any choice that leads there"
)

# The packages whose frames lie between a user's call and a warning.
_NOT_THE_USERS = "bellmanlp", "pipeline", "tasks", "functools", "contextlib"


class BellmanError(Exception):
    """The base class of every error that bellmanlp raises."""


class InputError(BellmanError, ValueError):
    """A model, method or file cannot be used. The message names the field and the fix.

    It is also a `ValueError`.
    """


class ShortcutFailed(InputError):
    """An audit found a shortcut unsafe. The solve starts again without it, if it can."""


class Miscompiled(ShortcutFailed):
    """The compiled or vectorised form of a user's function disagrees with Python."""


class FalseClaim(ShortcutFailed):
    """A `monotone` claim is false: the best action does not rise with the state."""


class SolverError(BellmanError):
    """A computation failed, so there is no answer."""


class ArchiveError(BellmanError):
    """An archive is damaged, in use, or cannot be written."""


class ClusterError(BellmanError):
    """A cluster did not start, or lost its workers."""


class BellmanWarning(UserWarning):
    """The category of every warning: an answer is valid, but deserves a second look."""


def nearest(word: object, choices: Iterable[str]) -> str | None:
    """Return the choice that is spelt most like the word, ignoring case, or None if none is."""
    by_lower = {choice.lower(): choice for choice in choices}
    matches = difflib.get_close_matches(str(word).lower(), by_lower, n=1)
    return by_lower[matches[0]] if matches else None


def suggest(word: object, choices: Collection[str]) -> str:
    """Return the end of a message about an unknown name: the nearest choice, or all of them."""
    match = nearest(word, choices)
    return f"did you mean {match!r}?" if match else f"choose from {', '.join(choices)}"


def warn(messages: Iterable[str]) -> None:
    """Issue each message as a `BellmanWarning`, attributed to the user's line that led to it."""
    for message in messages:
        frames = traceback.walk_stack(sys._getframe())
        packages = (frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames)
        level = next(
            (n for n, package in enumerate(packages, 1) if package not in _NOT_THE_USERS), 1
        )
        warnings.warn(message, BellmanWarning, stacklevel=level)


def leaves_the_grid(count: int, example: str) -> str:
    """Return the warning for a policy whose next state lies off the grid."""
    return f"the policy leaves the grid in {count:,} state(s): {example}"
