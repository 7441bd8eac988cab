"""Large stochastic dynamic programs by linear programming, with certified bounds.

The public interface is the names in `__all__` and the command line. Submodules are not.
"""

import ast as _ast
from importlib import import_module as _import_module
from pathlib import Path as _Path

from bellmanlp._shadowing import check_imports as _check_imports

_check_imports()

# Names load on first use, so that `bellmanlp --help` imports nothing heavy.
_LISTED = _ast.parse(_Path(__file__).with_suffix(".pyi").read_text()).body
_HOMES = {alias.name: line.module for line in _LISTED for alias in getattr(line, "names", ())}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name == "__version__":
        return _import_module("importlib.metadata").version("bellmanlp")
    if name not in _HOMES:
        raise AttributeError(f"module 'bellmanlp' has no attribute {name!r}")
    return globals().setdefault(name, getattr(_import_module(_HOMES[name]), name))


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
