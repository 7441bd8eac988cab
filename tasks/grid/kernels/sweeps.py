"""Ordered sweeps for a policy on a grid. Arrays are (n_z, n_k) unless named otherwise.

Within one shock a policy is a map on the grid. Visiting each state after its successor solves
that shock's block in one pass: exactly for a monotone policy, and as a Gauss-Seidel step for any
other. Distributions flow the other way, so their sweep visits each state before its successor.
"""

from numpy import uint64 as at

from tasks.arrays import TINY, Floats, Ints
from tasks.chains.kernels import mix
from tasks.compile.jit import kernel


@kernel
def solve_shock(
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
    moved: Floats,
    mass: Floats,
    scratch: Floats,
) -> float:
    """Take one step on mass = P' mass, for a monotone policy; return the relative change.

    `moved[j, a]` is the mass that chose a under shock j, and carries over between sweeps.
    `arrive[j, m]` is the chance of shock j after another shock m. `leak` is 1 - stay, computed
    without subtraction. `spans[j]` is (low, first, stop, high): all mass lies in low..high-1,
    states before `first` move up, and none from `stop` on does.
    """
    apart = total = 0.0
    for j in range(len(mass)):
        low, first, stop, high = spans[j]
        if len(mass) == 2:
            weight, inflow = arrive[j, 1 - j], moved[1 - j]
        else:
            mix(arrive[j : j + 1], moved, low, high, scratch)
            weight, inflow = 1.0, scratch[0]
        row, out, g, own = mass[j], moved[j], policy[j], stay[j]
        out[low:high] = 0.0
        for signed in range(low, stop):
            i = at(signed)
            if at(g[i]) > i:
                new = weight * inflow[i] + own * out[i]
                out[at(g[i])] += new
                apart, total, row[i] = apart + abs(new - row[i]), total + abs(new), new
        for signed in range(high - 1, first - 1, -1):
            i = at(signed)
            if at(g[i]) <= i:
                new = weight * inflow[i] + own * out[i]
                if at(g[i]) == i:
                    new /= leak[j]
                out[at(g[i])] += new
                apart, total, row[i] = apart + abs(new - row[i]), total + abs(new), new
    return apart / (total + TINY)


@kernel
def directions(policy: Ints, low: int, high: int) -> tuple[int, int]:
    """Within low..high-1, return the first state that does not move up, and one past the last
    that does."""
    first, stop = high, low
    for i in range(low, high):
        first = min(first, i if policy[at(i)] <= i else high)
        stop = max(stop, i + 1 if policy[at(i)] > i else low)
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
    for i in range(len(policy)):
        out[i] = w[at(policy[i])]


@kernel
def scatter(mass: Floats, policy: Ints, low: int, high: int, moved: Floats) -> None:
    for j in range(len(mass)):
        for i in range(low, high):
            moved[j, at(policy[j, at(i)])] += mass[j, at(i)]
