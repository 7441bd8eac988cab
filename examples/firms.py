"""Firms that enter, hire, fire and exit, under a firing tax (Hopenhayn and Rogerson 1993).

A firm with n workers sees its productivity z. It either leaves for good, and pays the tax on them
all, or picks its new workforce. An entrant has n = 0, and pays no fixed cost in its first period.
The price p makes the value of entering equal to its cost.
"""

import numpy as np

import bellmanlp as bl

# By tax: the price, and the mean workforce. Kirkby's replication has 30% of firms leave a period.
PUBLISHED = {0.0: (1.0, 25.2), 0.1: (1.021, 25.7), 0.2: (1.040, 26.6)}
ENTRANTS = {"z": np.append(np.full(13, 1 / 13), np.zeros(7)), "n": 0, "new": 1}


def profit(z, n, new, stay, n_next, p=1.0, tax=0.0):
    if not stay:
        return -tax * n if n_next == 0 else -np.inf
    return p * z * n_next**0.64 - n_next - 12 * p * (1 - new) - tax * max(n - n_next, 0)


firm = bl.Model(
    states={"new": [0, 1], "n": np.exp(np.linspace(0, np.log(5001), 249)) - 1},
    shocks={"z": bl.tauchen(20, 0.93, np.sqrt(0.0371), mean=0.078 / 0.07, width=4)},
    actions={"stay": [0, 1]},
    motion={"new": lambda: 0},
    reward=profit,
    survival=lambda stay: stay,
    beta=0.8,
)


def value_of_entry(solution, p):
    return ENTRANTS["z"] @ solution.value[:, 1, 0] - 6.50607 * p


model = bl.Equilibrium(
    model=lambda p, tax: firm.replace(p=p, tax=tax),
    unknowns={"p": (0.9, 1.2)},
    conditions=value_of_entry,
    params={"tax": 0.0},
)

if __name__ == "__main__":
    for tax in PUBLISHED:
        solution = bl.solve(model.replace(tax=tax))
        price, size = solution.equilibrium.unknowns["p"], solution.mean("n_next", initial=ENTRANTS)
        leaving = 1 - solution.mean("survival", initial=ENTRANTS)
        print(f"tax {tax}: price {price:.3f}, mean workforce {size:.1f}, {leaving:.2f} leave")
