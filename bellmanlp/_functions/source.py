"""The source text of a live function, and a function from such text."""

import ast
import dis
import inspect
import types
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from storage.format import record_digest

_TELLING = ("FAST", "GLOBAL", "DEREF", "NAME", "ATTR", "METHOD", "CONST", "_OP", "SMALL_INT")


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    for instruction in dis.get_instructions(code):
        if isinstance(instruction.argval, types.CodeType):
            yield from _instructions(instruction.argval)
        else:
            yield instruction


def _stable(value: Any) -> str:
    return repr(sorted(map(repr, value)) if isinstance(value, frozenset) else value)


@lru_cache(512)  # disassembling is slow, and each function is read several times
def _loaded_names(code: types.CodeType, *operations: str) -> frozenset[str]:
    return frozenset(i.argval for i in _instructions(code) if i.opname in operations)


def global_names(code: types.CodeType) -> list[str]:
    return sorted(_loaded_names(code, "LOAD_GLOBAL", "LOAD_NAME"))


def attribute_names(code: types.CodeType) -> list[str]:
    return sorted(_loaded_names(code, "LOAD_ATTR", "LOAD_METHOD"))


def bytecode_digest(code: types.CodeType) -> str:
    return record_digest([(i.opname, _stable(i.argval)) for i in _instructions(code)])


def _outline(code: types.CodeType) -> list[str]:
    """Return the names, constants and operators in order: the same wherever it is compiled."""
    return [
        i.opname if i.opname.startswith("UNARY") else _stable(i.argval)
        for i in _instructions(code)
        if i.opname.startswith("UNARY") or any(word in i.opname for word in _TELLING)
    ]


def code_of(source: str) -> types.CodeType:
    """Compile one `def` or `lambda`, without running anything."""
    module = compile(source, "<stored function>", "exec", dont_inherit=True)
    return next(c for c in module.co_consts if isinstance(c, types.CodeType))


def _bare(node: ast.FunctionDef | ast.Lambda) -> str:
    """Drop what is evaluated at definition: decorators, annotations and defaults."""
    if isinstance(node, ast.FunctionDef):
        node.decorator_list, node.returns = [], None
    node.args.defaults, node.args.kw_defaults = [], [None] * len(node.args.kwonlyargs)
    for argument in ast.walk(node.args):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    return ast.unparse(node)


def source_of(function: types.FunctionType) -> str | None:
    """Return source that compiles to this function's code, or None if there is none to find."""
    try:
        return _source_in("".join(inspect.findsource(function.__code__)[0]), function.__code__)
    except (OSError, SyntaxError, TypeError, ValueError):
        return None


@lru_cache(256)  # parsing a file takes as long as solving a small model
def _source_in(text: str, code: types.CodeType) -> str | None:
    tree = ast.parse(text)
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.Lambda):
            first = min(n.lineno for n in [node, *getattr(node, "decorator_list", [])])
            if first == code.co_firstlineno:
                try:  # the line may hold several lambdas, or the file have changed since
                    if _outline(code_of(source := _bare(node))) == _outline(code):
                        return source
                except SyntaxError:
                    continue
    return None
