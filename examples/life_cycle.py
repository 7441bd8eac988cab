"""Ten periods of saving (Fernandez-Villaverde and Zarruk Valencia 2018)."""

import math

import numpy as np

import bellmanlp as bl


def reward(x, e, x_next, r=0.07, wage=5.0):
    c = (1 + r) * x + wage * e - x_next
    return -1 / c if c > 0 and x_next >= 0.1 else -math.inf


model = bl.Model(
    states={"x": np.linspace(0.1, 4, 1500)},
    shocks={"e": bl.tauchen(15, 0.99, 0.02058, width=1.5)},
    reward=reward,
    beta=0.97,
    horizon=10,
    monotone="x",
)

if __name__ == "__main__":
    solution = bl.solve(model)
    mass = solution.distribution({"x": 0.1})
    print("poorest at first:", *solution.value[0, :3, 0].round(8))
    print(f"richest at first: {solution.value[0, -1, -1]:.8f}; gap {solution.gap:.0e}")
    print("mean assets by age:", (mass.sum(axis=1) @ model.states["x"]).round(2))
