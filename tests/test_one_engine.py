"""One household, written in each of the four ways, and the size of the operator's contract."""

import math

import numpy as np
import pytest

import bellmanlp as bl
from tasks.bellman import BellmanOperator
from tasks.parts import part

GRID, RATE, BETA = np.linspace(0, 20, 100), 0.02, 0.95
INCOME, TRANSITION = bl.rouwenhorst(3, 0.7, 0.4)
CASH = INCOME[:, None] + (1 + RATE) * GRID
START = np.random.default_rng(0).dirichlet(np.ones(CASH.size))


def utility(k, z, k_next):
    c = z + (1 + RATE) * k - k_next
    return -1 / c if c > 0 else -math.inf


def tables():
    c = CASH.reshape(-1, 1) - GRID
    moves = np.einsum("jl,an->jaln", TRANSITION, np.eye(len(GRID))).reshape(3, len(GRID), -1)
    return np.where(c > 0, -1 / np.maximum(c, 1e-300), -np.inf), moves.repeat(len(GRID), axis=0)


def model(**more):
    shocks = {"z": (INCOME, TRANSITION)}
    return bl.Model(states={"k": GRID}, shocks=shocks, reward=utility, beta=BETA, **more)


ON_A_GRID = {"k_grid": GRID, "z": INCOME, "transition": TRANSITION, "beta": BETA}
FORMS = {
    "Savings": lambda: bl.Savings(rho=-1, r=RATE, **ON_A_GRID),
    "GridModel": lambda: bl.GridModel(reward=utility, **ON_A_GRID),
    "Model": lambda: model(monotone="k"),
    "Model with an idle action": lambda: model(actions={"idle": [0]}),
    "MDP": lambda: bl.MDP(*tables(), BETA),
}


@pytest.fixture(scope="module")
def by_numpy():
    """Policy iteration on the dense tables, and what follows from its chain."""
    (rewards, moves), states = tables(), np.arange(CASH.size)
    policy, last = np.zeros(CASH.size, int), None
    while not np.array_equal(policy, last):
        system = np.eye(CASH.size) - BETA * moves[states, policy]
        value = np.linalg.solve(system, rewards[states, policy])
        policy, last = (rewards + BETA * moves @ value).argmax(axis=1), policy
    mass = np.linalg.matrix_power(moves[states, policy], 2**14)[0]
    return value, policy, mass, np.linalg.solve(system.T, START)


@pytest.mark.filterwarnings("ignore:the grid is coarse")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_values_choices_and_statistics(form, by_numpy):
    (value, policy, mass, visits), solution = by_numpy, bl.solve(FORMS[form]())
    shape, wealth = solution.value.shape, np.tile(GRID, 3)
    np.testing.assert_allclose(solution.value.ravel(), value, 1e-12)
    assert (solution.lower.ravel() <= value).all() and (value <= solution.upper.ravel()).all()
    np.testing.assert_array_equal(solution.policy.ravel(), policy)
    k_next = GRID[solution.choices["action"]] if form == "MDP" else solution.choices["k_next"]
    np.testing.assert_array_equal(k_next.ravel(), GRID[policy])

    of = wealth.reshape(shape) if form == "MDP" else "k"
    mean, apart = mass @ wealth, np.abs(wealth[:, None] - wealth)
    np.testing.assert_allclose(solution.ergodic().distributions[0].ravel(), mass, atol=1e-11)
    assert solution.mean(of) == pytest.approx(mean, 1e-9)
    assert solution.std(of) == pytest.approx(math.sqrt(mass @ (wealth - mean) ** 2), 1e-9)
    assert solution.gini(of) == pytest.approx(mass @ apart @ mass / 2 / mean, 1e-9)
    assert solution.quantile(of, 0.9) == GRID[mass.reshape(3, -1).sum(0).cumsum().searchsorted(0.9)]
    np.testing.assert_allclose(solution.occupancy(START.reshape(shape)).ravel(), visits, 1e-8)

    path = solution.simulate(50, seed=3, start=np.zeros(len(shape), int))
    savings = bl.solve(FORMS["Savings"]()).simulate(50, seed=3, start=(0, 0))
    np.testing.assert_array_equal(path.state, savings.state)


def test_the_operators_contract_stays_small():
    names = {*dir(BellmanOperator), *BellmanOperator.__annotations__}
    optional = {name for name, value in vars(BellmanOperator).items() if isinstance(value, part)}
    required = {name for name in names if not name.startswith("_")} - optional
    assert len(required - {"stream", "restrict"}) <= 14
