"""A user's function, frozen together with everything that it reads.

The frozen copy is pickled by value, so it runs on workers that lack the user's files. Its record
is JSON: source text and constants, which identify the function and let an archive rebuild it.
"""

import copy
import hashlib
import inspect
import pickle
import sys
import types
from collections import namedtuple
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from importlib import import_module
from typing import Any

import cloudpickle
import numpy as np

from bellmanlp._functions import source
from bellmanlp._functions.callables import as_function
from bellmanlp._functions.pickling import is_installed, pickled
from storage.format import DETAILS, Record, record_digest, without_details
from tasks.compile.plain import plain as in_python
from tasks.errors import InputError

_NOT_ALLOWED = (
    "this point's model holds stored code, which runs only on request; if you trust the archive, "
    "pass --run-code, or run_code=True to open_archive"
)
_INCOMPLETE = (
    "the archive lacks the source of this function, or of an object that it uses; define it in "
    "a file or a notebook, from numbers, arrays and other functions"
)
# With these, a function can read an attribute that its code does not name.
_READ_ANY_ATTRIBUTE = {"getattr", "hasattr", "vars", "attrgetter", "__dict__"}


def _import_path(value: Any) -> str | None:
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", "")
    for home in (getattr(value, "__module__", None), "scipy.special"):
        module = sys.modules.get(home or "")
        imported = reduce(lambda owner, part: getattr(owner, part, None), name.split("."), module)
        if is_installed(module) and imported is value:
            return f"{home}:{name}"
    return None


def _digest(value: Any, with_classes: bool) -> str:
    if type(value) in (set, frozenset) and any(isinstance(item, str | tuple) for item in value):
        value = sorted(map(repr, value))  # its own order differs from process to process
    return hashlib.sha256(pickled(value, with_classes)).hexdigest()


def _added_members(named: tuple[Any, ...]) -> set[str]:
    """Return what a named tuple's class has beyond its fields: methods, properties, constants."""
    fields = named._fields  # type: ignore[attr-defined]
    plain = vars(namedtuple("Plain", fields, rename=True))
    return {
        name
        for kind in type(named).__mro__[:-2]
        for name, member in vars(kind).items()
        if name not in plain and (callable(member) or not name.startswith("__"))
    }


class Freezer:
    def __init__(self) -> None:
        self.functions: list[Record] = []
        #: The attributes that any of them mentions; and the named tuples, with their records.
        self._attributes: set[str] = set()
        self._tuples: list[tuple[Any, Record]] = []
        self._seen: dict[int, tuple[types.FunctionType, Record]] = {}
        #: The functions themselves, in the order of their records.
        self._originals: list[types.FunctionType] = []

    def value(self, value: Any, attributes: list[str]) -> tuple[Any, Any]:
        """Return a private copy of a value, and its record."""
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
            numbers = [
                repr(x) if value.dtype.kind == "f" else x for x in value.reshape(-1).tolist()
            ]
            return value.copy(), {
                "array": numbers,
                "dtype": value.dtype.str,
                "shape": list(value.shape),
            }
        if value is None or type(value) in (bool, int, str):
            return value, value
        if type(value) is float:
            return value, {"float": repr(value)}
        if isinstance(value, types.ModuleType):
            if is_installed(value):
                return value, {"import": value.__name__}
            # Of the user's own module, keep what the function mentions, but no way back into it.
            module, contents = types.ModuleType(f"frozen_{value.__name__}"), vars(value)
            inner = {name: contents[name] for name in attributes if name in contents}
            rest = [
                name for name in attributes if not isinstance(contents.get(name), types.ModuleType)
            ]
            members, records = self._named(inner, rest)
            vars(module).update(members)
            return module, {"namespace": records}
        if path := _import_path(value):
            return value, {"import": path}
        if isinstance(plain := getattr(value, "py_func", value), types.FunctionType):
            return self.function(plain)
        if type(value) in (list, tuple) or (hasattr(value, "_fields") and isinstance(value, tuple)):
            pairs = [self.value(item, attributes) for item in value]
            items, records = [p[0] for p in pairs], [p[1] for p in pairs]
            if not hasattr(value, "_fields"):
                return type(value)(items), {type(value).__name__: records}
            named: Any = value
            entry = {"tuple": records, "fields": list(named._fields)}
            self._tuples.append((named._make(items), entry))
            return self._tuples[-1]
        if type(value) is dict and all(isinstance(key, str) for key in value):
            members, records = self._named(value, attributes)
            return members, {"dict": records}
        record = {"opaque": type(value).__name__, "sha256": _digest(value, with_classes=False)}
        return copy.deepcopy(value), record | {DETAILS: _digest(value, with_classes=True)}

    def payload(self, twin: Any, record: Any) -> bytes:
        """Finish the records, now that every function has been seen, and pickle a private copy.

        A named tuple's record lists its fields alone. If its class does more, it is an object.
        """
        while self._copy_function_attributes():
            pass
        for named, entry in self._tuples:
            members = _added_members(named)
            is_used = members & self._attributes or "getattr" in self._attributes
            if members and (is_used or any(name.startswith("__") for name in members)):
                entry[DETAILS] = {"opaque": type(named).__name__, "sha256": _digest(named, True)}
        return pickled(twin, with_classes=bool(self._tuples) or not is_complete(record))

    def _copy_function_attributes(self) -> bool:
        """Copy those that may be read, as in `helper.weight`. Return whether any was new."""
        names = self._attributes.union(*(source.global_names(f.__code__) for f in self._originals))
        for function, record in zip(self._originals, self.functions, strict=True):
            twin = self._seen[id(function)][0]
            wanted = {
                name: value
                for name, value in vars(function).items()
                if name in self._attributes or names & _READ_ANY_ATTRIBUTE
                if not name.startswith("__") and name not in vars(twin)
            }
            if wanted:
                values, records = self._named(wanted, sorted(self._attributes))
                vars(twin).update(values)
                record.setdefault("attributes", {}).update(records)
                return True
        return False

    def _named(self, values: dict[str, Any], attributes: list[str]) -> tuple[dict[str, Any], Any]:
        pairs = {name: self.value(value, attributes) for name, value in values.items()}
        return {n: p[0] for n, p in pairs.items()}, {n: p[1] for n, p in pairs.items()}

    def function(self, function: types.FunctionType) -> tuple[types.FunctionType, Record]:
        if id(function) in self._seen:
            return self._seen[id(function)]
        code, record = function.__code__, dict[str, Any](name=function.__name__)
        cells = tuple(types.CellType() for _ in code.co_freevars)
        twin = types.FunctionType(code, {"__name__": "frozen"}, function.__name__, None, cells)
        self._seen[id(function)] = twin, {"function": len(self.functions)}
        self.functions.append(record)
        self._originals.append(function)
        record["source"] = source.source_of(function)
        if record["source"] is None:
            record["opaque"] = source.bytecode_digest(code)
        used = {
            n: function.__globals__[n]
            for n in source.global_names(code)
            if n in function.__globals__
        }
        closed = zip(code.co_freevars, function.__closure__ or (), strict=True)
        used |= {name: cell.cell_contents for name, cell in closed}
        attributes = source.attribute_names(code)
        self._attributes |= {*attributes, *{"getattr"} & {*source.global_names(code)}}
        values, record["uses"] = self._named(used, attributes)
        twin.__defaults__, record["defaults"] = self.value(function.__defaults__, attributes)
        twin.__kwdefaults__, record["keyword_defaults"] = self.value(
            function.__kwdefaults__, attributes
        )
        for name, cell in zip(code.co_freevars, cells, strict=True):
            cell.cell_contents = values.pop(name)
        twin.__globals__.update(values)
        return self._seen[id(function)]


def _thaw(record: Any, functions: list[types.FunctionType] | None) -> Any:
    """Rebuild a value. Without `functions`, nothing is imported or run: code becomes None."""
    match record:
        case {"float": text}:
            return float(text)
        case {"array": numbers, "dtype": dtype, "shape": shape}:
            return np.array(numbers).astype(dtype).reshape(shape)[()]
        case {"tuple": items, "fields": fields} if functions is not None:
            return namedtuple("Stored", fields)(*_thaw({"list": items}, functions))
        case {"tuple": items}:
            return tuple(_thaw(item, functions) for item in items)
        case {"list": items}:
            return [_thaw(item, functions) for item in items]
        case {"dict": members}:
            return {name: _thaw(member, functions) for name, member in members.items()}
        case {"namespace": members} if functions is not None:
            module = types.ModuleType("frozen_module")
            vars(module).update(_thaw({"dict": members}, functions))
            return module
        case {"import": path} if functions is not None:
            home, _, name = path.partition(":")
            return reduce(getattr, name.split(".") if name else [], import_module(home))
        case {"function": number} if functions is not None:
            return functions[number]
        case {"pairs": items}:
            return dict(_thaw(items, functions))
        case {"captured": inner} if functions is not None:
            return restore(inner, run_code=True)
        case {"call": maker, "with": fields} if functions is not None:
            given = _thaw(fields, functions) | (_thaw(record.get(DETAILS), functions) or {})
            return _thaw(maker, functions)(**given)
        case {"member": name, "of": owner} if functions is not None:
            return getattr(_thaw(owner, functions), name)
        case {"partial": parts} if functions is not None:
            function, arguments, named = _thaw(parts, functions)
            return partial(function, *arguments, **named)
    return None if isinstance(record, dict) else record


def is_complete(record: Any) -> bool:
    """Whether the record alone can rebuild the function."""
    if isinstance(record, dict):
        return not isinstance(record.get("opaque"), str) and all(map(is_complete, record.values()))
    return all(map(is_complete, record)) if isinstance(record, list) else True


@dataclass(frozen=True, eq=False, repr=False)
class Captured:
    """A function as a model holds it. It can be called like the original."""

    record: Record
    digest: str
    #: The pickled function, or the reason why it cannot be run.
    payload: bytes | str

    @property
    def arguments(self) -> list[tuple[str, Any]]:
        """Each argument's name and default."""
        names, definition = self.record["arguments"], self.record["functions"][0]
        positional, defaults = (
            names[: self.record["positional"]],
            _thaw(definition["defaults"], None) or (),
        )
        values = dict(zip(reversed(positional), reversed(defaults), strict=False))
        values |= _thaw(definition["keyword_defaults"], None) or {}
        return [(name, values.get(name, inspect.Parameter.empty)) for name in names]

    def refuse_bound(self, field: str, supplied: Collection[str]) -> None:
        """Raise an error if a partial has bound an argument that the model itself supplies."""
        for name in (name for name in self.record.get("bound", ()) if name in supplied):
            raise InputError(
                f"{field}: the partial binds {name!r}, which the model supplies; to fix its value, "
                "call the function from a lambda that does not take it"
            )

    @property
    def attributes(self) -> set[str]:
        """The attributes that its code names, or that of the functions that it calls."""
        if isinstance(self.payload, str):
            return set()
        steps = in_python(self.payload).instructions
        return {step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")}

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        if isinstance(self.payload, str):
            raise InputError(self.payload)
        return pickle.loads(self.payload)(*arguments, **named)

    def __repr__(self) -> str:
        digest = record_digest(without_details(self.record))
        return f"{self.record['functions'][0]['name']}#{digest[:8]}"


@contextmanager
def copying(field: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise InputError(
            f"{field}: it uses something that cannot be copied to a worker ({error}); use numbers, "
            "arrays and other functions"
        ) from None


def capture(field: str, function: Callable[..., Any] | Captured) -> Captured:
    if isinstance(function, Captured):
        return function
    plain = as_function(field, function)
    freezer, code = Freezer(), plain.__code__
    names = list(code.co_varnames[: code.co_argcount + code.co_kwonlyargcount])
    with copying(field):
        payload = freezer.payload(freezer.function(plain)[0], freezer.functions)
    record = {"arguments": names, "positional": code.co_argcount, "functions": freezer.functions}
    if isinstance(function, partial) and function.keywords:
        record["bound"] = sorted(function.keywords)
    return Captured(record, record_digest(record), payload)


def payload_of(record: Record, wanted: Record, run_code: bool) -> bytes | str:
    """Rebuild a record's functions, and pickle what is `wanted`; or say why it may not run."""
    if not run_code or not is_complete(record):
        return _INCOMPLETE if run_code else _NOT_ALLOWED
    functions = [
        types.FunctionType(
            source.code_of(definition["source"]), {"__name__": "frozen"}, definition["name"]
        )
        for definition in record["functions"]
    ]
    try:
        for function, definition in zip(functions, record["functions"], strict=True):
            function.__globals__.update(_thaw({"dict": definition["uses"]}, functions))
            function.__defaults__ = _thaw(definition["defaults"], functions)
            function.__kwdefaults__ = _thaw(definition["keyword_defaults"], functions)
            vars(function).update(_thaw({"dict": definition.get("attributes", {})}, functions))
        return cloudpickle.dumps(_thaw(wanted, functions))
    except (ImportError, AttributeError) as error:
        return f"the stored function needs a package: {error}; install it"


def restore(record: Record, run_code: bool) -> Captured:
    """Take a function from an archive. Unless `run_code`, the result refuses to run."""
    return Captured(record, record_digest(record), payload_of(record, {"function": 0}, run_code))
