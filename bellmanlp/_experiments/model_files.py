"""Models that an experiment names by file: a user's Python, or an MDP's arrays."""

import hashlib
import inspect
import linecache
import sys
import traceback
import types
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._functions.portable import taken_by
from bellmanlp._models.base import BaseModel
from bellmanlp._models.equilibrium import Subject
from bellmanlp._models.mdp import MDP, from_arrays
from bellmanlp._models.shocks import with_shock_changes
from storage.format import Record
from tasks.errors import BellmanError, InputError, suggest

_ARRAYS = (
    "R",
    "Q",
    "P",
    "horizon",
    "terminal",
    "beta",
    "s_indices",
    "a_indices",
    "Q_data",
    "Q_indices",
    "Q_indptr",
    "n_states",
)


def built(source: Any, fields: dict[str, Any], name: str) -> Subject:
    """Fields go to a function if it takes them, and otherwise change the model that it returns."""
    model, rest, taken = source, with_shock_changes(fields), list[str]()
    if callable(source):
        arguments = inspect.signature(source).parameters
        if isinstance(usual := getattr(arguments.get("shocks"), "default", None), Mapping):
            rest = with_shock_changes({"shocks": usual} | rest)
        taken = list(arguments)
        model = source(**{n: rest.pop(n) for n in taken_by(source, rest) if "." not in n})
    if not isinstance(model, Subject):
        raise InputError(
            f"function: {name} gives {checks.shown(model)}; return a Model, GridModel, MDP, "
            "Growth, Savings or Equilibrium"
        )
    if taken and isinstance(model, BaseModel):
        allowed = (*taken, *model._field_names(), *getattr(model, "_parameter_names", ()))
        checks.known_keys([n for n in rest if not n.startswith("shocks.")], allowed, name)
    return model.replace(**rest) if rest else model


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
            defined = [
                n
                for n, v in vars(self._module).items()
                if isinstance(v, Subject | types.FunctionType)
            ]
            fix = suggest(name, defined) if defined else f"define {name}() to return a model"
            raise InputError(f"function: {path.name} does not define {name!r}; {fix}")

    @contextmanager
    def _running(self) -> Iterator[None]:
        # Last on the path, a neighbouring file can be imported but can shadow nothing.
        sys.path.append(folder := str(self.path.parent))
        sys.modules[self._module.__name__] = self._module
        try:
            with redirect_stdout(sys.stderr):
                yield
        except BellmanError:
            raise
        except (Exception, SystemExit) as error:
            frames = [
                f for f in traceback.extract_tb(error.__traceback__) if f.filename == self._label
            ]
            line = frames[-1].lineno if frames else getattr(error, "lineno", None)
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
        """What the file itself defines under that name, unless that is a module or data."""
        own = vars(self._module).get("statistics")
        entries = own.values() if isinstance(own, Mapping) else ()
        return own if any(callable(e) or isinstance(e, str | Mapping) for e in entries) else None

    def build(self, fields: dict[str, Any]) -> tuple[Subject, Record]:
        with self._running():
            model = built(
                getattr(self._module, self.name), fields, f"{self.name} in {self.path.name}"
            )
        origin = {"file": self.path.name, "function": self.name, "sha256": self.digest}
        origin |= {"source": self.source}
        return model, {**origin, "arguments": fields}


def from_origin(origin: Record) -> Subject:
    file = PythonFile(Path(origin["file"]), origin["source"], origin["function"])
    return file.build(origin["arguments"])[0]


def load_mdp(path: Path, fields: dict[str, Any]) -> MDP:
    try:
        with np.load(path, allow_pickle=False) as file:
            checks.known_keys(file.files, _ARRAYS, path.name)
            arrays = {name: file[name] for name in file.files}
    except InputError:
        raise
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        cause = getattr(error, "strerror", None) or "it is not a .npz of plain arrays"
        raise InputError(
            f"file: cannot read {path}: {cause}; save R and Q with numpy.savez, and a sparse Q "
            "as Q_data, Q_indices and Q_indptr"
        ) from None
    checks.known_keys(fields, ("file", "beta", "row_sums", "horizon", "terminal"), "an MDP file")
    return from_arrays({**arrays, **fields})
