"""The part of a `Solution` that gives its distributions and statistics."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bellmanlp._models.base import Variables
from bellmanlp._results import starts
from bellmanlp._results.grid_checks import GridChecks
from bellmanlp._results.parts import Distributions, Ergodic, Number, Pool, Variable
from bellmanlp._results.rewards import PolicyRewards
from bellmanlp._results.starts import Initial
from bellmanlp._results.statistics import (
    Measure,
    Namespace,
    WeightedValues,
    is_pooled,
    quantile_levels,
)
from pipeline.solve.dead_ends import check_start, uniform
from pipeline.solve.long_run import (
    add_ergodic_gap,
    distributions_and_shares,
    exact_shares,
    long_run_summary,
    main_class,
    mixture,
    piles,
)
from storage.format import Record
from tasks.arrays import Actions, Floats
from tasks.chains.ergodic import Stationary, moments, stationarity_fault
from tasks.chains.shares import class_shares
from tasks.criteria.average import Average
from tasks.errors import InputError, warn
from tasks.parts import GridEnd
from tasks.streams.linear_bounds import LinearBounds
from tasks.threads import allowed_cpus

# Rough shares of the classes will do for the grid's error if they leave out no more than this.
_LEFT_OUT = 0.01


class SolutionStatistics(GridChecks):
    """A base class of `Solution`."""

    #: If this is a list, warnings are added to it and not issued.
    _deferred: list[str] | None = None
    #: Whether any statistic has been estimated by simulation.
    _has_simulated = False

    @property
    def _threads(self) -> int:
        return self._run.threads if self._run else allowed_cpus()

    def _variables(self) -> Variables:
        """Return a function for each of the model's variables, which computes its array."""
        return self.model._variables(self._result.policy.reshape(self._axes.shape))

    def _summarised(self) -> Record:
        """Compute the stationary distributions, and return an archive's summary of them."""
        self._measure_ergodic_gap()
        problem = copy.copy(self._problem)
        summary = long_run_summary(problem, self._result, self._threads)
        gain = float(self._result.lower.max() + self._result.upper.min()) / 2
        return summary | ({"gain": gain} if isinstance(problem, Average) else {})

    def _measure_ergodic_gap(self) -> None:
        """A spline by pivots leaves this until it is read, since it can outlast the solve."""
        fit, is_wanted = self._result.fit, self._has_long_run and not self._stored
        if is_wanted and fit and isinstance(fit.tensor, LinearBounds) and np.isnan(fit.ergodic_gap):
            relative = fit.tensor.whole("relative_gaps")
            add_ergodic_gap(copy.copy(self._problem), self._result, relative, self._threads)

    def _warn(self, messages: list[str]) -> None:
        """Issue warnings, or add them to `_deferred` if that is collecting them."""
        if self._deferred is None:
            warn(messages)
        else:
            self._deferred += [message for message in messages if message not in self._deferred]

    @cached_property
    def _long_run(self) -> tuple[Stationary, Floats]:
        """The stationary distributions, and the share of states that leads to each class.

        Those from an archive are checked first, and computed again if they are not stationary.
        """
        problem, result = self._problem, self._result
        if result.ergodic and self._stored:
            if not problem.operator.simulator.can_run:  # it was checked when it was stored
                return result.ergodic, np.ones(1) if result.shares is None else result.shares
            chain = problem.markov_chain(result.policy, self._threads)
            if fault := stationarity_fault(chain, result.ergodic):
                message = (
                    f"the stored ergodic distribution {fault}, so it was computed again; run the "
                    "experiment again to repair the archive"
                )
                self._warn([message])
                result.ergodic = result.shares = None
        return distributions_and_shares(problem, result, self._threads)

    def _mass_from(self, start: Floats | None) -> Floats:
        """Return the flat distribution that follows a start, with no warning.

        With no start, the classes' shares may be rough.
        """
        stationary, shares = self._long_run
        if len(shares) > 1 and start is not None:
            return self._limit_from(start)
        if shares.sum() < 1 - _LEFT_OUT and self._problem.operator.simulator.can_run:
            shares = exact_shares(self._problem, self._result, self._threads)
        return mixture(stationary, shares)

    def _piles(self, ends: list[GridEnd], mass: Floats) -> list[tuple[GridEnd, float]]:
        return piles(self._axes, *self._long_run, ends)

    @property
    def _likeliest(self) -> int:
        """The flat index of the likeliest state in the main recurrent class."""
        stationary, shares = self._long_run
        return int(np.argmax(stationary.mass * (stationary.labels == main_class(shares))))

    def _stationary(self) -> Stationary:
        return self._long_run[0]

    def ergodic(self) -> Ergodic:
        """Return the stationary distributions of the policy's Markov chain, and their moments.

        Rows that `row_sums="as_given"` kept are normalised for this, as they are for `simulate`.

        Returns
        -------
        Ergodic
            It has a distribution for each recurrent class, shaped like `value`, and the moments of
            k under each. For a `Model`, k is the last state, and for an `MDP` the state's number.

        Raises
        ------
        InputError
            If the model has a finite horizon or can end, or the solution is streamed.

        Warns
        -----
        BellmanWarning
            If mass piles up at an end of the grid, or the grid is too coarse for the distribution.

        Examples
        --------
        >>> ergodic = bl.solve(bl.Growth(n_k=4097)).ergodic()
        >>> mass = ergodic.distributions[ergodic.main]
        >>> mass.shape, ergodic.moments.shape
        ((2, 4097), (1, 4))
        >>> mass.sum(axis=1).round(3).tolist()  # the probability of each shock
        [0.5, 0.5]
        """
        (stationary, shares), shape = self._long_run, self.value.shape
        self._warn(self._grid_warnings() if self._checks_grid else [])
        table = moments(stationary, self._problem.states.k)
        classes = stationary.labels.reshape(shape)
        distributions = Distributions(stationary.mass.reshape(shape), classes, len(table))
        return Ergodic(distributions, table, classes, main_class(shares))

    def _limit_from(self, start: Floats) -> Floats:
        """Return the flat long-run distribution that follows from the distribution `start`."""
        stationary = self._stationary()
        chain = self._problem.markov_chain(self._result.policy, self._threads)
        return mixture(stationary, class_shares(chain, stationary.labels, start))

    def _limit_from_uniform(self) -> Floats:
        """Return the flat long-run distribution if every state is equally likely at first."""
        stationary, shares = self._long_run
        count = len(stationary.labels)
        if len(shares) > 1 and self._problem.operator.simulator.can_run:  # `shares` may be rough
            return self._limit_from(uniform(count, self._result.dead))
        if abs(1 - shares.sum()) > 1e-6:
            message = (
                f"the stored shares of the classes leave out {abs(1 - shares.sum()):.2g} of the "
                "mass; for exact ones, pass --run-code, or run_code=True to open_archive"
            )
            self._warn([message])
        return mixture(stationary, shares)

    @property
    def _default_start(self) -> str:
        """What a warning says of the start, if none is given."""
        which = "" if self._result.dead is None else " that has a feasible plan"
        return f"none was given, so every state{which} is equally likely at first"

    def _mass(self, initial: Any) -> Floats:
        """Return the flat distribution over which statistics are taken."""
        stationary, shares = self._long_run
        start = None if initial is None else self._initial(initial)
        if self._checks_grid:
            matters = len(shares) > 1 and self.model._compares_finer
            self._warn(self._grid_warnings(start if matters else None))
        if len(shares) == 1:
            return stationary.mass
        if start is None:
            message = (
                f"initial: the policy has {len(shares)} recurrent classes, so the long run depends "
                f"on the start; {self._default_start}"
            )
            self._warn([message])
            return self._limit_from_uniform()
        return self._limit_from(start)

    def _samples(self, of: Any, initial: Any) -> Iterator[WeightedValues]:
        """Return the distribution of a variable: one in the long run, or one for each period."""
        return self._namespace().samples(of, self._mass(initial))

    def _grouped(self, of: Any, initial: Any, pool: Pool) -> Iterator[WeightedValues]:
        """Return what `_samples` does, or with `pool` the one distribution over all ages."""
        if is_pooled(pool) and (np.ndim(pool) or not self._problem.can_end):
            raise InputError(
                "pool: it pools the periods of a horizon, and there is none; remove it"
            )
        return self._samples(of, initial)

    @cached_property
    def _options(self) -> tuple[Actions, Floats | None]:
        """The label of each entry; and any taste shocks' probabilities, in a row for each state."""
        if not self.model._tasted:
            return self._result.policy, None
        labels, probabilities = self._problem.operator.actions.options_of(self._result.policy)
        return labels.flatten(), probabilities

    def _entry_variables(self) -> Variables:
        """Return what `_variables` does, but under taste shocks for each option of each state."""
        return self.model._variables(self._options[0]) if self.model._tasted else self._variables()

    @cached_property
    def _rewards(self) -> PolicyRewards:
        count = self._problem.operator.actions.n_options
        return PolicyRewards(self.model, self._options[0], self._result.streamed, count)

    def _namespace(self) -> Namespace:
        variables, lazy = self._entry_variables(), bool(self._result.streamed)
        namespace = Namespace.of(self._problem, self._rewards, variables, self.value, lazy)
        namespace.probabilities = self._options[1]
        return namespace

    def _statistic(self, measure: Measure, samples: Iterable[WeightedValues], pool: Pool) -> Any:
        """Apply `measure` to the result of `_grouped`, and return what the user should get."""
        values = np.array([measure(sample) for sample in samples])
        return values[0] if values.ndim > 1 else float(values[0])

    def mean(self, of: Variable = None, *, initial: Initial = None, pool: Pool = False) -> Number:
        """Return the mean of a variable in the long run, or under a horizon in each period.

        With `survival` it is the mean among survivors: in each period of a horizon, or else in the
        steady population that a constant flow of entrants keeps up.

        A streamed solution estimates it by simulation. It then also takes `paths`, `periods` and
        `seed`, and the result has a `standard_error`.

        Parameters
        ----------
        of : str, callable or array_like, optional
            The name of a state, shock, choice or event, or "value" or "reward". An `MDP` has
            "state" and "action". Or it is a function that takes such variables and the model's
            parameters by name, as scalars, and returns a number. Or it is an array shaped like
            `value`. By default it is the last state. The reward is the period's, as realised once
            any events are drawn, and without any taste shock. A model that can end also has
            "survival", the chance of going on.
        initial : array_like or dict, optional
            The initial distribution, as in `distribution`. It matters under a horizon, and if the
            policy has several recurrent classes: each then counts by the probability of ending in
            it. With `survival` and no horizon, it is where entrants arrive. By default, every state
            is equally likely, apart from any dead ends.
        pool : bool or array_like, default False
            Under a horizon, True pools all periods into one population, in which a cohort of the
            same size enters every period and each age counts by its survivors. An array of shape
            (periods,) gives each age's share of the population instead.

        Returns
        -------
        float or numpy.ndarray
            A number, or under a horizon an array of shape (periods,).

        Raises
        ------
        InputError
            If `of` names no variable, or is not finite in a state that has mass; or if `initial` is
            not a distribution over the states that have a feasible plan.

        Warns
        -----
        BellmanWarning
            If `initial` matters and is not given, or the grid seems too short or too coarse.

        Examples
        --------
        >>> solution = bl.solve(bl.Growth(n_k=4097))
        >>> round(solution.mean("z"), 4)
        1.0515
        >>> round(solution.mean(lambda z: z > 1), 4)  # the share of time with the high shock
        0.5
        """
        of = self._namespace().with_same_mean(of)
        return self._statistic(WeightedValues.mean, self._grouped(of, initial, pool), pool)

    def std(self, of: Variable = None, *, initial: Initial = None, pool: Pool = False) -> Number:
        """Return the standard deviation of a variable. It raises and warns as `mean` does.

        Parameters
        ----------
        of : str, callable or array_like, optional
            The variable, as in `mean`.
        initial : array_like or dict, optional
            The initial distribution, as in `mean`.
        pool : bool or array_like, default False
            Whether to pool the periods of a horizon, as in `mean`.

        Returns
        -------
        float or numpy.ndarray
            A number, or under a horizon an array of shape (periods,).
        """
        return self._statistic(WeightedValues.std, self._grouped(of, initial, pool), pool)

    def quantile(
        self, of: Variable, q: ArrayLike, *, initial: Initial = None, pool: Pool = False
    ) -> Number:
        """Return the least value of a variable at which the cumulative probability reaches `q`.

        It raises and warns as `mean` does.

        Parameters
        ----------
        of : str, callable, array_like or None
            The variable, as in `mean`.
        q : float or array_like
            One or more levels, from 0 to 1.
        initial : array_like or dict, optional
            The initial distribution, as in `mean`.
        pool : bool or array_like, default False
            Whether to pool the periods of a horizon, as in `mean`.

        Returns
        -------
        float or numpy.ndarray
            Shaped like `q`. A horizon adds an axis for the period in front.
        """
        statistic = partial(WeightedValues.quantile, levels=quantile_levels(q))
        return self._statistic(statistic, self._grouped(of, initial, pool), pool)

    def gini(self, of: Variable = None, *, initial: Initial = None, pool: Pool = False) -> Number:
        """Return the Gini coefficient of a variable. Negative values can take it above one.

        Parameters
        ----------
        of : str, callable or array_like, optional
            The variable, as in `mean`.
        initial : array_like or dict, optional
            The initial distribution, as in `mean`.
        pool : bool or array_like, default False
            Whether to pool the periods of a horizon, as in `mean`.

        Returns
        -------
        float or numpy.ndarray
            A number, or under a horizon an array of shape (periods,).

        Raises
        ------
        InputError
            If the variable's mean is not positive, or under a horizon if no period's is; and as for
            `mean`.

        Warns
        -----
        BellmanWarning
            If only some periods lack a positive mean, in which case those get NaN; and as for
            `mean`.
        """
        samples = list(self._grouped(of, initial, pool))
        undefined = [
            t for t, sample in enumerate(samples) if len(sample.values) and not sample.has_total
        ]
        if not 0 < len(undefined) < sum(len(sample.values) > 0 for sample in samples):
            return self._statistic(WeightedValues.gini, samples, pool)
        self._warn([f"of: its mean is not positive in period {undefined[0]}, so its Gini is NaN"])
        return np.array([sample.gini() if sample.has_total else np.nan for sample in samples])

    def _initial(self, given: Any, field: str = "initial") -> Floats:
        """Return the flat distribution of the first period. `field` names it in messages."""
        axes = self._problem.operator.states.axes(lazy=bool(self._result.streamed))
        if given is None:
            self._warn([f"{field}: {self._default_start}"])
            given = uniform(math.prod(axes.shape), self._result.dead)
        mass = starts.distribution(field, given, axes, self.model._shock_transitions())
        check_start(field, mass, self._result.dead, self._problem.states)
        self._warn(starts.doubts(field, given))
        return mass

    def distribution(self, initial: Initial = None) -> Floats:
        """Return the distribution over states in each period of a finite horizon.

        With `survival` it is that of the survivors; or with no horizon, of the steady population.

        Parameters
        ----------
        initial : array_like or dict, optional
            A probability for each state of the first period. Or it is a dict that gives each state
            a level, or a weight for each grid point. A shock that the dict leaves out starts in its
            stationary distribution. By default, every state is equally likely, apart from any dead
            ends.

        Returns
        -------
        numpy.ndarray
            Shaped like `value`. Each period's entries sum to one.

        Raises
        ------
        InputError
            If the model has neither a horizon nor `survival`, or `initial` is not a distribution
            over the states that have a feasible plan.

        Warns
        -----
        BellmanWarning
            If `initial` is not given, weights in a dict do not sum to one, or a grid seems too
            short or too coarse.
        """
        raise InputError("distribution: is by period, so it needs a horizon; use ergodic()")

    def population(self, initial: Initial = None) -> Floats:
        """Return the expected number of periods that one entrant spends in each state.

        It is also the steady population that one entrant a period keeps up. Nothing is discounted,
        so its sum is the expected lifetime. Under a horizon it is the probability of being alive
        and in each state in each period, and its sum over a period is the share that survives.

        Parameters
        ----------
        initial : array_like or dict, optional
            Where entrants arrive, as in `distribution`.

        Returns
        -------
        numpy.ndarray
            Shaped like `value`.

        Raises
        ------
        InputError
            If the model has neither `survival` nor a horizon, or some entrants never leave.

        Warns
        -----
        BellmanWarning
            As for `distribution`.

        Examples
        --------
        >>> model = bl.MDP([[1.0]], [[[1.0]]], beta=1, survival=0.75)
        >>> bl.solve(model).population([1.0]).round(9).tolist()
        [4.0]
        """
        raise InputError("population: nobody leaves, since there is no survival; use ergodic()")
