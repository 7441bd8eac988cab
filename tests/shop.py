"""A shop with uncertain demand, and plain code that values a rule for ordering."""

import numpy as np

import bellmanlp as bl

DEMAND, PROBS = np.array([0, 1, 3]), np.array([0.2, 0.5, 0.3])
PRICES, SWITCHES = np.array([2.0, 3.5]), np.array([[0.8, 0.2], [0.4, 0.6]])
TOP = 4


def profit(stock, price, order, demand, beta, t=0, cost=1.0):
    if stock + order > TOP:
        return -np.inf
    return price * min(stock + order, demand) - cost * order - (1 - beta) * stock - 0.1 * t


def left(stock, order, demand):
    return max(stock + order - demand, 0)


def shop(**changes):
    """The options are unsorted, so that an index is not a level."""
    fields = {
        "states": {"stock": range(TOP + 1)},
        "shocks": {"price": (PRICES, SWITCHES)},
        "actions": {"order": [2, 0, 4, 1, 3]},
        "events": {"demand": (DEMAND, PROBS)},
        "motion": {"stock": left},
        "reward": profit,
        "beta": 0.9,
    }
    return bl.Model(**fields | changes)


def tables(orders, beta=0.9, t=0):
    """Return the reward by state and demand, and the transitions, given each state's order."""
    rewards, moves = np.empty((2, TOP + 1, len(DEMAND))), np.zeros((2, TOP + 1, 2, TOP + 1))
    for (j, stock), order in np.ndenumerate(np.broadcast_to(orders, (2, TOP + 1))):
        for e, demand in enumerate(DEMAND):
            rewards[j, stock, e] = profit(stock, PRICES[j], order, demand, beta, t)
            moves[j, stock, :, left(stock, order, demand)] += PROBS[e] * SWITCHES[j]
    return rewards.reshape(-1, len(DEMAND)), moves.reshape(2 * (TOP + 1), -1)


def value(orders, beta=0.9):
    rewards, moves = tables(orders, beta)
    return np.linalg.solve(np.eye(len(moves)) - beta * moves, rewards @ PROBS).reshape(2, -1)
