"""Statistics of a variable, or of a function of variables, over a distribution of states."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._functions.rows import call_on_rows
from bellmanlp._models.base import BaseModel
from bellmanlp._models.event_reward import events_taken
from bellmanlp._results.rewards import PolicyRewards
from tasks.arrays import Actions, Floats, Ints
from tasks.criteria.base import Problem
from tasks.errors import InputError, suggest
from tasks.states import Axes
from tasks.streams.lazy import LazyArray

# Cumulative mass this close to a quantile's level has reached it.
_MASS_TOL = 1e-12


class WeightedValues(NamedTuple):
    """A variable's values, with weights that are positive and sum to one."""

    values: Floats
    weights: Floats

    def mean(self) -> float:
        return float((self.values * self.weights).sum())

    def std(self) -> float:
        return float(np.sqrt(((self.values - self.mean()) ** 2 * self.weights).sum()))

    @classmethod
    def pooled(cls, samples: list["WeightedValues"], shares: Floats) -> "WeightedValues":
        """Return the mixture of some distributions."""
        weights = np.concatenate([x.weights * n for x, n in zip(samples, shares, strict=True)])
        values = np.concatenate([sample.values for sample in samples])
        return cls(values[weights > 0], weights[weights > 0] / weights.sum())

    def _sorted(self) -> "WeightedValues":
        order = np.argsort(self.values, kind="stable")
        return WeightedValues(self.values[order], self.weights[order])

    def quantile(self, levels: Floats) -> Floats:
        """Return the least value at which the cumulative weight reaches each level."""
        values, weights = self._sorted()
        at = np.searchsorted(np.cumsum(weights), np.where(levels < 1, levels - _MASS_TOL, 2.0))
        return values[np.minimum(at, len(values) - 1)]

    @property
    def has_total(self) -> bool:
        """Whether the mean is positive beyond round-off, as a Lorenz curve requires."""
        return self.mean() > 1e-14 * float((np.abs(self.values) * self.weights).sum())

    def lorenz(self) -> tuple[Floats, Floats]:
        """Return the Lorenz curve: cumulative shares of the population and of the total."""
        mean = self.mean()
        if not self.has_total:
            raise InputError(
                f"of: its mean is {mean:.3g}, and shares of a total need a positive one; use std "
                "or quantile, or add a constant"
            )
        values, weights = self._sorted()
        return np.append(0, np.cumsum(weights)), np.append(0, np.cumsum(values * weights) / mean)

    def gini(self) -> float:
        population, share = self.lorenz()
        return max(1 - float((np.diff(population) * (share[1:] + share[:-1])).sum()), 0.0)


Measure: TypeAlias = Callable[[WeightedValues], Any]


def is_pooled(pool: Any) -> bool:
    """Return whether the argument `pool` asks for one number, and not one for each period."""
    return isinstance(pool, list | tuple) or bool(np.ndim(pool)) or checks.flag("pool", pool)


def quantile_levels(q: Any) -> Floats:
    """Return `q` as an array of the same shape, after checking that it lies in [0, 1]."""
    hint = ", such as 0.9 for the 90th percentile"
    listed = q if isinstance(q, list | tuple) or np.ndim(q) else [q]
    return np.reshape([checks.number("q", level, "[0, 1]", hint) for level in listed], np.shape(q))


@dataclass
class Namespace:
    """The variables and parameters that a statistic may name, and their values in any states."""

    problem: Problem
    axes: Axes
    #: The label of each entry, which is a state or, under taste shocks, one of its options.
    policy: Actions
    rewards: PolicyRewards
    #: How to compute each variable that has a value in every entry.
    per_state: Mapping[str, Callable[[], np.ndarray]]
    events: list[str]
    constants: Mapping[str, Any]
    #: Variables that are stored as ints, but passed as floats to a function that accepts floats.
    whole_floats: frozenset[str] = frozenset()
    #: Under taste shocks: the probability of each option, in a row for each state.
    probabilities: Floats | None = None

    def __post_init__(self) -> None:
        self.levels = self.axes.variables
        declared = [*self.levels, *self.per_state, *self.events]
        #: Whether "reward" means the period's reward, since the model has no variable of that name.
        self._adds_reward = "reward" not in declared
        is_own = "survival" in (*declared, *getattr(self.rewards.model, "params", ()))
        has_it = self.problem.can_end or getattr(self.rewards.model, "survival", None) is not None
        self._adds_survival = has_it and not is_own
        self.names = list(dict.fromkeys([*declared, "reward", *["survival"] * self._adds_survival]))
        self._flat_array = cache(lambda name: self.per_state[name]().reshape(-1))

    @classmethod
    def of(
        cls, problem: Problem, rewards: PolicyRewards, variables: Any, value: Any, lazy: bool
    ) -> "Namespace":
        """Return the namespace of the model and the policy that `rewards` belong to."""
        model, labels = rewards.model, rewards.labels
        by_entry = (
            (lambda: np.repeat(value, rewards.n_options))
            if rewards.n_options > 1
            else (lambda: value)
        )
        per_state = (variables or {"action": lambda: labels}) | {"value": by_entry}
        names = model._events(), model._constants(), model._whole_floats
        return cls(problem, problem.states.axes(lazy), labels, rewards, per_state, *names)

    @classmethod
    def before_solving(cls, model: BaseModel, problem: Problem) -> "Namespace":
        """Return a namespace that has no policy, and so can only check names."""
        labels = np.empty(0, int)
        return cls.of(problem, PolicyRewards(model, labels), model._variables(labels), None, True)

    def check(self, name: str) -> None:
        """Raise an error unless the model has a variable of this name."""
        if name not in self.names:
            raise InputError(f"of: the model has no variable {name!r}; {suggest(name, self.names)}")

    def _column(self, name: str, states: Ints, entries: Ints) -> np.ndarray:
        """Return a variable's value in each of some entries, given their states too."""
        if name not in self.levels:
            return self._flat_array(name)[entries]
        axis, levels = self.levels[name]
        later = self.axes.shape[list(self.axes.sizes).index(axis) + 1 :]
        return levels[states // int(np.prod(later)) % len(levels)]

    def _table(self, names: list[str], states: Ints, weights: Floats) -> tuple[Any, Ints, Floats]:
        """Return the named variables as columns, with each row's state and weight.

        There is a row for each state, or under taste shocks for each of its options. If any
        variable is an event or depends on one, there is a row for each outcome of those.
        """
        drawn: dict[str, np.ndarray] = {}
        entries, count = states, self.rewards.n_options
        if self.probabilities is not None:
            rows, slots = np.nonzero(shares := weights[:, None] * self.probabilities[states])
            entries, weights = states[rows] * count + slots, shares[rows, slots]
        has_reward = self._adds_reward and "reward" in names
        has_survival = self._adds_survival and "survival" in names
        needed = {*names, *(self.rewards.events if has_reward else ())}
        needed |= {*events_taken(self.rewards.model, "survival")} if has_survival else set()
        if events := [name for name in self.events if name in needed]:
            by_entry = list(self.problem.outcomes(entries // count, self.policy[entries], events))
            counts, outcomes = list(map(len, by_entry)), list(chain.from_iterable(by_entry))
            drawn = {name: np.array([levels[name] for _, levels in outcomes]) for name in events}
            entries = np.repeat(entries, counts)
            weights = np.repeat(weights, counts) * [prob for prob, _ in outcomes]
        if has_reward:
            drawn["reward"] = self.rewards.realised(entries, drawn)
        if has_survival:
            drawn["survival"] = self.rewards.survival(entries, drawn)
        states = entries // count
        columns = {n: drawn[n] if n in drawn else self._column(n, states, entries) for n in names}
        return columns, states, weights

    def _arguments(self, function: Callable[..., Any]) -> tuple[list[str], dict[str, Any]]:
        """Return the names of the variables that a function takes, and its parameters' values."""
        try:
            arguments = inspect.signature(function).parameters
        except ValueError:
            raise InputError("of: wrap it in a function, as in lambda k: np.log(k)") from None
        known = [*self.names, *self.constants]
        for name, argument in arguments.items():
            starred = argument.kind in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL)
            if name not in known and argument.default is argument.empty and not starred:
                raise InputError(
                    f"of: its argument {name!r} is not a variable or a parameter of the model; "
                    f"{suggest(name, known)}"
                )
        taken = [name for name in arguments if name in self.names]
        # A parameter named "reward" comes before the period's reward.
        if self._adds_reward and "reward" in self.constants:
            taken = [name for name in taken if name != "reward"]
        free = (n for n in arguments if n in self.constants and n not in taken)
        return taken, {name: self.constants[name] for name in free}

    def _applied(self, function: Any, states: Ints, weights: Floats) -> tuple[Floats, Ints, Floats]:
        """Call a function on each row of `_table`. Return its values, the states and weights."""
        names, constants = self._arguments(function)
        columns, states, weights = self._table(names, states, weights)

        def place(row: int) -> str:
            return self.problem.states.name(states[row])

        bound = partial(function, **constants)
        values = call_on_rows("of", bound, columns, len(states), self.whole_floats, place)
        return values, states, weights

    def sample(self, of: Any, states: Ints, weights: Floats) -> WeightedValues:
        """Return the distribution of `of`, a result of `checked`, over weighted states."""
        if not len(states):  # nobody has survived
            return WeightedValues(weights, weights)
        if isinstance(of, str):
            columns, states, weights = self._table([of], states, weights)
            values = columns[of].astype(np.float64, copy=False)
        elif callable(of):
            values, states, weights = self._applied(of, states, weights)
        else:
            values = of[states]
        if not (finite := np.isfinite(values)).all():
            place = self.problem.states.name(states[(n := finite.argmin())])
            raise InputError(f"of: is {values[n]} in {place}, which has mass; keep it finite there")
        return WeightedValues(values, weights / weights.sum())

    def with_same_mean(self, of: Any) -> Any:
        """Return `of`, or in place of the reward the array of its expectation over the events.

        That has the same mean, and needs no call in Python for each event.
        """
        is_reward = isinstance(of, str) and of == "reward" and self._adds_reward
        if not is_reward or self.probabilities is not None:
            return of
        return LazyArray(self.axes.shape, self.rewards.expected, float)

    def checked(self, of: Any) -> Any:
        """Check a user's `of`, and return it as a name, a function or a flat array."""
        of = list(self.axes.sizes)[-1] if of is None else of
        if isinstance(of, str):
            self.check(of)
        elif not callable(of):
            if np.shape(of) != self.axes.shape:
                raise InputError(
                    f"of: got {checks.shown(of)}; give a variable's name, a function of variables, "
                    f"or an array of shape {self.axes.shape}"
                )
            of = of if isinstance(of, LazyArray) else checks.floats("of", of, finite=False)
            return of.reshape(-1)
        return of

    def samples(self, of: Any, mass: Floats) -> Iterator[WeightedValues]:
        """Yield the distribution of `of`, given flat mass: once, or in each period."""
        of = self.checked(of)
        if isinstance(of, str) and of in self.levels and len(self.problem.operators) == 1:
            axis, levels = self.levels[of]
            others = tuple(n for n, name in enumerate(self.axes.sizes) if name != axis)
            marginal = mass.reshape(self.axes.shape).sum(axis=others)
            values = levels[marginal > 0].astype(np.float64)
            yield WeightedValues(values, marginal[marginal > 0] / marginal.sum())
            return
        for t, row in enumerate(mass.reshape(len(self.problem.operators), -1)):
            states = np.flatnonzero(row)
            yield self.sample(of, states + t * len(row), row[states])
