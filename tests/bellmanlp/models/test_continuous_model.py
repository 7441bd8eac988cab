"""`Model(continuous=...)`: its bounds, its bad input, and its place among the other features."""

import math
import re

import numpy as np
import pytest
from scipy.optimize import linprog

import bellmanlp as bl
from examples import retirement
from tasks.product.fused import FusedEvaluator
from tests.commands import call
from tests.continuous_models import best_on_fine_levels, earned, store, worker
from tests.oracles import EXACT_METHODS

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(is coarse|piled up|are wide):bellmanlp.BellmanWarning"
)
slow = pytest.mark.slow


@pytest.fixture
def in_python(monkeypatch):
    """Calls the functions in Python, which spares a small model the time to compile."""
    init = FusedEvaluator.__init__
    monkeypatch.setattr(FusedEvaluator, "__init__", lambda self, spec, _: init(self, spec, True))
    monkeypatch.setattr(FusedEvaluator, "slowness", lambda self: None)


@pytest.fixture(params=["python", pytest.param("compiled", marks=slow)])
def either_way(request):
    if request.param == "python":
        request.getfixturevalue("in_python")


def check_bounds(draw, solution, near=None):
    fine, own = best_on_fine_levels(draw), earned(draw, solution.choices)
    lower, upper = np.ravel(solution.lower), np.ravel(solution.upper)
    slack = 1e-13 * np.abs(own).max()
    assert (fine <= upper + slack).all()
    assert (lower <= own + slack).all()
    assert (own <= upper + slack).all()
    if near:
        assert solution.converged
        assert np.abs(solution.value.ravel() - fine).max() < near


@pytest.mark.parametrize("horizon", [None, 4])
@pytest.mark.parametrize("seed", [*range(6), *(pytest.param(n, marks=slow) for n in range(6, 60))])
def test_the_bounds_cover_a_far_finer_grid_of_savings_and_hours(seed, horizon):
    draw = worker(seed, horizon)
    check_bounds(draw, bl.solve(draw.model), near=0.03)


@pytest.mark.parametrize("horizon", [None, 3])
@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(n, marks=slow) for n in range(2, 12))])
def test_the_bounds_cover_a_far_finer_grid_of_an_action_that_moves_the_state(
    seed, horizon, either_way
):
    draw = store(seed, horizon)
    check_bounds(draw, bl.solve(draw.model), near=0.005)


@pytest.mark.parametrize(
    "method", [m for m in EXACT_METHODS if "full" not in repr(m).lower()], ids=repr
)
def test_every_exact_method_agrees(method):
    draw = worker(2, points=36)
    try:
        solution = bl.solve(draw.model, method)
    except bl.InputError as error:
        assert "early_stop" in str(error)
        return
    np.testing.assert_allclose(solution.value, bl.solve(draw.model).value, rtol=2e-9)
    assert solution.converged


def test_the_full_lp_and_side_constraints_are_refused():
    model = worker(0).model
    with pytest.raises(bl.InputError, match="method: a continuous choice has no full LP"):
        bl.solve(model, "full-lp")
    with pytest.raises(bl.InputError, match="continuous: side constraints need listed options"):
        bl.solve_constrained(
            model,
            [bl.Constraint(lambda hours: hours, 1.0)],
            initial={"a": 0, "insured": 0},
        )


def test_bounds_hold_after_a_single_round():
    draw = worker(1)
    with pytest.warns(bl.BellmanWarning, match="stopped after 1 rounds"):
        check_bounds(draw, bl.solve(draw.model, max_rounds=1))


def household(k, z, k_next, r=0.03):
    c = z + (1 + r) * k - k_next
    return math.log(c) if c > 0 else -math.inf


def like(savings):
    fields = {"states": {"k": savings.k}, "shocks": {"z": (savings.z, savings.transition)}}
    fields |= {"beta": savings.beta, "horizon": savings.horizon, "terminal": savings.terminal}
    return bl.Model(**fields, reward=household, continuous="k_next", monotone="k")


SAVINGS = bl.Savings(r=0.03, k_max=40, n_k=300, choice="continuous", spacing="curved")


def test_the_standard_household_has_the_values_and_the_distribution_of_savings():
    ours, built_in = bl.solve(like(SAVINGS)), bl.solve(SAVINGS)
    assert (ours.lower <= built_in.upper).all()
    assert (built_in.lower <= ours.upper).all()
    np.testing.assert_allclose(ours.k_next, built_in.k_next, atol=1e-5)
    assert ours.mean("k") == pytest.approx(built_in.mean("k"), rel=1e-6)
    assert ours.search == "exhaustive"
    assert (SAVINGS.k[ours.policy] <= ours.k_next).all()


def test_an_equilibrium_clears_at_the_rate_that_savings_gives():
    def rate(model):
        def excess(solution, r):
            return solution.mean("k") - (0.33 / (r + 0.05)) ** 1.5

        economy = bl.Equilibrium(
            model=lambda r: model.replace(r=r), unknowns={"r": (0.0, 0.035)}, conditions=excess
        )
        return bl.solve(economy).equilibrium.unknowns["r"]

    assert rate(like(SAVINGS)) == pytest.approx(rate(SAVINGS), abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_jagged_terminal_value_gives_what_savings_finds_in_closed_form(seed):
    terminal = np.random.default_rng(seed).normal(size=(2, 300)).cumsum(axis=1) / 10
    savings = SAVINGS.replace(horizon=4, terminal=terminal, beta=[0.9, 1.1, 0.0, 0.95])
    ours, built_in = bl.solve(like(savings)), bl.solve(savings)
    assert (ours.lower <= built_in.upper).all()
    assert (built_in.lower <= ours.upper).all()


def test_a_terminal_value_of_minus_infinity_is_avoided_by_every_lottery():
    banned = (SAVINGS.k < 3) | ((SAVINGS.k > 5) & (SAVINGS.k < 9))
    model = like(SAVINGS).replace(horizon=2, terminal=np.where(banned, -np.inf, 0.0))
    solution, least = bl.solve(model), SAVINGS.k[~banned][0]
    spare = SAVINGS.z[:, None] + 1.03 * SAVINGS.k - least
    np.testing.assert_allclose(solution.value[1][spare > 0], np.log(spare[spare > 0]), atol=1e-12)
    assert (solution.value[1][spare <= 0] == -np.inf).all()
    assert np.isnan(solution.k_next[1][spare <= 0]).all()
    assert (solution.k_next[1][spare > 0] == least).all()
    assert solution.mean("k_next", initial={"k": 20})[1] == pytest.approx(least)


def test_retirement_has_its_closed_form_values():
    found = retirement.first_values(bl.solve(retirement.worker(3000)))
    np.testing.assert_allclose(found, retirement.EXACT, rtol=0, atol=1e-5)


def test_results_do_not_depend_on_threads_or_on_blocks(client):
    model = worker(3, points=700).model
    alone = bl.solve(model, threads=1)
    for other in (bl.solve(model, threads=2), bl.solve(model, client=client, blocks=7)):
        np.testing.assert_array_equal(other.upper, alone.upper)
        np.testing.assert_array_equal(other.choices["hours"], alone.choices["hours"])


def test_distributions_and_paths_follow_the_lotteries():
    draw = worker(4)
    solution = bl.solve(draw.model)
    rewards, moves = draw.follow(**solution.choices)
    mass = np.linalg.matrix_power(moves, 4096)[0]
    start = np.eye(len(mass))[0].reshape(solution.value.shape)
    path = solution.simulate(30_000, start=(0, 0, 0))
    for name, levels in (solution.choices | {"reward": rewards}).items():
        assert solution.mean(name, initial=start) == pytest.approx(mass @ levels.ravel(), abs=1e-8)
        assert path[name].mean() == pytest.approx(mass @ levels.ravel(), abs=0.03)
    assert np.abs(np.bincount(path.state, minlength=len(mass)) / 30_000 - mass).max() < 0.02
    np.testing.assert_array_equal(path.insured[1:], (path.work * path.luck)[:-1])


@pytest.mark.parametrize("horizon", [None, 3])
def test_a_rule_with_levels_between_options_is_evaluated(horizon):
    draw = worker(5, horizon)
    mine = bl.evaluate(
        draw.model, {"work": 1, "hours": lambda y: 0.5 * y, "a_next": lambda a: 0.9 * a}
    )
    np.testing.assert_allclose(mine.value.ravel(), earned(draw, mine.choices), rtol=1e-10)
    assert (mine.choices["hours"][..., 1, :, :] == 0.75).all()
    best = bl.solve(draw.model)
    np.testing.assert_allclose(bl.evaluate(draw.model, best.choices).value, best.value, rtol=1e-9)
    with pytest.raises(bl.InputError, match=r"policy\['hours'\]: is 2 .* Keep it from 0 to 1.2"):
        bl.evaluate(draw.model, best.choices | {"hours": 2})


def test_action_values_list_a_continuous_choice_at_its_options():
    solution = bl.solve(like(SAVINGS))
    ours, built_in = (s.action_values(k=SAVINGS.k[99]) for s in (solution, bl.solve(SAVINGS)))
    np.testing.assert_allclose(ours, built_in, rtol=1e-9)


@pytest.mark.parametrize("horizon", [None, 3])
def test_an_archive_keeps_the_levels_and_verifies_and_reproduces(horizon, tmp_path):
    model = worker(0, horizon).model
    archive = bl.sweep(model, {"fixed": [0.2, 0.4]}, out=tmp_path / "runs.zarr")
    stored = bl.open_archive(tmp_path / "runs.zarr").select(fixed=0.4)  # its code does not run
    for name, levels in bl.solve(model.replace(fixed=0.4)).choices.items():
        np.testing.assert_array_equal(stored.choices[name], levels)
    assert stored.model.continuous == ("hours", "a_next")
    assert archive.to_xarray()["hours"].shape == (2, *stored.value.shape)
    assert call("verify", tmp_path / "runs.zarr", "--run-code").returncode == 0
    again = call("reproduce", tmp_path / "runs.zarr", "--run-code")
    assert (again.returncode, again.stdout.count("identical")) == (0, 2)


@pytest.mark.parametrize("field, change", [("level_1", 0.05), ("level_0", -1e-3)])
def test_verification_notices_a_level_that_does_not_earn_the_lower_bound(field, change):
    from pipeline.solve.verification import bound_faults

    solution = bl.solve(worker(0).model)
    assert not bound_faults(solution._problem, solution._result)
    solution._result.policy[field][-1] += change
    assert "the lower bound is too high" in bound_faults(solution._problem, solution._result)[0]


@pytest.mark.parametrize("streamed", [False, True])
def test_a_tensor_spline_bounds_the_value_of_every_level(streamed, tmp_path):
    draw, method = worker(2, points=20), bl.Spline(partitions=4, streamed=streamed)
    solution = bl.solve(draw.model, method)
    check_bounds(draw, solution)
    assert solution.gap < 0.5
    assert solution.simulate(5, start=(0, 0, 0)).hours.shape == (5,)
    bl.sweep(draw.model, {"beta": [0.9]}, method=method, out=tmp_path)
    archive = bl.open_archive(tmp_path, run_code=True)
    np.testing.assert_array_equal(archive.select().choices["hours"], solution.choices["hours"])
    assert call("verify", tmp_path, "--run-code").returncode == 0


@pytest.mark.parametrize("options", [{}, {"basis": "chebyshev", "degree": 6}])
def test_a_spline_on_one_state_bounds_the_exact_value(options):
    solution, exact = bl.solve(like(SAVINGS), bl.Spline(**options)), bl.solve(SAVINGS)
    assert (solution.lower <= exact.upper).all()
    assert (exact.lower <= solution.upper).all()


def test_a_spline_is_searched_in_python_too(in_python):
    draw = store(0)
    check_bounds(draw, bl.solve(draw.model, bl.Spline(partitions=2, streamed=True)))


def on_a_polygon(s, x, y, rows, limits, gains):
    for n in range(len(limits)):
        if rows[n, 0] * x + rows[n, 1] * y > limits[n] + 0.1 * s:
            return -math.inf
    return gains[0] * x + gains[1] * y


@slow
@pytest.mark.parametrize("seed", range(40))
def test_a_linear_reward_is_followed_into_the_corner_of_a_polygon(seed):
    rng = np.random.default_rng(seed)
    rows, gains = rng.normal(size=(4, 2)), rng.normal(size=2)
    limits = rows @ [0.5, 0.5] + rng.uniform(0.001, 0.2, 4)
    model = bl.Model(
        states={"s": [0, 1, 2]},
        actions={"x": [0, 1], "y": [0, 1]},
        motion={"s": lambda s: s},
        reward=on_a_polygon,
        params={"rows": rows, "limits": limits, "gains": gains},
        continuous=["x", "y"],
        beta=1,
        horizon=1,
    )
    exact = [-linprog(-gains, rows, limits + 0.1 * s, bounds=(0, 1)).fun for s in range(3)]
    np.testing.assert_allclose(bl.solve(model).value[0], exact, rtol=0, atol=1e-12)


def labouring(a, a_next, hours, mirroring=0.0):
    c = 1.02 * a + hours - a_next
    return math.log(c) - hours**2 / 2 - mirroring * (a_next + a - 4) ** 2 if c > 0 else -math.inf


@slow
def test_a_monotone_claim_on_a_grid_serves_beside_a_continuous_choice():
    grid = np.linspace(0, 4, 120)
    model = bl.Model(
        states={"a": grid},
        actions={"hours": [0, 9]},
        reward=labouring,
        beta=0.99,
        continuous="hours",
    )
    spare = 1.02 * grid[:, None] - grid
    hours = (np.sqrt(spare**2 + 4) - spare) / 2
    rewards = np.log(spare + hours) - hours**2 / 2
    exact = bl.solve(bl.MDP(rewards, np.tile(np.eye(120), (120, 1, 1)), 0.99))
    for solution in (bl.solve(model), bl.solve(model.replace(monotone="a"))):
        np.testing.assert_allclose(solution.value, exact.value, rtol=1e-9)
        np.testing.assert_allclose(
            solution.choices["hours"], hours[range(120), exact.policy], atol=1e-6
        )
    with pytest.warns(bl.BellmanWarning, match="the claim is false"):
        claimed = bl.solve(model.replace(monotone="a", mirroring=9.0))
    np.testing.assert_allclose(
        claimed.value, bl.solve(model.replace(mirroring=9.0)).value, rtol=1e-9
    )


def static(reward, options=(0, 2), **fields):
    actions = dict.fromkeys(fields.pop("names", ["x"]), options)
    fields |= {"states": {"s": [0, 1]}, "motion": {"s": lambda s: s}, "beta": 1, "horizon": 1}
    return bl.Model(**fields, actions=actions, reward=reward, continuous=[*actions])


@pytest.mark.parametrize(
    "reward, level, value",
    [
        (lambda x: -((x - 0.3) ** 2), 0.3, 0),
        (lambda x: -abs(x - 0.3), 0.3, 0),
        (lambda x: x if x <= 0.3 else -math.inf, 0.3, 0.3),
        (lambda x: -x if x > 1.3 else -math.inf, 1.3, -1.3),
        (lambda x: math.log(x) if 0 < x <= 1e-5 else -math.inf, 1e-5, math.log(1e-5)),
        (lambda x: math.sqrt(x) if x <= 0 else -math.inf, 0, 0),
        (lambda x: min(x, 0.7, 1.4 - x), 0.7, 0.7),
        (lambda x: 1e9 + 1e-3 * x, 2, 1e9 + 2e-3),
        (lambda x: math.sqrt(x) - 50 * x, 1e-4, 0.005),
    ],
)
def test_the_maximum_is_found_at_a_kink_a_constraint_or_a_corner(reward, level, value, either_way):
    solution = bl.solve(static(reward))
    # At 1e9, round-off is 1e-7, and the slope adds 2e-3 over the range.
    np.testing.assert_allclose(
        solution.value, value, rtol=1e-14 if value > 1e8 else 1e-11, atol=1e-14
    )
    np.testing.assert_allclose(solution.choices["x"], level, atol=1e-3 if value > 1e8 else 1e-7)


def shifting(s, x, low, high):
    if not 0 <= x <= 2:  # no search may look beyond the options
        return math.nan
    return math.log(1 + s + x) - 0.7 * x - (x - 0.1 * s) ** 2 if low <= x <= high else -math.inf


@pytest.mark.parametrize("low, high", [(0, 2), (0.3, 1.1), (0.5, 0.5), (0, 1e-9), (2 - 1e-6, 2)])
def test_levels_leave_and_meet_their_constraints_from_one_state_to_the_next(low, high, either_way):
    s = np.linspace(0, 30, 301)
    changes = {"states": {"s": s}, "actions": {"x": [0, 0.5, 2]}, "reward": shifting}
    solution = bl.solve(static(lambda x: 0.0).replace(**changes, params={"low": low, "high": high}))
    # The first-order condition is a quadratic in c = 1 + s + x.
    b = 1.3 + 2.2 * s
    levels = np.clip((b + np.sqrt(b**2 + 8)) / 4 - 1 - s, low, high)
    exact = [shifting(*pair, low, high) for pair in zip(s, levels, strict=True)]
    np.testing.assert_allclose(solution.value[0], exact, rtol=1e-13, atol=1e-14)
    np.testing.assert_allclose(solution.choices["x"][0], levels, atol=1e-6)


def test_each_period_has_its_own_constants_and_its_own_possible_events():
    def reward(x, luck, t, beta):
        return t + beta + luck - (x - 0.5 * t) ** 2

    fields = {"horizon": 3, "beta": [0.5, 0.25, 2.0], "reward": reward}
    events = {"luck": ([0.0, 8.0], lambda luck, t: t / 2 if luck else 1 - t / 2)}
    for model, values in (
        (static(lambda x: 0.0).replace(**fields, params={"luck": 0.0}), [1.625, 2.25, 4]),
        (static(lambda x: 0.0).replace(**fields, events=events), [4.625, 8.25, 12]),
    ):
        solution = bl.solve(model)  # a disagreement with Python would warn
        np.testing.assert_allclose(solution.value[:, 0], values, rtol=1e-13)
        np.testing.assert_allclose(solution.choices["x"][:, 0], [0, 0.5, 1], atol=1e-6)


def three_points(message):
    found = re.findall(r"(\S+) at ((?:\w+ = [^,; ]+(?:, (?=\w+ =))?)+)", message)
    return [(float(r), [float(x) for x in re.findall(r"= ([^, ]+)", at)]) for r, at in found[:3]]


@pytest.mark.parametrize(
    "reward, names",
    [
        (lambda x: (x - 1) ** 2, "x"),
        (lambda x: x - x**2 - 0.1 * (x > 0), "x"),
        (lambda x: math.log(1 - x) if x < 1 else -1e10, "x"),
        (lambda x: -((x - 0.5) ** 2) + 0.01 * (x > 1.234), "x"),
        (lambda x: -math.inf if 0.6 < x < 0.9 else -x, "x"),
        (lambda x, y: 3 * x * y - x**2 - y**2, "xy"),
    ],
)
def test_a_reward_that_is_not_concave_is_an_error_that_shows_three_points(reward, names, in_python):
    with pytest.raises(bl.InputError, match="continuous: the reward is not concave in x") as error:
        bl.solve(static(reward, names=names))
    (first, start), (middle, at), (last, stop) = three_points(str(error.value))
    share = (at[0] - start[0]) / (stop[0] - start[0])
    assert middle < (1 - share) * first + share * last
    assert reward(*at) == pytest.approx(middle)


def test_a_fixed_cost_of_adjusting_is_noticed(in_python):
    def reward(k, k_next):
        return math.sqrt(k) - (k_next - k) ** 2 - 0.1 * k_next - 0.01 * (k_next != k)

    model = bl.Model(
        states={"k": np.linspace(1, 9.7, 9)}, reward=reward, beta=0.9, continuous="k_next"
    )
    with pytest.raises(bl.InputError, match=r"not concave in k_next.*give a fixed cost"):
        bl.solve(model)


def test_feasible_levels_that_the_search_cannot_find_are_an_error(in_python):
    def reward(x, rare):
        return (1.0 if 0.7 < x < 0.715 else -math.inf) if rare else 0.0

    fields = {"actions": {"rare": [0, 1], "x": [0, 2]}, "continuous": "x"}
    with pytest.raises(bl.InputError, match=r"too narrow for the search to find.*add options"):
        bl.solve(static(lambda x: 0.0).replace(reward=reward, **fields))
    fields["actions"]["x"] = [0, 0.71, 2]
    assert (bl.solve(static(lambda x: 0.0).replace(reward=reward, **fields)).value == 1).all()


def test_a_fault_between_the_options_names_its_level(either_way):
    with pytest.raises(bl.InputError, match=r"reward: raised ValueError .* for x = [01]\.?\d*;"):
        bl.solve(static(lambda x: math.sqrt(abs(x - 1) - 0.5) * 0 - (x - 1) ** 2))


def test_a_motion_need_not_make_sense_for_an_infeasible_option(either_way):
    def model(limit):
        return bl.Model(
            states={"k": np.linspace(0, 1, 5)},
            actions={"c": np.linspace(0, 1, 9)},
            motion={"k": lambda k, c: math.sqrt(k - c)},
            reward=lambda k, c: math.sqrt(c) if c <= k + limit else -math.inf,
            continuous="c",
            beta=0.5,
        )

    assert (bl.solve(model(0.0)).upper >= bl.solve(model(0.0).replace(continuous=None)).lower).all()
    with pytest.raises(bl.InputError, match="the motion of k: raised ValueError"):
        bl.solve(model(0.2))


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"continuous": True}, "give the name of a choice, such as 'a_next'"),
        ({"continuous": "a"}, "write 'a_next'"),
        ({"continuous": "hour"}, "did you mean 'hours'"),
        ({"continuous": "insured_next"}, "that state has a motion"),
        ({"continuous": ["work", "a_next"]}, "work and a_next both affect what happens next.*grid"),
        ({"actions": {"work": [0, 1], "hours": [1]}}, "two or more, in increasing order"),
        ({"actions": {"work": [0, 1], "hours": [1, 0]}}, "two or more, in increasing order"),
    ],
)
def test_a_bad_list_of_choices_names_the_fix(changes, message):
    with pytest.raises(bl.InputError, match=f"continuous: .*{message}"):
        worker(0).model.replace(**changes)


def test_an_action_that_moves_a_state_by_two_options_warns(in_python):
    with pytest.warns(bl.BellmanWarning, match="with only 2 that adds much risk"):
        bl.solve(store(0, 1).model.replace(actions={"sell": [-1.0, 1.0]}))


def test_a_parameter_may_still_be_called_continuous():
    model = bl.Model(states={"s": [0]}, reward=lambda continuous=1.0: continuous, beta=0.5)
    assert bl.solve(model.replace(continuous=3.0)).value == pytest.approx(6)
    assert "continuous" not in repr(model)


def test_an_option_that_needs_one_exact_level_warns_unless_that_is_an_option(in_python):
    def reward(k, adjust, k_next, kept):
        if not adjust and k_next != kept * k:
            return -math.inf
        return math.sqrt(k) - 0.3 * adjust - 0.1 * (k_next - kept * k)

    fields = {"states": {"k": np.linspace(0, 9.7, 12)}, "actions": {"adjust": [0, 1]}, "beta": 0.9}
    model = bl.Model(**fields, reward=reward, params={"kept": 1.0}, continuous="k_next", horizon=2)
    assert (bl.solve(model).choices["adjust"] == 0).any()
    with pytest.warns(
        bl.BellmanWarning, match="with adjust = 0, the search finds .* almost nowhere"
    ):
        bl.solve(model.replace(kept=0.93))


def test_a_statistic_that_is_given_as_text_reads_the_levels(tmp_path):
    model = like(SAVINGS)
    table = bl.sweep(
        model, {"r": [0.03]}, statistics={"saved": "mean(k_next)"}, out=tmp_path
    ).table()
    assert table["saved"].item() == pytest.approx(bl.solve(model).mean("k_next"))
