"""A household that chooses its savings and its hours, both continuously.

It is the household of sequence-jacobian's one-asset HANK model (Auclert, Bardoczy, Rognlie and
Straub 2021), whose mean assets are 5.596 in the limit of a fine grid.
"""

import numpy as np

import bellmanlp as bl

levels, transition = bl.rouwenhorst(7, 0.966, 0.5 * np.sqrt(1 - 0.966**2))
skills = levels / (np.linalg.matrix_power(transition, 4096)[0] @ levels), transition


def reward(a, e, a_next, hours, r=0.005):
    c = (1 + r) * a + e * hours / 1.2 + (1 / 6 - 0.028) * e - a_next
    return -1 / c - 0.78643 * hours**3 / 3 if c > 0 else -np.inf


def grid(points):
    return np.geomspace(0.25, 150.25, points) - 0.25


def household(points):
    return bl.Model(
        states={"a": grid(points)},
        shocks={"e": skills},
        actions={"hours": [0, 3]},
        continuous=["a_next", "hours"],
        reward=reward,
        beta=0.98224,
    )


model = household(500)

if __name__ == "__main__":
    solution = bl.solve(model)
    print(f"mean assets {solution.mean('a'):.4f}, give or take {solution.grid_error().mean:.2%}")
    print(f"mean labour {solution.mean(lambda e, hours: e * hours):.4f}")
