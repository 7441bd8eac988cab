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
    #: The values of others. The rest keep their defaults.
    params: dict[str, Any]

    def given(self, **values: Any) -> Wired:
        """Return the function with these values for any arguments that have their names."""
        own = {name: value for name, value in values.items() if name in self.arguments}
        return replace(self, params={**self.params, **own}) if own else self

    def constants(self) -> dict[str, Any]:
        """Return every argument that is not a variable."""
        if isinstance(self.payload, str):  # it will refuse to run, whatever it is given
            return self.params
        defaults = _defaults(self.payload)
        return {
            name: self.params[name] if name in self.params else defaults[name]
            for name in self.arguments
            if name not in self.variables
        }

    def __call__(self, variables: dict[str, Any], read: Any = float) -> Any:
        """Run it in Python, and return `read` of its result."""
        known, count = self._given | variables, self.positional
        named = {name: known[name] for name in self.arguments[count:]}
        return plain(self.payload)([known[name] for name in self.arguments[:count]], named, read)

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
        own = {name: f"parameter_{n}" for n, name in enumerate(constants)}
        passed = [
            f"{name}=" * (n >= self.positional) + (sources | own)[name]
            for n, name in enumerate(self.arguments)
        ]
        header = ", ".join([leading, *extra, *own.values()])
        source = f"lambda {header}: function({', '.join(passed)})"
        digest = hashlib.sha256(f"{self.digest}{source}".encode()).hexdigest()
        runs = isinstance(self.payload, bytes)
        return digest, _adapter(self.payload, source) if runs else self.payload, own


def _defaults(payload: bytes | str) -> dict[str, Any]:
    return {p.name: p.default for p in plain(payload).parameters if p.default is not p.empty}


@cache
def _adapter(payload: bytes, source: str) -> bytes:
    code = compile(source, "<adapter>", "eval").co_consts[0]
    names = {"__name__": "frozen", "function": plain(payload).function}
    return cloudpickle.dumps(types.FunctionType(code, names))
