"""Solving a `Model` whose states need not all have a feasible plan."""

import math
from contextlib import suppress

import numpy as np
import pytest
from scipy.optimize import linprog

import bellmanlp as bl
from bellmanlp._experiments.case import Case
from pipeline.solve.checkpoints import Checkpoint
from pipeline.solve.context import Run, Settings, Stopped
from tests.dead_ends import assert_exact, borrower, exact_totals, islands, random_fields
from tests.oracles import EXACT_METHODS
from tests.random_models import table

NO_DEBT = np.tile(np.where(np.arange(-8, 5) < 0, -np.inf, 0.0), (2, 1))


@pytest.fixture(params=["tables", "fused"])
def evaluator(request, monkeypatch):
    if request.param == "fused":
        monkeypatch.setattr("tasks.product.tabulated.ModelTables.fit", False)


@pytest.mark.parametrize(
    ("beta", "horizon"),
    [(0.9, None), (1.1, 3), *(pytest.param(0.0, n, marks=pytest.mark.slow) for n in (None, 3))],
)
def test_random_models_agree_with_enumeration(evaluator, beta, horizon):
    indirect = 0
    for seed in range(8):
        expected = exact_totals(fields := random_fields(seed, beta, horizon))
        if expected[:24].max() == -np.inf:
            with pytest.raises(bl.InputError, match="no state has a feasible plan"):
                bl.solve(bl.Model(**fields))
            continue
        solution = bl.solve(model := bl.Model(**fields))
        assert_exact(solution, expected)
        values = solution.action_values().values.reshape(expected.shape)
        np.testing.assert_allclose(values, expected, 0, 1e-9)
        assert_exact(bl.evaluate(model, solution.choices), expected)
        has_choice = table(fields)[0].max(axis=1) > -np.inf
        indirect += (has_choice & (solution.policy.reshape(-1, 24) == -1)).sum()
    assert indirect > 5  # dead ends that have a feasible choice now


@pytest.mark.parametrize("beta", [0.9, 0.0])
@pytest.mark.parametrize("method", EXACT_METHODS, ids=str)
def test_every_exact_method_agrees(method, beta):
    fields = random_fields(1, beta)
    assert_exact(bl.solve(bl.Model(**fields), method), exact_totals(fields))


def test_the_bounds_hold_after_an_early_stop():
    value = exact_totals(fields := borrower()).max(axis=1)
    with pytest.warns(bl.BellmanWarning, match="stopped after"):
        solution = bl.solve(bl.Model(**fields), bl.ValueIteration(), max_rounds=2)
    assert (solution.lower.ravel() <= value).all() and (solution.upper.ravel() >= value).all()
    np.testing.assert_array_equal(np.isinf(solution.upper).ravel(), np.isinf(value))


@pytest.mark.parametrize("monotone", [None, "a"])
@pytest.mark.parametrize("ending", ["none", "array", "function"])
def test_a_borrower_finds_the_natural_limit_of_debt(monotone, ending):
    fields = borrower(monotone=monotone)
    if ending != "none":
        fields |= {"horizon": 4, "terminal": NO_DEBT, "dead_ends": False}
    expected = exact_totals(fields)
    if ending == "function":
        fields["terminal"] = lambda a: -math.inf if a < 0 else 0.0
    assert_exact(solution := bl.solve(bl.Model(**fields)), expected)
    assert 0 < (solution.policy == -1).mean() < 0.6


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [None, 30])
def test_a_fine_grid_with_a_claim_agrees_with_numpy(evaluator, horizon):
    grid, (income, matrix) = np.linspace(-8, 5, 400), borrower()["shocks"]["y"]
    ending = {"horizon": horizon, "terminal": lambda a: -math.inf if a < 0 else 0.0}
    fields = borrower(states={"a": grid}, monotone="a", **ending if horizon else {})
    c = 1.25 * grid[:, None] + np.array(income)[:, None, None] - grid
    rewards = np.where(c > 0, np.log(np.maximum(c, 1e-300)), -np.inf)
    value, periods = np.tile(np.where((grid < 0) & bool(horizon), -np.inf, 0.0), (2, 1)), []
    for _ in range(horizon or 200):
        periods.append(rewards + 0.75 * (matrix[:, :, None] * value).sum(axis=1)[:, None])
        value = periods[-1].max(axis=2)
    expected = np.array(periods[::-1][: horizon or 1]).reshape(-1, len(grid))
    assert_exact(bl.solve(bl.Model(**fields)), expected)


def test_a_false_claim_hides_no_feasible_plan():
    def reward(a, a_next):
        return float(a_next) if a != 2 and a + a_next == 6 else -math.inf

    fields = {"states": {"a": range(7)}, "reward": reward, "beta": 0.9, "dead_ends": True}
    assert_exact(solution := bl.solve(bl.Model(**fields, monotone="a")), exact_totals(fields))
    assert np.flatnonzero(solution.policy == -1).tolist() == [2, 4]


@pytest.mark.parametrize("more", [{}, {"horizon": 3, "terminal": np.zeros(9)}], ids=["", "horizon"])
def test_a_false_claim_is_found_among_dead_ends(more, client):
    def reward(a, a_next):
        return -float((a + a_next - 8) ** 2) if a != 2 else -math.inf

    fields = {"states": {"a": range(9)}, "reward": reward, "beta": 0.5, "dead_ends": True} | more
    with pytest.warns(bl.BellmanWarning, match="claim is false"):
        solution = bl.solve(bl.Model(**fields, monotone="a"), client=client, blocks=2)
    assert_exact(solution, exact_totals(fields))


def test_a_shock_that_differs_by_period_dooms_states_by_period():
    matrices = np.array([np.eye(2), [[0.5, 0.5], [0.5, 0.5]], np.eye(2)])
    model = bl.Model(
        states={"x": [0]},
        shocks={"y": ([0, 1], matrices[[1, 0, 2]])},
        reward=lambda t, y: -math.inf if y and t == 1 else 1.0,
        beta=1,
        horizon=3,
        dead_ends=True,
    )
    with pytest.raises(bl.InputError, match=r"no state has a feasible plan.*t = 0"):
        bl.solve(model)
    value = bl.solve(model.replace(shocks={"y": ([0, 1], matrices)})).value
    assert value[..., 0].tolist() == [[3, -np.inf], [2, -np.inf], [1, 1]]


def test_round_off_in_a_motion_does_not_doom_a_state():
    model = bl.Model(
        states={"x": np.linspace(0, 1, 11)},
        motion={"x": lambda x: min(x + 0.1, 1.0)},
        reward=lambda: 1.0,
        beta=1,
        horizon=1,
        terminal=[0, -np.inf] * 5 + [0],
    )
    assert bl.solve(model).value[0].tolist() == [-np.inf, 1] * 5 + [1]


def test_a_solution_with_dead_ends_continues_the_problem():
    forever = bl.solve(model := bl.Model(**borrower()))
    solution = bl.solve(model.replace(horizon=2, terminal=forever, dead_ends=False))
    np.testing.assert_allclose(solution.value, [forever.value] * 2, 0, 1e-9)
    table = bl.MDP(np.zeros((2, 1)), np.full((2, 1, 2), 0.5), 0.9, horizon=1)
    with pytest.raises(bl.InputError, match=r"terminal: entry \[0\] is -inf; give finite"):
        table.replace(terminal=[-np.inf, 0])


def test_a_model_that_has_none_is_solved_as_without_the_flag():
    model = bl.Model(**borrower(states={"a": np.arange(5)}))
    solution, plain = bl.solve(model), bl.solve(model.replace(dead_ends=False))
    np.testing.assert_allclose(solution.value, plain.value)
    assert solution.choices["a_next"].dtype.kind == "i"


@pytest.mark.parametrize("more", [{}, {"horizon": 5, "terminal": NO_DEBT}], ids=["", "horizon"])
def test_workers_and_checkpoints_give_the_same_answer(more, client, tmp_path):
    expected, model = exact_totals(fields := borrower(**more)), bl.Model(**fields)
    assert_exact(solution := bl.solve(model, client=client, blocks=3), expected)
    rounds = []

    def stop_at_the_second(last):
        rounds.append(last)
        if len(rounds) == 2:
            raise Stopped

    for _ in range(2):
        run = Run(Settings(), 1, checkpoint=Checkpoint(tmp_path / "saved", 0))
        run.on_round = stop_at_the_second
        with suppress(Stopped):
            resumed = Case(model).answer(run).solution
    assert len(rounds) == len(resumed.history["rows"]) + 1
    assert_exact(resumed, expected)
    np.testing.assert_array_equal(resumed.policy, solution.policy)


def test_side_constraints_agree_with_the_dual_lp():
    def cost(a_next):
        return float(a_next < 0)

    expected, model = exact_totals(fields := borrower(beta=0.6)), bl.Model(**fields)
    (R, Q), costs, start = table(fields), table(fields, reward=cost)[0], np.eye(26)[9]
    states, actions = np.nonzero(expected > -np.inf)
    flows = (np.eye(26)[states] - 0.6 * Q[states, actions]).T
    lp = linprog(-R[states, actions], [costs[states, actions]], [0.5], flows, start)
    best = bl.solve_constrained(model, [bl.Constraint(cost, 0.5)], initial=start)
    assert best.value == pytest.approx(-lp.fun) and best.shadow_prices[0] > 0
    np.testing.assert_allclose(best.policy.sum(axis=1), expected.max(axis=1) > -np.inf)
    assert not best.policy.toarray()[expected == -np.inf].any()
    with pytest.raises(bl.InputError, match=r"initial: no plan is feasible from .* a = -8"):
        bl.solve_constrained(model, [bl.Constraint(cost, 0.5)], initial={"a": -8})


def test_side_constraints_under_a_horizon_keep_to_the_allowed_ends():
    model = bl.Model(**borrower(horizon=3, terminal=NO_DEBT))
    limit = bl.Constraint(lambda a_next: float(a_next < 0), 0.0)
    best = bl.solve_constrained(model, [limit], initial={"a": 0, "y": 1.1})
    saver = bl.Model(**borrower(states={"a": np.arange(5)}, horizon=3, dead_ends=False))
    assert best.value == pytest.approx(bl.solve(saver).value[0, 0, 0])


def test_an_equilibrium_may_move_the_dead_ends():
    model = bl.Model(**borrower())

    def excess(solution, r):
        return solution.value[0, -1] - 4.2

    economy = bl.Equilibrium(
        model=lambda r: model.replace(r=r), unknowns={"r": (0.1, 0.4)}, conditions=excess
    )
    solution = bl.solve(economy)
    assert solution.value[0, -1] == pytest.approx(4.2, abs=1e-3)
    assert_exact(solution, exact_totals(borrower(params=solution.equilibrium.unknowns)))


@pytest.mark.parametrize("method", [bl.Spline(partitions=2), bl.Spline(streamed=True)], ids=str)
def test_a_spline_is_refused(method, tmp_path):
    with pytest.raises(bl.InputError, match="a spline cannot take the value -inf"):
        bl.solve(islands(), method)
    with pytest.raises(bl.InputError, match="a spline cannot take the value -inf"):
        bl.sweep(islands(), {"beta": [0.5]}, method=method, out=tmp_path / "runs.zarr")


def test_the_field_is_not_described_while_it_is_false():
    fields = borrower()
    model = bl.Model(**{name: fields[name] for name in fields.keys() - {"dead_ends"}})
    same = model.replace(dead_ends=True).replace(dead_ends=False)
    assert model.dead_ends is False and "dead_ends" not in repr(same)
    assert "dead_ends" not in str(Case(same).point().record)
    assert Case(model).point().id == Case(same).point().id != Case(bl.Model(**fields)).point().id


def test_a_parameter_or_a_state_may_still_be_named_dead_ends(tmp_path):
    model = bl.Model(states={"x": [0]}, reward=lambda dead_ends=1: dead_ends, beta=0.5)
    assert bl.solve(model).mean(lambda dead_ends: dead_ends) == 1
    assert bl.solve(model.replace(params={"dead_ends": 2})).value[0] == pytest.approx(4)
    archive = bl.sweep(model, {"dead_ends": [3, 4]}, out=tmp_path)
    assert archive.select(dead_ends=3).value[0] == pytest.approx(6)
    assert not archive.select(dead_ends=3).model.dead_ends

    def reward(dead_ends):
        return 1.0 if dead_ends else -math.inf

    model = bl.Model(states={"dead_ends": [0, 1]}, reward=reward, beta=0.5)
    assert bl.solve(model.replace(dead_ends=True)).value == pytest.approx([-np.inf, 2])
