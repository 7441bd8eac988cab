"""Shocks that are independent over time or differ by period, and terminal values that are given."""

import math

import numpy as np
import pytest

import bellmanlp as bl
from tests.commands import call

GRID, INCOME, PERIODS, BETA = np.linspace(0, 5, 21), np.array([0.4, 1.0, 1.7]), 6, 0.95
RNG = np.random.default_rng(0)
MATRICES, TERMINAL = RNG.dirichlet(np.ones(3), (PERIODS, 3)), RNG.normal(size=(3, len(GRID)))
FORMS = {"grid": {}, "product": {"actions": {"idle": [0]}}}
pytestmark = pytest.mark.filterwarnings("ignore:the grid is coarse", "ignore:.* is piled up")


def reward(a, y, a_next):
    c = 1.02 * a + y - a_next
    return math.log(c) if c > 0 else -math.inf


def model(transition, **more):
    shocks = {"y": (INCOME, transition)}
    return bl.Model(states={"a": GRID}, shocks=shocks, reward=reward, beta=BETA, **more)


def backward(matrices, terminal):
    c = 1.02 * GRID[:, None] + INCOME[:, None, None] - GRID
    rewards, values = np.where(c > 0, np.log(np.maximum(c, 1e-99)), -np.inf), [terminal]
    for matrix in matrices[::-1]:
        values.append((rewards + BETA * (matrix @ values[-1])[:, None]).max(axis=2))
    return np.array(values[:0:-1])


@pytest.mark.parametrize("form", FORMS)
def test_an_independent_shock_is_seen_before_choosing(form):
    probs = [0.2, 0.5, 0.3]
    expected = backward([np.tile(probs, (3, 1))] * 700, 0 * TERMINAL)[0]
    np.testing.assert_allclose(bl.solve(model(probs, **FORMS[form])).value, expected, 0, 1e-10)
    built_in = bl.Savings(r=0.02, beta=BETA, k_grid=GRID, shocks=(INCOME, probs))
    np.testing.assert_allclose(bl.solve(built_in).value, expected, 0, 1e-10)


@pytest.mark.parametrize("form", FORMS)
def test_each_period_has_its_own_matrix(form):
    solution = bl.solve(model(MATRICES, horizon=PERIODS, terminal=TERMINAL, **FORMS[form]))
    np.testing.assert_allclose(solution.value, backward(MATRICES, TERMINAL), 0, 1e-12)
    start, mass = {"a": 0, "y": 1.0}, [np.eye(3)[1]]
    for matrix in MATRICES[:-1]:
        mass.append(mass[-1] @ matrix)
    np.testing.assert_allclose(solution.distribution(start).sum(axis=2), mass, 0, 1e-14)
    paths = solution.simulate(paths=4000, initial=start)
    np.testing.assert_allclose(paths.y.mean(axis=0), np.array(mass) @ INCOME, 0, 0.04)
    with pytest.raises(bl.InputError, match=r"initial: .* of y, which has no long run"):
        solution.distribution({"a": 0})


def test_matrices_by_period_and_a_terminal_array_are_swept_and_reproduced(tmp_path, client):
    life = model(MATRICES, horizon=PERIODS, terminal=TERMINAL)
    bl.sweep(life, {"terminal": [TERMINAL, 2 * TERMINAL]}, out=tmp_path, client=client)
    archive = bl.open_archive(tmp_path, run_code=True)
    for solution in (archive.select(id=point) for point in archive.table().id):
        np.testing.assert_allclose(solution.value, backward(MATRICES, solution.model.terminal))
    assert "2 of 2 passed" in call("verify", tmp_path, "--run-code").stdout
    assert call("reproduce", tmp_path, "--run-code").stdout.count("identical") >= 2
    with pytest.raises(bl.InputError, match="one for each of the 5 periods"):
        life.replace(horizon=5)


def test_a_solution_as_terminal_value_continues_the_problem():
    matrix = MATRICES[0]
    forever = bl.solve(bl.Savings(r=0.02, beta=BETA, k_grid=GRID, shocks=(INCOME, matrix)))
    solution = bl.solve(model(matrix, horizon=3, terminal=forever))
    np.testing.assert_allclose(solution.value, [forever.value] * 3, 0, 1e-10)

    later = bl.solve(model(MATRICES[2:], horizon=PERIODS - 2, terminal=TERMINAL))
    earlier = bl.solve(model(MATRICES[:2], horizon=2, terminal=later))
    np.testing.assert_allclose(earlier.value, backward(MATRICES, TERMINAL)[:2], 0, 1e-12)

    table = bl.MDP([[1.0], [3.0]], [[[0, 1]], [[1, 0]]], 0.5)
    finite = bl.solve(table.replace(horizon=1, terminal=bl.solve(table)))
    np.testing.assert_allclose(finite.value, [[10 / 3, 14 / 3]])


def test_a_solution_on_another_grid_is_refused():
    other = bl.solve(bl.Savings(k_grid=2 * GRID, shocks=(INCOME, MATRICES[0])))
    with pytest.raises(bl.InputError, match="terminal: the solution has other levels of a"):
        model(MATRICES[0], horizon=2, terminal=other)
    same = model(MATRICES[0], horizon=2, terminal=bl.solve(model(MATRICES[0]))).replace(horizon=3)
    with pytest.raises(bl.InputError, match="terminal: the solution has other levels of a"):
        same.replace(states={"a": 2 * GRID})


def test_swept_solutions_are_told_apart(tmp_path):
    ends = [bl.solve(model(matrix)) for matrix in MATRICES[:2]]
    archive = bl.sweep(model(MATRICES[0], horizon=1), {"terminal": ends}, out=tmp_path)
    for end in ends:
        np.testing.assert_allclose(
            archive.select(terminal=end).value, backward(MATRICES[:1], end.value)
        )
