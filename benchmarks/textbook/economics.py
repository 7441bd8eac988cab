"""Five models from economics, each as a `Model` and as a NumPy loop."""

from __future__ import annotations

import numpy as np
from scipy.stats import betabinom

import bellmanlp as bl
from benchmarks.textbook.case import Answer, Case, Step, best, chosen, iterate

# McCall's job search. A worker who is fired, or who turns an offer down, draws a new offer.
WAGES = np.linspace(10, 20, 60)
OFFER_CHANCES = betabinom(59, 6, 4).pmf(np.arange(60))
BENEFIT, SEPARATION = 9.0, 0.05


def job_search() -> bl.Model:
    def reward(employed: int, wage: float, accept: int) -> float:
        return np.log(wage if employed or accept else BENEFIT)

    def job(employed: int, wage: float, accept: int, fired: int, offer: float) -> tuple[int, float]:
        return (1, wage) if (employed or accept) and not fired else (0, offer)

    return bl.Model(
        states={"employed": [0, 1], "wage": WAGES},
        actions={"accept": [0, 1]},
        events={"fired": ([0, 1], [1 - SEPARATION, SEPARATION]), "offer": (WAGES, OFFER_CHANCES)},
        motion={("employed", "wage"): job},
        reward=reward,
        beta=0.98,
    )


def job_search_loop() -> Answer:
    beta, at_work, on_benefit = 0.98, np.log(WAGES), np.log(BENEFIT)

    def bellman(value: np.ndarray) -> Answer:
        searching = OFFER_CHANCES @ value[0]
        work = at_work + beta * ((1 - SEPARATION) * value[1] + SEPARATION * searching)
        wait = on_benefit + beta * searching
        return np.array([np.maximum(work, wait), work]), work > wait

    return iterate(bellman, (2, len(WAGES)), beta)


# Optimal growth without shocks, in which the next capital is chosen from the grid.
CAPITAL = np.linspace(0.5, 10, 1000)


def growth() -> bl.Model:
    def reward(k: float, k_next: float, alpha: float = 0.36, delta: float = 0.08) -> float:
        c = k**alpha + (1 - delta) * k - k_next
        return np.log(c) if c > 0 else -np.inf

    return bl.Model(states={"k": CAPITAL}, reward=reward, beta=0.96)


def growth_loop() -> Answer:
    beta, c = 0.96, (CAPITAL**0.36 + 0.92 * CAPITAL)[:, None] - CAPITAL
    reward = np.log(c, out=np.full(c.shape, -np.inf), where=c > 0)

    def following(policy: np.ndarray) -> Step:
        earned = chosen(reward, policy)
        return lambda value: earned + beta * value[policy]

    return iterate(lambda value: best(reward + beta * value), CAPITAL.shape, beta, following)


# A household chooses consumption. Its next cash, with a random income, lies between grid points.
CASH, CONSUMPTION = np.linspace(0.4, 20, 400), np.linspace(0.2, 4, 150)
INCOMES = np.exp(np.linspace(-0.6, 0.6, 7))
INCOME_CHANCES = np.array([1, 6, 15, 20, 15, 6, 1]) / 64


def consumption() -> bl.Model:
    def reward(cash: float, c: float, gamma: float = 2.0) -> float:
        return c ** (1 - gamma) / (1 - gamma) if c <= cash else -np.inf

    def next_cash(cash: float, c: float, income: float, r: float = 0.03) -> float:
        return min((1 + r) * (cash - c) + income, 20.0)

    return bl.Model(
        states={"cash": CASH},
        actions={"c": CONSUMPTION},
        events={"income": (INCOMES, INCOME_CHANCES)},
        motion={"cash": next_cash},
        reward=reward,
        beta=0.95,
    )


def consumption_loop() -> Answer:
    beta, saved = 0.95, CASH[:, None] - CONSUMPTION
    reward = np.where(saved >= 0, -1 / CONSUMPTION, -np.inf)
    next_cash = 1.03 * saved + INCOMES[:, None, None]

    def ahead(value: np.ndarray, cash: np.ndarray) -> np.ndarray:
        return beta * np.tensordot(INCOME_CHANCES, np.interp(cash, CASH, value), 1)

    def following(policy: np.ndarray) -> Step:
        earned, cash = chosen(reward, policy), next_cash[:, np.arange(len(CASH)), policy]
        return lambda value: earned + ahead(value, cash)

    return iterate(lambda v: best(reward + ahead(v, next_cash)), CASH.shape, beta, following)


# A firm chooses its next capital and staff, and pays quadratic costs to adjust either.
PLANT, STAFF = np.linspace(0.5, 8, 50), np.linspace(0.1, 1.5, 25)


def investment() -> bl.Model:
    def profit(z: float, k: float, n: float, k_next: float, n_next: float) -> float:
        invested, hired = k_next - 0.9 * k, n_next - n
        adjustment = 0.5 * invested**2 / k + 0.8 * hired**2 / n
        return z * k**0.3 * n**0.5 - 0.8 * n - invested - adjustment

    return bl.Model(
        states={"k": PLANT, "n": STAFF},
        shocks={"z": bl.rouwenhorst(7, 0.8, 0.1)},
        reward=profit,
        beta=0.95,
    )


def investment_loop() -> Answer:
    beta, (z, transition) = 0.95, bl.rouwenhorst(7, 0.8, 0.1)
    k, n = (grid.ravel() for grid in np.meshgrid(PLANT, STAFF, indexing="ij"))
    invested, hired = k - 0.9 * k[:, None], n - n[:, None]
    cost = invested + 0.5 * invested**2 / k[:, None] + 0.8 * hired**2 / n[:, None]
    reward = (z[:, None] * k**0.3 * n**0.5 - 0.8 * n)[:, :, None] - cost

    def bellman(value: np.ndarray) -> Answer:
        return best(reward + (beta * transition @ value)[:, None, :])

    def following(policy: np.ndarray) -> Step:
        earned = chosen(reward, policy)
        return lambda value: earned + np.take_along_axis(beta * transition @ value, policy, 1)

    value, policy = iterate(bellman, (len(z), len(k)), beta, following)
    shape = len(z), len(PLANT), len(STAFF)
    return value.reshape(shape), policy.reshape(shape)


# A life cycle of saving and of whether to work, with a wage that rises and then falls.
ASSETS, AGES = np.linspace(0, 15, 200), np.arange(50)
WAGE_BY_AGE = 1 + 0.05 * AGES - 0.0013 * AGES**2


def life_cycle() -> bl.Model:
    def utility(t: int, y: float, a: float, work: int, a_next: float, wage: np.ndarray) -> float:
        c = 1.03 * a + wage[t] * y * work + 0.2 - a_next
        return np.log(c) - 0.6 * work if c > 0 else -np.inf

    return bl.Model(
        states={"a": ASSETS},
        shocks={"y": bl.rouwenhorst(5, 0.9, 0.15)},
        actions={"work": [0, 1]},
        reward=utility,
        params={"wage": WAGE_BY_AGE},
        horizon=len(AGES),
        beta=0.97,
    )


def life_cycle_loop() -> Answer:
    beta, (y, transition) = 0.97, bl.rouwenhorst(5, 0.9, 0.15)
    unearned = 1.03 * ASSETS[:, None] + 0.2 - ASSETS
    value = np.zeros((len(AGES) + 1, len(y), len(ASSETS)))
    policy = np.empty(value[1:].shape, int)

    def utility(c: np.ndarray) -> np.ndarray:
        return np.log(c, out=np.full(c.shape, -np.inf), where=c > 0)

    at_home = utility(unearned)
    for t in AGES[::-1]:
        ahead = (beta * transition @ value[t + 1])[:, None, :]
        resting, saved_resting = best(at_home + ahead)
        working, saved_working = best(
            utility(unearned + WAGE_BY_AGE[t] * y[:, None, None]) + (ahead - 0.6)
        )
        value[t] = np.maximum(resting, working)
        policy[t] = np.where(working > resting, len(ASSETS) + saved_working, saved_resting)
    return value[:-1], policy


CASES = {
    "job_search": Case("Job search with separation", job_search, job_search_loop),
    "growth": Case("Optimal growth", growth, growth_loop),
    "consumption": Case("Consumption, between grid points", consumption, consumption_loop),
    "investment": Case("A firm's capital and staff", investment, investment_loop),
    "life_cycle": Case("A life cycle with work, over 50 periods", life_cycle, life_cycle_loop),
}
