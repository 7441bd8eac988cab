"""Models that version 0.1 got wrong. fixtures/misread.zip holds its answers, and is never made
again. Ids hash these functions' source, so they must not change."""

import math

import bellmanlp as bl

CAKE = {"k_min": 0.05, "k_max": 0.5, "n_k": 101, "beta": 0.9}


def whole_power(k, z, k_next, g=2):
    c = z * k**0.3 - k_next
    return 2 ** (1 - g) * math.log(c) if c > 0 else -math.inf


def unassigned(k, z, k_next):
    c = z * k**0.3 - k_next
    if c > 0.3:
        u = math.log(c)
    elif c <= 0:
        u = -math.inf
    return u


def fixed_cost(k, z, k_next, cost=1e-4):
    return z * k**0.4 - 0.3 * k - 2 * (k_next - k) ** 2 - (cost if k_next != k else 0.0)


def adjusting(n_k, cost=1e-4):
    return bl.GridModel(
        reward=fixed_cost,
        params={"cost": cost},
        monotone=True,
        k_min=0.5,
        k_max=4,
        n_k=n_k,
        shocks=bl.rouwenhorst(3, 0.9, 0.1),
        beta=0.95,
    )


MODELS = {
    "power": bl.GridModel(reward=whole_power, **CAKE),
    "unassigned": bl.GridModel(reward=unassigned, **CAKE),
    "claim": adjusting(2000),
    "rows": bl.Growth(n_k=65, transition=[[0.9, 0.1001], [0.2, 0.8]], row_sums="as_given"),
    "zero": bl.Savings(rho=1, r=1.0, beta=0.9, z=[1.0], k_grid=[0, 1, 3, 7]),
    "sound": bl.GridModel(reward=whole_power, params={"g": 1}, **CAKE),
}
