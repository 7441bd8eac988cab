"""Which of a model's grids stand for real quantities, so that their points could be others."""

import numpy as np

from tasks.compile.wired import Wired
from tasks.product.spec import ModelSpec

# Fewer levels than this are a list of options. Whole numbers are more often meant that way.
_FEWEST, _FEWEST_WHOLE = 5, 10


def is_real(levels: np.ndarray, typed_as_floats: bool) -> bool:
    """Whether levels look like points on a continuum. Consecutive ints are indices or counts."""
    if len(levels) < _FEWEST or (steps := np.diff(levels)).min() <= 0:
        return False
    is_whole = not (levels % 1).any()
    if is_whole and len(levels) < _FEWEST_WHOLE:
        return typed_as_floats and steps.min() > 1
    return typed_as_floats or steps.min() > 1


def of_spec(
    spec: ModelSpec, functions: list[Wired], whole_floats: frozenset[str]
) -> dict[str, np.ndarray]:
    """Return a `Model`'s real grids. A continuous choice that enters the reward alone has none."""
    grids = {}
    for name, levels in {**spec.states, **spec.actions}.items():
        names = {name, f"{name}_next"} & whole_floats
        is_index = any(names & f.variables - f.floats for f in functions)
        floats = levels.dtype.kind == "f" or bool(names and not is_index)
        if {name, f"{name}_next"} & {*spec.tasted}:  # more options would mean more shocks
            continue
        if spec.moving and spec.chosen.get(spec.moving, spec.moving) == name:
            if not is_index:
                grids[name] = levels.astype(np.float64)
        elif name not in (*spec.clocks, *spec.continuous) and is_real(levels, floats):
            grids[name] = levels.astype(np.float64) if floats else levels
    return grids
