"""Jack's car rental (Sutton and Barto 2018, example 4.2).

Two lots hold up to 20 cars each. Overnight, up to 5 cars move from lot a to lot b, or back.
Requests and returns at each lot are four independent Poisson events.
"""

import numpy as np
from scipy.stats import poisson

import bellmanlp as bl

MOST = 20


def reward(a, b, move, requests_a, requests_b):
    if move > a or -move > b:
        return -np.inf
    rented = min(a - move, MOST, requests_a) + min(b + move, MOST, requests_b)
    return 10 * rented - 2 * abs(move)


def next_day(cars, requests, returns):
    return min(max(min(cars, MOST) - requests, 0) + returns, MOST)


def counts(mean):
    """A Poisson event, whose last value stands for the whole tail."""
    return np.arange(MOST + 1), np.diff(poisson.cdf(np.arange(MOST), mean), prepend=0, append=1)


model = bl.Model(
    states={"a": np.arange(MOST + 1), "b": np.arange(MOST + 1)},
    actions={"move": np.arange(-5, 6)},
    events={
        "requests_a": counts(3),
        "requests_b": counts(4),
        "returns_a": counts(3),
        "returns_b": counts(2),
    },
    motion={
        "a": lambda a, move, requests_a, returns_a: next_day(a - move, requests_a, returns_a),
        "b": lambda b, move, requests_b, returns_b: next_day(b + move, requests_b, returns_b),
    },
    reward=reward,
    beta=0.9,
)

if __name__ == "__main__":
    solution = bl.solve(model)
    print(f"value {solution.value[0, 0]:.6f} with no cars, {solution.value[-1, -1]:.6f} when full")
    print("cars moved, with lot a full at the top and lot b empty on the left:")
    print(solution.choices["move"][::-4, ::4])
