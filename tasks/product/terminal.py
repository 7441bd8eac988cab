"""A terminal value that a function gives. It is evaluated only along the axes that it reads."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tasks.arrays import Floats, Ints
from tasks.compile import trials
from tasks.compile.wired import Wired
from tasks.criteria.finite_horizon import TerminalValue
from tasks.product.in_python import InPython
from tasks.product.spec import ModelSpec, over_product
from tasks.product.tabulation import Points, Tabulator


@dataclass(eq=False)
class Terminal(TerminalValue):
    spec: ModelSpec
    #: With none, the value is zero.
    function: Wired | None

    def _evaluated(self, states: dict[str, np.ndarray]) -> Floats:
        """Call the function on each row of some variables' levels."""
        function, points = self.function, Points({}, states, {}, {})
        assert function
        values = Tabulator(function, None, points, compile_it=False)(points).reshape(-1)
        for n in np.flatnonzero(~(values < np.inf))[:1].tolist():
            InPython(self.spec).allowed(function, {name: x.item(n) for name, x in states.items()})
            raise trials.disagreement(function.name, "the last period", sped_up=False)
        return values

    def __call__(self) -> Floats:
        return self._values

    @cached_property
    def _values(self) -> Floats:
        sizes = self.spec.axes.sizes
        if self.function is None:
            return np.zeros(math.prod(sizes.values()))
        axes = self.spec.axes.along(self.function.variables)
        values = self._evaluated(over_product(list(axes.values())))
        shape = [size if axis in axes else 1 for axis, size in sizes.items()]
        return np.broadcast_to(values.reshape(shape), tuple(sizes.values())).flatten()

    def at(self, states: Ints) -> Floats:
        if self.function is None:
            return np.zeros(len(states))
        spec = self.spec
        axes = spec.axes.along(self.function.variables)
        index = {axis: states // spec.strides[axis] % spec.axes.sizes[axis] for axis in axes}
        read = sum((index[axis] * spec.strides[axis] for axis in axes), 0 * states)
        _, firsts, inverse = np.unique(read, return_index=True, return_inverse=True)
        levels = {n: x[index[axis][firsts]] for axis in axes for n, x in axes[axis].items()}
        return self._evaluated(levels)[inverse]
