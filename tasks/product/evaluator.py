"""A model's rewards and lotteries: from the kernels, and from Python where they give up.

A pair's *lottery* is its distribution over the next grid points, before the shocks change. Its
*total* is its reward plus the mean of the continuation value `w` under that lottery.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from tasks.arrays import Actions, Flags, Floats, Ints
from tasks.chains.kernels import Rows, stacked
from tasks.compile import trials
from tasks.compile.argmax import DOUBT
from tasks.compile.trials import differences
from tasks.cuts import Cuts
from tasks.errors import InputError
from tasks.product.in_python import InPython
from tasks.product.kernels import CLIPPED, FAULTY
from tasks.product.spec import ModelSpec

#: How many times slower than the kernels Python is.
SLOWDOWN = 2000
#: For divide and conquer: the monotone state's stride, and the start and stop of the choices to
#: try.
Layout = tuple[int, int, int]


class Evaluator(ABC):
    """Evaluates and searches a model's pairs."""

    #: Why the kernels are not used, if they are not.
    reason = ""
    #: The work of one state and choice.
    pair_work: float
    spec: ModelSpec
    python: InPython
    #: That of its actions.
    dtype: np.dtype[Any] = np.dtype(np.int32)

    def continuation(self, after_shocks: Floats, threads: int) -> Floats:
        """Return the `w` that searches take, which begins with the value after the shocks."""
        return after_shocks

    def prepare(self, threads: int) -> None:  # noqa: B027
        """Do, on several threads, any work that the first search would otherwise begin with."""

    @abstractmethod
    def best(self, w: Floats, low: Ints, high: Ints, cuts: Cuts) -> None:
        """Fill in each state of `cuts` with its best choice in low..high. `excess` is the total."""

    def at(self, w: Floats, actions: Actions, cuts: Cuts) -> None:
        """Fill in each state of `cuts` with a given action, its reward and its total."""
        choices = np.require(actions, np.int32, ["C", "W"])
        self.best(w, choices, choices, cuts)

    def scan(self, w: Floats, cuts: Cuts, among: range | None = None) -> None:
        """Fill in each state of `cuts` with the best of some choices, which are all by default."""
        among = among or range(self.spec.n_choices)
        low, high = (np.full(cuts.size, among[end], np.int32) for end in (0, -1))
        self.best(w, low, high, cuts)

    @abstractmethod
    def bisect(self, w: Floats, cuts: Cuts, among: range | None = None) -> None:
        """Do what `scan` does, for consecutive states, relying on the monotone claim."""

    @abstractmethod
    def rows(self, states: Ints, choices: Ints) -> tuple[Rows, np.ndarray]:
        """Return feasible pairs' lotteries, as rows over `w`, and whether each was clipped."""

    def clips(self, states: Ints, choices: Ints) -> np.ndarray:
        """Mark the feasible pairs that can lead beyond a grid."""
        return self.rows(states, choices)[1]

    @abstractmethod
    def audit(self, states: Ints, choices: Ints, probe: Floats) -> None:
        """Raise an error if the kernels and Python differ on these pairs.

        `probe` is an irregular value after the shocks, so that a wrong lottery gives a wrong total.
        """


class KernelEvaluator(Evaluator):
    """Evaluates by kernels, which mark with DOUBT or FAULTY whatever Python must redo."""

    #: Whether any of the user's functions runs as compiled code.
    is_compiled: bool

    def __init__(self, spec: ModelSpec) -> None:
        self.spec, self.python = spec, InPython(spec)

    @abstractmethod
    def _best_by_kernel(self, w: Floats, low: Ints, high: Ints, cuts: Cuts) -> None: ...

    @abstractmethod
    def _bisect_by_kernel(self, w: Floats, layout: Layout, limits: Ints, cuts: Cuts) -> None: ...

    @abstractmethod
    def _rows_by_kernel(self, states: Ints, choices: Ints) -> tuple[Rows, Flags]:
        """Return the rows of the first few pairs or of all, and what their motions report."""

    def _by_python(self, w: Floats, state: int, choice: int) -> tuple[float, float]:
        """Return a pair's reward and its total."""
        reward, lottery, _ = self.python.pair(state, choice)
        base, lottery = state - state % self.spec.n_x, lottery if len(w) else {}
        return reward, reward + math.fsum(p * w[base + point] for point, p in lottery.items() if p)

    def best(self, w: Floats, low: Ints, high: Ints, cuts: Cuts) -> None:
        self._best_by_kernel(w, low, high, cuts)
        for t in np.flatnonzero(cuts.actions == DOUBT).tolist():
            choices = np.arange(low[t], high[t] + 1, dtype=np.int32)
            pairs, state = Cuts.empty(len(choices)), int(cuts.states[t])
            pairs.states[:] = state
            self._best_by_kernel(w, choices, choices, pairs)
            for n in np.flatnonzero(pairs.actions == DOUBT).tolist():
                pairs.rewards[n], pairs.excess[n] = self._by_python(w, state, int(choices[n]))
            top = int(pairs.excess.argmax())
            cuts.actions[t] = choices[top]
            cuts.rewards[t], cuts.excess[t] = pairs.rewards[top], pairs.excess[top]

    def bisect(
        self, w: Floats, cuts: Cuts, among: range | None = None, dead: np.ndarray | None = None
    ) -> None:
        """A state that seems to have no feasible choice is scanned, unless `dead` marks it."""
        assert self.spec.monotone
        among = among or range(self.spec.n_choices)
        cuts.actions[:], cuts.excess[:] = among.start, -np.inf
        if not self.reason:
            limits = np.empty((2, len(self.spec.states[self.spec.monotone])), np.int64)
            layout = self.spec.strides[self.spec.monotone], among.start, among.stop
            self._bisect_by_kernel(w, layout, limits, cuts)
        is_unsolved = (cuts.actions == DOUBT) | (cuts.excess == -np.inf)
        if len(unsolved := np.flatnonzero(is_unsolved if dead is None else is_unsolved & ~dead)):
            self.scan(w, scanned := cuts.take(unsolved), among)
            for column, values in zip(cuts, scanned, strict=True):
                column[unsolved] = values

    def _python_lottery(self, state: int, choice: int) -> tuple[dict[int, float], str | None]:
        return self.python.pair(state, choice)[1:]

    def _python_row(self, state: int, choice: int) -> tuple[Rows, int]:
        lottery, clipped = self._python_lottery(state, choice)
        columns = np.array([*lottery], self.spec.index) + (state - state % self.spec.n_x)
        row = np.array([0, len(lottery)]), columns, np.array(list(lottery.values()))
        return row, CLIPPED * bool(clipped)

    def rows(self, states: Ints, choices: Ints) -> tuple[Rows, np.ndarray]:
        states, choices = (np.require(a, self.spec.index, ["C", "W"]) for a in (states, choices))
        reports, done, parts = np.zeros(len(states), np.uint8), 0, list[Rows]()
        while done < len(states):
            (indptr, columns, data), latest = self._rows_by_kernel(states[done:], choices[done:])
            reports[done : done + (count := len(latest))], first = latest, 0
            for t in [*np.flatnonzero(latest & FAULTY).tolist(), count]:
                span = slice(indptr[first], indptr[t])
                parts.append((indptr[first : t + 1] - span.start, columns[span], data[span]))
                if t < count:
                    pair = int(states[done + t]), int(choices[done + t])
                    row, reports[done + t] = self._python_row(*pair)
                    parts.append(row)
                first = t + 1
            done += count
        return stacked(parts), reports == CLIPPED

    def audit(self, states: Ints, choices: Ints, probe: Floats) -> None:
        python = np.full((len(states), 2), np.nan)
        for t, pair in enumerate(zip(states.tolist(), choices.tolist(), strict=True)):
            try:
                python[t] = self._by_python(probe, *pair)
            except InputError:  # a pair that no search needs may be faulty
                continue
        valid = ~np.isnan(python[:, 0])
        cuts = Cuts.empty(int(valid.sum()), self.dtype)
        cuts.states[:] = states[valid]
        self.at(self.continuation(probe, 1), choices[valid], cuts)
        wrong = differences(cuts.rewards, python[valid, 0])
        wrong |= differences(cuts.excess, python[valid, 1])
        if wrong.any():
            raise self.disagreement(cuts.states[np.argmax(wrong)])

    def disagreement(self, state: int) -> InputError:
        names = " or ".join(function.name for function in self.spec.functions)
        return trials.disagreement(names, self.spec.axes.name(state), self.is_compiled)
