"""Seeded models with continuous choices, and NumPy that solves them on far finer levels."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import bellmanlp as bl
from tests.oracles import random_transition


class Draw(NamedTuple):
    model: bl.Model
    #: Returns the rewards of each state's fine levels, and a function from a value to its means.
    on_fine_levels: Callable
    #: From a period's `choices` to their flat rewards and their transition matrix.
    follow: Callable
    terminal: Any


def hats(levels, grid):
    """The weight of each grid point in the lottery for each level, along a last axis."""
    return np.stack([np.interp(levels, grid, hat) for hat in np.eye(len(grid))], axis=-1)


def finely(grid, pieces):
    return np.interp(
        np.linspace(0, len(grid) - 1, pieces * (len(grid) - 1) + 1), range(len(grid)), grid
    )


def best_on_fine_levels(draw):
    """A feasible policy earns this, so it is at most the exact value."""
    model, value, values = draw.model, draw.terminal, []
    rewards, expect = draw.on_fine_levels()
    for _ in range(model.horizon or 330):
        value = (rewards + model.beta * expect(value)).max(axis=1)
        values.insert(0, value)
    return np.concatenate(values) if model.horizon else value


def earned(draw, choices):
    """The value of following some choices."""
    model, value, values = draw.model, draw.terminal, []
    choices = {name: np.asarray(levels) for name, levels in choices.items()}
    if not model.horizon:
        rewards, moves = draw.follow(**choices)
        return np.linalg.solve(np.eye(len(rewards)) - model.beta * moves, rewards)
    for t in reversed(range(model.horizon)):
        rewards, moves = draw.follow(**{name: levels[t] for name, levels in choices.items()})
        values.insert(0, value := rewards + model.beta * moves @ value)
    return np.concatenate(values)


def working(a, insured, y, luck, work, hours, a_next, aversion, fixed, wedge, limit):
    """Dissaving costs a fee, and saving has a limit that falls between grid points."""
    income = y * hours * work + 0.3 + 0.2 * insured * (1 - work) + 0.05 * luck
    c = 1.02 * a + income - a_next - wedge * max(a - a_next, 0.0)
    if c <= 0 or a_next > a + limit:
        return -math.inf
    return c ** (1 - aversion) / (1 - aversion) - 0.5 * hours**2 - fixed * work


def worker(seed, horizon=None, points=None):
    """Work is discrete and has a fixed cost, so the value has kinks. So has the terminal value."""
    rng = np.random.default_rng(seed)
    grid = np.append(0, np.cumsum(rng.uniform(0.1, 0.6, points or rng.integers(4, 12))))
    y, shocks, lucky = np.array([0.6, 1.5]), random_transition(rng, 2), rng.uniform(0.2, 0.8)
    aversion, fixed = rng.choice([0.5, 2.0, 4.0]), rng.uniform(0.1, 1.0)
    wedge, limit = rng.choice([0.0, 0.1]), rng.choice([0.37, 100.0])
    shape = 2, len(grid), 2
    terminal = rng.normal(size=shape).cumsum(axis=1) if horizon else np.zeros(shape)
    model = bl.Model(
        states={"a": grid, "insured": [0, 1]},
        shocks={"y": (y, shocks)},
        actions={"work": [0, 1], "hours": [0, 1.2]},
        events={"luck": ([0, 1], [1 - lucky, lucky])},
        motion={"insured": lambda work, luck: work * luck},
        reward=working,
        params={"aversion": aversion, "fixed": fixed, "wedge": wedge, "limit": limit},
        continuous=["hours", "a_next"],
        beta=0.9,
        horizon=horizon,
        terminal=terminal if horizon else None,
    )
    j, i, insured = (index.reshape(-1, 1) for index in np.indices(shape))

    def reward(work, hours, a_next):
        a, total = grid[i], 0.0
        for luck, p in enumerate([1 - lucky, lucky]):
            income = y[j] * hours * work + 0.3 + 0.2 * insured * (1 - work) + 0.05 * luck
            c = 1.02 * a + income - a_next - wedge * np.maximum(a - a_next, 0)
            utility = np.where(c > 0, c, 1.0) ** (1 - aversion) / (1 - aversion)
            total = total + p * np.where((c > 0) & (a_next <= a + limit), utility, -np.inf)
        return total - 0.5 * hours**2 - fixed * work

    def moves(work, a_next):
        covered = np.stack([1 - lucky * work, lucky * work], axis=-1)
        rows = np.einsum("sl,sm,sn->slmn", shocks[j[:, 0]], hats(a_next, grid), covered)
        return rows.reshape(len(rows), -1)

    def follow(work, hours, a_next):
        columns = (x.reshape(-1, 1) for x in (work, hours, a_next))
        return reward(*columns)[:, 0], moves(work.ravel(), a_next.ravel())

    def on_fine_levels():
        work, levels = (x.ravel() for x in np.meshgrid([0, 1], finely(grid, 100)))
        low, high = np.zeros((len(j), len(work))), np.full((len(j), len(work)), 1.2)
        for _ in range(40):  # a ternary search for hours, of which more are never less feasible
            left, right = (2 * low + high) / 3, (low + 2 * high) / 3
            rises = reward(work, left, levels) <= reward(work, right, levels)
            low, high = np.where(rises, left, low), np.where(rises, high, right)
        weights = hats(levels, grid)

        def expect(value):
            ahead = weights @ np.tensordot(shocks, value.reshape(shape), 1)
            return (ahead[..., 0] + lucky * work * (ahead[..., 1] - ahead[..., 0]))[j[:, 0]]

        return reward(work, high, levels), expect

    return Draw(model, on_fine_levels, follow, terminal.ravel())


def selling(stock, price, sell, spill, fee, room):
    """Linear in pieces, with a kink at zero and a limit that falls between options."""
    if sell > stock or sell < stock - room:
        return -math.inf
    return price * sell - fee * abs(sell) - 0.3 * spill


def store(seed, horizon=None):
    """The continuous choice is an action. It moves the state, and bears on an event's chances."""
    rng = np.random.default_rng(seed)
    grid, options = (
        np.linspace(0, 3, rng.integers(4, 9)),
        np.linspace(-1.3, 1.1, rng.integers(6, 10)),
    )
    price, shocks = np.array([1.0, 2.0]), random_transition(rng, 2)
    fee, room = rng.uniform(0, 0.3), rng.uniform(2.2, 3)
    terminal = np.tile(rng.uniform(0, 2, len(grid)).cumsum() * bool(horizon), 2)

    def chance(sell):
        return 0.3 - 0.1 * sell

    model = bl.Model(
        states={"stock": grid},
        shocks={"price": (price, shocks)},
        actions={"sell": options},
        events={
            "spill": ([0, 1], lambda spill, sell: 0.7 + 0.1 * sell + spill * (-0.4 - 0.2 * sell))
        },
        motion={"stock": lambda stock, sell, spill: min(max(stock - sell - 0.4 * spill, 0.0), 3.0)},
        reward=selling,
        params={"fee": fee, "room": room},
        continuous="sell",
        beta=0.9,
        horizon=horizon,
        terminal=terminal.reshape(2, -1) if horizon else None,
    )
    j, i = np.indices((2, len(grid))).reshape(2, -1)
    after = grid[i, None] - options
    by_option = (1 - chance(options))[:, None] * hats(after, grid)
    by_option += chance(options)[:, None] * hats(after - 0.4, grid)
    by_option = np.einsum("sl,som->solm", shocks[j], by_option).reshape(len(j), len(options), -1)

    def reward(sell):
        stock, total = (
            grid[i, None],
            price[j, None] * sell - fee * np.abs(sell) - 0.3 * chance(sell),
        )
        return np.where((sell > stock) | (sell < stock - room), -np.inf, total)

    def follow(sell):
        moves = np.einsum("so,sot->st", hats(sell.ravel(), options), by_option)
        return reward(sell.reshape(-1, 1))[:, 0], moves

    def on_fine_levels():
        weights = hats(levels := finely(options, 2000), options)
        return reward(levels), lambda value: by_option @ value @ weights.T

    return Draw(model, on_fine_levels, follow, terminal)
