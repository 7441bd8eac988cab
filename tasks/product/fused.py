"""The evaluator whose kernels have the user's functions compiled into them.

It keeps nothing for each pair, so it serves where tables would be too large. It takes some seconds
to compile, and calls the functions again in every search, for every combination of the events.
"""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np

from tasks.arrays import Flags, Floats, Ints, kron
from tasks.chains.kernels import Rows
from tasks.compile import trials
from tasks.compile.argmax import DOUBT, TILE
from tasks.compile.jit import Kernel
from tasks.cuts import Cuts
from tasks.product.evaluator import SLOWDOWN, KernelEvaluator, Layout
from tasks.product.kernels import FAULTY, Data, Scratch
from tasks.product.linear_kernels import MEMOS
from tasks.product.spec import ModelSpec

# Entries of rows that a kernel writes at a time: they stay in cache until they are copied out.
_ROOM = 2**18


def fused_work(spec: ModelSpec) -> float:
    """Return the work of one state and choice."""
    by_event = sum(map(spec.takes_event, spec.functions))
    return 3.0 * (len(spec.functions) + by_event * spec.n_events)


class FusedEvaluator(KernelEvaluator):
    def __init__(self, spec: ModelSpec, in_python: bool) -> None:
        super().__init__(spec)
        each = zip(self.python.fixed_probs, spec.events, strict=True)
        probabilities = kron(fixed or np.ones(event.size) for fixed, event in each)
        self._possible, self.pair_work = np.flatnonzero(probabilities), fused_work(spec)
        link = partial(self._link, probabilities)
        why_it_fails = partial(trials.why_it_fails, payloads=[f.payload for f in spec.functions])
        self.reason = trials.DISAGREES if in_python else why_it_fails(link)
        if not self.reason:
            key = self._key, *map(trials.compiled_type, self.data.values)
            self.reason = trials.once(key, lambda: why_it_fails(self._search_nothing))
        self.is_compiled = not self.reason

    def slowness(self) -> str:
        """Return the warning for functions that are not compiled."""
        work = self.spec.space.count * self.spec.n_choices * self.pair_work
        how = "they run in Python"
        return trials.slow_warning("the model's functions", self.reason, how, SLOWDOWN, work)

    def _kernels_for(self) -> tuple[str, dict[str, Kernel], tuple[Any, ...]]:
        from tasks.product.compiler import kernels_for

        return kernels_for(self.spec, self._possible)

    def _link(self, probabilities: Floats) -> None:
        """Get the kernels, and the data that they read."""
        spec = self.spec
        self._key, self.kernels, values = self._kernels_for()
        sizes = spec.n_x, spec.n_choices, math.prod(spec.order[name] for name in spec.inner)
        self.data = Data(values, spec.offsets(), probabilities[self._possible], *sizes)

    def _search_nothing(self) -> None:
        """Search no states, which makes numba compile the kernel."""
        none = Cuts.empty()
        self.kernels["best"](self.data, self._scratch(), np.zeros(1), *none[:2], none)

    def _scratch(self) -> Scratch:
        probs, shape = self.data.fixed_probs, (2, self.spec.longest_row)
        lotteries = np.empty(shape, np.int64), np.empty(shape)
        tiles = np.empty(TILE), np.empty(TILE)
        return Scratch(probs.copy(), np.empty_like(probs), *tiles, *lotteries)

    def _best_by_kernel(self, w: Floats, low: Ints, high: Ints, cuts: Cuts) -> None:
        if self.reason:
            cuts.actions[:] = DOUBT
        else:
            self.kernels["best"](self.data, self._scratch(), w, low, high, cuts)

    def _bisect_by_kernel(self, w: Floats, layout: Layout, limits: Ints, cuts: Cuts) -> None:
        self.kernels["bisect"](self.data, self._scratch(), w, layout, limits, cuts)

    def _rows_by_kernel(self, states: Ints, choices: Ints) -> tuple[Rows, Flags]:
        count, longest = len(states), self.spec.longest_row
        room, reports = min(_ROOM, count * longest) + longest, np.full(count, FAULTY, np.uint8)
        out = np.zeros(count + 1, np.int64), np.empty(room, self.spec.index), np.empty(room)
        if not self.reason:
            count = self.kernels["rows"](self.data, self._scratch(), states, choices, reports, out)
        size = out[0][count]
        return (out[0][: count + 1], out[1][:size].copy(), out[2][:size].copy()), reports[:count]

    def against_spline(self, widths: tuple[int, ...], terms: list[tuple[int, ...]]) -> Kernel:
        """Return `spline_kernels.maximize` with its first two arguments supplied."""
        from tasks.product.compiler import spline_kernel_for

        maximize, values = spline_kernel_for(self.spec, self._possible, widths, terms)
        data = self.data._replace(values=values)
        return lambda *rest: maximize(data, self._scratch(), *rest)

    @cached_property
    def against_linear_splines(self) -> Kernel:
        """`linear_kernels.totals`, with its first two arguments supplied."""
        from tasks.product.compiler import linear_kernel_for

        totals, values = linear_kernel_for(self.spec, self._possible)
        data = self.data._replace(values=values)
        shape = MEMOS, 7 + len(self.spec.states)
        return lambda *rest: totals(data, self._scratch(), np.empty(shape), *rest)
