"""Replacing bus engines, and estimating the costs from the choices (Rust 1987).

Keeping an engine costs more as its mileage x rises. A new one costs RC, and starts from zero. Each
choice has a taste shock, so every replacement in the data has a probability.
"""

import numpy as np
from scipy.optimize import minimize

import bellmanlp as bl

# The probability of replacing at some mileages, at Rust's estimates.
PUBLISHED = {0: 4.21177e-5, 30: 0.00434816, 60: 0.0345203, 89: 0.0727027}
STEPS = np.array([1682, 2555, 55]) / 4292


def reward(x, replace, RC=10.075, theta=2.293):
    return -RC if replace else -0.001 * theta * x


model = bl.Model(
    states={"x": range(90)},
    actions={"replace": [0, 1]},
    events={"step": ([0, 1, 2], STEPS)},
    motion={"x": lambda x, replace, step: min((1 - replace) * x + step, 89)},
    reward=reward,
    beta=0.9999,
    taste_shocks={"replace": 1.0},
)


def estimate(panel):
    def misfit(costs):
        solution = bl.solve(model.replace(RC=costs[0], theta=costs[1]))
        return -solution.log_likelihood(panel)

    return minimize(misfit, [8.0, 1.5], method="Nelder-Mead", options={"xatol": 1e-3}).x


if __name__ == "__main__":
    solution = bl.solve(model)
    for x, published in PUBLISHED.items():
        print(f"x = {x}: replaced with {solution.probabilities['replace'][x, 1]:.6g} ({published})")
    panel = solution.simulate(120, start={"x": 0}, paths=500)
    print("estimated RC = {:.2f} and theta = {:.2f}".format(*estimate(panel)))
