"""The part of a `Solution` that judges its grids: their error, and the warnings of statistics."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bellmanlp._models.base import BaseModel
from bellmanlp._results.grid_error import (
    Estimator,
    GridError,
    marginal,
    relative,
    solved_exactly,
)
from bellmanlp._results.parts import Variable
from bellmanlp._results.starts import Initial
from bellmanlp._results.tables import coarse_grid_warning
from pipeline.solve.context import Run, Settings
from pipeline.solve.dead_ends import uniform
from pipeline.solve.long_run import pile_warning
from pipeline.solve.result import Result
from tasks import regridding
from tasks.arrays import Floats
from tasks.errors import BellmanError, InputError
from tasks.parts import GridEnd
from tasks.states import Axes

if TYPE_CHECKING:
    from tasks.chains.ergodic import Stationary
    from tasks.criteria.discounted import Discounted

# The estimated error in the mean above which to warn, by whether the choice is continuous. The
# estimates run high, less so for a continuous choice, so a smaller one is mostly an error under 1%.
_LIMITS = {False: 0.08, True: 0.03}
# Grids are suspect if a step is this share of a state's mean, or halving them moves it by this.
_LONG_STEP, _TELLING_DIFFERENCE = 0.1, 0.02
# So are this many recurrent classes, and a grid too short to halve.
_MANY_CLASSES, _FEW_POINTS = 10, 5
# Each share of the mass that is piled up at the end of a grid counts as this many times the error.
_PER_PILE = 10
_NO_GRID = (
    "grid_error: it is zero only because every grid was taken for indices, counts or a short list "
    "of options, and left alone; give a real quantity five or more increasing floats"
)


class GridChecks:
    """A base class of `Solution`. Subclasses set the attributes, and define the first methods."""

    model: BaseModel
    value: Floats
    dims: tuple[str, ...]
    _result: Result
    _axes: Axes
    _problem: Discounted
    _has_long_run, _has_horizon = True, False
    #: Whether the result was read from an archive.
    _stored = False
    _grid_error: GridError | None = None
    #: Inside a sweep or a search for an equilibrium, the run whose resources it uses.
    _run: Run | None = None
    #: Whether statistics warn of a grid that is too short or too coarse.
    _checks_grid = True

    if TYPE_CHECKING:

        @property
        def _threads(self) -> int: ...
        @cached_property
        def _long_run(self) -> tuple[Stationary, Floats]: ...
        def _initial(self, given: Any, field: str = "initial") -> Floats: ...
        def _warn(self, messages: list[str]) -> None: ...
        def _mass_from(self, start: Floats | None) -> Floats: ...
        def _piles(self, ends: list[GridEnd], mass: Floats) -> list[tuple[GridEnd, float]]: ...

    @property
    def _open_ends(self) -> list[GridEnd]:
        """The ends of grids of real quantities beyond which the model itself would go."""
        return list(filter(self.model._is_open, self._problem.operator.diagnostics.open_ends()))

    def _estimator(self, variables: list[Any], start: Floats | None, at_start: bool) -> Estimator:
        if start is None and self.model._compares_finer:  # a finer grid's points are not even
            start = uniform(self._problem.operator.states.count, self._result.dead)
        return Estimator(self._run or Run(Settings(), self._threads), variables, start, at_start)

    @property
    def _is_exact(self) -> bool:
        return self._result.converged and not self._result.fit

    def _with_piles(self, error: GridError, mass: Floats) -> GridError:
        """Raise the errors for any mass at the end of a grid, which no comparison shows."""
        ends = self._open_ends
        if any("leaves the grid" in warning for warning in self._result.warnings):
            ends += [GridEnd(name, at) for name in self.model._moved_grids for at in (0, -1)]
        by_grid, worst = dict(error.by_grid), 0.0
        for end, share in self._piles(ends, mass):
            worst = max(worst, piled := min(_PER_PILE * float(share), 1.0))
            by_grid[end.axis] = max(by_grid.get(end.axis, 0.0), piled)
        raised = GridError.of(max(error.value, worst), max(error.mean, worst), by_grid)
        raised._without_piles = error
        return raised

    def _estimated(self, of: Any, start: Floats | None) -> GridError:
        """Estimate the errors of an exact solution on these grids."""
        estimate = self._estimator([self.dims[-1] if of is None else of], start, start is not None)
        exact: Any = self
        if not self._is_exact:
            exact = solved_exactly(type(self), self.model, estimate.run.aside(to_the_end=True))
            exact._run = self._run
        mass = exact._mass_from(estimate.start)
        return exact._with_piles(estimate(exact, mass, [*self.model._real_grids]).error(), mass)

    def _estimate_grid_error(self) -> GridError:
        """Return the errors in the value and in the last state's mean, estimated once."""
        if self._grid_error is None:
            self._grid_error = self._estimated(None, None)
        return self._grid_error

    def grid_error(self, of: Variable = None, initial: Initial = None) -> GridError:
        """Estimate the relative error that the grids cause, by solving on other grids.

        Each grid of real quantities, a state's or an action's, is changed in turn. Grids of indices
        or counts are left alone. The estimates are not bounds, and tend to be too high. The error
        of the solve on these grids is a separate matter, which `gap` measures.

        Parameters
        ----------
        of : str or callable, optional
            The variable whose mean is judged, as in `mean`. By default it is the last state.
        initial : array_like or dict, optional
            The initial distribution, as in `mean`. If it is given, the error in the value is that
            of the value that is expected from this start.

        Returns
        -------
        GridError
            A named pair. `value` is the relative error in the value function or the gain, and
            `mean` is that in the mean: in the long run, or in the worst period of a horizon. An
            error of 1 means that a grid is too coarse or too short to tell. The dict `by_grid` says
            which to refine.

        Raises
        ------
        InputError
            If the model is an `MDP`, the solution is streamed, or `of` is an array; or as for
            `mean`.
        SolverError
            If a solve on another grid fails.

        Warns
        -----
        BellmanWarning
            If the model has no grid of real quantities, so that nothing was estimated.

        Examples
        --------
        >>> error = bl.solve(bl.Growth(n_k=4097)).grid_error("consumption")
        >>> error.mean < 0.01, list(error.by_grid)
        (True, ['k'])
        """
        if not self._problem.states.has_levels:
            raise InputError("grid_error: needs a model with grids, and an MDP has none")
        if not (of is None or isinstance(of, str) or callable(of)):
            raise InputError("of: an array fits only these grids; give a name or a function")
        if not self.model._has_real_grids:
            self._warn([_NO_GRID])
        if initial is None and (of is None or (isinstance(of, str) and of == self.dims[-1])):
            error = self._estimate_grid_error()
            # An archive from an earlier release has an estimate that ignores any pile.
            return self._with_piles(error, self._mass_from(None)) if self._stored else error
        return self._estimated(of, None if initial is None else self._initial(initial))

    def _grid_summary(self) -> str:
        """Return what a solution's summary says of the error of its grids."""
        if self._grid_error and self._grid_error.by_grid:
            value, mean = self._grid_error
            return f"; the grid's error is about {value:.2g} in value and {mean:.2g} in mean"
        return "; the grid's error has not been estimated" * self.model._has_real_grids

    def _are_suspect(self, estimate: Estimator, mass: Floats) -> bool:
        """Whether cheap signs suggest that the grids could distort a mean."""
        own, grids = estimate.own(self, mass), self.model._real_grids
        for name, sizes in zip(estimate.variables, own.sizes, strict=True):
            if name in grids:
                steps = (marginal(self, mass, name) * np.gradient(grids[name])).sum(axis=1)
                if relative(steps, sizes).max() > _LONG_STEP:
                    return True
        if own.classes >= _MANY_CLASSES or min(map(len, grids.values())) < _FEW_POINTS:
            return True
        try:
            other = estimate.on(self, {n: regridding.thinned(x, 2) for n, x in grids.items()})
        except BellmanError:
            return True
        return bool(own.differences(other).max() > _TELLING_DIFFERENCE)

    def _coarse_grids(self, start: Floats | None, mass: Floats) -> list[str]:
        """Return a warning if finer grids would move the mean of any state by much."""
        grids = self.model._real_grids
        if not (grids and self._is_exact and self.model._can_run):
            return []
        states = [name for name in self.dims[:-1] if name in grids] + [self.dims[-1]]
        try:
            if not self._are_suspect(estimator := self._estimator(states, start, False), mass):
                return []
            estimate = estimator(self, mass, [*grids])
        except BellmanError:  # no other grid can be solved, as `grid_error` would explain
            return []
        if start is None:
            self._grid_error = self._grid_error or self._with_piles(estimate.error(), mass)
        errors = sum(estimate.means.values(), np.zeros(1))
        worst = np.unravel_index(errors.argmax(), errors.shape)
        classes = len(self._long_run[1]) if self._has_long_run else 1
        spurious = classes if classes > 2 * estimate.classes else 0
        if errors[worst] <= _LIMITS[False] and spurious < _MANY_CLASSES:
            return []
        advice = self.model._grid_advice(max(grids, key=lambda n: estimate.means[n][worst]))
        mean = f"the mean of {states[worst[0]]} " + (
            f"in period t = {worst[1]}" if self._has_horizon else "in the long run"
        )
        return [coarse_grid_warning(float(errors[worst]), advice, mean, spurious)]

    def _coarse_line(self, mass: Floats) -> list[str]:
        """Return a warning if the only grid, that of k, is too coarse for its ergodic mean."""
        operator, classes = self._problem.operator, len(self._long_run[1])
        if not operator.diagnostics.looks_coarse(self._result.policy, mass):
            return []
        try:
            estimate = self._estimate_grid_error()
        except BellmanError:  # a coarser grid is infeasible, or the reward may not run
            return [coarse_grid_warning(None, self.model._grid_advice("k"))]
        if (estimate := estimate._without_piles or estimate).mean <= _LIMITS[
            operator.actions.is_continuous
        ]:
            return []
        spurious = classes if classes > 1 and operator.diagnostics.is_unichain() else 0
        advice = self.model._grid_advice(max(estimate.by_grid, key=estimate.by_grid.__getitem__))
        return [coarse_grid_warning(estimate.mean, advice, classes=spurious)]

    def _short_grids(self, mass: Floats) -> list[str]:
        what = "the ergodic mass" if self._has_long_run else "the population"
        what = "one period's mass" if self._has_horizon else what
        piles = self._piles(self._open_ends, mass)
        return [pile_warning(self._axes, end, share, what) for end, share in piles]

    def _doubts(self, start: Floats | None, mass: Floats) -> list[str]:
        """Return messages if a grid seems too short or too coarse for this distribution."""
        if not self.model._has_real_grids:
            return []
        if self.model._compares_finer:
            return self._short_grids(mass) + self._coarse_grids(start, mass)
        return self._short_grids(mass) + self._coarse_line(mass)

    @cached_property
    def _known_doubts(self) -> dict[int | None, list[str]]:
        return {}

    def _grid_warnings(self, start: Floats | None = None, mass: Floats | None = None) -> list[str]:
        """Return the doubts about the distribution that follows a start, worked out once."""
        if (key := None if start is None else hash(start.tobytes())) not in self._known_doubts:
            mass = self._mass_from(start) if mass is None else mass
            self._known_doubts[key] = self._doubts(start, mass)
        return self._known_doubts[key]
