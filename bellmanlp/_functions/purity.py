"""Whether a stored function's record pins down what it computes.

It does not if the function calls into another package, holds an object, or reads a file. The
test errs towards no, which costs only a check of the stored answer.
"""

import ast
import re
from functools import lru_cache
from typing import Any

_PINNED = {"math", "cmath", "numpy", "scipy", "numba", "bellmanlp", "builtins", "operator"}
_PINNED |= {"_operator", "functools", "itertools", "bisect", "_bisect", "statistics", "fractions"}
_REACHES_OUT = re.compile(
    r"open\w*|load\w*|\w*read\w*(?<!spread)|genfromtxt|from(file|regex)|memmap|DataSource|io|"
    r"__import__|eval|exec|input|globals"
)


@lru_cache(maxsize=1024)
def _source_reaches_out(source: str) -> bool:
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            homes = [getattr(node, "module", alias.name) or "" for alias in node.names]
            if any(_foreign(f"{home}:{a.name}") for home, a in zip(homes, node.names, strict=True)):
                return True
        name = node.attr if isinstance(node, ast.Attribute) else getattr(node, "id", "")
        if _REACHES_OUT.fullmatch(name):
            return True
    return False


def _foreign(path: str) -> bool:
    home, *rest = re.split("[.:]", path)
    return home not in _PINNED or any(map(_REACHES_OUT.fullmatch, rest))


def reaches_out(record: Any) -> bool:
    """Look through any part of a point's record."""
    if isinstance(record, list):
        return any(reaches_out(entry) for entry in record if isinstance(entry, list | dict))
    if not isinstance(record, dict):
        return False
    path, source = record.get("import"), record.get("source") if "uses" in record else None
    return (
        isinstance(record.get("opaque"), str)
        or (isinstance(path, str) and _foreign(path))
        or (isinstance(source, str) and _source_reaches_out(source))
        or reaches_out(list(record.values()))
    )
