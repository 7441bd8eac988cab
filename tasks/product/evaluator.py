"""A model's rewards and lotteries: from the kernels, and from Python where they give up.

A pair's *lottery* is its distribution over the next grid points, before the shocks change. Its
*total* is its reward plus the mean of the continuation value `w` under that lottery.
"""

import math
from functools import partial

import numpy as np

from tasks.arrays import Floats, Ints, kron
from tasks.chains.kernels import Rows
from tasks.compile import trials
from tasks.compile.argmax import DOUBT, TILE
from tasks.compile.jit import Kernel
from tasks.compile.trials import differences
from tasks.cuts import Cuts
from tasks.errors import InputError
from tasks.product.in_python import InPython
from tasks.product.kernels import CLIPPED, FAULTY, Data, Scratch
from tasks.product.spec import ModelSpec

#: How many times slower than the kernels Python is.
SLOWDOWN = 2000
# Entries of rows that a kernel writes at a time: they stay in cache until they are copied out.
_ROOM = 2**18


def _as_rows(parts: list[Rows]) -> Rows:
    """Stack several sets of sparse rows into one."""
    ends = np.cumsum([0, *(len(data) for *_, data in parts)])
    indptr = [part[0][1:] + end for part, end in zip(parts, ends, strict=False)]
    _, columns, data = zip(*parts, strict=True)
    return np.concatenate([ends[:1], *indptr]), np.concatenate(columns), np.concatenate(data)


class Evaluator:
    """Evaluates and searches a model's pairs. The kernels mark with DOUBT what Python must redo."""

    def __init__(self, spec: ModelSpec, in_python: bool) -> None:
        self.spec, self.python = spec, InPython(spec)
        each = zip(self.python.fixed_probs, spec.events, strict=True)
        probabilities = kron(fixed or np.ones(event.size) for fixed, event in each)
        self._possible = np.flatnonzero(probabilities)
        link = partial(self._link, probabilities)
        why_it_fails = partial(trials.why_it_fails, payloads=[f.payload for f in spec.functions])
        #: Why the kernels are not used, if they are not.
        self.reason = trials.DISAGREES if in_python else why_it_fails(link)
        if not self.reason:
            key = self._key, *map(trials.compiled_type, self.data.values)
            self.reason = trials.once(key, lambda: why_it_fails(self._search_nothing))

    def _link(self, probabilities: Floats) -> None:
        """Get the kernels, and the data that they read."""
        from tasks.product.compiler import kernels_for

        spec = self.spec
        self._key, self.kernels, values = kernels_for(spec, self._possible)
        block = math.prod(spec.order[name] for name in spec.inner)
        self.data = Data(values, spec.offsets(), probabilities[self._possible], spec.n_x, block)

    def _search_nothing(self) -> None:
        """Search no states, which makes numba compile the kernel."""
        none = Cuts.empty()
        self.kernels.best(self.data, self._scratch(), np.zeros(1), *none[:2], none)

    def _scratch(self) -> Scratch:
        probs, shape = self.data.fixed_probs, (2, self.spec.longest_row)
        lotteries = np.empty(shape, np.int64), np.empty(shape)
        tiles = np.empty(TILE), np.empty(TILE)
        return Scratch(probs.copy(), np.empty_like(probs), *tiles, *lotteries)

    def _by_kernel(self, w: Floats, low: Ints, high: Ints, cuts: Cuts) -> None:
        if self.reason:
            cuts.actions[:] = DOUBT
        else:
            self.kernels.best(self.data, self._scratch(), w, low, high, cuts)

    def _by_python(self, w: Floats, state: int, choice: int) -> tuple[float, float]:
        """Return a pair's reward and its total."""
        reward, lottery, _ = self.python.pair(state, choice)
        base, lottery = state - state % self.spec.n_x, lottery if len(w) else {}
        return reward, reward + math.fsum(p * w[base + point] for point, p in lottery.items())

    def best(self, w: Floats, low: Ints, high: Ints, cuts: Cuts) -> None:
        """Fill in each state of `cuts` with its best choice in low..high. `excess` is the total."""
        self._by_kernel(w, low, high, cuts)
        for t in np.flatnonzero(cuts.actions == DOUBT).tolist():
            choices = np.arange(low[t], high[t] + 1, dtype=np.int32)
            pairs, state = Cuts.empty(len(choices)), int(cuts.states[t])
            pairs.states[:] = state
            self._by_kernel(w, choices, choices, pairs)
            for n in np.flatnonzero(pairs.actions == DOUBT).tolist():
                pairs.rewards[n], pairs.excess[n] = self._by_python(w, state, int(choices[n]))
            top = int(pairs.excess.argmax())
            cuts.actions[t] = choices[top]
            cuts.rewards[t], cuts.excess[t] = pairs.rewards[top], pairs.excess[top]

    def scan(self, w: Floats, cuts: Cuts) -> None:
        """Fill in each state of `cuts` with the best of all its choices."""
        low = np.zeros_like(cuts.states)
        self.best(w, low, low + np.int32(self.spec.n_choices - 1), cuts)

    def bisect(self, w: Floats, cuts: Cuts) -> None:
        """Do what `scan` does, for consecutive states, relying on the monotone claim."""
        assert self.spec.monotone
        cuts.actions[:], cuts.excess[:] = 0, -np.inf
        if not self.reason:
            limits = np.empty((2, len(self.spec.states[self.spec.monotone])), np.int64)
            stride = self.spec.strides[self.spec.monotone]
            self.kernels.bisect(self.data, self._scratch(), w, stride, limits, cuts)
        if len(unsolved := np.flatnonzero((cuts.actions == DOUBT) | (cuts.excess == -np.inf))):
            self.scan(w, scanned := cuts.take(unsolved))
            for column, values in zip(cuts, scanned, strict=True):
                column[unsolved] = values

    def _python_row(self, state: int, choice: int) -> tuple[Rows, int]:
        _, lottery, clipped = self.python.pair(state, choice)
        columns = np.array(list(lottery), np.int32) + np.int32(state - state % self.spec.n_x)
        row = np.array([0, len(lottery)]), columns, np.array(list(lottery.values()))
        return row, CLIPPED * bool(clipped)

    def rows(self, states: Ints, choices: Ints) -> tuple[Rows, np.ndarray]:
        """Return feasible pairs' lotteries, as rows over `w`, and whether each was clipped."""
        states, choices = (np.require(a, np.int32, ["C", "W"]) for a in (states, choices))
        reports, done = np.full(len(states), FAULTY, np.int32), 0
        room = min(_ROOM, len(states) * self.spec.longest_row) + self.spec.longest_row
        parts: list[Rows] = [(np.zeros(1, np.int64), np.empty(0, np.int32), np.empty(0))]
        while done < len(states):
            count = len(states) - done
            indptr = np.zeros(count + 1, np.int64)
            columns, data = np.empty(room, np.int32), np.empty(room)
            if not self.reason:
                rest = states[done:], choices[done:], reports[done:]
                out = indptr, columns, data
                count = self.kernels.rows(self.data, self._scratch(), *rest, out)
            first = 0
            for t in [*np.flatnonzero(reports[done : done + count] & FAULTY).tolist(), count]:
                span = slice(indptr[first], indptr[t])
                parts.append((indptr[first : t + 1] - span.start, columns[span], data[span]))
                if t < count:
                    pair = int(states[done + t]), int(choices[done + t])
                    row, reports[done + t] = self._python_row(*pair)
                    parts.append(row)
                first = t + 1
            done += count
        return _as_rows(parts), reports == CLIPPED

    def audit(self, states: Ints, choices: Ints, probe: Floats) -> None:
        """Raise an error if the kernels and Python differ on these pairs.

        `probe` is an irregular continuation value, so that a wrong lottery gives a wrong total.
        """
        python = np.full((len(states), 2), np.nan)
        for t, pair in enumerate(zip(states.tolist(), choices.tolist(), strict=True)):
            try:
                python[t] = self._by_python(probe, *pair)
            except InputError:  # a pair that no search needs may be faulty
                continue
        valid = ~np.isnan(python[:, 0])
        cuts = Cuts.empty(int(valid.sum()))
        cuts.states[:] = states[valid]
        self.best(probe, choices[valid], choices[valid], cuts)
        wrong = differences(cuts.rewards, python[valid, 0])
        wrong |= differences(cuts.excess, python[valid, 1])
        if wrong.any():
            raise self.disagreement(cuts.states[np.argmax(wrong)])

    def disagreement(self, state: int) -> InputError:
        names = " or ".join(function.name for function in self.spec.functions)
        return trials.disagreement(names, self.spec.axes.name(state), not self.reason)

    def against_spline(self, widths: tuple[int, ...], terms: list[tuple[int, ...]]) -> Kernel:
        """Return `spline_kernels.maximize` with its first two arguments supplied."""
        from tasks.product.compiler import spline_kernel_for

        maximize, values = spline_kernel_for(self.spec, self._possible, widths, terms)
        data = self.data._replace(values=values)
        return lambda *rest: maximize(data, self._scratch(), *rest)
