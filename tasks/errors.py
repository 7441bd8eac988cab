"""The one family of exceptions that users see."""

import difflib
import warnings
from collections.abc import Collection, Iterable

UNREACHABLE = (
    "If such states are unreachable, say so: begin the reward with `if <their condition>: return "
    "0.0`, and give -inf to any choice that leads there. Their values then affect no other state's"
)


class BellmanError(Exception):
    """Base of every error that bellmanlp raises."""


class InputError(BellmanError, ValueError):
    """A model, method or file that cannot be used. The message names the field and the fix."""


class Mistrust(InputError):
    """An audit found a shortcut unsafe. The solve starts again without it, if it can."""


class Miscompiled(Mistrust):
    """A user's function, sped up, disagrees with Python."""


class FalseClaim(Mistrust):
    """The best action does not rise with the state."""


class SolverError(BellmanError):
    """A computation failed, so there is no answer."""


class ArchiveError(BellmanError):
    """An archive is damaged, in use, or cannot be written."""


class ClusterError(BellmanError):
    """A cluster did not start, or lost its workers."""


class BellmanWarning(UserWarning):
    """An answer is valid but deserves a second look."""


def nearest(word: object, choices: Iterable[str]) -> str | None:
    by_lower = {choice.lower(): choice for choice in choices}
    found = difflib.get_close_matches(str(word).lower(), by_lower, n=1)
    return by_lower[found[0]] if found else None


def suggest(word: object, choices: Collection[str]) -> str:
    """Return the end of a message about an unknown name: the nearest choice, or all of them."""
    near = nearest(word, choices)
    return f"did you mean {near!r}?" if near else f"choose from {', '.join(choices)}"


def warn(messages: Iterable[str], stacklevel: int = 3) -> None:
    """Warn the caller of the function that calls this."""
    for message in messages:
        warnings.warn(message, BellmanWarning, stacklevel=stacklevel)
