"""A model of your own: growth with a tax on output. Run it, or sweep it with own_model.yaml."""

import math

import bellmanlp as bl


def reward(k, z, k_next, alpha=0.33, delta=0.1, tax=0.0):
    c = (1 - tax) * z * k**alpha + (1 - delta) * k - k_next
    return math.log(c) if c > 0 else -math.inf


def model():
    # Utility is concave and resources rise with k, so the best k_next rises with k.
    return bl.GridModel(
        reward=reward,
        monotone=True,
        beta=0.96,
        k_min=0.5,
        k_max=8.0,
        n_k=5001,
        shocks=bl.rouwenhorst(5, persistence=0.9, sigma=0.05),
    )


if __name__ == "__main__":
    for tax in (0.0, 0.2):
        solution = bl.solve(model().replace(tax=tax))
        mean = solution.ergodic().moments[0, 0]
        print(f"tax {tax}: mean capital {mean:.3f}, gap {solution.gap:.0e}")
