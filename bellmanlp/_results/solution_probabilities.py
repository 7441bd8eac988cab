"""The part of a `Solution` that taste shocks add: choice probabilities, and likelihoods."""

from functools import cached_property
from typing import Any

import numpy as np

from bellmanlp._models.base import Absent
from bellmanlp._results import likelihood
from bellmanlp._results.solution_statistics import SolutionStatistics
from tasks.arrays import Floats


class SolutionProbabilities(SolutionStatistics):
    """A base class of `Solution`."""

    def _tasted_options(self, field: str) -> dict[str, np.ndarray]:
        """Return the levels of the choices that have taste shocks."""
        if not self.model._tasted:
            raise Absent(f"{field}: choices are certain without taste_shocks; give the model some")
        levels = self.model._choice_levels(self._problem.operator.actions.count)
        return {name: levels[name] for name in self.model._tasted}

    @cached_property
    def probabilities(self) -> dict[Any, Floats]:
        """The probability of each option of a choice that has taste shocks, by the choice's name.

        Each array is shaped like `value`, with one more axis for the options. An `MDP`'s key is
        "action". If a tuple of choices has the shocks, that tuple is a key too, with an axis for
        each. At a dead end they are NaN.

        Raises
        ------
        InputError
            If the model has no taste shocks. It is also an `AttributeError`, so `hasattr` works.
        """
        options, probs = self._tasted_options("probabilities"), np.array(self._options[1])
        if self._result.dead is not None:
            probs[self._result.dead] = np.nan
        return likelihood.by_choice(probs.reshape(*self.value.shape, -1), options)

    def _probability_arrays(self) -> dict[str, Floats]:
        """Return an array over the states for each option that has a taste shock, by a name."""
        return {
            f"probability_{name}_{n}": probs
            for name in self.model._tasted
            for n, probs in enumerate(np.moveaxis(self.probabilities[name], -1, 0))
        }

    def log_likelihood(self, data: Any) -> float:
        """Return the log-likelihood of observed choices, given the states in which they were made.

        The likelihood of the transitions is not included. An unlikely choice counts in full, even
        if its probability is too small for a float.

        Parameters
        ----------
        data : pandas.DataFrame, dict of array_like, or Simulation
            Each state and shock, `t` under a horizon, and the choices that have taste shocks, in
            levels. An `MDP`'s columns are "state" and "action". Other columns are ignored.

        Returns
        -------
        float
            The sum over the observations of the logarithm of the choice's probability.

        Raises
        ------
        InputError
            If the model has no taste shocks, a column is missing, or an observation lies off the
            grid or makes an infeasible choice.

        Examples
        --------
        >>> solution = bl.solve(bl.MDP([[0.0, 0.0]], [[[1.0], [1.0]]], 0.9, taste_shocks=1.0))
        >>> round(solution.log_likelihood({"state": [0, 0], "action": [0, 1]}), 6)  # 2 log(1/2)
        -1.386294
        """
        options, log_probs = (
            self._tasted_options("log_likelihood"),
            self._result.policy["log_probs"],
        )
        if self._result.dead is not None:
            log_probs = np.where(self._result.dead[:, None], -np.inf, log_probs)
        return likelihood.log_likelihood(data, self._axes, options, log_probs)
