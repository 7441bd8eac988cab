"""Consumption and retirement (Iskhakov, Jorgensen, Rust and Schjerning 2017).

A worker with cash m consumes up to that, and earns 20 next period by working. Retiring is for good.
The discrete choice puts kinks in the value, and jumps in consumption.
"""

import numpy as np

import bellmanlp as bl

# The first period's value in closed form, at these levels of cash.
CASH, EXACT = [1, 21.151515, 97.727273], [7.51405422, 10.56608246, 14.28289798]


def reward(m, retired, work, m_next):
    if m == 0:  # nobody comes here, though all end here after the last period
        return -1e3
    if retired and work:
        return -np.inf
    c = m + 20 * work - m_next
    return np.log(c) - work if c > 0 and m_next >= 20 * work else -np.inf


def worker(points):
    return bl.Model(
        states={"retired": [0, 1], "m": np.union1d(np.linspace(0, 120, points), [*CASH, 20])},
        actions={"work": [0, 1]},
        motion={"retired": lambda work: 1 - work},
        continuous="m_next",
        reward=reward,
        beta=0.98,
        horizon=5,
    )


def first_values(solution):
    return solution.evaluate(retired=0, m=CASH)[0]


model = worker(2000)

if __name__ == "__main__":
    for m, value, exact in zip(CASH, first_values(bl.solve(model)), EXACT, strict=True):
        print(f"m = {m}: value {value:.6f}, against {exact:.6f} in closed form")
