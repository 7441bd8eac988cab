"""Action values, and the value between the points of several grids."""

import math

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import bellmanlp as bl

A, B, INCOME = np.linspace(0, 3, 7), np.array([0, 0.5, 2.0]), bl.rouwenhorst(2, 0.5, 0.2)


def reward(a, b, y, a_next, b_next, work):
    c = y * work + 1.03 * a + b + 0.1 - a_next - b_next
    return math.log(c) - 0.3 * work if c > 0 else -math.inf


MODEL = bl.Model(
    states={"a": A, "b": B}, shocks={"y": INCOME}, actions={"work": [0, 1]}, reward=reward, beta=0.9
)


@pytest.mark.filterwarnings("ignore:monotone")
@pytest.mark.parametrize("more", [{}, {"horizon": 3}, {"monotone": "a"}], ids=str)
def test_action_values_are_the_reward_and_the_expected_value(more):
    solution = bl.solve(MODEL.replace(**more))
    period = {"t": 1} if "horizon" in more else {}
    later, now = (solution.value[2], solution.value[1]) if period else (solution.value,) * 2
    values = solution.action_values(a=1, b=0.5, y=INCOME.z[1], **period)
    assert values.dims == ("work", "a_next", "b_next")
    rewards = np.vectorize(reward)(1, 0.5, INCOME.z[1], A[:, None], B, np.c_[[0, 1]][..., None])
    expected = rewards + 0.9 * np.tensordot(INCOME.transition[1], later, 1)
    np.testing.assert_allclose(values, expected, 1e-12)
    wider = solution.action_values(b=2, **period)
    np.testing.assert_allclose(wider.max(values.dims).transpose("y", "a"), now[:, :, 2], 1e-10)


def test_action_values_do_not_depend_on_their_batches(monkeypatch):
    model = bl.Model(
        states={"s": range(30)},
        actions={"u": range(4)},
        events={"e": ([0, 2], [0.5, 0.5])},
        motion={"s": lambda s, u, e: min(s - u + e, 29)},
        reward=lambda s, u: u**0.5 if u <= s else -np.inf,
        beta=0.9,
        horizon=3,
    )
    solution, (s, u) = bl.solve(model), np.ogrid[:30, :4]
    ahead = np.vstack([solution.value[1:], np.zeros(30)])
    mean = sum(ahead[:, np.clip(s - u + e, 0, 29)] for e in (0, 2)) / 2
    for size in (1, 2**16):
        monkeypatch.setattr("bellmanlp._results.lookup.BATCH", size)
        expected = np.where(u <= s, u**0.5 + 0.9 * mean, -np.inf)
        np.testing.assert_allclose(solution.action_values(), expected, 1e-13)


def test_action_values_of_a_table_leave_out_missing_actions():
    model = bl.MDP([1, 5, 0], [[1, 0], [0, 1], [0, 1]], 0.5, [0, 0, 1], [0, 2, 1])
    expected = [[3.5, -math.inf, 5], [-math.inf, 0, -math.inf]]
    np.testing.assert_allclose(bl.solve(model).action_values(), expected, atol=1e-12)
    finite = bl.solve(model.replace(horizon=2, terminal=[8, 0]))
    assert finite.action_values(t=1, state=0).values.tolist() == [5, -math.inf, 5]


@pytest.mark.parametrize("choice", ["grid", "continuous"])
def test_action_values_of_a_built_in_model(choice):
    solution = bl.solve(model := bl.Savings(n_k=30, choice=choice))
    c = 1.0 + 1.01 * model.k[4] - model.k
    expected = (
        np.where(c > 0, np.log(np.abs(c)), -np.inf) + 0.96 * model.transition[1] @ solution.value
    )
    np.testing.assert_allclose(solution.action_values(k=model.k[4], z=1), expected, 1e-12)


@pytest.mark.filterwarnings("ignore:the bounds are wide")
@pytest.mark.parametrize(
    ("horizon", "method"),
    [(None, "auto"), (2, "auto"), (None, bl.Spline(streamed=True, partitions=1))],
)
def test_several_states_are_interpolated_linearly(horizon, method):
    solution = bl.solve(MODEL.replace(horizon=horizon), method)
    a, b, value = np.array([[0.0], [1.3], [3.0]]), np.array([0.2, 2.0]), np.asarray(solution.value)
    expected = RegularGridInterpolator((A, B), np.moveaxis(value, (-2, -1), (0, 1)))((a, b))
    np.testing.assert_allclose(solution.evaluate(b=b, a=a), np.moveaxis(expected, (0, 1), (-2, -1)))
    np.testing.assert_allclose(solution.evaluate(a=1, b=0.5), value[..., 2, 1])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda s: s.evaluate(1.0), r"write evaluate\(a=\.\.\., b=\.\.\.\)"),
        (lambda s: s.evaluate(a=1.0), "b: missing"),
        (lambda s: s.evaluate(a=1.0, b=3.0), "b: lies outside"),
        (lambda s: s.evaluate(a=[1, 2], b=[0, 1, 2]), "do not broadcast"),
        (lambda s: s.evaluate(a=1, b=1, derivative=1), "derivative: needs a model with one state"),
        (lambda s: s.action_values(a=1.1), r"a: 1.1 is not among its values; the nearest is 1\.0"),
        (lambda s: s.action_values(c=1), "c: not a field"),
    ],
)
def test_bad_states_are_named(ask, message):
    with pytest.raises(bl.InputError, match=message):
        ask(bl.solve(MODEL))
