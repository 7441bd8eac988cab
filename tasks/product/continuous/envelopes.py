"""Upper bounds from concavity. They call no function of the user's, so all models share them.

A chord of a concave function lies above it everywhere outside the chord's own interval. So the
chords either side of an interval bound the function inside it, which is how the sandwich algorithm
(Rote 1992) knows how far it is from a maximum, with no derivatives and whatever the kinks.
"""

import math

from numpy import uint64 as at

from tasks.arrays import Floats, Ints
from tasks.compile.jit import inline, kernel

#: A search is done when no level can beat its best by this many times the noise of one evaluation.
TOLERANCE = 8.0
#: A point is far enough below a chord to disprove concavity, at this share of their sizes.
DENT = 1e-9
#: What `next_level` finds. AT_EDGE is DONE, where the best level is next to an infeasible one.
GO_ON, DONE, AT_EDGE, NOT_CONCAVE = range(4)
# An interval is split no nearer to an end than this share of it.
_LEAST_SHARE = 1 / 16


@kernel
def concave_hull(
    grid: Floats, line: Floats, first: int, last: int, hull: Floats, slopes: Floats, corners: Ints
) -> tuple[int, int]:
    """Fill in the least concave function that is at least `line`, at the points first..last.

    Entries of -inf or NaN are holes, which it bridges. Return the range less the holes at its ends.
    This is Andrew's (1979) monotone chain, for which `corners` is scratch.
    """
    count = 0
    for j in range(first, last + 1):
        if line[at(j)] > -math.inf:
            while count:
                left = corners[at(count - 1)]
                slopes[at(left)] = (line[at(j)] - line[at(left)]) / (grid[at(j)] - grid[at(left)])
                if count == 1 or slopes[at(left)] <= slopes[at(corners[at(count - 2)])]:
                    break
                count -= 1
            corners[at(count)], hull[at(j)], count = j, line[at(j)], count + 1
    if not count:
        return last + 1, last
    slopes[corners[count - 1]] = 0.0
    for n in range(count - 1):
        left = corners[at(n)]
        for j in range(left + 1, corners[at(n + 1)]):
            hull[j], slopes[j] = line[left] + slopes[left] * (grid[j] - grid[left]), slopes[left]
    return corners[0], corners[count - 1]


@kernel
def bridge(line: Floats, hull: Floats, j: int) -> tuple[int, int, int]:
    """Return the ends of the bridge of a hull that covers segment j, and its deepest point."""
    left, right = j, j + 1
    while not hull[left] <= line[left]:
        left -= 1
    while not hull[right] <= line[right]:
        right += 1
    deepest, depth = left + 1, 0.0
    for n in range(left + 1, right):
        below = hull[n] - line[n] if line[n] > -math.inf else math.inf
        if below > depth:
            deepest, depth = n, below
    return left, deepest, right


@kernel
def in_order(xs: Floats, totals: Floats) -> int:
    """Sort points by level, and keep the better of any two at one level. Return how many remain."""
    for n in range(1, len(xs)):
        x, total, m = xs[n], totals[n], n
        while m and xs[at(m - 1)] > x:
            xs[at(m)], totals[at(m)], m = xs[at(m - 1)], totals[at(m - 1)], m - 1
        xs[at(m)], totals[at(m)] = x, total
    last = 0
    for n in range(1, len(xs)):
        total = max(totals[n], totals[at(last)]) if xs[n] == xs[at(last)] else totals[n]
        last += xs[n] != xs[at(last)]
        xs[at(last)], totals[at(last)] = xs[n], total
    return last + 1


@inline
def resolution(start: float, stop: float, low: float, high: float) -> float:
    """Return the distance at which two levels, in a range from `low` to `high`, count as one."""
    return 2.0**-52 * max(abs(start), abs(stop), (high - low) / 1024)


@inline
def _rise(xs: Floats, totals: Floats, far: int, near: int, to: float, noise: float) -> float:
    """Return how far a chord can rise from the point `near` to the level `to`; inf, if unknown."""
    if min(far, near) < 0 or max(far, near) >= len(xs):
        return math.inf
    if min(totals[far], totals[near]) == -math.inf:
        return math.inf
    return (totals[near] + noise - totals[far]) * ((to - xs[near]) / (xs[near] - xs[far]))


@inline
def _is_option(options: Floats, x: float) -> bool:
    return options[_nearest(options, x)] == x


@inline
def _nearest(options: Floats, x: float) -> int:
    low, high = 0, len(options) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if options[middle] <= x else (low, middle)
    return low if x - options[low] <= options[high] - x else high


@inline
def _interval(
    xs: Floats, totals: Floats, n: int, start: float, stop: float, noise: float, options: Floats
) -> tuple[float, float]:
    """Return a bound on the total between points n and n + 1, and the level there to try next."""
    from_left = _rise(xs, totals, n - 1, n, stop, noise)
    from_right = _rise(xs, totals, n + 2, n + 1, start, noise)
    if n < 0:
        return totals[0] + noise + max(from_right, 0.0), start
    if n == len(xs) - 1:
        return totals[n] + noise + max(from_left, 0.0), stop
    left, right, share = totals[n] + noise, totals[n + 1] + noise, 0.5
    if max(from_left, from_right) < math.inf:
        bound = max(min(left, right + from_right), min(right, left + from_left))
        crossing = (right + from_right - left) / (from_left + from_right)
        if 0.0 < crossing < 1.0:
            bound = max(bound, left + crossing * from_left)
            share = min(max(crossing, _LEAST_SHARE), 1 - _LEAST_SHARE)
    else:
        bound = math.inf if from_left == math.inf else left + max(from_left, 0.0)
        bound = bound if from_right == math.inf else right + max(from_right, 0.0)
        # A constraint or a corner that binds at an option is likelier than one just beside it.
        if _is_option(options, start if left > right else stop):
            share = _LEAST_SHARE if left > right else 1 - _LEAST_SHARE
    x = start + share * (stop - start)
    option = float(options[_nearest(options, x)])
    return bound, option if start < option < stop else x


@kernel
def next_level(
    xs: Floats, totals: Floats, low: float, high: float, noise: float, size: float, options: Floats
) -> tuple[int, float]:
    """Say whether some sorted points show the maximum of a concave function from `low` to `high`.

    If they do not, also return the level to try next. Some total must be finite. Each may be too
    low by `noise`, and `size` is that of the numbers that it was computed from.
    """
    best = 0
    for n in range(1, len(xs)):
        best = n if totals[n] > totals[at(best)] else best
    for n in range(max(best - 1, 1), min(best + 2, len(xs) - 1)):
        if min(totals[n - 1], totals[n], totals[n + 1]) > -math.inf:
            slope = (totals[n + 1] - totals[n - 1]) / (xs[n + 1] - xs[n - 1])
            dent = totals[n - 1] + slope * (xs[n] - xs[n - 1]) - totals[n]
            steepness = abs(slope) + abs(dent) / (xs[n + 1] - xs[n - 1])
            reach = max(abs(xs[n]), (high - low) / 1024)  # round-off in a level moves the total
            if dent > TOLERANCE * noise + DENT * (size + abs(totals[n]) + steepness * reach):
                return NOT_CONCAVE, xs[n]
            noise = max(noise, dent)
    # Past a point that is clearly worse than the best, a concave function only falls.
    first, last, worse = best - 1, best + 1, totals[best] - noise
    while first >= 0 and totals[first] >= worse:
        first -= 1
    while last < len(xs) and totals[last] >= worse:
        last += 1
    status, level, highest = DONE, float(xs[best]), totals[best] + TOLERANCE * noise
    for n in range(first, last):
        start, stop = xs[n] if n >= 0 else low, xs[n + 1] if n + 1 < len(xs) else high
        if stop - start > resolution(start, stop, low, high):
            bound, x = _interval(xs, totals, n, start, stop, noise, options)
            if bound > highest:
                inside = start < x < stop or not 0 <= n < len(xs) - 1
                status, level, highest = GO_ON, x if inside else (start + stop) / 2, bound
    ends = totals[max(first, 0)], totals[min(last, len(xs) - 1)]
    return AT_EDGE if status == DONE and min(ends) == -math.inf else status, level
