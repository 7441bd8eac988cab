"""Which part of a solution a plot shows: lines along one axis, or a map over two."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from bellmanlp import _checks as checks
from tasks.arrays import Floats, Ints, spaced
from tasks.bellman import Axes
from tasks.errors import InputError, suggest
from tasks.streams.lazy import LazyArray

# About what the eye can tell apart in one panel.
_LINES, _POINTS, _CELLS = 5, 1000, 120
# Of the axes that a thinned view does not show, this many keep their ends as well as their middle.
_SAMPLED_AXES = 3


class View:
    """`x` runs across. `y` runs up a map; failing that, `by` tells lines apart.

    With `thin`, it keeps only the points that it shows, so that lazy arrays can be drawn.
    """

    def __init__(self, axes: Axes, x: Any, y: Any, at: Any, thin: bool = False) -> None:
        self.axes, self._shape = axes, axes.shape
        #: If it is thinned: the points that are left of each axis.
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
        states = sorted(
            (axis for axis in free if axis not in axes.exogenous), key=sizes.__getitem__
        )
        if not (x or free):
            raise InputError("at: leaves nothing to draw; remove a name from it")
        self.x = given[0] or (states.pop() if states else free[0])
        self.y = given[1] or (states[-1] if not x and states and sizes[states[-1]] > 1 else None)
        others = [axis for axis in free if axis != self.x]
        self.by = None if self.y or not others else max(others, key=lambda axis: sizes[axis] > 1)
        if thin:
            self._thin()

    def _keep(self, kept: dict[str, Ints]) -> None:
        levels = {name: (axis, row[kept[axis]]) for name, (axis, row) in self.axes.levels.items()}
        self.axes = Axes(
            {axis: len(own) for axis, own in kept.items()}, levels, self.axes.exogenous
        )
        self.points = {a: self.points[a][own] if self.points else own for a, own in kept.items()}

    def _thin(self) -> None:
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
                kept[axis], spare = (
                    np.unique([0, n // 2, n - 1] if spare > 0 else n // 2),
                    spare - 1,
                )
        self._keep(kept)

    def of(self, array: Any) -> np.ndarray:
        """Return an array on the points that are left."""
        return array[np.ix_(*self.points.values())] if isinstance(array, LazyArray) else array

    def states(self) -> Ints:
        """Return the states that `table` reads of a lazy array."""
        return self.table(LazyArray(self._shape, lambda states: states, np.int64)).ravel()

    def shares(self, states: Ints) -> Floats:
        """Return the share of these states that lies nearest each point that is left."""
        mass, places, weights = np.zeros(self.axes.shape), [], np.full(states.size, 1 / states.size)
        each = zip(self.points.items(), np.unravel_index(states.ravel(), self._shape), strict=True)
        for (axis, kept), own in each:
            places.append(np.searchsorted((kept[1:] + kept[:-1]) / 2, own))
            weights *= own == kept[0] if axis in self.fixed else 1
        np.add.at(mass, tuple(places), weights)
        return mass

    def _axis(self, field: str, name: Any) -> str:
        known = {axis: axis for axis in self.axes.sizes} | {
            variable: axis for variable, (axis, _) in self.axes.levels.items()
        }
        if not isinstance(name, str) or name not in known:
            raise InputError(
                f"{field}: {checks.shown(name)} is not an axis; {suggest(name, known)}"
            )
        return known[name]

    def levels(self, axis: str) -> Floats:
        own = self.axes.levels.get(axis)
        return np.asarray(own[1] if own else range(self.axes.sizes[axis]), np.float64)

    def label(self, axis: str, index: int) -> str:
        own = {n: row[index] for n, (along, row) in self.axes.levels.items() if along == axis}
        return ", ".join(f"{name} = {level:.4g}" for name, level in (own or {axis: index}).items())

    def _indices(self, middles: bool) -> dict[str, int]:
        rest = (axis for axis in self.axes.sizes if axis not in (self.x, self.y, self.by))
        return {a: self.axes.sizes[a] // 2 for a in rest if middles} | self.fixed

    def title(self, middles: bool = True) -> str:
        listed = ", ".join(self.label(*pair) for pair in self._indices(middles).items())
        return listed and f"at {listed}"

    def table(self, array: Any, over: Callable[..., Any] | None = None) -> np.ndarray:
        """Return rows by `y` or `by`, and columns by `x`.

        Other axes that the user has not fixed are reduced by `over`, or else taken at their middle.
        """
        indices = self._indices(middles=over is None)
        left = [axis for axis in self.axes.sizes if axis not in indices]
        if isinstance(array, LazyArray):
            array = array[
                tuple(
                    self.points[a][indices[a]] if a in indices else slice(None) for a in self.points
                )
            ]
            array = array[np.ix_(*(self.points[axis] for axis in left))]
        else:
            array = array[tuple(indices.get(axis, slice(None)) for axis in self.axes.sizes)]
        shown = [axis for axis in (self.y or self.by, self.x) if axis]
        array = np.moveaxis(array, [left.index(axis) for axis in shown], range(len(shown)))
        if over and array.ndim > len(shown):
            array = over(array, axis=tuple(range(len(shown), array.ndim)))
        return np.atleast_2d(array)

    def lines(self) -> Iterator[tuple[int, str | None]]:
        """Yield the row and the label of each line to draw."""
        for row in spaced(self.axes.sizes[self.by] if self.by else 1, _LINES).tolist():
            yield row, self.by and self.label(self.by, row)
