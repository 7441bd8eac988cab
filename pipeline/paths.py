"""Paths as people type them."""

import os
import re
from pathlib import Path
from typing import Any

from tasks.errors import InputError

_VARIABLE = re.compile(r"\$(?:([A-Za-z_]\w*)|\{([A-Za-z_]\w*)\})")


def as_path(name: str, value: Any, folder: Path = Path()) -> Path:
    """Expand `~` and `$VARIABLES`, unless something exists under the name as it stands."""
    if not isinstance(value, str | os.PathLike) or not (text := os.fspath(value)):
        raise InputError(f"{name}: got {value!r}; give a path")
    if not text.startswith("~") and os.path.lexists(folder / text):
        return folder / text

    def expanded(match: re.Match[str]) -> str:
        if not (found := os.environ.get(variable := match[1] or match[2])):
            raise InputError(
                f"{name}: ${variable} in {text!r} is not set; set it, or write the path"
            )
        return found

    path = os.path.expanduser(_VARIABLE.sub(expanded, text))
    if path.startswith("~") and not os.path.lexists(folder / path):
        raise InputError(f"{name}: {text!r} names no user's home folder; write the path out")
    return folder / path
