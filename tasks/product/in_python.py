"""One state and choice at a time, in plain Python: what the kernels are held to.

It settles the pairs on which they give up, says what is wrong with a faulty one, and is the
independent guard. So it shares no arithmetic with them.
"""

import math
from bisect import bisect_right
from collections.abc import Callable
from functools import cached_property, lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from tasks.compile.wired import Wired
from tasks.errors import InputError
from tasks.product.spec import NEAR_ONE, OVERSHOOT, SNAP, Blueprint, Draw, Motion

Values = dict[str, Any]
#: The chances of the next grid points; and how a motion left the grid, if one did.
Moves = tuple[list[tuple[float, int]], str | None]


class Pair(NamedTuple):
    reward: float
    lottery: dict[int, float]
    clipped: str | None


def _rows(draw: Draw) -> list[Values]:
    columns = [levels.tolist() for levels in draw.levels.values()]
    return [dict(zip(draw.levels, row, strict=True)) for row in zip(*columns, strict=True)]


def _real(value: Any) -> float:
    if isinstance(value, (complex, str)):
        raise TypeError(f"got {value!r}, which is not a real number")
    return float(value)


def _several(value: Any) -> list[float]:
    return [_real(x) for x in value] if type(value) is tuple or np.ndim(value) else [_real(value)]


class InPython:
    def __init__(self, blueprint: Blueprint) -> None:
        self.plan = blueprint
        self.outcomes = [_rows(event) for event in blueprint.events]
        self._uncertain = [m for m in blueprint.motions if blueprint.takes_event(m.function)]
        self._certain = [m for m in blueprint.motions if m not in self._uncertain]
        self._placed = lru_cache(2**12)(self._sides)

    def values(self, state: int, choice: int) -> Values:
        plan, values = self.plan, {}
        for name, (axis, levels) in plan.axes.levels.items():
            values[name] = levels.item(state // plan.strides[axis] % plan.axes.sizes[axis])
        for name, size in reversed(plan.order.items()):
            choice, index = divmod(choice, size)
            values[name] = plan.choices[name].item(index)
        return values

    def _error(self, function: Wired, fault: str, values: Values, fix: str) -> InputError:
        def listed(names: Any) -> str:
            return ", ".join(f"{name} = {values[name]:g}" for name in names if name in values)

        plan = self.plan
        others = [*plan.choices, *(name for event in plan.events for name in event.levels)]
        state, rest = listed(plan.axes.levels), listed(n for n in others if n in function.variables)
        place = (f" in the state {state}" if state else "") + (f", for {rest}" if rest else "")
        return InputError(f"{function.name}: {fault}{place}; {fix}")

    def _call(self, function: Wired, values: Values, fix: str, read: Any = _real) -> Any:
        try:
            return function(values, read)
        except InputError:
            raise
        except Exception as error:
            fault = f"raised {type(error).__name__} ({error})"
        raise self._error(function, fault, values, fix)

    @np.errstate(all="ignore")
    def _chances_of(self, number: int, values: Values) -> list[float]:
        if not callable(function := self.plan.events[number].odds):
            return function.tolist()
        fix, chances = "return chances that are not negative, and sum to 1", []
        for outcome in self.outcomes[number]:
            chances.append(self._call(function, values | outcome, fix))
            if not 0 <= chances[-1] < math.inf:
                raise self._error(function, f"got {chances[-1]:g}", values | outcome, fix)
        if abs((total := math.fsum(chances)) - 1) > NEAR_ONE:
            raise self._error(function, f"they sum to {total:.9g}", values, fix)
        return [chance / total for chance in chances]

    @cached_property
    def fixed_chances(self) -> list[list[float] | None]:
        """Each event's chances, unless they depend on the state or the choice."""
        varying = self.plan.varying_chances
        return [
            None if any(event.odds is f for f in varying) else self._chances_of(number, {})
            for number, event in enumerate(self.plan.events)
        ]

    def events(self, values: Values) -> list[tuple[float, Values]]:
        """Return the combinations of events that can happen, with their chances."""
        return self._fixed_events or self._events(values)

    @cached_property
    def _fixed_events(self) -> list[tuple[float, Values]]:
        return [] if self.plan.varying_chances else self._events({})

    def _events(self, values: Values) -> list[tuple[float, Values]]:
        each = (
            [
                pair
                for pair in zip(fixed or self._chances_of(n, values), rows, strict=True)
                if pair[0]
            ]
            for n, (fixed, rows) in enumerate(zip(self.fixed_chances, self.outcomes, strict=True))
        )
        return [
            (math.prod(p for p, _ in drawn), {n: v for _, row in drawn for n, v in row.items()})
            for drawn in product(*each)
        ]

    def _payoff(self, function: Wired, values: Values, may_forbid: bool) -> float:
        fix = "return a finite number" + (", or -inf where infeasible" if may_forbid else "")
        gained = self._call(function, values, fix)
        if not (abs(gained) < math.inf or (may_forbid and gained == -math.inf)):
            raise self._error(function, f"got {gained}", values, fix)
        return gained

    @np.errstate(all="ignore")
    def finite(self, function: Wired, values: Values) -> float:
        return self._payoff(function, values, may_forbid=False)

    @np.errstate(all="ignore")
    def allows(self, values: Values) -> bool:
        """Whether a choice, which may lie off the grid, is feasible."""
        try:
            return self.reward(values) > -math.inf
        except InputError:
            return False

    def _mean(
        self, function: Wired, values: Values, events: Callable[[], Any], first: bool
    ) -> float:
        if not self.plan.takes_event(function):
            return self._payoff(function, values, first)
        terms, fault = [], None
        for chance, event in events():
            try:
                terms.append(chance * self._payoff(function, values | event, first))
            except InputError as error:  # it does not matter if another event rules the choice out
                fault = fault or error
        if fault and -math.inf not in terms:
            raise fault
        return math.fsum(terms)

    def reward(self, values: Values) -> float:
        total, payoffs = 0.0, zip(self.plan.payoffs, self.plan.weights, strict=True)
        for number, (function, weight) in enumerate(payoffs):
            gained = self._mean(function, values, lambda: self.events(values), first=not number)
            if gained == -math.inf:
                return gained
            total += weight * gained
        return total

    def _next_values(self, motion: Motion, values: Values) -> list[float]:
        count = len(motion.states)
        fix = f"return a tuple of {count} numbers" if motion.returns_tuple else "return one number"
        moved = self._call(motion.function, values, fix, _several)
        if len(moved) != count:
            raise self._error(motion.function, f"returned {len(moved)} value(s)", values, fix)
        if any(map(math.isnan, moved)):
            raise self._error(motion.function, "got nan", values, fix)
        return moved

    def _sides(self, name: str, x: float) -> tuple[list[tuple[float, int]], bool]:
        """Return the chances of the points either side of x, and whether it is off the grid."""
        grid = self.plan.states[name]
        low, high, i = grid.item(0), grid.item(-1), max(bisect_right(grid, x) - 1, 0)
        share = float((x - grid[i]) / (grid[i + 1] - grid[i])) if low < x < high else 0.0
        share = round(share) if min(share, 1 - share) <= SNAP else share
        sides = [(p, n * self.plan.strides[name]) for p, n in ((1 - share, i), (share, i + 1)) if p]
        return sides, max(low - x, x - high) > OVERSHOOT * (high - low or abs(high))

    def _clipping(self, motion: Motion, name: str, x: float, values: Values) -> str:
        low, high = self.plan.states[name][[0, -1]]
        fault = f"takes {name} to {x:g}, beyond its grid from {low:g} to {high:g},"
        fix = "it is clipped to the grid. Widen the grid, or clip it in the function"
        return str(self._error(motion.function, fault, values, fix))

    def _moved(self, motions: list[Motion], values: Values, so_far: Moves) -> Moves:
        points, clipped = so_far
        for motion in motions:
            for name, x in zip(motion.states, self._next_values(motion, values), strict=True):
                sides, beyond = self._placed(name, x)
                if beyond and not clipped:
                    clipped = self._clipping(motion, name, x, values)
                points = [(p * q, at + step) for p, at in points for q, step in sides]
        return points, clipped

    def _before_events(self, values: Values) -> Moves:
        plan = self.plan
        start = sum(self._placed(name, values[c])[0][0][1] for c, name in plan.chosen.items())
        return self._moved(self._certain, values, ([(1.0, start)], None))

    @np.errstate(all="ignore")
    def moves(self, values: Values) -> Moves:
        return self._moved(self._uncertain, values, self._before_events(values))

    @np.errstate(all="ignore")
    def pair(self, state: int, choice: int) -> Pair:
        values, lottery = self.values(state, choice), dict[int, float]()
        if (reward := self.reward(values)) == -math.inf:
            return Pair(reward, lottery, None)
        events, (start, clipped) = self.events(values), self._before_events(values)
        for chance, event in events if self._uncertain else [(1.0, {})]:
            points, clipped = self._moved(self._uncertain, values | event, (start, clipped))
            for share, point in points:
                lottery[point] = lottery.get(point, 0.0) + chance * share
        return Pair(reward, lottery, clipped)
