"""Our three inner packages have common names, which a user's own files can shadow."""

import os
import sys
from importlib.util import find_spec

_INSTALL_ROOT = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))


def _is_command_line() -> bool:
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":
        return "bellmanlp" in sys.orig_argv
    return os.path.basename(program) == "bellmanlp"


def check_imports() -> None:
    """Raise `ImportError` if a user's file shadows one of the inner packages.

    The command line first takes the working directory off its import path.
    """
    if _is_command_line():  # local workers inherit this path
        here = os.path.realpath(os.getcwd())
        if here != _INSTALL_ROOT:
            sys.path[:] = [entry for entry in sys.path if os.path.realpath(entry) != here]
    for name in ("pipeline", "storage", "tasks"):
        if name in sys.modules:
            origin = getattr(sys.modules[name], "__file__", None)
        else:
            origin = spec.origin if (spec := find_spec(name)) else None
        if origin and os.path.realpath(origin) != os.path.join(_INSTALL_ROOT, name, "__init__.py"):
            raise ImportError(
                f"{origin} shadows bellmanlp's own package {name!r}; rename it, or run Python "
                "from another folder"
            )
