"""The real business cycle benchmark of Aruoba and Fernandez-Villaverde."""

import numpy as np

import bellmanlp as bl

alpha, beta = 1 / 3, 0.95
model = bl.Growth(
    alpha=alpha,
    beta=beta,
    delta=1,
    rho=0,
    k_grid=0.5 * (alpha * beta) ** 1.5 + 1e-5 * np.arange(17820),
    z=[0.9792, 0.9896, 1.0, 1.0106, 1.0212],
    transition=[
        [0.9727, 0.0273, 0, 0, 0],
        [0.0041, 0.9806, 0.0153, 0, 0],
        [0, 0.0082, 0.9837, 0.0082, 0],
        [0, 0, 0.0153, 0.9806, 0.0041],
        [0, 0, 0, 0.0273, 0.9727],
    ],
    row_sums="as_given",  # the middle row sums to 1.0001, and the published check keeps it so
)

if __name__ == "__main__":
    solution = bl.solve(model)
    print(f"check value {solution.k_next[2, 999]:.10f}, gap {solution.gap:.0e}")
