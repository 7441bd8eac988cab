"""Ordered sweeps for a policy on a grid. Arrays are (n_z, n_k) unless named otherwise.

Within one shock a policy is a map on the grid. Visiting each state after its successor solves
that shock's block in one pass: exactly for a monotone policy, and as a Gauss-Seidel step for any
other. Distributions flow the other way, so their sweep visits each state before its successor.
"""

from typing import NamedTuple

from numpy import uint64 as at

from tasks.arrays import TINY, Floats, Ints
from tasks.chains.kernels import largest_ratio, mix
from tasks.compile.jit import inline, kernel


class Order(NamedTuple):
    """How a sweep takes the shocks, and room for its work."""

    shocks: Ints
    #: The discounted chance that each lasts, and of each other one.
    stay: Floats
    leave: Floats
    #: (2, n_k): for what the other shocks are worth, and for the change.
    scratch: Floats


@inline
def elsewhere(order: Order, j: int, value: Floats) -> tuple[float, Floats]:
    """Return what the shocks other than j are worth at each point, as a weight and a row."""
    if len(value) == 2:
        return order.leave[j, 1 - j], value[1 - j]
    mix(order.leave[j : j + 1], value, 0, value.shape[1], order.scratch)
    return 1.0, order.scratch[0]


@kernel
def sweep(order: Order, policy: Ints, reward: Floats, value: Floats, scale: Floats) -> float:
    """Take a Gauss-Seidel step over the shocks. Return the largest change relative to `scale`,
    unless that is empty."""
    largest, change = 0.0, order.scratch[1]
    for j in order.shocks:
        weight, others = elsewhere(order, j, value)
        _solve_shock(policy[j], reward[j], weight, others, order.stay[j], value[j], change)
        ratio = largest_ratio(change, scale[j]) if len(scale) else 0.0
        largest = largest if ratio <= largest or largest != largest else ratio
    return largest


@inline
def _solve_shock(
    policy: Ints,
    reward: Floats,
    weight: float,
    others: Floats,
    stay: float,
    value: Floats,
    change: Floats,
) -> None:
    """Solve v[i] = reward[i] + weight * others[g] + stay * v[g], where g = policy[i]."""
    rising = 0  # the states rising..i-1 move up, and wait for their successors
    for i in range(len(policy)):
        g = at(policy[i])
        if g > at(i):
            continue
        new = reward[i] + weight * others[g]
        new = new / (1.0 - stay) if g == at(i) else new + stay * value[g]
        change[i], value[i] = new - value[i], new
        for m in range(i - 1, rising - 1, -1):
            g = at(policy[at(m)])
            new = reward[at(m)] + weight * others[g] + stay * value[g]
            change[at(m)], value[at(m)] = new - value[at(m)], new
        rising = i + 1


@kernel
def sweep_mass(
    policy: Ints,
    spans: Ints,
    arrive: Floats,
    stay: Floats,
    leak: Floats,
    source: Floats,
    moved: Floats,
    mass: Floats,
    scratch: Floats,
) -> float:
    """Take one step on mass = source + P' mass, for a monotone policy; return the relative change.

    `source` may be empty. `moved[j, a]` is the mass that chose a under shock j, and carries over
    between sweeps. `arrive[j, m]` is the chance of shock j after another shock m. `leak` is
    1 - stay. `spans` has (j, first, stop) for each shock in turn: states before `first` move up,
    and none from `stop` on does.
    """
    apart = total = 0.0
    for turn in range(len(mass)):
        (j, first, stop), n = spans[turn], mass.shape[1]
        if len(mass) == 2:
            weight, inflow = arrive[j, 1 - j], moved[1 - j]
        else:
            mix(arrive[j : j + 1], moved, 0, n, scratch)
            weight, inflow = 1.0, scratch[0]
        if len(source):
            for t in range(n):
                scratch[0, t] = weight * inflow[t] + source[j, t]
            weight, inflow = 1.0, scratch[0]
        row, out, g, own = mass[j], moved[j], policy[j], stay[j]
        out[:] = 0.0
        for signed in range(stop):
            i = at(signed)
            if at(g[i]) > i:
                new = weight * inflow[i] + own * out[i]
                out[at(g[i])] += new
                apart, total, row[i] = apart + abs(new - row[i]), total + abs(new), new
        for signed in range(n - 1, first - 1, -1):
            i = at(signed)
            if at(g[i]) <= i:
                new = weight * inflow[i] + own * out[i]
                if at(g[i]) == i:
                    new /= leak[j]
                out[at(g[i])] += new
                apart, total, row[i] = apart + abs(new - row[i]), total + abs(new), new
    return apart / (total + TINY)


@kernel
def directions(policy: Ints) -> tuple[int, int]:
    """Return the first state that does not move up, and one past the last that does."""
    first, stop = len(policy), 0
    for i in range(len(policy)):
        first = min(first, i if policy[i] <= i else len(policy))
        stop = max(stop, i + 1 if policy[i] > i else 0)
    return first, stop


@kernel
def refine(
    k: Floats, stride: int, coarse_value: Floats, coarse_policy: Ints, value: Floats, policy: Ints
) -> None:
    """Interpolate a value and a policy from every `stride`-th point (and the last) to all."""
    last = len(k) - 1
    for j in range(len(value)):
        for c in range(coarse_value.shape[1] - 1):
            left, right = c * stride, min((c + 1) * stride, last)
            slope = (coarse_value[j, c + 1] - coarse_value[j, c]) / (k[right] - k[left])
            g_left = min(coarse_policy[j, c] * stride, last)
            g_slope = (min(coarse_policy[j, c + 1] * stride, last) - g_left) / (right - left)
            for i in range(left, right + 1):
                value[j, at(i)] = coarse_value[j, c] + slope * (k[at(i)] - k[left])
                policy[j, at(i)] = int(g_left + g_slope * (i - left) + 0.5)


@kernel
def gather(w: Floats, policy: Ints, out: Floats) -> None:
    for j in range(len(policy)):
        for i in range(policy.shape[1]):
            out[j, i] = w[j, at(policy[j, i])]


@kernel
def scatter(mass: Floats, policy: Ints, moved: Floats) -> None:
    for j in range(len(mass)):
        moved[j] = 0.0
        for i in range(mass.shape[1]):
            moved[j, at(policy[j, i])] += mass[j, i]


@kernel
def totals(w: Floats, states: Ints, actions: Ints, rewards: Floats, out: Floats) -> None:
    j, n = 0, w.shape[1]
    for t in range(len(states)):
        if not j * n <= states[t] < (j + 1) * n:
            j = states[t] // n
        out[t] = rewards[t] + w[at(j), at(actions[t])]
