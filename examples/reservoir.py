"""A reservoir: k is the water in store, z the inflow, and what is released earns revenue."""

import math

import numpy as np

import bellmanlp as bl


def revenue(store, inflow, store_next, turbine=25.0, flood_cost=0.02):
    release = store + inflow - store_next
    if release < 0:
        return -math.inf
    spill = max(release - turbine, 0.0)
    return math.sqrt(release - spill) - flood_cost * spill**2


reservoir = bl.GridModel(
    reward=revenue,
    k_grid=np.linspace(0, 100, 401),
    z=[4.0, 15.0, 35.0],
    transition=[[0.6, 0.3, 0.1], [0.25, 0.5, 0.25], [0.1, 0.4, 0.5]],
    beta=0.98,
)
solution = bl.solve(reservoir)
path = solution.simulate(20_000, seed=0)
release = path.k[:-1] + path.z[:-1] - path.k[1:]
print(f"certified by {solution.search} search, gap {solution.gap:.0e}")
print(f"mean store {path.k.mean():.0f}; spills in {np.mean(release > 25):.0%} of periods")
