"""Means tests, which make a claim of monotonicity false in a few states of a few lines."""

import math
import warnings

import numpy as np
import pytest

import bellmanlp as bl
from pipeline.methods.exact import ExactSolver
from pipeline.solve.context import Run, Settings
from tasks import claim
from tasks.grid import shortcuts, stream
from tests.misread import adjusting

FALSE = ["benefit", "first point", "idle", "one shock", "phase-out", "cap", "credit", "gap"]
TRUE = ["none", "bonus", "gentle phase-out", "lump sum", "penalty", "eligible", "irreversible"]
CASES = FALSE + TRUE
SHOCKS = bl.rouwenhorst(3, 0.9, 0.2)


def utility(a, y, a_next, work, case, at, size):
    """`case` numbers `CASES`, and `at` is the threshold."""
    c, poor = 1.03 * a + 0.3 - a_next + y * work, a <= at
    if case == 0 or (case == 2 and not work) or (case == 3 and y < 0.9):
        c += size * poor
    elif case == 1:
        c += size * (a == 0)
    elif case in (4, 10):
        c += size - min(max((4 if case == 4 else 0.9) * (a - at), 0.0), size)
    elif case == 7:  # a charge that the idle cannot pay until they are richer
        c -= (1.03 * at + 0.3 + size) * (not poor and not work)
    elif case == 9:
        c += size * (not poor)
    barred = (
        (case == 5 and not poor and a_next > a - size)
        or (case == 6 and poor and a_next < a)
        or (case == 13 and not poor and not work)
        or (case == 14 and a_next < 0.9 * a)
    )
    if barred or c <= 0:
        return -1e10 if case == 12 else -math.inf
    return -1 / c - 0.8 * work + size * (case == 11 and poor)


def life(a, y, a_next, work, t, case=0, at=2.0, size=0.3, when=20):
    return utility(a, y * (t < 2 * when), a_next, work, case if t == when else 8, at, size)


def with_skill(a, skill, y, a_next, work, case=0, at=2.0, size=0.3):
    return utility(a, y * skill, a_next, work, case, at, size)


def on_a_grid(k, z, k_next, case=0, at=2.0, size=0.3):
    working = utility(k, z, k_next, 0 if case == 2 else 1, case, at, size)
    return max(working, utility(k, z, k_next, 0, case, at, size)) if case == 7 else working


def life_cycle(grid, horizon=60, **params):
    return bl.Model(
        states={"a": grid},
        shocks={"y": SHOCKS},
        actions={"work": [0, 1]},
        reward=life,
        params=params,
        beta=0.96,
        horizon=horizon,
        monotone="a",
    )


def two_states(grid, **params):
    return bl.Model(
        states={"a": grid, "skill": [0.8, 1.2]},
        shocks={"y": SHOCKS},
        actions={"work": [0, 1]},
        motion={"skill": lambda skill, work: 0.5 * skill + 0.4 + 0.2 * work},
        reward=with_skill,
        params=params,
        beta=0.9,
        monotone="a",
    )


def one_grid(grid, **params):
    fields = {"k_grid": grid, "shocks": SHOCKS, "beta": 0.96}
    return bl.GridModel(reward=on_a_grid, params=params, monotone=True, **fields)


def short_life(grid, **params):
    return life_cycle(grid, horizon=4, when=1, **params)


def grid_of(n, even=True):
    points = np.cumsum(np.ones(n) if even else np.random.default_rng(0).uniform(0.2, 2, n))
    return 30 * ((points - points[0]) / np.ptp(points)) ** (1 if even else 1.5)


def solved(model, *method):
    with warnings.catch_warnings(record=True, action="always") as heard:
        solution = bl.solve(model, *method)
    return solution, any("claim is false" in str(warning.message) for warning in heard)


@pytest.fixture
def no_scan(monkeypatch):
    monkeypatch.setattr(claim, "CHEAP_SCAN", 0)
    monkeypatch.setattr(claim, "_SAMPLED_SCAN", 0)
    monkeypatch.setattr(stream, "_CHEAP_SCAN", 0)
    monkeypatch.setattr(stream, "_SPOT_CHECKS", 0)
    monkeypatch.setattr(shortcuts, "_COARSE_POINTS", 2)


def life_by_numpy(grid):
    (y, odds), value = SHOCKS, np.zeros((3, len(grid)))
    for t in reversed(range(60)):
        cash = 1.03 * grid + 0.3 + 0.3 * (t == 20) * (grid <= 2)
        ahead, value = 0.96 * odds @ value, np.full(value.shape, -np.inf)
        for j, work in np.ndindex(3, 2):
            c = cash[:, None] - grid + y[j] * work * (t < 40)
            totals = np.where(c > 0, -1 / np.maximum(c, 1e-99), -np.inf) - 0.8 * work + ahead[j]
            value[j] = np.maximum(value[j], totals.max(axis=1))
    return value


def test_a_means_test_in_one_period_of_sixty_is_found_by_a_scan():
    solution, warned = solved(life_cycle(grid := np.linspace(0, 30, 500)))
    assert warned and solution.search == "exhaustive"
    np.testing.assert_allclose(solution.value[0], life_by_numpy(grid), rtol=1e-12)
    assert bl.solve(life_cycle(grid, case=CASES.index("none"))).search == "exhaustive"


@pytest.mark.parametrize("n", [500, 5000, pytest.param(20_000, marks=pytest.mark.slow)])
def test_it_is_found_without_a_scan(n, no_scan, monkeypatch):
    monkeypatch.setattr(claim, "_BEARABLE_SCAN", 0)
    with pytest.raises(bl.InputError, match=r"claim is false.*t = 20"):
        bl.solve(life_cycle(np.linspace(0, 30, n)))


FORMS = [one_grid, short_life, pytest.param(two_states, marks=pytest.mark.slow)]


@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize("case", FALSE)
@pytest.mark.parametrize("form", FORMS)
def test_no_kind_of_means_test_gives_a_wrong_bound(form, case, even, no_scan):
    model = form(grid_of(900, even), case=CASES.index(case))
    truth = bl.solve(model, search="exhaustive")
    try:
        assert (solved(model)[0].upper >= truth.lower).all()
    except bl.InputError as error:  # a grid's search stops if the claim leaves a state no action
        assert form is one_grid and case in ("cap", "credit") and "claim is false" in str(error)


@pytest.mark.parametrize(
    ("form", "n", "even", "case", "at", "size"),
    [
        (short_life, 914, True, "benefit", 12.92, 0.19),
        (short_life, 1163, True, "idle", 5.03, 0.231),
        (short_life, 601, False, "one shock", 2.314, 0.284),
        (short_life, 1301, False, "phase-out", 8.979, 0.045),
        (one_grid, 1144, True, "cap", 9.097, 0.023),
        pytest.param(two_states, 985, False, "cap", 3.19, 0.078, marks=pytest.mark.slow),
        pytest.param(two_states, 996, True, "credit", 1.654, 0.024, marks=pytest.mark.slow),
    ],
)
def test_a_means_test_that_misleads_few_states_is_found(form, n, even, case, at, size, no_scan):
    model = form(grid_of(n, even), case=CASES.index(case), at=at, size=size)
    solution, warned = solved(model)
    assert warned and (solution.upper >= bl.solve(model, search="exhaustive").lower).all()


@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize("case", TRUE)
@pytest.mark.parametrize("form", FORMS)
def test_a_true_claim_raises_no_alarm(form, case, even, no_scan):
    model = form(grid_of(900, even), case=CASES.index(case))
    solution, warned = solved(model)
    assert not warned and solution.search == "monotone"
    assert (solution.upper >= bl.solve(model, search="exhaustive").lower).all()


@pytest.mark.parametrize(
    ("case", "at", "size"),
    [("benefit", 12.5, 0.021), ("phase-out", 23.8, 0.012), ("lump sum", 2.0, 0.3)],
)
@pytest.mark.slow
def test_a_streamed_spline_finds_a_means_test(case, at, size, no_scan):
    model = one_grid(grid_of(5000), case=CASES.index(case), at=at, size=size)
    solution, warned = solved(model, bl.Spline(streamed=True, partitions=8))
    assert warned == (case in FALSE)
    assert (np.asarray(solution.upper) >= bl.solve(model, search="exhaustive").lower).all()


def test_a_solve_that_only_guides_makes_no_long_scan():
    problem = one_grid(grid_of(5000), case=CASES.index("none"))._problem()
    assert ExactSolver().solve(problem, Run(Settings(), 1, only_guides=True)).search == "monotone"
    assert ExactSolver().solve(problem, Run(Settings(), 1)).search == "exhaustive"


@pytest.mark.parametrize("cost", [0, 1e-4])
def test_an_equilibrium_scans_its_answer_and_searches_again_if_the_claim_fails(cost, monkeypatch):
    """Its trials are made to trust the claim, as they would if their tests missed the fault."""
    monkeypatch.setattr(claim, "_GUIDING_SHARE", 0)
    monkeypatch.setattr(claim, "_failures", lambda *_: [])
    monkeypatch.setattr(shortcuts.GridShortcuts, "_refuse_a_plainly_false_claim", lambda *_: None)
    model = adjusting(2000, cost)
    economy = bl.Equilibrium(
        model=lambda x: model,
        unknowns={"x": (0, 100)},
        conditions=lambda solution, x: solution.value.mean() - x,
    )
    solution, warned = solved(economy)
    assert solution.search == "exhaustive" and warned == (cost > 0)
    exact = bl.solve(model, search="exhaustive").value.mean()
    assert solution.equilibrium.unknowns["x"] == pytest.approx(exact, 1e-9)


@pytest.mark.parametrize("width", [1.0, 0.1])
def test_a_bonus_for_a_window_of_states_and_choices_is_found(width, monkeypatch):
    def reward(a, a_next, t, width):
        c = 1.03 * a + 1 - a_next + 9 * (t == 2) * (4 < a < 4 + width) * (3 < a_next < 3 + width)
        return -1 / c if c > 0 else -math.inf

    monkeypatch.setattr(claim, "CHEAP_SCAN", 0)
    fields = {"states": {"a": np.linspace(0, 10, 3000)}, "params": {"width": width}, "horizon": 6}
    model = bl.Model(reward=reward, beta=0.96, **fields)
    with pytest.warns(bl.BellmanWarning, match="the claim is false"):
        claimed = bl.solve(model.replace(monotone="a"))
    np.testing.assert_allclose(claimed.value, bl.solve(model).value, 1e-12)
