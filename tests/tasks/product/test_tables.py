"""A `Model`'s tables and post-decision states, against enumeration and against NumPy loops."""

import math
import os
import random
import warnings
from collections import Counter

import numpy as np
import pytest
from scipy.stats import binom

import bellmanlp as bl
from benchmarks.textbook import CASES
from examples import american_put, car_rental
from tasks.compile import functions as user_compiler
from tasks.product import factors, tabulation
from tasks.product.periods import ProductPeriods
from tests.random_models import AGEING, INGREDIENTS, RICH, assert_exact, random_model, table

pytestmark = pytest.mark.filterwarnings("error::bellmanlp.BellmanWarning")


@pytest.mark.parametrize("seed", range(100, 140))
def test_random_models_agree_with_quantecon(seed, monkeypatch):
    monkeypatch.setattr(factors, "FEW_CALLS", math.inf)
    warnings.filterwarnings("ignore", ".*the policy leaves the grid")  # the reference clips too
    rng = np.random.default_rng(seed)
    on = rng.choice(INGREDIENTS, 5, replace=False).tolist()
    model, fields = random_model(seed, on)
    assert_exact(solution := bl.solve(model), fields)
    if "horizon" not in on and getattr(solution._problem.operator, "is_tabulated", False):
        chain = solution._problem.markov_chain(solution._result.policy, 1)
        moves = table(fields)[1][np.arange(chain.n_states), solution.policy.ravel()]
        np.testing.assert_allclose(chain.matrix().toarray(), moves, 0, 1e-14)
        np.testing.assert_allclose(chain.push(mass := rng.random(len(moves))), mass @ moves, 1e-12)


@pytest.mark.parametrize("case", [RICH, AGEING])
def test_compiled_tables_agree_with_quantecon(case, compiled_tables):
    model, fields = random_model(*case)
    assert_exact(solution := bl.solve(model), fields)
    assert solution._problem.operator.evaluator.is_compiled


QUICK = "job_search", "maintenance", "car_rental", "battery"


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in CASES]
)
def test_textbook_models_agree_with_their_loops(name):
    solution, (value, _) = bl.solve(CASES[name].model()), CASES[name].loop()
    assert solution.converged
    np.testing.assert_allclose(solution.value, value, 0, 1e-7 * np.abs(value).max())


def test_the_published_answers():
    cars = bl.solve(car_rental.model).value
    assert (cars[0, 0], cars[-1, -1]) == pytest.approx((421.414063, 636.989607), abs=1e-6)
    assert bl.solve(american_put.model(100)).value[0, 1, 100] == pytest.approx(4.48805, abs=1e-6)
    assert bl.solve(CASES["battery"].model()).value[0, 2, 0] == pytest.approx(34305.61136, abs=1e-5)


def test_a_function_meets_only_the_variables_and_events_that_it_takes(monkeypatch):
    """Three stocks have 10^9 combinations of events between them, of which each takes 10^3."""
    calls, evaluate = Counter(), tabulation.Tabulator._evaluate

    def counted(tabulator, points, out, in_python):
        calls[tabulator.function.name] += out.size
        evaluate(tabulator, points, out, in_python)

    monkeypatch.setattr(tabulation.Tabulator, "_evaluate", counted)
    monkeypatch.setattr(factors, "FEW_CALLS", math.inf)
    counts, odds = np.arange(1000), binom(999, 0.001).pmf(np.arange(1000))
    model = bl.Model(
        states=dict.fromkeys("abc", range(4)),
        events=dict.fromkeys("xyz", (counts, odds)),
        motion={
            "a": lambda a, x: (a + x) % 4,
            "b": lambda b, y: (b + y) % 4,
            "c": lambda c, z: (c + z) % 4,
        },
        reward=lambda a, b, c: a + 2 * b + 3 * c,
        beta=0.5,
    )
    moves = np.array([np.bincount((level + counts) % 4, odds) for level in range(4)])
    one = np.linalg.solve(np.eye(4) - 0.5 * moves, np.arange(4))
    expected = one[:, None, None] + 2 * one[:, None] + 3 * one
    np.testing.assert_allclose((solution := bl.solve(model)).value, expected, 1e-12)
    assert calls["reward"] == 64 and 0 < calls["the motion of a"] <= 4000
    assert solution.mean("y") == pytest.approx(0.999)
    path = solution.simulate(2000)
    np.testing.assert_array_equal(path.b[1:], (path.b + path.y)[:-1] % 4)
    assert abs(path.z.mean() - 1) < 0.1 and abs(np.corrcoef(path.x, path.z)[0, 1]) < 0.1


def seasons(periods=40):
    """The reward, a motion, the events' probabilities, a shock and beta all change with t."""
    rng = np.random.default_rng(0)
    return {
        "states": {"stock": np.linspace(0, 4, 5)},
        "shocks": {"y": ([0.8, 1.2], rng.dirichlet([1, 1], (periods, 2)))},
        "actions": {"order": [0, 1, 2]},
        "events": {"sale": ([0, 1], lambda sale, t: abs(sale - 1 / (2 + t % 3)))},
        "motion": {"stock": lambda stock, order, sale, y, t: (stock + y * order - sale + t) % 4},
        "reward": lambda stock, order, sale, beta, t: beta * sale * stock - order * math.cos(t),
        "beta": rng.uniform(0.8, 1.1, periods),
        "terminal": lambda stock, y: y * stock,
        "horizon": periods,
    }


def test_periods_in_runs_of_any_length_give_the_bits_of_periods_one_by_one(monkeypatch):
    monkeypatch.setattr(factors, "FEW_CALLS", math.inf)
    fields = seasons()
    solution, value = bl.solve(model := bl.Model(**fields)), np.outer([0.8, 1.2], range(5)).ravel()
    for t in reversed(range(40)):
        beta, (y, matrices) = fields["beta"][t], fields["shocks"]["y"]
        R, Q = table(fields | {"shocks": {"y": (y, matrices[t])}, "params": {"beta": beta}}, t)
        value = (R + beta * Q @ value).max(axis=1)
        np.testing.assert_allclose(solution.value[t].ravel(), value, 1e-12)
    monkeypatch.setattr("tasks.product.tabulated.BATCH", 300)
    in_short_runs = bl.solve(model)
    np.testing.assert_allclose(in_short_runs.value, solution.value, 1e-14)
    monkeypatch.setattr(ProductPeriods, "induct", lambda _, stop, *arrays: stop)
    for name in ("value", "lower", "upper", "policy"):
        np.testing.assert_array_equal(getattr(bl.solve(model), name), getattr(in_short_runs, name))


@pytest.mark.parametrize(
    ("field", "function", "message"),
    [
        ("reward", lambda stock, t: math.log(abs(t - 17) + stock), "reward: raised ValueError"),
        ("reward", lambda stock, t: -math.inf if t == 17 and stock else 0, "no feasible choice"),
        ("motion", {"stock": lambda t: math.sqrt(abs(t - 17) - 0.5) % 4}, "stock: raised Value"),
        ("events", {"sale": ([0, 1], lambda sale, t: 0.5 + (t == 17))}, "they sum to 3"),
    ],
)
def test_a_fault_in_one_period_is_named(field, function, message, monkeypatch):
    monkeypatch.setattr(factors, "FEW_CALLS", math.inf)
    with pytest.raises(bl.InputError, match=f"{message}.*period t = 17"):
        bl.solve(bl.Model(**seasons() | {field: function}))


def test_a_sweep_names_an_infeasible_period_before_it_solves(tmp_path):
    model = bl.Model(**seasons() | {"reward": lambda t: -math.inf if t == 17 else 0})
    with pytest.raises(bl.InputError, match=r"no feasible choice.*period t = 17"):
        bl.sweep(model, {}, out=tmp_path / "runs.zarr")


def test_clipping_in_one_period_is_named(monkeypatch):
    monkeypatch.setattr(factors, "FEW_CALLS", math.inf)
    with pytest.warns(bl.BellmanWarning, match="in period t = 17, the policy leaves the grid"):
        bl.solve(bl.Model(**seasons() | {"motion": {"stock": lambda t: 5 * (t == 17)}}))


@pytest.mark.parametrize("horizon", [None, 300])
def test_a_compiler_that_lies_is_caught(horizon, monkeypatch, compiled_tables):
    def reward(x, up):
        return math.tanh(x) - 0.3 * up + 0 * os.SEEK_SET  # never cached on disk

    monkeypatch.setattr(user_compiler._MODULES[math], "tanh", math.atan)
    fields = {"states": {"x": range(4)}, "actions": {"up": [0, 1]}, "reward": reward, "beta": 0.5}
    fields["motion"] = {"x": lambda up: up}
    with pytest.warns(bl.BellmanWarning, match="reward: gives another answer when sped up"):
        solution = bl.solve(bl.Model(**fields, horizon=horizon))
    np.testing.assert_allclose(solution.value.ravel()[:4], np.tanh(range(4)) + math.tanh(1) - 0.6)


@pytest.mark.filterwarnings("ignore:reward cannot be compiled")
@pytest.mark.parametrize("horizon", [None, 30])
def test_a_random_reward_is_refused(horizon):
    fields = {"states": {"x": [0, 1]}, "actions": {"u": [0, 1]}, "beta": 0.5, "horizon": horizon}
    with pytest.raises(bl.InputError, match="depend on its arguments alone"):
        bl.solve(bl.Model(**fields, reward=lambda x, u: random.random()))


def in_a_handler(a, b):
    try:
        return a - b * b
    except OverflowError:
        return 0.0


def test_motions_with_too_many_post_decision_states_do_without_them():
    """Each motion's lottery differs in every state, so the pairs of them would number 400^2."""
    grid = np.linspace(0, 1, 20)
    fields = {
        "states": {"a": grid, "b": grid},
        "motion": {"a": lambda a, b: (a + math.pi * b) % 1, "b": lambda a, b: (b + math.e * a) % 1},
        "reward": lambda a, b: a - b * b,
        "beta": 0.9,
    }
    assert_exact(solution := bl.solve(bl.Model(**fields)), fields)
    assert solution._problem.operator.tries_tables and not solution._problem.operator.is_tabulated
    with pytest.warns(bl.BellmanWarning, match="cannot be compiled .* A search then takes"):
        assert_exact(bl.solve(bl.Model(**fields | {"reward": in_a_handler})), fields)


@pytest.mark.parametrize("step", [1, -1])
def test_a_sweep_against_a_clock_is_backward_induction(step):
    """The clock stops at its end, where no source reaches, so one sweep solves the system."""
    fields = {
        "states": {"x": [0.0, 1.0, 3.0], "age": range(6)},
        "shocks": {"y": bl.rouwenhorst(3, 0.5, 0.3)},
        "motion": {"age": lambda age: min(max(age + step, 0), 5), "x": lambda x, y: (x + y) % 3},
        "reward": lambda x, age: x * (0 < age < 5),
        "beta": 0.99,
    }
    (R, Q), problem = table(fields), bl.Model(**fields)._problem()
    swept = problem.operator.chain(np.zeros(len(R), np.int32), 1).preconditioner()(R[:, 0].copy())
    exact = np.linalg.solve(np.eye(len(R)) - 0.99 * Q[:, 0], R[:, 0])
    np.testing.assert_allclose(swept, exact, 0, 1e-12)
