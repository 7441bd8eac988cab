"""Ordered Gauss-Seidel sweeps for a policy g on a grid: on v = r + beta P v, and on its transpose.

A sweep takes the shocks in turn (block Gauss-Seidel; Puterman 1994, Markov Decision Processes,
section 6.3.3). For shock j, with the other shocks' values held fixed, it solves

    v[j, i] = r[j, i] + stay[j] * v[j, g[j, i]] + sum over m != j of leave[j, m] * v[m, g[j, i]].

Within one shock a policy is a map on the grid. Visiting each state after its successor solves
that shock's block in one pass: exactly for a monotone policy, and as a Gauss-Seidel step for any
other. Distributions flow the other way, so their sweep visits each state before its successor.

Arrays are (n_z, n_k) unless said otherwise.
"""

from typing import NamedTuple

from numpy import uint64 as at

from tasks.arrays import TINY, Actions, Floats, Ints
from tasks.chains.kernels import largest_ratio, mix
from tasks.compile.jit import inline, kernel
from tasks.grid.kernels.positions import deposit, interpolate, leaving_prob, outcomes


class Order(NamedTuple):
    """The order in which a sweep takes the shocks, their probabilities, and scratch space."""

    shocks: Ints
    #: Beta times the shocks' transition matrix: its diagonal, and the rest.
    stay: Floats
    leave: Floats
    #: (2, n_k): for the other shocks' continuation value, and for the change.
    scratch: Floats


@inline
def other_shocks(order: Order, j: int, value: Floats) -> tuple[float, Floats]:
    """Return the continuation value from the shocks other than j, as a weight times a row."""
    if len(value) == 2:
        return order.leave[j, 1 - j], value[1 - j]
    mix(order.leave[j : j + 1], value, 0, value.shape[1], order.scratch)
    return 1.0, order.scratch[0]


@kernel
def sweep(order: Order, policy: Actions, reward: Floats, value: Floats, scale: Floats) -> float:
    """Take a Gauss-Seidel step over the shocks, and return the largest change relative to `scale`.

    If `scale` is empty, return zero.
    """
    largest, change = 0.0, order.scratch[1]
    for j in order.shocks:
        weight, others = other_shocks(order, j, value)
        _solve_shock(policy[j], reward[j], weight, others, order.stay[j], value[j], change)
        ratio = largest_ratio(change, scale[j]) if len(scale) else 0.0
        largest = largest if ratio <= largest or largest != largest else ratio
    return largest


@inline
def _solve_shock(
    policy: Actions,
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
        if policy[i] > i:
            continue
        _solve_state(i, policy[i], reward[i], weight, others, stay, value, change)
        for m in range(i - 1, rising - 1, -1):
            _solve_state(m, policy[at(m)], reward[at(m)], weight, others, stay, value, change)
        rising = i + 1


@inline
def _solve_state(
    i: int,
    a: float,
    reward: float,
    weight: float,
    others: Floats,
    stay: float,
    value: Floats,
    change: Floats,
) -> None:
    """Update the value of state i under action a, solving exactly for any return to itself."""
    new, old, p_leave = reward + weight * interpolate(a, others), value[at(i)], leaving_prob(a, i)
    if p_leave < 1.0:
        beside = value[at(i + (a > i) - (a < i))]
        new = (new + stay * p_leave * beside) * (1.0 / (1.0 - stay + stay * p_leave))
    else:
        new += stay * interpolate(a, value)
    change[at(i)], value[at(i)] = new - old, new


@inline
def _move_on(i: int, a: float, arrived: float, stay: float, leak: float, moved: Floats) -> float:
    """Return the mass of state i, with what returns to it, and add that to `moved` at action a."""
    p_leave = leaving_prob(a, i)
    if p_leave < 1.0:
        arrived *= 1.0 / (leak + stay * p_leave)
    deposit(a, arrived, moved)
    return arrived


@kernel
def sweep_mass(
    policy: Actions,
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
    between sweeps. `arrive[j, m]` is the probability of shock j after another shock m. `leak` is
    1 - stay. `spans` has (j, first, stop) for each shock in turn: states before `first` move up,
    and none from `stop` on does.
    """
    change = total = 0.0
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
        row, out, g, p_jj = mass[j], moved[j], policy[j], stay[j]
        out[:] = 0.0
        for signed in range(stop):
            i = at(signed)
            if g[i] > signed:
                arrived, m = out[i], signed + 1
                while outcomes(g[i]) > 1 and m < n and g[at(m)] < signed + 1:
                    # A lottery from above overshoots, so its mass is the last sweep's.
                    arrived, m = arrived + (signed + 1 - g[at(m)]) * row[at(m)], m + 1
                new = _move_on(
                    signed, g[i], weight * inflow[i] + p_jj * arrived, p_jj, leak[j], out
                )
                change, total, row[i] = change + abs(new - row[i]), total + abs(new), new
        for signed in range(n - 1, first - 1, -1):
            i = at(signed)
            if g[i] <= signed:
                new = _move_on(signed, g[i], weight * inflow[i] + p_jj * out[i], p_jj, leak[j], out)
                change, total, row[i] = change + abs(new - row[i]), total + abs(new), new
    return change / (total + TINY)


@kernel
def directions(policy: Actions) -> tuple[int, int]:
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
def gather(w: Floats, policy: Actions, out: Floats) -> None:
    """Set out[j, i] to w[j] at the action of state (j, i)."""
    for j in range(len(policy)):
        for i in range(policy.shape[1]):
            out[j, i] = interpolate(policy[j, i], w[j])


@kernel
def scatter(mass: Floats, policy: Actions, moved: Floats) -> None:
    """Set moved[j, a] to the mass that chooses point a under shock j."""
    for j in range(len(mass)):
        moved[j] = 0.0
        for i in range(mass.shape[1]):
            deposit(policy[j, i], mass[j, i], moved[j])


@kernel
def totals(w: Floats, states: Ints, actions: Actions, rewards: Floats, out: Floats) -> None:
    """Fill in the reward plus the continuation value of each state-action pair."""
    j, n = 0, w.shape[1]
    for t in range(len(states)):
        if not j * n <= states[t] < (j + 1) * n:
            j = states[t] // n
        out[t] = rewards[t] + interpolate(actions[t], w[at(j)])
