"""Running a shared kernel on a model: through its compiled callbacks, or through Python."""

import ctypes
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np

from tasks.compile.callbacks import Callback
from tasks.compile.jit import Kernel
from tasks.errors import InputError
from tasks.product.continuous.model_kernels import KEY, REPORT, STATE, Exchange
from tasks.product.in_python import InPython
from tasks.product.kernels import CLIPPED

#: The address of the context, and those of the callbacks, in the order of `kernels.Data`.
Addresses = tuple[int, ...]


class Continuation(NamedTuple):
    """A continuation value, in the forms that compiled code and Python take."""

    #: The model's `link`, with the data and the `w` that it takes; or None, if not compiled.
    compiled: tuple[Kernel, Any, Any] | None
    #: Returns the value at each of some states. None stands for zero, whatever the motions do.
    in_python: Callable[[list[int]], Any] | None

    def mean(self, first: int, lottery: dict[int, float]) -> float:
        """Return its mean in Python, over grid points that are counted from the state `first`."""
        if not (self.in_python and lottery):
            return 0.0
        values = self.in_python([first + point for point in lottery])
        return math.fsum(p * value for p, value in zip(lottery.values(), values, strict=True) if p)


@contextmanager
def compiled(link: Kernel, context: Any) -> Iterator[Addresses]:
    """Give the addresses of a model's compiled callbacks, which hold until the block ends."""
    size = 4096
    while True:
        memory = np.empty(size // 8 + 1)
        size, *callbacks = link(context, memory.ctypes.data, memory.nbytes)
        if size <= memory.nbytes:
            break
    yield (memory.ctypes.data, *callbacks)


@contextmanager
def in_python(python: InPython, w: Continuation, exchange: Exchange) -> Iterator[Addresses]:
    """Do the same for callbacks in Python. The first error in a reward is raised at the end."""
    spec, integers, errors = python.spec, exchange.integers, list[BaseException]()

    def enter(state: int) -> float:
        parts = (
            state // spec.strides[a] % spec.axes.sizes[a] * spec.strides[a] for a in spec.line_axes
        )
        integers[STATE], integers[KEY] = state, sum(parts)
        return 0.0

    def expected_reward(c: int) -> float:
        return python.reward(python.values(integers.item(STATE), (c, *exchange.levels.tolist())))

    def continuation(c: int) -> float:
        if w.in_python is None:
            return 0.0
        try:
            lottery, clipped = python.lottery(python.values(state := integers.item(STATE), c))
        except InputError:  # it may be an infeasible option's
            return math.nan
        integers[REPORT] = CLIPPED * bool(clipped)
        return w.mean(state - state % spec.n_x, lottery)

    def first_feasible(first: int) -> float:
        options = product(*(spec.choices[name].tolist() for name in spec.continuous))
        for levels in chain(exchange.probes, options):
            exchange.levels[:] = levels
            if (reward := expected_reward(first)) != -math.inf:
                break
        return reward

    def guarded(function: Callable[[int], float]) -> Any:
        def callback(_: int, argument: int) -> float:
            try:
                return math.nan if errors else function(argument)
            except BaseException as error:  # nothing can be raised through compiled code
                errors.append(error)
                return math.nan

        return Callback(callback)

    callbacks = [*map(guarded, (enter, expected_reward, continuation, first_feasible))]
    with np.errstate(all="ignore"):
        yield 0, *(ctypes.cast(each, ctypes.c_void_p).value or 0 for each in callbacks)
    if errors:
        raise errors[0]
