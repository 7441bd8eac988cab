"""A user's function whose arguments are supplied by name."""

from __future__ import annotations

import hashlib
import types
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import cloudpickle

from tasks.compile.plain import plain


@dataclass(frozen=True, eq=False)
class Wired:
    """A user's function, with the values of its parameters and the names of its variables."""

    #: What errors call it.
    name: str
    digest: str
    #: The function pickled by value; or why it may not run.
    payload: bytes | str
    #: Every argument, of which the first `positional` may be passed by position.
    arguments: tuple[str, ...]
    positional: int
    #: The arguments that change from state to state, or from choice to choice.
    variables: frozenset[str]
    #: The values of other arguments. The rest keep their defaults.
    params: dict[str, Any]
    #: The variables whose levels are held as ints, and that it takes as floats.
    floats: frozenset[str] = frozenset()

    def given(self, **values: Any) -> Wired:
        """Return the function with these values for any arguments that have their names."""
        taken = {name: value for name, value in values.items() if name in self.arguments}
        return replace(self, params={**self.params, **taken}) if taken else self

    def constants(self) -> dict[str, Any]:
        """Return every argument that is not a variable."""
        if isinstance(self.payload, str):  # it will refuse to run, whatever it is given
            return self.params
        known = _defaults(self.payload) | self.params
        return {name: known[name] for name in self.arguments if name not in self.variables}

    def __call__(self, variables: dict[str, Any], read: Any = float) -> Any:
        """Run it in Python, and return `read` of its result."""
        known, count = self._given | variables, self.positional
        for name in self.floats:
            known[name] = float(known[name])
        named = {name: known[name] for name in self.arguments[count:]}
        return plain(self.payload)([known[name] for name in self.arguments[:count]], named, read)

    def expressions(self, sources: dict[str, str]) -> list[str]:
        """Return the source text of each argument, given that of each variable and constant."""
        return [f"(1.0 * {sources[n]})" if n in self.floats else sources[n] for n in self.arguments]

    @cached_property
    def _given(self) -> dict[str, Any]:
        return _defaults(self.payload) | self.params

    def adapted(
        self, leading: str, sources: dict[str, str], extra: tuple[str, ...]
    ) -> tuple[str, bytes | str, dict[str, str]]:
        """Wrap it in a function of `leading`, `extra` and its parameters.

        `sources` has an expression for each variable. Return the wrapper's digest and payload, and
        what it calls each parameter.
        """
        constants = [name for name in self.arguments if name not in self.variables]
        aliases = {name: f"parameter_{n}" for n, name in enumerate(constants)}
        passed = [
            f"{self.arguments[n]}=" * (n >= self.positional) + expression
            for n, expression in enumerate(self.expressions(sources | aliases))
        ]
        header = ", ".join([leading, *extra, *aliases.values()])
        source = f"lambda {header}: function({', '.join(passed)})"
        digest = hashlib.sha256(f"{self.digest}{source}".encode()).hexdigest()
        runs = isinstance(self.payload, bytes)
        return digest, _adapter(self.payload, source) if runs else self.payload, aliases


def _defaults(payload: bytes | str) -> dict[str, Any]:
    return {p.name: p.default for p in plain(payload).parameters if p.default is not p.empty}


@cache
def _adapter(payload: bytes, source: str) -> bytes:
    """Return the pickle of a lambda, whose source calls the payload's function as `function`."""
    code = compile(source, "<adapter>", "eval").co_consts[0]
    names = {"__name__": "frozen", "function": plain(payload).function}
    return cloudpickle.dumps(types.FunctionType(code, names))
