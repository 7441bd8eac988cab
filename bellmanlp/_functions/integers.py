"""Which arguments a function needs as ints, of those that were typed as whole floats.

Its source says where they index an array or count a loop, on every branch. Trial calls find the
other needs, and those of a function with no source.
"""

import ast
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from storage.format import Record

_TAKE_INTS = {"range", "comb", "perm", "factorial", "gcd", "lcm", "isqrt"}
# These return a float if they are given one.
_KEEP_TYPES = {"min", "max", "abs", "divmod", "minimum", "maximum", "clip", "where"}
_BITWISE = ast.BitAnd, ast.BitOr, ast.BitXor, ast.LShift, ast.RShift
_ARITHMETIC = "add radd sub rsub mul rmul floordiv rfloordiv mod rmod pow rpow neg abs"
_TRIALS = 256


class IndexFloat(float):
    """A float that also serves as an index, as do the whole numbers that are computed from it."""

    def __index__(self) -> int:
        return int(self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        plain = (float(x) if isinstance(x, IndexFloat) else x for x in inputs)
        return _indexable(getattr(ufunc, method)(*plain, **options))


def _indexable(result: Any) -> Any:
    return IndexFloat(result) if isinstance(result, float) and result.is_integer() else result


def _operator(name: str) -> Callable[..., Any]:
    return lambda self, *other: _indexable(getattr(float, name)(self, *other))


for _name in _ARITHMETIC.split():
    setattr(IndexFloat, f"__{_name}__", _operator(f"__{_name}__"))


def _called(call: ast.Call) -> str:
    return getattr(call.func, "attr", None) or getattr(call.func, "id", "")


class _Function:
    """One function of a record. `callers` are those being read, so that recursion ends."""

    def __init__(self, functions: list[Record], number: int, callers: tuple[int, ...] = ()) -> None:
        self.functions, self.callers = functions, (*callers, number)
        self.uses = functions[number]["uses"]
        self.nodes = list(ast.walk(ast.parse(functions[number]["source"] or "lambda: None")))
        self.definition = next(n for n in self.nodes if isinstance(n, ast.FunctionDef | ast.Lambda))

    def _helper(self, call: ast.Call) -> "_Function | None":
        """Return the user's own function that is called, if it is one."""
        owner = self.uses.get(getattr(getattr(call.func, "value", None), "id", None))
        names = owner.get("namespace", {}) if isinstance(owner, dict) else self.uses
        match names.get(_called(call)):
            case {"function": number} if number not in self.callers:
                return _Function(self.functions, number, self.callers)
        return None

    def _passed(self, call: ast.Call, names: set[str]) -> list[ast.expr]:
        """Return what a call of this function passes for some of its arguments."""
        order = [*self.definition.args.posonlyargs, *self.definition.args.args]
        given = dict(zip((argument.arg for argument in order), call.args, strict=False))
        given |= {keyword.arg or "": keyword.value for keyword in call.keywords}
        return [given[name] for name in names & given.keys()]

    def _typed_by(self, node: ast.AST | None) -> set[str]:
        """Return the names that make an expression a float if one of them is."""
        parts: list[Any] = []
        match node:
            case ast.Name(id=name):
                return {name}
            case ast.BinOp() if not isinstance(node.op, ast.Div):
                parts = [node.left, node.right]
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()) | ast.Tuple() | ast.List() | ast.Slice():
                parts = list(ast.iter_child_nodes(node))
            case ast.IfExp():
                parts = [node.body, node.orelse]
            case ast.NamedExpr():
                parts = [node.value]
            case ast.Call() if helper := self._helper(node):
                parts = helper._passed(node, helper._returned)
            case ast.Call() if _called(node) in _KEEP_TYPES:
                parts = node.args
        return set().union(*map(self._typed_by, parts))

    def _assignments(self) -> Iterator[tuple[ast.expr, ast.expr | None]]:
        for node in self.nodes:
            if isinstance(node, ast.Assign | ast.AugAssign | ast.AnnAssign | ast.NamedExpr):
                for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
                    if isinstance(target, ast.Tuple) and isinstance(node.value, ast.Tuple):
                        yield from zip(target.elts, node.value.elts, strict=False)
                    else:
                        yield target, node.value

    def _sources(self, expressions: list[Any]) -> set[str]:
        """Follow assignments back from some expressions, to the arguments."""
        names, count = set[str]().union(*map(self._typed_by, expressions)), 0
        while len(names) > count:
            count = len(names)
            for target, value in self._assignments():
                if self._typed_by(target) & names:
                    names |= self._typed_by(value)
        return names

    @cached_property
    def _returned(self) -> set[str]:
        if isinstance(self.definition, ast.Lambda):
            return self._sources([self.definition.body])
        return self._sources([node.value for node in self.nodes if isinstance(node, ast.Return)])

    @cached_property
    def integers(self) -> set[str]:
        expressions: list[Any] = []
        for node in self.nodes:
            match node:
                case ast.Subscript():
                    expressions.append(node.slice)
                case ast.BinOp() if isinstance(node.op, _BITWISE):
                    expressions += [node.left, node.right]
                case ast.Call() if helper := self._helper(node):
                    expressions += helper._passed(node, helper.integers)
                case ast.Call() if _called(node) in _TAKE_INTS:
                    expressions += node.args
        return self._sources(expressions)


def used_as_integers(record: Record) -> set[str]:
    """Return the names that, by a captured function's source, cannot be floats."""
    return _Function(record["functions"], 0).integers


def tolerated(call: Callable[[frozenset[str]], Any], floats: frozenset[str]) -> frozenset[str]:
    """Return those of `floats` that a call can take as floats. It is told which to pass so.

    If it fails with ints as well, the fault is another, and they are all returned.
    """

    def works(names: frozenset[str]) -> bool:
        try:
            call(names)
        except Exception:
            return False
        return True

    # Some functions need one argument as an int and another as a float.
    others = (part for name in sorted(floats) for part in (floats - {name}, frozenset([name])))
    kept = next(filter(works, chain([floats, frozenset[str]()], others)), floats)
    for name in sorted(floats - kept):
        kept |= {name} if works(kept | {name}) else set()
    return kept


def trial_points(levels: Mapping[str, np.ndarray]) -> list[dict[str, Any]]:
    """Return seeded combinations of the levels, which span each variable's range."""
    rng = np.random.default_rng(0)
    columns = {
        name: rng.permutation(grid[np.linspace(0, len(grid) - 1, _TRIALS).round().astype(int)])
        for name, grid in sorted(levels.items())
    }
    rows = dict.fromkeys(zip(*(column.tolist() for column in columns.values()), strict=True))
    return [dict(zip(columns, row, strict=True)) for row in rows] or [{}]
