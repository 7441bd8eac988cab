"""Finding where the optimal policy falls as the state rises, as it does at a means test.

Let Q(s, a) be a pair's total: its reward plus its continuation value. The best action rises with s
if Q has increasing differences, that is, if the gain Q(s, high) - Q(s, low) rises with s (Topkis
1978). So it can fall only where such a gain falls.

One low and one high action are compared along the state: at every few points, and at every point
where the gain does not rise smoothly. That shows jumps, phase-outs and changes of feasibility
alike, however the grid is spaced. It only locates suspects. A search of every action at their ends
decides, so a harmless jump raises no alarm.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tasks.arrays import BATCH, Floats, Ints, batches, indices
from tasks.threads import over_spans

#: A difference of differences is exact to far less than this share of the terms in it.
NOISE = 1e-11
# A suspect needs no proof, so the gain has only to fall by some tens of roundings.
_SUSPECT_TOL = 1e-14
# Steps of the state over which the same two actions are compared, and between samples of the gain.
_SEGMENT, _CELL = 64, 8
# A fall in one step takes an eighth or more from a cell's rise, which is well over this share.
_SMOOTH_TOL = 0.05
# A segment's candidates are points 0 and 1; and at each end, staying put and the policy's move.
_STAY_AT_START, _STAY_AT_END = 2, 4
# The suspects to try for each line and setting of the other choices. A small model tries more, up
# to the second number of evaluations.
_SUSPECTS, _LEAST_WORK = 2, 2**17

#: Maps states and actions to the rewards and the totals of those pairs.
PairValues = Callable[[Ints, Ints], Any]


class Lines(NamedTuple):
    """The states as lines along one state variable, with all the others held fixed.

    That variable has `n` points, `stride` states apart. Action a moves it to point a % n.
    """

    name: str
    n: int
    stride: int
    pair_values: PairValues
    #: Maps states to their best totals.
    best: Callable[[Ints], Floats]

    def position(self, states: Ints) -> Ints:
        """Return each state's point along its line."""
        lines = states // self.stride if self.stride > 1 else states
        return lines - lines // self.n * self.n  # several times faster than %


class Suspects(NamedTuple):
    """Stretches of lines over which the gain from a higher action falls."""

    #: The states at either end.
    starts: Ints
    ends: Ints
    #: The action that makes the same other choices, and moves to point 0.
    others: Ints
    #: How far the gain falls.
    drops: Floats

    @classmethod
    def join(cls, parts: Sequence["Suspects"]) -> "Suspects":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def worst(self, count: int) -> "Suspects":
        """Return the `count` suspects whose gain falls most."""
        order = np.argsort(-self.drops, kind="stable")[:count]
        return Suspects._make(array[order] for array in self)


def _evaluated(pair_values: PairValues, states: Ints, actions: Ints) -> tuple[Floats, Floats]:
    """Return the rewards and the totals of arrays of pairs that broadcast together."""
    shape = np.broadcast_shapes(states.shape, actions.shape)
    kind = np.result_type(states, actions)
    flat_states, flat_actions = np.empty((2, *shape), kind)
    flat_states[:], flat_actions[:] = states, actions
    rewards, totals = pair_values(flat_states.reshape(-1), flat_actions.reshape(-1))
    return rewards.reshape(shape), totals.reshape(shape)


def _penalty(rewards: Floats) -> float:
    """Return the level at or below which rewards stand for -inf.

    A negative least reward that occurs more than twice is taken for a penalty on infeasible pairs.
    """
    least = float(rewards.min(where=rewards > -np.inf, initial=0.0))
    repeated = least < 0 and np.count_nonzero(rewards == least) > 2
    return least * (1 - 1e-6) if repeated else -np.inf


def _points_to_compare(candidates: Ints, feasible: np.ndarray) -> Ints:
    """Return the low and the high point to compare in each segment.

    They are the lowest candidate that is feasible at its end, and the highest that is feasible at
    its start. So a high action that is lost on the way shows as an infinite fall in the gain, and
    so does a low one that is gained.
    """
    at_start, at_end = feasible
    lowest = np.where(at_end, candidates, candidates.max()).min(axis=0) * at_end.any(axis=0)
    # Those that suit the segment's end may be barely feasible at its start, and then the gain
    # bends too sharply to look smooth. So they count only if they are lost.
    eligible = at_start.copy()
    eligible[_STAY_AT_END:] &= ~at_end[_STAY_AT_END:]
    highest = (candidates * eligible).max(axis=0)
    lowest -= (lowest == highest) & (lowest > 0)
    return np.array([np.minimum(lowest, highest), np.maximum(lowest, highest).clip(1)])


def _totals(pair_values: PairValues, states: Ints, pairs: Ints, penalty: float) -> Floats:
    """Return each action's totals, with a row per point and a column per segment."""
    rewards, totals = _evaluated(pair_values, states, pairs[:, None])
    return np.where(rewards > penalty, totals, -np.inf)


def _is_smooth(low: Floats, high: Floats) -> np.ndarray:
    """Flag the segments in which the gain rises smoothly, is constant, or is undefined."""
    with np.errstate(all="ignore"):
        rises = np.diff(gains := high - low, axis=0)
        bends = rises[:-2] / rises[1:-1] * (rises[2:] / rises[1:-1]) - 1
        rising = (rises > 0).all(axis=0) & (np.abs(bends) < _SMOOTH_TOL).all(axis=0)
        still = (np.abs(rises) < _SUSPECT_TOL * (np.abs(low[0]) + np.abs(high[0]))).all(axis=0)
    return rising | still | np.isnan(gains).all(axis=0)


def _drops(low: Floats, high: Floats) -> Floats:
    """Return how far the gain falls over each step, or zero where it does not."""
    with np.errstate(invalid="ignore"):
        drops = -np.diff(gains := high - low, axis=0)
    # The gain is no number if both actions are lost at once.
    drops[np.isfinite(gains[:-1]) & (high[1:] == -np.inf)] = np.inf
    size = np.abs(low[:-1]) + np.abs(high[:-1])
    return np.where((drops > _SUSPECT_TOL * size) | (drops == np.inf), drops, 0.0)


def _stretches(drops: Floats, origins: Ints, stride: int, others: Ints) -> Suspects:
    """Return each run of positive `drops` as a suspect, and the steepest step of each long run.

    `drops` has a row for each origin and a column for each step.
    """
    flat = drops.ravel()
    starts, ends = np.flatnonzero(np.diff(flat > 0, prepend=False)).reshape(-1, 2).T
    falling, lengths = np.flatnonzero(flat), ends - starts
    at_peak = falling[flat[falling] == np.repeat(np.maximum.reduceat(flat, starts), lengths)]
    steepest = at_peak[np.searchsorted(at_peak, starts[lengths > 1])]
    sizes = np.append(np.add.reduceat(flat, starts), flat[steepest])
    places = np.array([np.append(starts, steepest), np.append(ends, steepest + 1)])
    rows, columns = np.divmod(places, drops.shape[1])
    states = origins[rows] + columns * stride
    return Suspects(states[0], states[1], others[rows[0]], sizes)


def suspects(lines: Lines, origins: Ints, points: range, policy: Ints, others: Ints) -> Suspects:
    """Return the stretches over which the gain falls, and the steepest step of each long one.

    Each of `origins` is the state at the first of two or more `points` of the grid. Its line is
    tried from there, with the other choices that go with it in `others`.
    """
    steps, pair_values, stride = len(points) - 1, lines.pair_values, lines.stride
    width = min(_SEGMENT, steps)
    # The last two segments of a line may overlap.
    firsts = np.minimum(np.arange(0, steps, width, dtype=origins.dtype), steps - width)
    rows, firsts = np.repeat(np.arange(len(origins)), len(firsts)), np.tile(firsts, len(origins))
    along = np.arange(width + 1, dtype=origins.dtype)[:, None]
    starts, end_points = origins[rows] + firsts * stride, points.start + firsts + along[[0, -1]]
    ends = starts + along[[0, -1]] * stride
    at_ends = np.stack([end_points, policy[ends] % lines.n], axis=1).reshape(4, -1)
    candidates, setting = np.vstack([0 * firsts, 0 * firsts + 1, at_ends]), others[rows]
    rewards, _ = _evaluated(pair_values, ends[:, None], setting + candidates)
    feasible = rewards > (penalty := _penalty(rewards))
    pairs, rough = setting + _points_to_compare(candidates, feasible), np.arange(len(starts))
    if width == _SEGMENT:
        cells = _totals(pair_values, starts + along[::_CELL] * stride, pairs, penalty)
        rough = np.flatnonzero(~_is_smooth(*cells))
    pairs = pairs[:, rough]
    # A limit that moves with the state can bar staying put, and yet no one action for long. Such a
    # segment is tried once more, with the first point that cannot be kept as its high action.
    if len(barred := np.flatnonzero(feasible[0, _STAY_AT_START] & ~feasible[1, _STAY_AT_END])):
        stays = setting[barred] + end_points[0, barred] + along
        kept = _evaluated(pair_values, starts[barred] + along * stride, stays)[0] > penalty
        pairs = np.hstack([pairs, [setting[barred], stays[0] + kept.argmin(axis=0)]])
        rough = np.append(rough, barred)
    if len(rough):
        fallen = _drops(*_totals(pair_values, starts[rough] + along * stride, pairs, penalty))
        if fallen.any():
            drops = np.zeros((len(origins), steps + 1))  # its last column keeps the rows apart
            np.maximum.at(drops, (rows[rough], firsts[rough] + along[:-1]), fallen)
            return _stretches(drops, origins, stride, others)
    return Suspects(origins[:0], origins[:0], others[:0], np.empty(0))


def _all_suspects(lines: Lines, n_actions: int, policy: Ints, threads: int) -> Suspects:
    """Return as many of the worst suspects as are worth trying."""
    n, stride, settings = lines.n, lines.stride, n_actions // lines.n
    count = len(policy) // n * settings
    most = max(_SUSPECTS * count, _LEAST_WORK // n)
    groups = batches(0, count, max(BATCH // n, 1))
    pieces = [(group, steps) for group in groups for steps in batches(0, n - 1)]

    def in_piece(group: slice, steps: slice) -> Suspects:
        line, setting = np.divmod(np.arange(group.start, group.stop, dtype=np.int32), settings)
        origins = (line // stride * n + steps.start) * stride + line % stride
        points = range(steps.start, steps.stop + 1)
        return suspects(lines, origins, points, policy, setting * n).worst(most)

    def span(start: int, stop: int) -> Suspects:
        return Suspects.join([in_piece(*piece) for piece in pieces[start:stop]]).worst(most)

    return Suspects.join(over_spans(span, 0, len(pieces), 4.0 * count * n, threads)).worst(most)


def _best_in_rows(lines: Lines, states: Ints, others: Ints) -> tuple[Ints, Floats]:
    """Return the best action and its total in each state, with the other choices held fixed."""
    actions, best, points = others.copy(), np.empty(len(states)), indices(slice(0, lines.n))
    for part in batches(0, len(states), max(BATCH // lines.n, 1)):
        totals = _evaluated(lines.pair_values, states[part, None], others[part, None] + points)[1]
        actions[part] += totals.argmax(axis=1)
        best[part] = totals.max(axis=1)
    return actions, best


def _next_feasible(lines: Lines, states: Ints, others: Ints) -> Ints:
    """Return the next state along each line in which point 0 is feasible, or else the last."""
    later, points = states.copy(), np.arange(lines.n, dtype=np.int32)
    for part in batches(0, len(states), max(BATCH // lines.n, 1)):
        offsets = points - lines.position(states[part, None])
        along = states[part, None] + offsets * lines.stride
        feasible = (_evaluated(lines.pair_values, along, others[part, None])[0] > -np.inf) & (
            offsets > 0
        )
        feasible[:, -1] = True
        later[part] = along[np.arange(len(along)), feasible.argmax(axis=1)]
    return later


def falls(lines: Lines, n_actions: int, policy: Ints, upper: Floats, threads: int) -> Ints:
    """Return states after which the best action provably falls, or whose total exceeds `upper`.

    Every setting of the other choices is tried, and not only the policy's: the search may have
    rejected a setting just because the claim of monotonicity is false for it.
    """
    if lines.n < 2 or not len((worst := _all_suspects(lines, n_actions, policy, threads)).starts):
        return np.empty(0, np.int32)
    probes = np.array([np.append(worst.starts, worst.ends), np.tile(worst.others, 2)])
    states, others = np.unique(probes, axis=1)
    actions, best = _best_in_rows(lines, states, others)
    if (stuck := best == -np.inf).any():  # the best action may fall across such a gap
        states[stuck] = _next_feasible(lines, states[stuck], others[stuck])
        actions[stuck], best[stuck] = _best_in_rows(lines, states[stuck], others[stuck])
    origins = states - lines.position(states) * lines.stride
    order = np.lexsort((states, origins, others))
    order = order[best[order] > -np.inf]
    low, high = order[:-1], order[1:]
    fell = (origins[low] == origins[high]) & (others[low] == others[high])
    fell &= actions[high] < actions[low]
    ends = np.array([low[fell], high[fell]])
    swapped = _evaluated(lines.pair_values, states[ends], actions[ends[::-1]])[1]
    size = np.abs(best[ends]).sum(axis=0) + np.abs(upper[states[ends[0]]])
    strictly = (best[ends] - swapped).sum(axis=0) > 2 * NOISE * size
    return np.append(states[ends[0, strictly]], states[best > upper[states]])
