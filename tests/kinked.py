"""Seeded models with kinks, on an uneven and an integer grid, and their values by plain NumPy."""

import numpy as np

import bellmanlp as bl
from tests.oracles import random_transition

BUYS, CREWS, DRAWS, CHANCES = [0.0, 1.3, 3.0], [-1, 0, 2], [0.4, 1.7], [0.35, 0.65]


def profit(stock, crew, z, buy, hire, draw, fee, limit, offset):
    if buy > limit + 0.2 * crew:
        return -np.inf
    sold = min(stock + buy, z * draw * (1 + 0.1 * crew))
    return (
        offset + 2 * sold - 0.1 * stock - 0.6 * buy - fee * (buy > 0) - 0.05 * abs(crew - 7 + hire)
    )


def ageing(t, stock, crew, z, buy, hire, draw, fee, limit, offset):
    return profit(stock, crew, z, buy, hire, draw, fee * (1 + t % 2), limit, offset)


def restocked(stock, crew, z, buy, draw):
    return min(max(stock + buy - z * draw * (1 + 0.1 * crew), 0.0), 10.0)


def staffed(crew, hire):
    return min(max(crew + hire, 0), 14)


def scrap(stock, z):
    return z * min(stock, 4.3)


def workshop(seed, horizon=None, points=45):
    rng = np.random.default_rng(seed)
    grid = np.cumsum(np.append(0, rng.uniform(0.2, 1, points - 1)))
    finite = {"horizon": horizon, "terminal": scrap} if horizon else {}
    return bl.Model(
        states={"stock": 10 * grid / grid[-1], "crew": range(15)},
        shocks={"z": ([0.7, 1.2], random_transition(rng, 2))},
        actions={"buy": BUYS, "hire": CREWS},
        events={"draw": (DRAWS, CHANCES)},
        motion={"stock": restocked, "crew": staffed},
        reward=ageing if horizon else profit,
        params={
            "fee": rng.uniform(0, 1),
            "limit": rng.uniform(0, 3),
            "offset": rng.choice([3.0, -9, -1]),
        },
        beta=rng.uniform(0.8, 0.95),
        **finite,
    )


def values(model, policy=None):
    """Return the exact value, or that of a policy given as flat indices, by value iteration."""
    grid, (levels, transition) = np.asarray(model.states["stock"]), model.shocks["z"]
    z, stock, crew, buy, hire, draw = np.ix_(np.ravel(levels), grid, range(15), BUYS, CREWS, DRAWS)
    after = np.vectorize(restocked)(stock, crew, z, buy, draw)
    i = np.minimum(np.searchsorted(grid, after, "right") - 1, len(grid) - 2)
    share, crews = (after - grid[i]) / np.diff(grid)[i], np.clip(crew + hire, 0, 14)
    j, shape = np.arange(2).reshape(z.shape), (2, len(grid), 15)
    pay = [np.vectorize(ageing)(t, stock, crew, z, buy, hire, draw, **model.params) for t in (0, 1)]
    value, found = np.vectorize(scrap)(stock, z)[..., 0, 0, 0] + np.zeros(shape), []
    for t in reversed(range(model.horizon or 600)):
        w = model.beta * np.einsum("jl,lsc->jsc", transition, value)
        ahead = (1 - share) * w[j, i, crews] + share * w[j, i + 1, crews]
        totals = ((pay[t % 2 if model.horizon else 0] + ahead) @ CHANCES).reshape(*shape, -1)
        chosen = totals.argmax(-1) if policy is None else policy[t] if model.horizon else policy
        found.insert(0, value := np.take_along_axis(totals, chosen[..., None], -1)[..., 0])
    return np.array(found) if model.horizon else value
