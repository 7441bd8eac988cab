"""An inventory with lost sales and a lead time, by its long-run average cost (Zipkin 2008).

Demand is Poisson with a mean of 5. Each unit that is left costs 1, and each lost sale 4. An order
joins the stock `lead_time` periods later, so the orders on their way are states too.
"""

import numpy as np
from scipy import stats

import bellmanlp as bl

# The least average cost, by lead time.
PUBLISHED = {1: 4.040711, 2: 4.395295, 3: 4.598719, 4: 4.728526}
MOST = 30

demands = np.arange(MOST + 1)
chances = np.append(stats.poisson.pmf(demands[:-1], 5), stats.poisson.sf(MOST - 1, 5))


def reward(stock, demand):
    return -max(stock - demand, 0) - 4 * max(demand - stock, 0)


def restocked(stock, demand, due_1):
    return min(max(stock - demand, 0) + due_1, MOST)


def at_once(stock, demand, order):
    return min(max(stock - demand, 0) + order, MOST)


def inventory(lead_time):
    pipeline = {
        1: {"stock": at_once},
        2: {"due_1": lambda order: order},
        3: {"due_1": lambda due_2: due_2, "due_2": lambda order: order},
        4: {
            "due_1": lambda due_2: due_2,
            "due_2": lambda due_3: due_3,
            "due_3": lambda order: order,
        },
    }[lead_time]
    return bl.Model(
        states={"stock": range(MOST + 1)} | {f"due_{n}": range(13) for n in range(1, lead_time)},
        actions={"order": range(13)},
        events={"demand": (demands, chances)},
        motion={"stock": restocked} | pipeline,
        reward=reward,
        criterion="average",
    )


model = inventory(2)

if __name__ == "__main__":
    for lead_time, cost in PUBLISHED.items():
        solution = bl.solve(inventory(lead_time))
        print(f"lead time {lead_time}: average cost {-solution.gain:.6f}, against {cost}")
