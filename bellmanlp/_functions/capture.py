"""A user's function, frozen together with everything that it reads.

The frozen copy is pickled by value, so it runs on workers that lack the user's files. Its record
is JSON: source text and constants, which identify the function and let an archive rebuild it.
"""

import copy
import hashlib
import inspect
import pickle
import sys
import sysconfig
import types
from collections import namedtuple
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from importlib import import_module
from typing import Any

import cloudpickle
import numpy as np

from bellmanlp._checks import shown
from bellmanlp._functions import source
from storage.format import Record, record_digest
from tasks.errors import InputError

_OURS = "bellmanlp", "pipeline", "storage", "tasks"
_NOT_ALLOWED = (
    "this point's model holds stored code, which runs only on request; if you trust the archive, "
    "pass --run-code, or run_code=True to open_archive"
)
_INCOMPLETE = (
    "the archive lacks the source of this function, or of an object that it uses; define it in "
    "a file or a notebook, from numbers, arrays and other functions"
)


def _is_installed(module: types.ModuleType | None) -> bool:
    if module is None or module.__name__ == "__main__":
        return False
    if module.__name__.partition(".")[0] in (*sys.stdlib_module_names, "bellmanlp"):
        return True
    path = getattr(module, "__file__", None) or ""
    return "site-packages" in path or path.startswith(sysconfig.get_path("purelib"))


def _import_path(value: Any) -> str | None:
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", "")
    for home in (getattr(value, "__module__", None), "scipy.special"):
        module = sys.modules.get(home or "")
        found = reduce(lambda owner, part: getattr(owner, part, None), name.split("."), module)
        if _is_installed(module) and found is value:
            return f"{home}:{name}"
    return None


class Freezer:
    def __init__(self) -> None:
        self.functions: list[Record] = []
        self._seen: dict[int, tuple[types.FunctionType, Record]] = {}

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
            if _is_installed(value):
                return value, {"import": value.__name__}
            # Of the user's own module, keep what the function mentions, but no way back into it.
            module, own = types.ModuleType(f"frozen_{value.__name__}"), vars(value)
            inner = {name: own[name] for name in attributes if name in own}
            rest = [name for name in attributes if not isinstance(own.get(name), types.ModuleType)]
            members, records = self._named(inner, rest)
            vars(module).update(members)
            return module, {"namespace": records}
        if path := _import_path(value):
            return value, {"import": path}
        if isinstance(plain := getattr(value, "py_func", value), types.FunctionType):
            return self.function(plain)
        if type(value) in (list, tuple) or hasattr(value, "_fields"):
            pairs = [self.value(item, attributes) for item in value]
            items, records = [p[0] for p in pairs], [p[1] for p in pairs]
            if hasattr(value, "_fields"):
                return value._make(items), {"tuple": records, "fields": list(value._fields)}
            return type(value)(items), {type(value).__name__: records}
        if type(value) is dict and all(isinstance(key, str) for key in value):
            members, records = self._named(value, attributes)
            return members, {"dict": records}
        digest = hashlib.sha256(cloudpickle.dumps(value)).hexdigest()
        return copy.deepcopy(value), {"opaque": type(value).__name__, "sha256": digest}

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
            return _thaw(maker, functions)(**_thaw(fields, functions))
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
        names, own = self.record["arguments"], self.record["functions"][0]
        positional, defaults = (
            names[: self.record["positional"]],
            _thaw(own["defaults"], None) or (),
        )
        values = dict(zip(reversed(positional), reversed(defaults), strict=False))
        values |= _thaw(own["keyword_defaults"], None) or {}
        return [(name, values.get(name, inspect.Parameter.empty)) for name in names]

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        if isinstance(self.payload, str):
            raise InputError(self.payload)
        return pickle.loads(self.payload)(*arguments, **named)

    def __repr__(self) -> str:
        return f"{self.record['functions'][0]['name']}#{self.digest[:8]}"


def pickled(value: Any, record: Any) -> bytes:
    """Pickle it together with any of the user's classes, whose modules a worker cannot import."""
    known = cloudpickle.list_registry_pickle_by_value()
    own = [
        module
        for name, module in (list(sys.modules.items()) if not is_complete(record) else ())
        if name.partition(".")[0] not in _OURS and name not in known and not name.startswith("__")
        if isinstance(module, types.ModuleType) and vars(module).get("__name__") == name
        if str(vars(module).get("__file__")).endswith(".py") and not _is_installed(module)
    ]
    try:
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        return cloudpickle.dumps(value)
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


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
    plain = getattr(function, "py_func", function)
    if not isinstance(plain, types.FunctionType):
        raise InputError(f"{field}: got {shown(function)}; pass a function made by def or lambda")
    freezer, code = Freezer(), plain.__code__
    with copying(field):
        payload = pickled(freezer.function(plain)[0], freezer.functions)
    names = list(code.co_varnames[: code.co_argcount + code.co_kwonlyargcount])
    record = {"arguments": names, "positional": code.co_argcount, "functions": freezer.functions}
    return Captured(record, record_digest(record), payload)


def payload_of(record: Record, wanted: Record, run_code: bool) -> bytes | str:
    """Rebuild a record's functions, and pickle what is `wanted`; or say why it may not run."""
    if not run_code or not is_complete(record):
        return _INCOMPLETE if run_code else _NOT_ALLOWED
    functions = [
        types.FunctionType(source.code_of(own["source"]), {"__name__": "frozen"}, own["name"])
        for own in record["functions"]
    ]
    try:
        for function, own in zip(functions, record["functions"], strict=True):
            function.__globals__.update(_thaw({"dict": own["uses"]}, functions))
            function.__defaults__ = _thaw(own["defaults"], functions)
            function.__kwdefaults__ = _thaw(own["keyword_defaults"], functions)
        return cloudpickle.dumps(_thaw(wanted, functions))
    except (ImportError, AttributeError) as error:
        return f"the stored function needs a package: {error}; install it"


def restore(record: Record, run_code: bool) -> Captured:
    """Take a function from an archive. Unless `run_code`, the result refuses to run."""
    return Captured(record, record_digest(record), payload_of(record, {"function": 0}, run_code))
