"""Models of several states on which splines are measured."""

import math

import numpy as np

import bellmanlp as bl


def _trade(hour: int, charge: float, p: float, flow: float) -> float:
    flow = min(max(flow, -charge), 4 - charge)
    price = (40 + 15 * math.sin(math.pi * hour / 12)) * math.exp(p)
    return -price * flow * (1 / 0.92 if flow > 0 else 0.92) - 2 * flow**2


def daily_battery() -> bl.Model:
    return bl.Model(
        states={"hour": range(24), "charge": np.linspace(0, 4, 81), "p": np.linspace(-1, 1, 81)},
        actions={"flow": np.linspace(-1, 1, 5)},
        events={"news": ([-0.17, 0, 0.17], [1 / 6, 2 / 3, 1 / 6])},
        motion={
            "hour": lambda hour: (hour + 1) % 24,
            "charge": lambda charge, flow: min(max(charge + flow, 0), 4),
            "p": lambda p, news: min(max(0.8 * p + news, -1), 1),
        },
        reward=_trade,
        beta=0.99,
    )


def _stock_costs(x: float, y: float, more_x: int, more_y: int) -> float:
    holding = 0.5 * (max(x, 0) + max(y, 0)) + 5 * (max(-x, 0) + max(-y, 0))
    return -holding - 50 * (more_x + more_y > 0)


def joint_ordering() -> bl.Model:
    return bl.Model(
        states=dict.fromkeys("xy", np.linspace(-30, 90, 401)),
        actions=dict.fromkeys(["more_x", "more_y"], (0, 15, 30)),
        events=dict.fromkeys(["sold_x", "sold_y"], ([2.3, 6.1, 11.7], [0.3, 0.4, 0.3])),
        motion={
            "x": lambda x, more_x, sold_x: min(max(x + more_x - sold_x, -30), 90),
            "y": lambda y, more_y, sold_y: min(max(y + more_y - sold_y, -30), 90),
        },
        reward=_stock_costs,
        beta=0.95,
    )


def _breed(prey: float, hunters: float, a: float, b: float, weather: float) -> tuple[float, float]:
    prey, hunters = prey * (1 - a), hunters * (1 - b)
    grown = prey * math.exp(weather * (1 - prey) - 0.6 * hunters)
    return min(grown + 0.01, 1.5), min(hunters * (0.8 + 0.6 * prey) + 0.01, 1.5)


def fishery() -> bl.Model:
    """Two species, of which one eats the other. A share of each is caught."""
    return bl.Model(
        states=dict.fromkeys(["prey", "hunters"], np.linspace(0, 1.5, 400)),
        actions=dict.fromkeys("ab", (0, 0.1, 0.25, 0.5)),
        events={"weather": ([0.3, 0.7], [0.5, 0.5])},
        motion={("prey", "hunters"): _breed},
        reward=lambda prey, hunters, a, b: math.sqrt(0.1 + a * prey + 2 * b * hunters),
        beta=0.96,
    )


def _consume(a: float, skill: float, y: float, train: float, a_next: float) -> float:
    c = 1.02 * a + y * skill * (1 - train) - a_next
    return -1 / c if c > 0 else -math.inf


def training() -> bl.Model:
    """A household that chooses its assets from their grid, and how much time to spend on skill."""
    return bl.Model(
        states={"skill": np.linspace(1, 4, 120), "a": np.linspace(0, 20, 200)},
        shocks={"y": bl.rouwenhorst(3, 0.8, 0.2)},
        actions={"train": [0, 0.1, 0.3]},
        motion={"skill": lambda skill, train: min(max(0.95 * skill + math.sqrt(train) / 3, 1), 4)},
        reward=_consume,
        beta=0.95,
    )


def _wear(x: float, repaired: bool, knock: float) -> float:
    return 0.0 if repaired else min(x + knock * (1 + x / 2), 1.0)


def _upkeep(x: float, y: float, z: float, repair: int) -> float:
    return -1 - 4 * max(x, y, z) ** 2 - (2 if repair == 4 else 1.0 * (repair > 0))


def three_parts() -> bl.Model:
    """A machine that is as good as its most worn part. One part, or all, can be renewed."""
    return bl.Model(
        states=dict.fromkeys("xyz", np.linspace(0, 1, 60)),
        actions={"repair": range(5)},
        events={"knock": ([0.02, 0.09], [0.7, 0.3])},
        motion={
            "x": lambda x, repair, knock: _wear(x, repair in (1, 4), knock),
            "y": lambda y, repair, knock: _wear(y, repair in (2, 4), 0.7 * knock),
            "z": lambda z, repair, knock: _wear(z, repair in (3, 4), 1.3 * knock),
        },
        reward=_upkeep,
        beta=0.97,
    )
