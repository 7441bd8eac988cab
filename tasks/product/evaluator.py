"""A model's rewards and lotteries: from the kernels, and from Python where they give up."""

import math
import threading
import warnings
from typing import Any

import numpy as np

from tasks.arrays import Floats, Ints, kron
from tasks.bellman import Cuts
from tasks.chains.kernels import Rows
from tasks.clock import loading
from tasks.compile.argmax import DOUBT, TILE
from tasks.compile.jit import Kernel
from tasks.compile.plain import differences, kind_of, why_not_compiled
from tasks.errors import InputError, Miscompiled
from tasks.product.in_python import InPython
from tasks.product.kernels import CLIPPED, FAULTY, Data, Scratch
from tasks.product.spec import Blueprint

#: How many times slower than the kernels Python is.
SLOWDOWN = 2000
# Entries of rows that a kernel writes at a time: they stay in cache until they are copied out.
_ROOM = 2**18

_trying = threading.Lock()
_reasons: dict[tuple[Any, ...], str] = {}


def _as_rows(parts: list[Rows]) -> Rows:
    ends = np.cumsum([0, *(len(data) for *_, data in parts)])
    indptr = [part[0][1:] + end for part, end in zip(parts, ends, strict=False)]
    _, columns, data = zip(*parts, strict=True)
    return np.concatenate([ends[:1], *indptr]), np.concatenate(columns), np.concatenate(data)


class Evaluator:
    def __init__(self, plan: Blueprint, in_python: bool) -> None:
        from tasks.product.compiler import kernels_for

        self.plan, self.python = plan, InPython(plan)
        each = zip(self.python.fixed_chances, plan.events, strict=True)
        odds = kron(fixed or np.ones(event.size) for fixed, event in each)
        #: Why the kernels are not used, if they are not.
        self.reason = "compiled, they disagree with Python" if in_python else ""
        self._possible = np.flatnonzero(odds)
        try:
            key, self.kernels, values = kernels_for(plan, self._possible)
        except InputError:
            raise
        except Exception as error:
            self.reason = why_not_compiled(error)
        if not self.reason:
            block = math.prod(plan.order[name] for name in plan.inner)
            self.data = Data(values, plan.offsets(), odds[odds > 0], plan.n_x, block)
            with _trying:
                if (kinds := (key, *map(kind_of, values))) not in _reasons:
                    with loading():
                        _reasons[kinds] = self._try()
            self.reason = _reasons[kinds]

    def _try(self) -> str:
        none = Cuts.empty()
        try:
            with warnings.catch_warnings(action="ignore"):
                self.kernels.best(self.data, self._scratch(), np.zeros(1), *none[:2], none)
        except Exception as error:
            return why_not_compiled(error)
        return ""

    def _scratch(self) -> Scratch:
        room = 2, self.plan.longest_row
        return Scratch(
            self.data.odds.copy(),
            np.empty_like(self.data.odds),
            np.empty(TILE),
            np.empty(TILE),
            np.empty(room, np.int64),
            np.empty(room),
        )

    def _by_kernel(self, w: Floats, low: Ints, high: Ints, found: Cuts) -> None:
        if self.reason:
            found.actions[:] = DOUBT
        else:
            self.kernels.best(self.data, self._scratch(), w, low, high, found)

    def _by_python(self, w: Floats, state: int, choice: int) -> tuple[float, float]:
        reward, lottery, _ = self.python.pair(state, choice)
        base, lottery = state - state % self.plan.n_x, lottery if len(w) else {}
        return reward, reward + math.fsum(p * w[base + point] for point, p in lottery.items())

    def best(self, w: Floats, low: Ints, high: Ints, found: Cuts) -> None:
        """Give `found` each of its states' best choice in low..high, with the total as excess."""
        self._by_kernel(w, low, high, found)
        for t in np.flatnonzero(found.actions == DOUBT).tolist():
            choices = np.arange(low[t], high[t] + 1, dtype=np.int32)
            each, state = Cuts.empty(len(choices)), int(found.states[t])
            each.states[:] = state
            self._by_kernel(w, choices, choices, each)
            for n in np.flatnonzero(each.actions == DOUBT).tolist():
                each.rewards[n], each.excess[n] = self._by_python(w, state, int(choices[n]))
            top = int(each.excess.argmax())
            found.actions[t] = choices[top]
            found.rewards[t], found.excess[t] = each.rewards[top], each.excess[top]

    def scan(self, w: Floats, found: Cuts) -> None:
        low = np.zeros_like(found.states)
        self.best(w, low, low + np.int32(self.plan.n_choices - 1), found)

    def bisect(self, w: Floats, found: Cuts) -> None:
        """As `scan`, for consecutive states, given that the claim of monotonicity is true."""
        assert self.plan.monotone
        found.actions[:], found.excess[:] = 0, -np.inf
        if not self.reason:
            limits = np.empty((2, len(self.plan.states[self.plan.monotone])), np.int64)
            stride = self.plan.strides[self.plan.monotone]
            self.kernels.bisect(self.data, self._scratch(), w, stride, limits, found)
        if len(left := np.flatnonzero((found.actions == DOUBT) | (found.excess == -np.inf))):
            self.scan(w, again := found.take(left))
            for mine, theirs in zip(found, again, strict=True):
                mine[left] = theirs

    def _python_row(self, state: int, choice: int) -> tuple[Rows, int]:
        _, lottery, clipped = self.python.pair(state, choice)
        columns = np.array(list(lottery), np.int32) + np.int32(state - state % self.plan.n_x)
        row = np.array([0, len(lottery)]), columns, np.array(list(lottery.values()))
        return row, CLIPPED * bool(clipped)

    def rows(self, states: Ints, choices: Ints) -> tuple[Rows, np.ndarray]:
        """Return feasible pairs' lotteries, as rows over `w`, and whether each was clipped."""
        states, choices = (np.require(a, np.int32, ["C", "W"]) for a in (states, choices))
        reports, done = np.full(len(states), FAULTY, np.int32), 0
        room = min(_ROOM, len(states) * self.plan.longest_row) + self.plan.longest_row
        parts: list[Rows] = [(np.zeros(1, np.int64), np.empty(0, np.int32), np.empty(0))]
        while done < len(states):
            out = (
                np.zeros(len(states) - done + 1, np.int64),
                np.empty(room, np.int32),
                np.empty(room),
            )
            count, (indptr, columns, data) = len(states) - done, out
            if not self.reason:
                rest = states[done:], choices[done:], reports[done:]
                count = self.kernels.rows(self.data, self._scratch(), *rest, out)
            first = 0
            for t in [*np.flatnonzero(reports[done : done + count] & FAULTY).tolist(), count]:
                own = slice(indptr[first], indptr[t])
                parts.append((indptr[first : t + 1] - own.start, columns[own], data[own]))
                if t < count:
                    row, reports[done + t] = self._python_row(
                        *map(int, (states[done + t], choices[done + t]))
                    )
                    parts.append(row)
                first = t + 1
            done += count
        return _as_rows(parts), reports == CLIPPED

    def audit(self, states: Ints, choices: Ints, probe: Floats) -> None:
        """Compare pairs with Python. `probe` is an irregular w, which any wrong lottery upsets."""
        python = np.full((len(states), 2), np.nan)
        for t, pair in enumerate(zip(states.tolist(), choices.tolist(), strict=True)):
            try:
                python[t] = self._by_python(probe, *pair)
            except InputError:  # a pair that no search needs may be faulty
                continue
        sound = ~np.isnan(python[:, 0])
        found = Cuts.empty(int(sound.sum()))
        found.states[:] = states[sound]
        self.best(probe, choices[sound], choices[sound], found)
        wrong = differences(found.rewards, python[sound, 0])
        wrong |= differences(found.excess, python[sound, 1])
        if wrong.any():
            raise self.disagreement(found.states[np.argmax(wrong)])

    def disagreement(self, state: int) -> InputError:
        place = self.plan.axes.name(state)
        names = " or ".join(function.name for function in self.plan.functions)
        if self.reason:
            return InputError(
                f"{names}: gives two answers in {place}; make it depend on its arguments alone"
            )
        return Miscompiled(f"{names}: gives another answer when sped up than in Python, in {place}")

    def against_spline(self, widths: tuple[int, ...], terms: list[tuple[int, ...]]) -> Kernel:
        """Return `spline_kernels.look`, given its first two arguments."""
        from tasks.product.compiler import spline_kernel_for

        look, values = spline_kernel_for(self.plan, self._possible, widths, terms)
        data = self.data._replace(values=values)
        return lambda *rest: look(data, self._scratch(), *rest)
