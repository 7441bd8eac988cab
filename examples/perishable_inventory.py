"""Ordering stock that perishes (De Moor, Gijsbrechts and Boute 2022).

Stock keeps for three periods, and an order spends one in transit. Demand is met oldest first.
"""

import numpy as np
from scipy.stats import gamma

import bellmanlp as bl


def reward(order, fresh, middle, old, demand):
    left = fresh + middle + old - demand
    wasted = max(old - demand, 0)
    return -(3 * order + 5 * max(-left, 0) + 7 * wasted + max(left, 0) - wasted)


def ageing(transit, fresh, middle, old, demand):
    unmet = max(demand - old, 0)
    return transit, max(fresh - max(unmet - middle, 0), 0), max(middle - unmet, 0)


units = np.arange(11)
chances = np.diff(gamma.cdf(np.arange(100) + 0.5, 4), prepend=0, append=1)
model = bl.Model(
    states={"transit": units, "fresh": units, "middle": units, "old": units},
    actions={"order": units},
    events={"demand": (np.arange(101), chances)},
    motion={"transit": lambda order: order, ("fresh", "middle", "old"): ageing},
    reward=reward,
    beta=0.99,
)

if __name__ == "__main__":
    solution = bl.solve(model)
    path = solution.simulate(10_000)
    short = np.mean(path.demand > path.fresh + path.middle + path.old)
    print(f"value with no stock {solution.value[0, 0, 0, 0]:.7f}, gap {solution.gap:.0e}")
    print(f"mean order {path.order.mean():.1f}; short in {short:.0%} of periods")
