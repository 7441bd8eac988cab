"""Sweeps that version 0.2 got wrong. fixtures/misread-0.2.zip holds its archive of each, and is
never made again. Ids hash these functions' source, so they must not change."""

import math
from typing import NamedTuple

import numpy as np

import bellmanlp as bl


def mirror(a, b, a_next, b_next):
    return -((a_next - (4 - a)) ** 2) - (b_next - 2) ** 2


def untaxed(k, z, k_next, tax=0.0):
    return k - tax


def taxed(k, z, k_next, tax=0.0):
    return 2 * k - tax


def means_tested(t, a, a_next, work):
    c = 1.03 * a + 0.3 - a_next + work + (0.3 if t == 0 and a <= 2 else 0.0)
    return -1 / c - 0.8 * work if c > 0 else -math.inf


def herd(young, young_next):
    animals = np.array([young, young_next])
    animals[0] = 0.5 * animals[0]
    return animals[0]


class Tastes(NamedTuple):
    weight: float

    def utility(self, k):
        return self.weight * k


def with_tastes(k, z, k_next):
    return TASTES.utility(k)


def earning(e, a_next):
    return e + a_next


def shares(x, y):
    return [x - 0.3, 0 * y - 0.0005]


def unmoved(x):
    return bl.MDP([[1]], [[[1]]], 0.5)


def walk(n=60):
    up = np.select([np.arange(n + 1) < n / 2, np.arange(n + 1) > n / 2], [0.8, 0.2], 0.5)
    matrix = np.diag(up[:-1], 1) + np.diag(1 - up[1:], -1)
    matrix[[0, n]] = np.eye(n + 1)[[0, n]]
    return bl.MDP(np.zeros((n + 1, 1)), matrix[:, None], 0.9)


TASTES = Tastes(1.0)
_JOINT = [[0, 0], [0, 1], [1, 0], [1, 1]], np.tile([0.1, 0.4, 0.1, 0.4], (4, 1))
_LIFE = {"states": {"a": np.linspace(0, 400, 4200)}, "actions": {"work": [0, 1]}, "horizon": 2}
_POINT = {"k_grid": [1.0], "beta": 0.5}

#: The arguments of `sweep`, by name.
SWEEPS = {
    "scrambled": {
        "model": bl.Model(
            states={"a": range(5), "b": range(3)}, reward=mirror, monotone="a", beta=0.9
        )
    },
    "parameter": {
        "model": bl.GridModel(reward=untaxed, **_POINT),
        "values": {"reward": [taxed], "tax": [0.3]},
    },
    "method": {"model": bl.GridModel(reward=with_tastes, **_POINT)},
    "means test": {"model": bl.Model(reward=means_tested, monotone="a", beta=0.96, **_LIFE)},
    "floats": {"model": bl.Model(states={"young": [1.0, 3.0]}, reward=herd, beta=0.5)},
    "absorption": {
        "model": walk(),
        "statistics": {"end": {"mean": "state", "initial": np.eye(61)[1].tolist()}},
    },
    "joint shock": {
        "model": bl.Model(
            states={"a": [0]}, shocks={("y", "e"): _JOINT}, reward=earning, beta=1, horizon=1
        ),
        "statistics": {"employed": {"mean": "e", "t": 0, "initial": {"y": 1}}},
    },
    "flat condition": {
        "model": bl.Equilibrium(
            model=unmoved, unknowns={"x": (0, 1), "y": (0, 1)}, conditions=shares
        )
    },
    # It was swept before with beta = 0.9, and the 0.1 quantile.
    "column": {
        "model": bl.Growth(n_k=33),
        "values": {"beta": [0.95]},
        "statistics": {"top": "quantile(k, 0.99)"},
    },
    # These two are right, but the first has a desktop.ini listed among its points.
    "phantom": {"model": walk(4)},
    "sound": {
        "model": bl.Model(
            states={"a": [0.0, 1.0]}, shocks={("y", "e"): _JOINT}, reward=earning, beta=0.9
        ),
        "statistics": ["mean(e)"],
    },
    "wide spline": {
        "model": bl.Growth(n_k=99, rho=-5, k_min=5, k_max=800),
        "method": bl.Spline(partitions=3),
    },
}
