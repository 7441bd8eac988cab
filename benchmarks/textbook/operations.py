"""Five models from operations research, each as a `Model` and as a NumPy loop."""

from __future__ import annotations

import numpy as np
from scipy.stats import binom

import bellmanlp as bl
from benchmarks.textbook.case import Answer, Case, Step, best, chosen, iterate

# An airline posts a fare in each period. Later customers come more often, and will pay more.
SEATS, FARES, PERIODS = np.arange(151), np.linspace(100, 650, 12), 1000


def airline() -> bl.Model:
    def chance(sale: int, t: int, seats: int, fare: float) -> float:
        buys = (0.4 + 0.4 * t / PERIODS) * np.exp(-fare / (150 + 0.2 * t)) if seats else 0.0
        return buys if sale else 1 - buys

    return bl.Model(
        states={"seats": SEATS},
        actions={"fare": FARES},
        events={"sale": ([0, 1], chance)},
        motion={"seats": lambda seats, sale: seats - sale},
        reward=lambda fare, sale: fare * sale,
        horizon=PERIODS,
        beta=1.0,
    )


def airline_loop() -> Answer:
    t = np.arange(PERIODS)[:, None]
    buys = (0.4 + 0.4 * t / PERIODS) * np.exp(-FARES / (150 + 0.2 * t))
    value, policy = np.zeros((PERIODS + 1, len(SEATS))), np.zeros((PERIODS, len(SEATS)), int)
    for now in reversed(range(PERIODS)):
        ahead = value[now + 1]
        gains = buys[now] * (FARES - (ahead[1:] - ahead[:-1])[:, None])
        value[now, 1:], policy[now, 1:] = ahead[1:] + gains.max(axis=1), gains.argmax(axis=1)
    return value[:-1], policy


# Two items share the fixed cost of an order. Demands are independent, and unmet demand is lost.
STOCKS, ORDERS, DEMANDS = np.arange(31), np.arange(16), np.arange(11)
CHANCES_A, CHANCES_B = binom(10, 0.4).pmf(DEMANDS), binom(10, 0.25).pmf(DEMANDS)


def two_items() -> bl.Model:
    def profit(a: int, b: int, order_a: int, order_b: int, demand_a: int, demand_b: int) -> float:
        if a + order_a > 30 or b + order_b > 30:
            return -np.inf
        sales = 5 * min(a + order_a, demand_a) + 8 * min(b + order_b, demand_b)
        ordering = 2 * order_a + 4 * order_b + (12 if order_a + order_b > 0 else 0)
        return sales - ordering - 0.2 * a - 0.3 * b

    return bl.Model(
        states={"a": STOCKS, "b": STOCKS},
        actions={"order_a": ORDERS, "order_b": ORDERS},
        events={"demand_a": (DEMANDS, CHANCES_A), "demand_b": (DEMANDS, CHANCES_B)},
        motion={
            "a": lambda a, order_a, demand_a: max(a + order_a - demand_a, 0),
            "b": lambda b, order_b, demand_b: max(b + order_b - demand_b, 0),
        },
        reward=profit,
        beta=0.98,
    )


def two_items_loop() -> Answer:
    beta, n = 0.98, len(STOCKS)
    sold = np.minimum(STOCKS[:, None], DEMANDS)
    lands = (STOCKS[:, None] - sold)[:, None, :] == STOCKS[:, None]
    moves_a, moves_b = lands @ CHANCES_A, lands @ CHANCES_B
    sales = 5 * (sold @ CHANCES_A)[:, None] + 8 * sold @ CHANCES_B
    a, b, order_a, order_b = np.ix_(STOCKS, STOCKS, ORDERS, ORDERS)
    fits = (a + order_a < n) & (b + order_b < n)
    stocked = np.where(fits, (a + order_a) * n + b + order_b, 0).reshape(n, n, -1)
    cost = 2 * order_a + 4 * order_b + 12 * (order_a + order_b > 0) + 0.2 * a + 0.3 * b
    reward = sales.take(stocked) - np.where(fits, cost, np.inf).reshape(n, n, -1)

    def ahead(value: np.ndarray) -> np.ndarray:
        return beta * moves_a @ value @ moves_b.T

    def following(policy: np.ndarray) -> Step:
        earned, after = chosen(reward, policy), chosen(stocked, policy)
        return lambda value: earned + ahead(value).take(after)

    return iterate(lambda v: best(reward + ahead(v).take(stocked)), (n, n), beta, following)


# An arrival is turned away, or sent to a fast or a slow server. The chain is uniformised.
LENGTHS, ARRIVAL, FAST, SLOW = np.arange(81), 0.48, 0.32, 0.2


def queues() -> bl.Model:
    def reward(fast: int, slow: int, route: int, event: int) -> float:
        if (route == 1 and fast == 80) or (route == 2 and slow == 80):
            return -np.inf
        return (10 if event == 0 and route > 0 else 0) - 0.03 * fast - 0.02 * slow

    def lengths(fast: int, slow: int, route: int, event: int) -> tuple[int, int]:
        if event == 0:
            return fast + (route == 1), slow + (route == 2)
        return (max(fast - 1, 0), slow) if event == 1 else (fast, max(slow - 1, 0))

    return bl.Model(
        states={"fast": LENGTHS, "slow": LENGTHS},
        actions={"route": [0, 1, 2]},
        events={"event": ([0, 1, 2], [ARRIVAL, FAST, SLOW])},
        motion={("fast", "slow"): lengths},
        reward=reward,
        beta=0.9995,
    )


def queues_loop() -> Answer:
    beta, n = 0.9995, len(LENGTHS)
    fast, slow, route = np.ix_(LENGTHS, LENGTHS, range(3))
    fits = (fast + (route == 1) < n) & (slow + (route == 2) < n)
    joined = np.where(fits, (fast + (route == 1)) * n + slow + (route == 2), 0)
    reward = np.where(fits, 10 * ARRIVAL * (route > 0) - 0.03 * fast - 0.02 * slow, -np.inf)
    shorter = np.maximum(LENGTHS - 1, 0)

    def served(value: np.ndarray) -> np.ndarray:
        return beta * FAST * value[shorter] + beta * SLOW * value[:, shorter]

    def bellman(value: np.ndarray) -> Answer:
        routed, policy = best(reward + beta * ARRIVAL * value.take(joined))
        return routed + served(value), policy

    def following(policy: np.ndarray) -> Step:
        earned, after = chosen(reward, policy), chosen(joined, policy)
        return lambda value: earned + beta * ARRIVAL * value.take(after) + served(value)

    return iterate(bellman, (n, n), beta, following)


# A machine is run, serviced or replaced. It fails more often when worn, and less when serviced.
WEAR, UPKEEP = np.arange(100), np.array([0.0, 3.0, 60.0])


def maintenance() -> bl.Model:
    def chance(outcome: int, wear: int, action: int) -> float:
        fails = (0.002 + 0.1 * (wear / 99) ** 2) * (1.0, 0.4, 0.0)[action]
        wears = (0.6, 0.25, 0.0)[action]
        return (1 - wears - fails, wears, fails)[outcome]

    def next_wear(wear: int, action: int, outcome: int) -> int:
        return 0 if action == 2 or outcome == 2 else min(wear + outcome, 99)

    def profit(wear: int, action: int, outcome: int) -> float:
        return 20 - 0.1 * wear - UPKEEP[action] - (250 if outcome == 2 else 0)

    return bl.Model(
        states={"wear": WEAR},
        actions={"action": [0, 1, 2]},
        events={"outcome": ([0, 1, 2], chance)},
        motion={"wear": next_wear},
        reward=profit,
        beta=0.99,
    )


def maintenance_loop() -> Answer:
    beta, n = 0.99, len(WEAR)
    fails = (0.002 + 0.1 * (WEAR[:, None] / 99) ** 2) * [1.0, 0.4, 0.0]
    wears = np.array([0.6, 0.25, 0.0])
    reward = 20 - 0.1 * WEAR[:, None] - UPKEEP - 250 * fails
    moves = np.zeros((n, 3, n))
    moves[WEAR, :2, WEAR] = (1 - wears - fails)[:, :2]
    moves[WEAR, :, np.minimum(WEAR + 1, n - 1)] += wears
    moves[:, :, 0] += fails + np.array([0, 0, 1])
    moves *= beta

    def following(policy: np.ndarray) -> Step:
        earned, rows = reward[WEAR, policy], moves[WEAR, policy]
        return lambda value: earned + rows @ value

    return iterate(lambda value: best(reward + moves @ value), (n,), beta, following)


# A reservoir sells power week by week. Prices and inflows are seasonal, and wet spells persist.
WEEKS, LEVELS, RELEASES = np.arange(52), np.arange(751), np.arange(0, 61, 3)
PRICES = 1 + 0.4 * np.cos(2 * np.pi * WEEKS / 52)
INFLOWS = 25 + 18 * np.sin(2 * np.pi * WEEKS / 52)


def reservoir() -> bl.Model:
    def revenue(week: int, level: int, release: int) -> float:
        if release > level:
            return -np.inf
        return PRICES[week] * release**0.8 * (1 + level / 1500)

    def next_level(week: int, level: int, release: int, wetness: float) -> int:
        return min(level - release + int(INFLOWS[week] * wetness), 750)

    return bl.Model(
        states={"week": WEEKS, "level": LEVELS},
        shocks={"wetness": bl.rouwenhorst(5, 0.8, 0.2)},
        actions={"release": RELEASES},
        motion={"week": lambda week: (week + 1) % 52, "level": next_level},
        reward=revenue,
        beta=0.998,
    )


def reservoir_loop() -> Answer:
    """Iterate on the first week's value, by backward induction through a year at a time."""
    beta, (wetness, transition) = 0.998, bl.rouwenhorst(5, 0.8, 0.2)
    left = LEVELS[:, None] - RELEASES
    power = np.where(left >= 0, RELEASES**0.8 * (1 + LEVELS[:, None] / 1500), -np.inf)
    reward = PRICES[:, None, None] * power
    inflow = (INFLOWS[:, None] * wetness).astype(int)[:, :, None, None]
    after = np.clip(left + inflow, 0, 750) + len(LEVELS) * np.arange(len(wetness))[:, None, None]
    value = np.empty((len(wetness), len(WEEKS), len(LEVELS)))
    policy = np.empty(value.shape, int)

    def year(ahead: np.ndarray) -> Answer:
        for week in WEEKS[::-1]:
            totals = reward[week] + (beta * transition @ ahead).take(after[week])
            ahead, policy[:, week] = best(totals)
            value[:, week] = ahead
        return ahead, policy

    year(iterate(year, value[:, 0].shape, beta ** len(WEEKS))[0])
    return value, policy


CASES = {
    "airline": Case("An airline's fares, over 1,000 periods", airline, airline_loop),
    "two_items": Case("An inventory of two items", two_items, two_items_loop),
    "queues": Case("Admission to two queues, at beta = 0.9995", queues, queues_loop),
    "maintenance": Case("Machine maintenance", maintenance, maintenance_loop),
    "reservoir": Case("A seasonal reservoir", reservoir, reservoir_loop),
}
