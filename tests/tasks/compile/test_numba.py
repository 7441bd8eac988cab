"""What we use of numba that it does not promise. Run this before raising its upper bound."""

import inspect
import tomllib

import numba
from numba.core import compiler, ir_utils
from numba.core.caching import FunctionCache
from packaging.requirements import Requirement

from tasks.compile.jit import inline, kernel
from tests.commands import ROOT


def test_the_next_release_of_numba_is_not_allowed_untried():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (allowed,) = (own.specifier for own in map(Requirement, listed) if own.name == "numba")
    assert numba.__version__ in allowed and f"0.{numba.version_info.minor + 1}" not in allowed


def test_the_internals_are_as_we_found_them():
    for name in ("load_overload", "save_overload"):
        assert len(inspect.signature(getattr(FunctionCache, name)).parameters) == 3
    assert (
        callable(compiler.DefaultPassBuilder.define_nopython_pipeline)
        and ir_utils.build_definitions
    )
    double = inline(lambda x: 2 * x)
    outer = kernel(lambda x: double(x) + double(3))
    assert outer(4) == 14 and len(double.signatures) == 1  # a constant made no copy of its own
    assert type(outer._cache).__name__ == "_TolerantCache" and outer._cache.cache_path
