"""Evaluating one state and choice at a time in plain Python, as the reference for the kernels.

The reward is the mean of r(z, x, c, e) over the events e. Each next value is split between the two
grid points around it, with the probabilities that preserve its mean.

This module evaluates the pairs on which the kernels give up, explains faulty pairs, and audits the
kernels. To be an independent check, it shares no arithmetic with them.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from functools import cached_property, lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from tasks.compile.plain import as_real, as_reals
from tasks.compile.wired import Wired
from tasks.errors import InputError
from tasks.product.spec import NEAR_ONE, OVERSHOOT, SNAP, Draw, ModelSpec, Motion

Values = dict[str, Any]
#: The number of a combination of options; or that, and then the continuous choices' levels.
Choice = int | tuple[Any, ...]
#: (probability, grid point) for each next point; and a message if a motion left the grid.
Landings = tuple[list[tuple[float, int]], str | None]


class Pair(NamedTuple):
    """A pair's reward, its probability of each next grid point, and any message about clipping."""

    reward: float
    lottery: dict[int, float]
    clipped: str | None


def _rows(draw: Draw) -> list[Values]:
    """Return the levels of an event's variables in each of its outcomes."""
    columns = [levels.tolist() for levels in draw.levels.values()]
    return [dict(zip(draw.levels, row, strict=True)) for row in zip(*columns, strict=True)]


class InPython:
    def __init__(self, spec: ModelSpec) -> None:
        self.spec = spec
        self.outcomes = [_rows(event) for event in spec.events]
        self._uncertain = [m for m in spec.motions if spec.takes_event(m.function)]
        self._certain = [m for m in spec.motions if m not in self._uncertain]
        self._fixed_outcomes: dict[tuple[int, ...], list[tuple[float, Values]]] = {}
        self._placed = lru_cache(2**12)(self._sides)

    def values(self, state: int, choice: Choice) -> Values:
        """Return the level of each variable in a state and a choice, by name."""
        spec, values = self.spec, {}
        if isinstance(choice, tuple):
            return self.values(state, choice[0]) | dict(
                zip(spec.continuous, choice[1:], strict=True)
            )
        for name, (axis, levels) in spec.axes.levels.items():
            values[name] = levels.item(state // spec.strides[axis] % spec.axes.sizes[axis])
        for name, size in reversed(spec.order.items()):
            choice, index = divmod(choice, size)
            values[name] = spec.choices[name].item(index)
        return values

    def options(self, choice: Choice) -> list[tuple[float, Choice]]:
        """Return the choices under which the state may move, and the probability of each.

        A level between two options leads to a lottery over them, which preserves its mean.
        """
        if not (isinstance(choice, tuple) and self.spec.moving):
            return [(1.0, choice)]
        (index, level, *others), options = choice, self.spec.choices[self.spec.moving]
        low, *high = options[index % len(options) :][:2].tolist()
        share = (level - low) / (high[0] - low) if high else 0.0
        sides = (1 - share, (index, low, *others)), (share, (index + 1, *high, *others))
        return [side for side in sides if side[0]]

    def _error(self, function: Wired, fault: str, values: Values, fix: str) -> InputError:
        def listed(names: Any) -> str:
            return ", ".join(f"{name} = {values[name]:g}" for name in names if name in values)

        spec = self.spec
        others = [*spec.choices, *(name for event in spec.events for name in event.levels)]
        state, rest = listed(spec.axes.levels), listed(n for n in others if n in function.variables)
        place = (f" in the state {state}" if state else "") + (f", for {rest}" if rest else "")
        return InputError(f"{function.name}: {fault}{place}; {fix}")

    def _call(self, function: Wired, values: Values, fix: str, read: Any = as_real) -> Any:
        """Call a user's function. If it raises, raise an error that names the place and `fix`."""
        try:
            return function(values, read)
        except InputError:
            raise
        except Exception as error:
            fault = f"raised {type(error).__name__} ({error})"
        raise self._error(function, fault, values, fix)

    @np.errstate(all="ignore")
    def probs_of(self, number: int, values: Values) -> list[float]:
        """Return the checked probabilities of one event's outcomes."""
        if not callable(function := self.spec.events[number].probs):
            return function.tolist()
        fix, probs = "return chances that are not negative, and sum to 1", []
        for outcome in self.outcomes[number]:
            probs.append(self._call(function, values | outcome, fix))
            if not 0 <= probs[-1] < math.inf:
                raise self._error(function, f"got {probs[-1]:g}", values | outcome, fix)
        if abs((total := math.fsum(probs)) - 1) > NEAR_ONE:
            raise self._error(function, f"they sum to {total:.9g}", values, fix)
        return [prob / total for prob in probs]

    @cached_property
    def fixed_probs(self) -> list[list[float] | None]:
        """Each event's probabilities, or None if they depend on the state or the choice."""
        varying = self.spec.varying_probs
        return [
            None if any(event.probs is f for f in varying) else self.probs_of(number, {})
            for number, event in enumerate(self.spec.events)
        ]

    def events(
        self, values: Values, numbers: tuple[int, ...] | None = None
    ) -> list[tuple[float, Values]]:
        """Return what can happen, with its probability, of some events or by default of all."""
        numbers = tuple(range(len(self.outcomes))) if numbers is None else numbers
        if numbers in self._fixed_outcomes:
            return self._fixed_outcomes[numbers]
        probs = (self.fixed_probs[n] or self.probs_of(n, values) for n in numbers)
        each = (
            [pair for pair in zip(chances, self.outcomes[n], strict=True) if pair[0]]
            for n, chances in zip(numbers, probs, strict=True)
        )
        outcomes = [
            (math.prod(p for p, _ in drawn), {n: v for _, row in drawn for n, v in row.items()})
            for drawn in product(*each)
        ]
        if all(self.fixed_probs[n] for n in numbers):
            self._fixed_outcomes[numbers] = outcomes
        return outcomes

    def _payoff(self, function: Wired, values: Values, may_forbid: bool) -> float:
        """Return a function's value, which must be finite, or else -inf if `may_forbid`."""
        fix = "return a finite number" + (", or -inf where infeasible" if may_forbid else "")
        payoff = self._call(function, values, fix)
        if not (abs(payoff) < math.inf or (may_forbid and payoff == -math.inf)):
            raise self._error(function, f"got {payoff}", values, fix)
        return payoff

    @np.errstate(all="ignore")
    def allowed(self, function: Wired, values: Values) -> float:
        """Return a function's value, which must be finite or -inf."""
        return self._payoff(function, values, may_forbid=True)

    @np.errstate(all="ignore")
    def allows(self, values: Values) -> bool:
        """Whether a choice, which may lie off the grid, is feasible."""
        try:
            return self.reward(values) > -math.inf
        except InputError:
            return False

    def _mean(self, function: Wired, values: Values, may_forbid: bool) -> float:
        """Return a payoff's expectation over the events."""
        if not (numbers := self.spec.events_of([function])):
            return self._payoff(function, values, may_forbid)
        terms, fault = [], None
        for prob, event in self.events(values, numbers):
            try:
                terms.append(prob * self._payoff(function, values | event, may_forbid))
            except InputError as error:  # it does not matter if another event rules the choice out
                fault = fault or error
        if fault and -math.inf not in terms:
            raise fault
        return math.fsum(terms)

    def reward(self, values: Values) -> float:
        """Return the weighted sum of the expected payoffs, or -inf if the choice is infeasible."""
        total, payoffs = 0.0, zip(self.spec.payoffs, self.spec.weights, strict=True)
        for number, (function, weight) in enumerate(payoffs):
            payoff = self._mean(function, values, may_forbid=not number)
            if payoff == -math.inf:
                return payoff
            total += weight * payoff
        return total

    def _next_values(self, motion: Motion, values: Values) -> list[float]:
        count = len(motion.states)
        fix = f"return a tuple of {count} numbers" if motion.returns_tuple else "return one number"
        moved = self._call(motion.function, values, fix, as_reals)
        if len(moved) != count:
            raise self._error(motion.function, f"returned {len(moved)} value(s)", values, fix)
        if any(map(math.isnan, moved)):
            raise self._error(motion.function, "got nan", values, fix)
        return moved

    def weight(self, motion: Motion, values: Values) -> float:
        """Return a checked chance of survival, or a discount factor."""
        is_chance = motion.weight == "survival"
        fix = "return a probability, from 0 to 1" if is_chance else "return a number, 0 or more"
        weight, (least, most) = self._call(motion.function, values, fix), motion.limits
        if not least <= weight <= most:
            raise self._error(motion.function, f"got {weight:g}", values, fix)
        return min(max(weight, motion.clipping[0]), motion.clipping[1])

    def _sides(self, name: str, x: float) -> tuple[list[tuple[float, int]], bool]:
        """Return the lottery over the points either side of x, and whether x is off the grid."""
        grid = self.spec.states[name]
        low, high, i = grid.item(0), grid.item(-1), max(bisect_right(grid, x) - 1, 0)
        share = float((x - grid[i]) / (grid[i + 1] - grid[i])) if low < x < high else 0.0
        share = round(share) if min(share, 1 - share) <= SNAP else share
        sides = [(p, n * self.spec.strides[name]) for p, n in ((1 - share, i), (share, i + 1)) if p]
        return sides, max(low - x, x - high) > OVERSHOOT * (high - low or abs(high))

    def _clipping(self, motion: Motion, name: str, x: float, values: Values) -> str:
        """Return the message for a motion that takes a state beyond its grid."""
        low, high = self.spec.states[name][[0, -1]]
        fault = f"takes {name} to {x:g}, beyond its grid from {low:g} to {high:g},"
        fix = "it is clipped to the grid. Widen the grid, or clip it in the function"
        return str(self._error(motion.function, fault, values, fix))

    def _moved(self, motions: Sequence[Motion], values: Values, so_far: Landings) -> Landings:
        """Combine the lottery `so_far` with those of some more motions."""
        points, clipped = so_far
        for motion in filter(self.spec.counts, motions):
            weight = self.weight(motion, values) if points else 0.0
            points = [(p * weight, at) for p, at in points if weight]
        # Where the process ends, a motion need not make sense.
        for motion in (motion for motion in motions if motion.states and points):
            for name, x in zip(motion.states, self._next_values(motion, values), strict=True):
                sides, beyond = self._placed(name, x)
                if beyond and not clipped:
                    clipped = self._clipping(motion, name, x, values)
                points = [(p * q, at + step) for p, at in points for q, step in sides]
        return points, clipped

    def _before_events(self, values: Values) -> Landings:
        """Return the lottery from the chosen states, and from motions that take no event."""
        spec = self.spec
        start = sum(self._placed(name, values[c])[0][0][1] for c, name in spec.chosen.items())
        return self._moved(self._certain, values, ([(1.0, start)], None))

    @np.errstate(all="ignore")
    def moves(self, values: Values) -> Landings:
        """Return the lottery over next grid points, given the state, choice and events."""
        return self._moved(self._uncertain, values, self._before_events(values))

    @np.errstate(all="ignore")
    def lottery(self, values: Values) -> tuple[dict[int, float], str | None]:
        """Return the probability of each next grid point, and any message about clipping."""
        points, clipped = self._before_events(values)
        groups = (group for group in self.spec.groups if group.events)
        for motions, numbers in sorted(groups, key=lambda g: not any(m.weight for m in g.motions)):
            if not points:
                break
            lottery: dict[int, float] = {}
            for prob, event in self.events(values, numbers):
                steps, clipped = self._moved(motions, values | event, ([(prob, 0)], clipped))
                for share, step in steps:
                    lottery[step] = lottery.get(step, 0.0) + share
            points = [(p * q, at + step) for p, at in points for step, q in lottery.items()]
        return {point: prob for prob, point in points}, clipped if points else None

    @np.errstate(all="ignore")
    def pair(self, state: int, choice: Choice) -> Pair:
        values = self.values(state, choice)
        if (reward := self.reward(values)) == -math.inf:
            return Pair(reward, {}, None)
        if not (isinstance(choice, tuple) and (name := self.spec.moving)):
            return Pair(reward, *self.lottery(values))
        mixture: dict[int, float] = {}
        first_clipped = None
        for share, option in self.options(choice):
            lottery, clipped = self.lottery(values | {name: option[1]})  # type: ignore[index]
            mixture |= {x: mixture.get(x, 0.0) + share * prob for x, prob in lottery.items()}
            if clipped and not self.allows(values | {name: option[1]}):  # type: ignore[index]
                clipped = (
                    f"{clipped.partition('; ')[0]}. That option is infeasible, but the lottery for "
                    f"{name} = {values[name]:g} can draw it; give {name} more options, or choose "
                    "the next state itself continuously"
                )
            first_clipped = first_clipped or clipped
        return Pair(reward, mixture, first_clipped)
