"""Car rental, a battery's year and an American put, as `Model`s and as NumPy loops."""

from __future__ import annotations

import math

import numpy as np

import bellmanlp as bl
from benchmarks.textbook.case import Answer, Case, Step, best, chosen, iterate
from examples import american_put, car_rental

HOURS, CHARGES, FLOWS = 8760, np.arange(21), np.arange(-5, 6)


def _lot(requests: float, returns: float) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each number of cars in the morning, the income and the evening's cars."""
    (cars, asked), (_, returned) = car_rental.counts(requests), car_rental.counts(returns)
    rented = np.minimum(cars[:, None], cars)
    evening = np.minimum((cars[:, None] - rented)[:, :, None] + cars, car_rental.MOST)
    places, chances = evening + len(cars) * cars[:, None, None], np.outer(asked, returned)
    moves = np.bincount(places.ravel(), np.tile(chances.ravel(), len(cars)))
    return 10 * rented @ asked, moves.reshape(len(cars), -1)


def car_rental_loop() -> Answer:
    (income_a, moves_a), (income_b, moves_b), n = _lot(3, 3), _lot(4, 2), car_rental.MOST + 1
    a, b, move = np.ix_(np.arange(n), np.arange(n), np.arange(-5, 6))
    morning = np.clip(a - move, 0, n - 1) * n + np.clip(b + move, 0, n - 1)
    reward = np.add.outer(income_a, income_b).take(morning) - 2 * np.abs(move)
    reward[(move > a) | (-move > b)] = -np.inf

    def ahead(value: np.ndarray) -> np.ndarray:
        return 0.9 * moves_a @ value @ moves_b.T

    def following(policy: np.ndarray) -> Step:
        earned, after = chosen(reward, policy), chosen(morning, policy)
        return lambda value: earned + ahead(value).take(after)

    return iterate(lambda v: best(reward + ahead(v).take(morning)), (n, n), 0.9, following)


def car_rental_by_state() -> Answer:
    """Run policy iteration as the textbook does, with NumPy over the events of one pair."""
    (income_a, moves_a), (income_b, moves_b), n = _lot(3, 3), _lot(4, 2), car_rental.MOST + 1
    reward, rows = np.full((n, n, 11), -np.inf), np.zeros((n, n, 11, n * n))
    for a, b, choice in np.ndindex(n, n, 11):
        if -b <= (move := choice - 5) <= a:
            i, j = min(a - move, n - 1), min(b + move, n - 1)
            reward[a, b, choice] = income_a[i] + income_b[j] - 2 * abs(move)
            rows[a, b, choice] = 0.9 * np.outer(moves_a[i], moves_b[j]).ravel()
    policy = np.full((n, n), 5)
    while True:
        matrix = rows[*np.indices((n, n)), policy].reshape(n * n, -1)
        value = np.linalg.solve(np.eye(n * n) - matrix, chosen(reward, policy).ravel())
        if ((improved := best(reward + rows @ value)[1]) == policy).all():
            return value.reshape(n, n), policy
        policy = improved


def battery() -> bl.Model:
    def profit(t: int, z: float, charge: int, flow: int) -> float:
        if not 0 <= charge + flow <= 20:
            return -math.inf
        price = z * (40 + 15 * math.sin(math.pi * t / 12) + 10 * math.cos(2 * math.pi * t / HOURS))
        return -price * flow / 4.6 if flow > 0 else -price * 0.184 * flow

    return bl.Model(
        states={"charge": CHARGES},
        shocks={"z": bl.rouwenhorst(5, 0.8, 0.1)},
        actions={"flow": FLOWS},
        motion={"charge": lambda charge, flow: charge + flow},
        reward=profit,
        horizon=HOURS,
        beta=1,
    )


def battery_loop() -> Answer:
    (z, transition), hours = bl.rouwenhorst(5, 0.8, 0.1), np.arange(HOURS)
    prices = 40 + 15 * np.sin(np.pi * hours / 12) + 10 * np.cos(2 * np.pi * hours / HOURS)
    earned = z[:, None, None] * np.where(FLOWS > 0, -FLOWS / 4.6, -0.184 * FLOWS)
    after = CHARGES[:, None] + FLOWS
    barred, after = np.where((after < 0) | (after > 20), -np.inf, 0.0), np.clip(after, 0, 20)
    value = np.zeros((HOURS + 1, len(z), len(CHARGES)))
    policy = np.empty(value[1:].shape, int)
    for t in hours[::-1]:
        totals = prices[t] * earned + barred + (transition @ value[t + 1])[:, after]
        value[t], policy[t] = totals.max(axis=2), totals.argmax(axis=2)
    return value[:-1], policy


def put_loop(steps: int = 1000) -> Answer:
    step, growth = 0.2 / math.sqrt(steps), math.exp(0.06 / steps)
    rise = (growth - math.exp(-step)) / (2 * math.sinh(step))
    levels = np.arange(2 * steps + 1)
    payoff = np.outer([0, 1], np.maximum(40 - 36 * np.exp(step * (levels - steps)), 0))
    up, down = np.minimum(levels + 1, 2 * steps), np.maximum(levels - 1, 0)
    value, policy = np.empty((steps + 1, *payoff.shape)), np.empty((steps, *payoff.shape), int)
    value[steps] = payoff
    for t in reversed(range(steps)):
        waiting = (
            rise * value[t + 1].take(up, 1) + (1 - rise) * value[t + 1].take(down, 1)
        ) / growth
        exercising = payoff + waiting[0]
        value[t], policy[t] = np.maximum(waiting, exercising), exercising > waiting
    return value[:-1], policy


def _car_rental() -> bl.Model:
    return car_rental.model.replace()


CASES = {
    "car_rental": Case(
        "Car rental, against a loop over its pairs", _car_rental, car_rental_by_state
    ),
    "car_rental_factored": Case(
        "The same, against a loop over post-decision states", _car_rental, car_rental_loop
    ),
    "battery": Case("A battery's year", battery, battery_loop),
    "put": Case("An American put on 1,000 steps", american_put.model, put_loop),
}
