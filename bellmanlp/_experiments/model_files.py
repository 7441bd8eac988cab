"""Models that an experiment names by file: a user's Python, or an MDP's arrays."""

import hashlib
import inspect
import json
import linecache
import math
import sys
import traceback
import types
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._experiments.footprint import Allowance
from bellmanlp._functions.parameters import from_json, in_json
from bellmanlp._functions.portable import taken_by
from bellmanlp._models.base import BaseModel
from bellmanlp._models.equilibrium import Subject
from bellmanlp._models.mdp import MDP, SETTINGS, from_arrays
from bellmanlp._models.shocks import with_shock_changes
from storage.format import Record
from tasks.errors import BellmanError, InputError, suggest

_ARRAYS = (
    "R",
    "Q",
    "P",
    "horizon",
    "terminal",
    "survival",
    "beta",
    "s_indices",
    "a_indices",
    "Q_data",
    "Q_indices",
    "Q_indptr",
    "n_states",
)


def built(source: Any, fields: dict[str, Any], name: str) -> Subject:
    """Return the model that `source`, a model or a function that returns one, gives for `fields`.

    A function gets the fields that it takes as arguments. The others replace fields of the model.
    `name` stands for the source in error messages.
    """
    model, rest, accepted = source, with_shock_changes(fields), list[str]()
    if callable(source):
        arguments = inspect.signature(source).parameters
        if isinstance(default := getattr(arguments.get("shocks"), "default", None), Mapping):
            rest = with_shock_changes({"shocks": default} | rest)
        accepted = list(arguments)
        model = source(**{n: rest.pop(n) for n in taken_by(source, rest) if "." not in n})
    if not isinstance(model, Subject):
        raise InputError(
            f"function: {name} gives {checks.shown(model)}; return a Model, GridModel, MDP, "
            "Growth, Savings or Equilibrium"
        )
    if accepted and isinstance(model, BaseModel):
        allowed = (*accepted, *model._field_names(), *getattr(model, "_parameter_names", ()))
        checks.known_keys([n for n in rest if not n.startswith("shocks.")], allowed, name)
    return model.replace(**rest) if rest else model


def _throughout(convert: Callable[[Any], Any], value: Any) -> Any:
    """Convert each entry of nested lists and dicts."""
    if isinstance(value, dict):
        return {key: _throughout(convert, entry) for key, entry in value.items()}
    return [_throughout(convert, v) for v in value] if isinstance(value, list) else convert(value)


def _has_infinity(name: str, value: Any) -> bool:
    """Whether an argument holds an infinity. One that a record cannot hold is an error."""
    with suppress(ValueError, TypeError):
        json.dumps(value, allow_nan=False)
        return False
    with suppress(ValueError, TypeError):
        json.dumps(_throughout(in_json, value), allow_nan=False)
        return True
    raise InputError(f"model.{name}: got {checks.shown(value)}; give numbers, none of them NaN")


class PythonFile:
    """A file that defines a model, or a function that returns one, under `name`."""

    def __init__(self, path: Path, source: str, name: str) -> None:
        self.path, self.source, self.name = path, source, name
        self.digest = hashlib.sha256(source.encode()).hexdigest()
        self._label = f"<{path.name} {self.digest[:8]}>"
        linecache.cache[self._label] = len(source), None, source.splitlines(True), self._label
        self._module = types.ModuleType(f"model_{self.digest[:8]}")
        self._module.__file__ = str(path)
        with self._running():
            exec(compile(source, self._label, "exec", dont_inherit=True), vars(self._module))
        if not hasattr(self._module, name):
            kinds = Subject | types.FunctionType
            defined = [n for n, v in vars(self._module).items() if isinstance(v, kinds)]
            fix = suggest(name, defined) if defined else f"define {name}() to return a model"
            raise InputError(f"function: {path.name} does not define {name!r}; {fix}")

    @contextmanager
    def _running(self) -> Iterator[None]:
        """Set up imports and output for the file's code, and turn its errors into `InputError`."""
        # Last on the path, a neighbouring file can be imported but can shadow nothing.
        sys.path.append(folder := str(self.path.parent))
        sys.modules[self._module.__name__] = self._module
        try:
            with redirect_stdout(sys.stderr):
                yield
        except BellmanError:
            raise
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename == self._label]
            line = lines[-1] if lines else getattr(error, "lineno", None)
            place = f"{self.path.name}, line {line}" if line else self.path.name
            raise InputError(
                f"file: {place}: {type(error).__name__}: {error}; correct it"
            ) from None
        finally:
            sys.path.remove(folder)
            del sys.modules[self._module.__name__]  # so that its classes are pickled by value

    @property
    def functions(self) -> dict[str, Any]:
        return {n: v for n, v in vars(self._module).items() if isinstance(v, types.FunctionType)}

    @property
    def statistics(self) -> Any:
        """The file's dict named `statistics`, or None if that name is a module, data or absent."""
        table = vars(self._module).get("statistics")
        entries = table.values() if isinstance(table, Mapping) else ()
        return table if any(callable(e) or isinstance(e, str | Mapping) for e in entries) else None

    def build(self, fields: dict[str, Any]) -> tuple[Subject, Record]:
        """Return the model for these fields, and a record from which `from_origin` rebuilds it."""
        label = f"{self.name} in {self.path.name}"
        infinite = {n: _throughout(in_json, v) for n, v in fields.items() if _has_infinity(n, v)}
        with self._running():
            model = built(getattr(self._module, self.name), fields, label)
        origin: Record = {"file": self.path.name, "function": self.name, "sha256": self.digest}
        origin |= {"source": self.source, "arguments": fields | infinite}
        return model, origin | ({"infinite": sorted(infinite)} if infinite else {})


def from_origin(origin: Record) -> Subject:
    """Build a model again by running the source that its point's record holds."""
    file = PythonFile(Path(origin["file"]), origin["source"], origin["function"])
    fields = origin["arguments"]
    infinite = {name: _throughout(from_json, fields[name]) for name in origin.get("infinite", ())}
    return file.build(fields | infinite)[0]


def _unpacked_bytes(archive: zipfile.ZipFile, member: str) -> int:
    """Return the bytes that an array of a .npz will take as floats, from its header alone."""
    with archive.open(member) as file:
        formats = np.lib.format
        is_v1 = formats.read_magic(file) == (1, 0)
        read_header = formats.read_array_header_1_0 if is_v1 else formats.read_array_header_2_0
        shape, _, dtype = read_header(file)
    return abs(math.prod(shape)) * max(dtype.itemsize, 8)


def load_mdp(path: Path, fields: dict[str, Any]) -> MDP:
    """Return the MDP whose arrays a .npz holds. `fields` override what is in the file."""
    try:
        with np.load(path, allow_pickle=False) as file:
            checks.known_keys(file.files, _ARRAYS, path.name)
            allowance, fix = Allowance(), "save a sparse Q as Q_data, Q_indices and Q_indptr"
            for member in file.zip.namelist():
                what = f"unpacking {member.removesuffix('.npy')} from {path.name}"
                allowance.take("file", _unpacked_bytes(file.zip, member), what, fix)
            arrays = {name: file[name] for name in file.files}
    except InputError:
        raise
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        cause = getattr(error, "strerror", None) or "it is not a .npz of plain arrays"
        raise InputError(
            f"file: cannot read {path}: {cause}; save R and Q with numpy.savez, and a sparse Q "
            "as Q_data, Q_indices and Q_indptr"
        ) from None
    checks.known_keys(fields, ("file", *SETTINGS), "an MDP file")
    return from_arrays({**arrays, **fields})
