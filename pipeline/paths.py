"""Turning a path that a user typed into a local `Path`."""

import os
import re
from pathlib import Path
from typing import Any

from tasks.errors import InputError

_VARIABLE = re.compile(r"\$(?:([A-Za-z_]\w*)|\{([A-Za-z_]\w*)\})")
# A Path keeps one slash of a URL's two, or none at its end. One letter and a colon is a drive.
_URL = re.compile(r"\s*((?:[\w+.-]+::)*[A-Za-z][\w+.-]+):(?:/|$)")


def refuse_url(name: str, text: str, folder: Path = Path()) -> None:
    """Raise an error for a URL, which the system would take for a folder with an odd name.

    The message quotes only the scheme, because the rest may hold a password.
    """
    if not (url := _URL.match(str(Path(text)))):
        return
    message = (
        f"{name}: got a URL ({url[1]}://...), but only local paths work; give a path on this "
        "machine or a mounted disk, and copy the files to or from the remote store yourself"
    )
    if os.path.isdir(local := (folder / Path(text).parts[0]).absolute()):
        message += (
            f". A local folder {local.name!r} exists: an archive or file in it can be reached by "
            f"its absolute path, which starts with {local}/"
        )
    raise InputError(message)


def as_path(name: str, value: Any, folder: Path = Path()) -> Path:
    """Expand `~` and `$VARIABLES`, unless something exists under the name as it stands.

    A URL is refused, whether it is typed or comes from a variable.
    """
    if not isinstance(value, str | os.PathLike) or not (text := os.fspath(value)):
        raise InputError(f"{name}: got {value!r}; give a path")
    refuse_url(name, text, folder)
    if not text.startswith("~") and os.path.lexists(folder / text):
        return folder / text

    def expanded(match: re.Match[str]) -> str:
        if not (setting := os.environ.get(variable := match[1] or match[2])):
            raise InputError(
                f"{name}: ${variable} in {text!r} is not set; set it, or write the path"
            )
        return setting

    path = os.path.expanduser(_VARIABLE.sub(expanded, text))
    refuse_url(name, path, folder)
    if path.startswith("~") and not os.path.lexists(folder / path):
        raise InputError(f"{name}: {text!r} names no user's home folder; write the path out")
    return folder / path
