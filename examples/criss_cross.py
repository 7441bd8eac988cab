"""The criss-cross network of queues, from empty.

Jobs arrive at the queues a and c, which share a server. From a they go on to b, which has its own,
and from c they leave. One event happens in each step, and each waiting job costs 1.
"""

import numpy as np

import bellmanlp as bl

EMPTY = {"a": 0, "b": 0, "c": 0}
# Of arrivals at a and at c, and of service at a, at c and at b.
RATES = np.array([0.6, 0.6, 2, 2, 1])


def route(a, b, c, serve, event, buffer):
    if event < 2:
        return min(a + (event == 0), buffer), b, min(c + (event == 1), buffer)
    if event == 2 and serve == 0 and a > 0 and b < buffer:
        return a - 1, b + 1, c
    return a, max(b - (event == 4), 0), max(c - (event == 3 and serve == 1), 0)


def network(buffer=100):
    return bl.Model(
        states=dict.fromkeys("abc", range(buffer + 1)),
        actions={"serve": [0, 1]},
        events={"event": (range(5), RATES / RATES.sum())},
        motion={("a", "b", "c"): route},
        reward=lambda a, b, c: -(a + b + c),
        params={"buffer": buffer},
        beta=0.99,
    )


if __name__ == "__main__":
    solution = bl.solve(network(), bl.Spline(target_gap=0.02, at=EMPTY))
    least, most = -solution.upper[0, 0, 0], -solution.lower[0, 0, 0]
    print(f"from empty the least cost is about {-solution.value[0, 0, 0]:.0f}")
    print(f"it is at least {least:.1f}, and the policy costs at most {most:.1f}")
