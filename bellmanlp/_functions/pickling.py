"""Pickling users' objects by value, so that loading them gives copies of their classes too."""

import io
import sys
import sysconfig
import types
from typing import Any

import cloudpickle

_OURS = "bellmanlp", "pipeline", "storage", "tasks"


def is_installed(module: types.ModuleType | None) -> bool:
    if module is None or module.__name__ == "__main__":
        return False
    if module.__name__.partition(".")[0] in (*sys.stdlib_module_names, "bellmanlp"):
        return True
    path = getattr(module, "__file__", None) or ""
    return "site-packages" in path or path.startswith(sysconfig.get_path("purelib"))


class _Pickler(cloudpickle.Pickler):
    """cloudpickle tags each class that it pickles by value. When it loads one in the same process,
    it finds the live class by that tag, and writes the pickled methods and attributes over it.
    Without the tag it makes a new class.
    """

    def reducer_override(self, value: Any) -> Any:
        reduction = super().reducer_override(value)
        if not isinstance(value, type) or reduction is NotImplemented:
            return reduction
        make, arguments, *rest = reduction
        if not make.__name__.startswith("_make_skeleton_"):
            return reduction
        *definition, _tag, extra = arguments
        return make, (*definition, None, extra), *rest


def _users_modules() -> list[types.ModuleType]:
    known = cloudpickle.list_registry_pickle_by_value()
    return [
        module
        for name, module in list(sys.modules.items())
        if name.partition(".")[0] not in _OURS and name not in known and not name.startswith("__")
        if isinstance(module, types.ModuleType) and vars(module).get("__name__") == name
        if str(vars(module).get("__file__")).endswith(".py") and not is_installed(module)
    ]


def pickled(value: Any, with_classes: bool) -> bytes:
    """Pickle a value; and `with_classes`, any classes from modules that a worker cannot import."""
    modules = _users_modules() if with_classes else []
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        _Pickler(file := io.BytesIO()).dump(value)
        return file.getvalue()
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
