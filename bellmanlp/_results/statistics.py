"""Statistics of a variable, or of a function of variables, over a distribution of states."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._models.base import BaseModel
from tasks.arrays import Actions, Floats, Ints
from tasks.bellman import Problem
from tasks.errors import BellmanError, InputError, suggest
from tasks.streams.lazy import LazyArray
from tasks.streams.stream import Stream

# Cumulative mass this close to a quantile's level has reached it.
_REACHED = 1e-12


class Sample(NamedTuple):
    """A variable's values, with weights that are positive and sum to one."""

    values: Floats
    weights: Floats

    def mean(self) -> float:
        return float((self.values * self.weights).sum())

    def std(self) -> float:
        return float(np.sqrt(((self.values - self.mean()) ** 2 * self.weights).sum()))

    def _sorted(self) -> "Sample":
        order = np.argsort(self.values, kind="stable")
        return Sample(self.values[order], self.weights[order])

    def quantile(self, levels: Floats) -> Floats:
        values, weights = self._sorted()
        at = np.searchsorted(np.cumsum(weights), np.where(levels < 1, levels - _REACHED, 2.0))
        return values[np.minimum(at, len(values) - 1)]

    @property
    def has_total(self) -> bool:
        return self.mean() > 1e-14 * float((np.abs(self.values) * self.weights).sum())

    def lorenz(self) -> tuple[Floats, Floats]:
        """Return the shares of people and of the total, from the poorest up, starting at zero."""
        mean = self.mean()
        if not self.has_total:
            raise InputError(
                f"of: its mean is {mean:.3g}, and shares of a total need a positive one; use std "
                "or quantile, or add a constant"
            )
        values, weights = self._sorted()
        return np.append(0, np.cumsum(weights)), np.append(0, np.cumsum(values * weights) / mean)

    def gini(self) -> float:
        people, held = self.lorenz()
        return max(1 - float((np.diff(people) * (held[1:] + held[:-1])).sum()), 0.0)


def quantile_levels(q: Any) -> Floats:
    hint = ", such as 0.9 for the 90th percentile"
    listed = q if isinstance(q, list | tuple) or np.ndim(q) else [q]
    return np.reshape([checks.number("q", level, "[0, 1]", hint) for level in listed], np.shape(q))


@dataclass
class Variables:
    """What a statistic may name."""

    problem: Problem | Stream
    #: In the problem's own numbering.
    policy: Actions
    #: How to compute each variable that has a value in every state.
    per_state: Mapping[str, Callable[[], np.ndarray]]
    events: list[str]
    constants: Mapping[str, Any]

    def __post_init__(self) -> None:
        self.axes = axes = self.problem.axes
        self.levels = {
            axis: axes.levels.get(axis) or (axis, np.arange(n)) for axis, n in axes.sizes.items()
        } | axes.levels
        self.names = list(dict.fromkeys([*self.levels, *self.per_state, *self.events]))
        self._made = cache(lambda name: self.per_state[name]().reshape(-1))

    def check(self, name: str) -> None:
        if name not in self.names:
            raise InputError(f"of: the model has no variable {name!r}; {suggest(name, self.names)}")

    def _column(self, name: str, states: Ints) -> np.ndarray:
        if name not in self.levels:
            return self._made(name)[states]
        axis, levels = self.levels[name]
        later = self.axes.shape[list(self.axes.sizes).index(axis) + 1 :]
        return levels[states // int(np.prod(later)) % len(levels)]

    def _table(self, names: list[str], states: Ints, weights: Floats) -> tuple[Any, Ints, Floats]:
        """Return columns by name, with a row per state; or if they name events, per outcome."""
        drawn: dict[str, np.ndarray] = {}
        if events := [name for name in names if name in self.events]:
            odds = list(self.problem.event_odds(states, self.policy[states]))
            counts, outcomes = [len(own) for own in odds], [o for own in odds for o in own]
            drawn = {name: np.array([levels[name] for _, levels in outcomes]) for name in events}
            states = np.repeat(states, counts)
            weights = np.repeat(weights, counts) * [chance for chance, _ in outcomes]
        rest = {name: self._column(name, states) for name in names if name not in drawn}
        return drawn | rest, states, weights

    def _wiring(self, function: Callable[..., Any]) -> tuple[list[str], dict[str, Any]]:
        """Return the variables that a function takes, and its constants."""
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
        free = (n for n in arguments if n in self.constants and n not in taken)
        return taken, {name: self.constants[name] for name in free}

    def _applied(self, function: Any, states: Ints, weights: Floats) -> tuple[Floats, Ints, Floats]:
        names, constants = self._wiring(function)
        columns, states, weights = self._table(names, states, weights)
        values, lists = np.empty(len(states)), [columns[name].tolist() for name in names]
        rows = zip(*lists, strict=True) if names else [()] * len(states)
        with np.errstate(all="ignore"):
            for n, row in enumerate(rows):
                try:
                    values[n] = float(function(**dict(zip(names, row, strict=True)), **constants))
                except BellmanError:
                    raise
                except Exception as error:
                    raise InputError(
                        f"of: raised {type(error).__name__} ({error}) in "
                        f"{self.problem.name_state(states[n])}; return one number"
                    ) from None
        return values, states, weights

    def sample(self, of: Any, states: Ints, weights: Floats) -> Sample:
        if isinstance(of, str):
            columns, states, weights = self._table([of], states, weights)
            values = columns[of].astype(np.float64, copy=False)
        elif callable(of):
            values, states, weights = self._applied(of, states, weights)
        else:
            values = of[states]
        if not (finite := np.isfinite(values)).all():
            place = self.problem.name_state(states[(n := finite.argmin())])
            raise InputError(f"of: is {values[n]} in {place}, which has mass; keep it finite there")
        return Sample(values, weights / weights.sum())

    def checked(self, of: Any) -> Any:
        """Return a name, a function or a flat array."""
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

    def samples(self, of: Any, mass: Floats) -> Iterator[Sample]:
        """Yield the distribution of `of`, given flat mass: once, or in each period."""
        of = self.checked(of)
        if isinstance(of, str) and of in self.levels and not self.problem.periods:
            axis, levels = self.levels[of]
            others = tuple(n for n, name in enumerate(self.axes.sizes) if name != axis)
            margin = mass.reshape(self.axes.shape).sum(axis=others)
            yield Sample(levels[margin > 0].astype(np.float64), margin[margin > 0] / margin.sum())
            return
        for t, row in enumerate(mass.reshape(self.problem.periods or 1, -1)):
            states = np.flatnonzero(row)
            yield self.sample(of, states + t * len(row), row[states])


def variables_of(
    model: BaseModel, problem: Problem | Stream, policy: Any, decided: Mapping[str, Any], value: Any
) -> Variables:
    """`decided` is the policy as users see it. The arrays are not needed just to check a name."""
    per_state = model._variables(**decided) or {"action": lambda: decided["policy"]}
    per_state["value"] = lambda: value
    return Variables(problem, policy, per_state, model._events(), model._constants())
