"""Perishable inventory at any shelf life: as a `Model`, and as a kernel for that model alone."""

from __future__ import annotations

from typing import Any

import numba
import numpy as np

import bellmanlp as bl
from examples.perishable_inventory import chances, units

#: With nothing in stock or in transit, by shelf life and lead time.
VALUES = {
    (2, 1): -1510.47005653,
    (2, 2): -1528.48924170,
    (3, 2): -1504.6979987,
    (4, 2): -1501.9648205,
    (5, 2): -1501.8084062,
}

_SOURCE = """
def reward(order, demand, {stock}):
    left = sum(({stock},)) - demand
    wasted = max({oldest} - demand, 0)
    return -(3 * order + 5 * max(-left, 0) + 7 * wasted + max(left, 0) - wasted)

def ageing(demand, {stock}):
{steps}
    return {younger},
"""


def model(life: int, lead: int = 2) -> bl.Model:
    ages = [f"age{n}" for n in range(life)]
    steps = [
        f"    {age}, demand = max({age} - demand, 0), max(demand - {age}, 0)" for age in ages[::-1]
    ]
    source = _SOURCE.format(
        stock=", ".join(ages), oldest=ages[-1], steps="\n".join(steps), younger=", ".join(ages[:-1])
    )
    exec(source, functions := dict[str, Any](__name__="__main__"))
    arriving: dict[Any, Any] = {"age0": lambda order: order}
    if lead == 2:
        arriving = {"transit": lambda order: order, "age0": lambda transit: transit}
    return bl.Model(
        states=dict.fromkeys([*arriving, *ages], units),
        actions={"order": units},
        events={"demand": (np.arange(len(chances)), chances)},
        motion=arriving | {tuple(ages[1:]): functions["ageing"]},
        reward=functions["reward"],
        beta=0.99,
    )


@numba.njit(error_model="numpy")
def _outcomes(life: int, chances: Any) -> Any:
    """For each stock: its expected cost, and the lottery over what is left, repeats merged."""
    count = 11**life
    cost, starts = np.zeros(count), np.zeros(count + 1, np.int64)
    left_over, odds = np.empty(count * (10 * life + 1), np.int32), np.empty(count * (10 * life + 1))
    held, size = np.empty(life, np.int64), 0
    for stock in range(count):
        for age in range(life):
            held[age] = stock // 11 ** (life - 1 - age) % 11
        for demand in range(len(chances)):
            unmet, wasted = max(demand - held[-1], 0), max(held[-1] - demand, 0)
            after, kept, place = 0, 0, 1
            for age in range(life - 2, -1, -1):
                remains, unmet = max(held[age] - unmet, 0), max(unmet - held[age], 0)
                after, kept, place = after + remains * place, kept + remains, place * 11
            cost[stock] += chances[demand] * (5 * unmet + 7 * wasted + kept)
            if size == starts[stock] or left_over[size - 1] != after:
                left_over[size], odds[size], size = after, 0.0, size + 1
            odds[size - 1] += chances[demand]
        starts[stock + 1] = size
    return cost, starts, left_over, odds


@numba.njit(error_model="numpy")
def by_hand(life: int, chances: Any) -> Any:
    """Take 40 steps of the policy per search, until the span of the change is under 1e-9."""
    cost, starts, left_over, odds = _outcomes(life, chances)
    stocks, beta = len(cost), 0.99
    value, new = np.zeros(11 * stocks), np.zeros(11 * stocks)
    policy = np.zeros(11 * stocks, np.int64)
    while True:
        for step in range(41):
            for transit in range(11):
                for stock in range(stocks):
                    state, best = transit * stocks + stock, -np.inf
                    low, high = (policy[state], policy[state] + 1) if step else (0, 11)
                    for order in range(low, high):
                        base, total = order * stocks + transit * (stocks // 11), 0.0
                        for p in range(starts[stock], starts[stock + 1]):
                            total += odds[p] * value[base + left_over[p]]
                        total = beta * total - 3 * order - cost[stock]
                        if total > best:
                            best, policy[state] = total, order
                    new[state] = best
            value, new = new, value
            if not step and np.ptp(value - new) < 1e-9:
                change = value - new
                return value + beta / (1 - beta) * (change.min() + change.max()) / 2
