"""Which part of a solution a plot shows: lines along one axis, or a map over two."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from bellmanlp import _checks as checks
from tasks.arrays import Floats, Ints, spaced
from tasks.errors import InputError, suggest
from tasks.states import Axes
from tasks.streams.lazy import LazyArray

# The most lines, points on a line, and cells along a map's side that one panel can show clearly.
_LINES, _POINTS, _CELLS = 5, 1000, 120
# Of the axes that a thinned view does not show, this many keep their ends as well as their middle.
_SAMPLED_AXES = 3


class View:
    """The axes of the state space that a plot shows, and the slice that it takes of the others.

    The axis `x` is horizontal. A heat map has `y` as its vertical axis. Otherwise `y` is None, and
    there is a line for each level of the axis `by`, if there is one.

    With `thin`, the view keeps only the points that it shows, so that lazy arrays can be drawn.
    `axes` then describes those points alone.
    """

    def __init__(self, axes: Axes, x: Any, y: Any, at: Any, thin: bool = False) -> None:
        self.axes, self._shape = axes, axes.shape
        #: In a thinned view, the indices that are kept of each axis. Otherwise it is empty.
        self.points: dict[str, Ints] = {}
        if thin:
            lazy = {axis for axis, levels in axes.levels.values() if isinstance(levels, LazyArray)}
            self._keep({a: spaced(n, _POINTS if a in lazy else n) for a, n in axes.sizes.items()})
        axes, sizes = self.axes, self.axes.sizes
        if not isinstance(at, Mapping | None):
            raise InputError(f'at: got {checks.shown(at)}; give levels by name, as in {{"z": 1.0}}')
        #: The index that the user asked for along each of these axes.
        self.fixed: dict[str, int] = {}
        for name, level in (at or {}).items():
            axis = self._axis("at", name)
            levels = axes.levels[name][1] if name in axes.levels else self.levels(axis)
            self.fixed[axis] = int(np.abs(levels - checks.number(f"at[{name!r}]", level)).argmin())
        given = [None if v is None else self._axis(n, v) for n, v in (("x", x), ("y", y))]
        if (x and given[0] == given[1]) or self.fixed.keys() & set(given):
            raise InputError("x: x, y and at name one axis twice; name each once")
        free = [axis for axis in sizes if axis not in (*self.fixed, *given)]
        states = sorted((a for a in free if a not in axes.exogenous), key=sizes.__getitem__)
        if not (x or free):
            raise InputError("at: leaves nothing to draw; remove a name from it")
        self.x = given[0] or (states.pop() if states else free[0])
        self.y = given[1] or (states[-1] if not x and states and sizes[states[-1]] > 1 else None)
        others = [axis for axis in free if axis != self.x]
        self.by = None if self.y or not others else max(others, key=lambda axis: sizes[axis] > 1)
        if thin:
            self._thin()

    def _keep(self, kept: dict[str, Ints]) -> None:
        """Restrict each axis to these indices of its current points."""
        levels = {name: (axis, row[kept[axis]]) for name, (axis, row) in self.axes.levels.items()}
        sizes = {axis: len(indices) for axis, indices in kept.items()}
        self.axes = Axes(sizes, levels, self.axes.exogenous)
        self.points = {a: self.points[a][new] if self.points else new for a, new in kept.items()}

    def _thin(self) -> None:
        """Keep as many points of each axis as can be seen, and a few of those not shown."""
        most = {self.x: _CELLS if self.y else _POINTS, self.y: _CELLS}
        kept, spare = {}, _SAMPLED_AXES
        for axis, n in self.axes.sizes.items():
            if axis == self.by:
                kept[axis] = spaced(n, _LINES)
            elif axis in most:  # uneven steps would put stripes in a distribution
                kept[axis] = np.union1d(np.arange(0, n, -(-n // most[axis])), n - 1)
            elif axis in self.fixed:
                kept[axis], self.fixed[axis] = np.array([self.fixed[axis]]), 0
            else:
                kept[axis] = np.unique([0, n // 2, n - 1] if spare > 0 else n // 2)
                spare -= 1
        self._keep(kept)

    def of(self, array: Any) -> np.ndarray:
        """Return a lazy array's values at the points that are kept, or any other array as it is."""
        return array[np.ix_(*self.points.values())] if isinstance(array, LazyArray) else array

    def states(self) -> Ints:
        """Return the flat indices of the states at which `table` evaluates a lazy array."""
        return self.table(LazyArray(self._shape, lambda states: states, np.int64)).ravel()

    def shares(self, states: Ints) -> Floats:
        """Return a histogram of these states: the share that is nearest to each kept point."""
        mass, places, weights = np.zeros(self.axes.shape), [], np.full(states.size, 1 / states.size)
        indices = np.unravel_index(states.ravel(), self._shape)
        for (axis, kept), index in zip(self.points.items(), indices, strict=True):
            places.append(np.searchsorted((kept[1:] + kept[:-1]) / 2, index))
            weights *= index == kept[0] if axis in self.fixed else 1
        np.add.at(mass, tuple(places), weights)
        return mass

    def _axis(self, field: str, name: Any) -> str:
        """Return the axis that a name stands for: its own name, or that of a variable along it."""
        known = {axis: axis for axis in self.axes.sizes}
        known |= {variable: axis for variable, (axis, _) in self.axes.levels.items()}
        if not isinstance(name, str) or name not in known:
            fix = suggest(name, known)
            raise InputError(f"{field}: {checks.shown(name)} is not an axis; {fix}")
        return known[name]

    def levels(self, axis: str) -> Floats:
        """Return the levels along an axis, or its indices if it has none."""
        entry = self.axes.levels.get(axis)
        return np.asarray(entry[1] if entry else range(self.axes.sizes[axis]), np.float64)

    def label(self, axis: str, index: int) -> str:
        """Return text such as "z = 1.05" for one point of an axis."""
        named = {n: row[index] for n, (along, row) in self.axes.levels.items() if along == axis}
        return ", ".join(f"{n} = {level:.4g}" for n, level in (named or {axis: index}).items())

    def _indices(self, middles: bool) -> dict[str, int]:
        """Return the index of each fixed axis, and with `middles` of each other hidden one."""
        rest = (axis for axis in self.axes.sizes if axis not in (self.x, self.y, self.by))
        return {a: self.axes.sizes[a] // 2 for a in rest if middles} | self.fixed

    def title(self, middles: bool = True) -> str:
        """Return text such as "at t = 3" that says where the slice was taken."""
        listed = ", ".join(self.label(*pair) for pair in self._indices(middles).items())
        return listed and f"at {listed}"

    def table(self, array: Any, reduce: Callable[..., Any] | None = None) -> np.ndarray:
        """Return an array over the states as a matrix, with rows by `y` or `by`, columns by `x`.

        Other axes that the user has not fixed are combined by `reduce`, such as `np.sum`. Without
        it, they are taken at their middle.
        """
        indices = self._indices(middles=reduce is None)
        free = [axis for axis in self.axes.sizes if axis not in indices]
        if is_lazy := isinstance(array, LazyArray):
            indices = {axis: self.points[axis][i] for axis, i in indices.items()}
        array = array[tuple(indices.get(axis, slice(None)) for axis in self.axes.sizes)]
        if is_lazy:
            array = array[np.ix_(*(self.points[axis] for axis in free))]
        shown = [axis for axis in (self.y or self.by, self.x) if axis]
        array = np.moveaxis(array, [free.index(axis) for axis in shown], range(len(shown)))
        if reduce and array.ndim > len(shown):
            array = reduce(array, axis=tuple(range(len(shown), array.ndim)))
        return np.atleast_2d(array)

    def lines(self) -> Iterator[tuple[int, str | None]]:
        """Yield the row and the label of each line to draw."""
        for row in spaced(self.axes.sizes[self.by] if self.by else 1, _LINES).tolist():
            yield row, self.by and self.label(self.by, row)
