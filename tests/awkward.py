"""Ordinary models on which simple methods are slow. The answers were computed by other means."""

import math

import numpy as np
from quantecon import tauchen
from scipy import sparse

import bellmanlp as bl
from examples import dams


def slow_mixing(n_k):
    shocks = bl.rouwenhorst(7, 0.3, 0.19)
    return bl.Savings(beta=0.96, rho=0, r=0.0414, k_max=200, shocks=shocks, n_k=n_k)


SLOW_MIXING_MEANS = {20_001: 5.550600852, 200_001: 5.965310607}


def hiring():
    """v[50, 50] is 392.5804346."""
    return bl.GridModel(
        reward=lambda k, z, k_next: z * k**0.4 - k - (k_next != k),
        k_grid=np.linspace(0, 30, 100),
        beta=1 / 1.04,
        shocks=tauchen(100, 0.9, 0.4, 1.0, 6),
    )


def _waves(k, z, k_next, waves=60.0, cost=10.0, fee=0.0, reach=1.0):
    move = abs(k_next - k)
    return z * math.sin(waves * k) - cost * move**2 - fee * (move > 0) if move <= reach else -np.inf


def wavy(seed=None):
    """Without a seed, v[0, 0] is 18.03151808. With one, it may have a fee and limited moves."""
    shocks = bl.rouwenhorst(9, 0.9, 0.1, log=False)
    model = bl.GridModel(reward=_waves, k_grid=np.linspace(0, 1, 120), beta=0.99, shocks=shocks)
    if seed is None:
        return model
    rng = np.random.default_rng(seed)
    n_z = int(rng.integers(2, 12))
    return model.replace(
        k_grid=np.linspace(0, 1, int(rng.integers(60, min(3000 // n_z, 400)))),
        shocks=bl.rouwenhorst(n_z, rng.choice([0.0, 0.5, 0.9, 0.99]), 0.1, log=rng.random() < 0.3),
        beta=rng.choice([0.95, 0.99, 0.999, 0.9999]),
        waves=rng.uniform(5, 100),
        cost=10 ** rng.uniform(-1, 2),
        fee=rng.choice([0.0, 10 ** rng.uniform(-3, 0)]),
        reach=rng.choice([1.0, rng.uniform(0.02, 0.3)]),
    )


def wavy_rewards(model):
    k, z = model.k[:, None], model.z[:, None, None]
    waves, cost, fee, reach = model.params.values()
    move = np.abs(model.k - k)
    return np.where(
        move <= reach, z * np.sin(waves * k) - cost * move**2 - fee * (move > 0), -np.inf
    )


def grid_world(n=300):
    """Return the arguments of an `MDP`. At n = 300 the first cell's value is 4.92449775."""
    row, column = np.divmod(cells := np.arange(n * n), n)
    ways = (1, 0), (0, -1), (-1, 0), (0, 1)  # the order that suits policy iteration best
    ends = np.array(
        [np.clip(row + a, 0, n - 1) * n + np.clip(column + b, 0, n - 1) for a, b in ways]
    )
    ends[:, -1] = cells[-1]
    columns = np.stack([np.roll(ends, turn, axis=0).T for turn in (0, 1, -1)], axis=2).ravel()
    chances = np.tile([0.8, 0.1, 0.1], 4 * n * n)
    matrix = sparse.csr_matrix((chances, columns, np.arange(4 * n * n + 1) * 3))
    matrix.sum_duplicates()
    states, actions = np.divmod(np.arange(4 * n * n), 4)
    return 1.0 * (states == cells[-1]), matrix, 0.995, states, actions


def replacement(n=50, beta=0.9999):
    """Keep a machine that wears, or replace it."""
    keep = 0.6 * np.eye(n) + 0.4 * np.eye(n)[np.minimum(np.arange(n) + 1, n - 1)]
    rewards = np.column_stack([-0.1 * np.arange(n), np.full(n, -8.0)])
    return bl.MDP(rewards, np.stack([keep, np.tile(keep[0], (n, 1))], axis=1), beta)


def _river(top, low, top_gate, low_gate, rain):
    top, flow = dams.dam(top, top_gate, rain)
    return top, dams.dam(low, low_gate, 0.3 * rain + flow)[0]


def _power(top, low, top_gate, low_gate):
    return math.log(1 + dams.power(top, top_gate) + dams.power(low, low_gate))


def two_dams(n):
    """Its value has kinks at every scale."""
    return dams.model().replace(
        states=dict.fromkeys(["top", "low"], np.linspace(0, 100, n)),
        actions=dict.fromkeys(["top_gate", "low_gate"], (0, 10, 20, 30)),
        motion={("top", "low"): _river},
        reward=_power,
    )
