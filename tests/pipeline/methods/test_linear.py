"""Linear splines by pivots: the exact value and the policy's own lie between their bounds."""

import pickle
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import bellmanlp as bl
from examples import criss_cross
from pipeline.methods.linear import stationary, verification
from pipeline.methods.tensor import passes
from pipeline.solve.checkpoints import Checkpoint
from pipeline.solve.context import Run, Settings, Stopped
from tasks.streams.linear import Knots
from tasks.streams.tensor import Axis, Tensor
from tests import continuous_models, kinked
from tests.awkward import two_dams
from tests.commands import ROOT, call, rows
from tests.kinked import workshop
from tests.oracles import HARD

pytestmark = pytest.mark.filterwarnings("ignore:the bounds are wide")
each_horizon = pytest.mark.parametrize("horizon", [None, 5])
START = {"stock": 0, "crew": 3}


def arrays(solution):
    return [np.asarray(getattr(solution, name)) for name in ("lower", "value", "upper", "policy")]


def assert_holds(solution):
    lower, value, upper, policy = arrays(solution)
    exact, earned = kinked.values(solution.model), kinked.values(solution.model, policy)
    assert (lower <= earned + 1e-10).all() and (exact <= upper + 1e-10).all()
    assert (lower <= value).all() and (value <= upper).all()
    return exact


def assert_overlaps(solution, exact):
    lower, _, upper, _ = arrays(solution)
    assert (lower <= exact.upper).all() and (exact.lower <= upper).all()


@each_horizon
@pytest.mark.parametrize("seed", range(8))
def test_kinked_models_lie_between_the_bounds(seed, horizon):
    options = [{"partitions": 1 + seed}, {"target_gap": 0.03}][seed % 4 // 2]
    method = bl.Spline(streamed=seed % 2 > 0, **options)
    solution = bl.solve(workshop(seed, horizon), method, blocks=1 + seed % 3)
    assert solution.converged and solution.gap <= options.get("target_gap", np.inf)
    exact, (lower, _, upper, _) = assert_holds(solution), arrays(solution)
    if solution.model.params["offset"] == -9 and not horizon:  # every reward is a loss
        assert ((upper - lower) / np.abs(lower)).max() <= solution.gap and exact.max() < 0


def test_the_value_is_an_estimate_and_no_bound():
    solution = bl.solve(workshop(1), bl.Spline(partitions=8))
    exact, (lower, value, upper, _) = assert_holds(solution), arrays(solution)
    nearest = min(np.abs(bound - exact).mean() for bound in (lower, upper))
    assert np.abs(value - exact).mean() < nearest / 2
    knots = solution.spline.knots
    at_knots = solution.evaluate(stock=knots["stock"][:, None], crew=knots["crew"])
    np.testing.assert_allclose(at_knots.reshape(2, -1), solution.spline.coefficients, 1e-12)
    assert 0 < solution.spline.ergodic_gap < solution.gap
    assert solution.spline.relative_gaps["crew"].max() == pytest.approx(solution.gap)


@each_horizon
@pytest.mark.parametrize("streamed", [False, True])
def test_in_the_limit_it_is_the_exact_method(streamed, horizon):
    solution = bl.solve(workshop(2, horizon), bl.Spline(target_gap=1e-8, streamed=streamed))
    assert solution.converged and solution.gap <= 1e-8
    np.testing.assert_allclose(solution.value, assert_holds(solution), atol=1e-6)


def test_the_default_is_one_percent_from_few_knots():
    model = two_dams(301)
    assert_overlaps(solution := bl.solve(model, bl.Spline()), bl.solve(model))
    assert 0.001 < solution.gap <= 0.01 and solution.spline.coefficients.size < 5000


def _backlog(x):
    return -1.0 - 0.5 * max(x - 37, 0) - 5 * max(37 - x, 0)


def test_a_knot_finds_a_kink():
    model = bl.Model(
        states={"x": range(1001)}, motion={"x": lambda x: x}, reward=_backlog, beta=0.9
    )
    solution = bl.solve(model, bl.Spline(master="pivot", target_gap=1e-6))
    assert solution.converged and 37 in solution.spline.knots and len(solution.spline.knots) < 100
    np.testing.assert_allclose(solution.value, [10 * _backlog(x) for x in range(1001)], 1e-6)


def test_a_cubic_in_one_state_places_its_own_knots():
    solution = bl.solve(bl.Growth(n_k=1025, **HARD), bl.Spline(target_gap=0.005))
    assert solution.converged and solution.gap <= 0.005 and len(solution.spline.knots) > 21


@pytest.mark.slow
def test_far_corners_do_not_spoil_the_bound_at_the_start():
    method = bl.Spline(target_gap=0.02, at=criss_cross.EMPTY, streamed=True)
    solution = bl.solve(criss_cross.network(200), method)
    lower, upper = solution.lower[0, 0, 0], solution.upper[0, 0, 0]
    # Paths from empty hardly ever fill a buffer of 30.
    assert lower < bl.solve(criss_cross.network(30)).value[0, 0, 0] < upper
    assert (upper - lower) / -lower <= solution.gap <= 0.02
    assert solution.spline.coefficients.size < 100_000


@each_horizon
def test_at_limits_the_gap_to_the_states_that_it_names(horizon):
    model = workshop(4, horizon).replace(offset=-9.0)
    solution = bl.solve(model, bl.Spline(partitions=3, at={"crew": 6, "z": 1.2}))
    assert_holds(solution)
    widths = ((solution.upper - solution.lower) / -solution.value)[0 if horizon else ...]
    assert (
        widths[1, :, 6].max() == pytest.approx(solution.gap, rel=0.15)
        and 6 in solution.spline.knots["crew"]
    )
    assert solution.gap < bl.solve(model, bl.Spline(knots=solution.spline.knots)).gap


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": {"stok": 0}}, "at: 'stok' is not a state or a shock; did you mean 'stock'"),
        ({"at": {"t": 0}}, "at: 't' is not a state"),
        ({"at": {"crew": 2.4}}, r"at\['crew'\]: 2.4 is not on its grid; the nearest is 2"),
        ({"at": {"crew": 99}}, "the nearest is 14"),
        ({"at": {"z": 1}}, "the nearest is 1.2"),
        ({"at": {"crew": "none"}}, r"at\['crew'\]"),
        ({"at": [0, 0]}, "at: got .* give levels by name"),
        ({"at": START, "master": "highs"}, "at: needs master='pivot'"),
        ({"at": START, "degree": 3}, "at: needs .* remove degree=3"),
        ({"master": "pivot", "terms": "pairs"}, "master: .* remove terms='pairs'"),
        ({"master": "pivot", "shape": "concave"}, "remove shape"),
        ({"master": "pivots"}, "did you mean 'pivot'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(bl.InputError, match=message):
        bl.solve(workshop(0), bl.Spline(**options))


@pytest.mark.parametrize("streamed", [False, True])
def test_what_a_horizon_cannot_take_is_refused(streamed):
    with pytest.raises(bl.InputError, match=r"under a horizon a spline is linear.*remove degree=3"):
        bl.solve(workshop(0, 3), bl.Spline(degree=3, streamed=streamed))
    forbidding = workshop(0, 3).replace(terminal=lambda crew: 0.0 if crew < 14 else -np.inf)
    with pytest.raises(bl.InputError, match=r"terminal: is -inf in .*crew = 14"):
        bl.solve(forbidding, bl.Spline(streamed=streamed))
    with pytest.raises(bl.InputError, match=r"no feasible choice in .*period t = 2"):
        bl.solve(workshop(0, 3).replace(limit=-1.0), bl.Spline(streamed=streamed))


def test_a_target_that_memory_cannot_meet_says_what_it_would_take():
    problem, method = workshop(3, points=400)._problem(), bl.Spline(target_gap=1e-7, streamed=True)
    result = method._for(problem, 2**29 + 10**6)._solver(problem).solve(problem, Run(Settings(), 1))
    assert not result.converged and result.fit.coefficients.size < 1000
    assert (
        "was not reached" in result.warnings[0]
        and "GB of memory, where 0.5 GB" in result.warnings[0]
    )
    exact = kinked.values(workshop(3, points=400)).ravel()
    assert (result.lower <= exact).all() and (exact <= result.upper).all()
    with pytest.raises(bl.InputError, match=r"partitions: this basis has .* GB of memory"):
        bl.solve(two_dams(10**5), bl.Spline(partitions=50_000))


def test_the_bounds_hold_whatever_the_samples_miss(monkeypatch):
    for name in ("_SKETCHED", "_POLISHED", "_SHARE_OF_A_PASS"):
        monkeypatch.setattr(stationary, name, 0)
    monkeypatch.setattr(stationary, "_LEAST_SAMPLE", 3)
    assert_holds(bl.solve(workshop(5), bl.Spline(partitions=4, streamed=True)))
    with pytest.warns(bl.BellmanWarning, match="stopped after 1 rounds"):
        assert_holds(early := bl.solve(workshop(5), bl.Spline(streamed=True), max_rounds=1))
    assert not early.converged


@pytest.mark.parametrize("horizon", [None, 3])
@pytest.mark.parametrize("choice", ["grid", "continuous"])
def test_the_built_in_models_take_it_too(choice, horizon):
    model = bl.Savings(n_k=40_000, r=0.02, choice=choice, horizon=horizon, rho=-1)
    solution = bl.solve(model, bl.Spline(master="pivot", streamed=True, target_gap=0.003))
    assert_overlaps(solution, bl.solve(model))
    assert solution.converged and solution.search == "monotone"
    assert not verification.faults(solution._result, Run(Settings(), 1), model._problem())
    earned = bl.evaluate(model, {"k_next": np.asarray(solution.k_next)})
    assert (solution.lower <= earned.upper).all()


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [None, 3])
def test_continuous_choices_do(horizon):
    model = continuous_models.worker(1, horizon, points=200).model
    solution = bl.solve(model, bl.Spline(streamed=True, target_gap=0.02))
    assert_overlaps(solution, bl.solve(model))
    assert solution.converged and len(solution.spline.knots["a"]) < 200


@each_horizon
def test_threads_blocks_and_workers_change_no_bit(client, horizon, monkeypatch):
    monkeypatch.setattr("pipeline.solve.executors._WORTH_SENDING", 0)
    model, method = workshop(6, horizon, 6000), bl.Spline(streamed=True, target_gap=0.02)
    one = bl.solve(model, method, threads=1)._result.streamed
    for how in ({"blocks": 4}, {"blocks": 3, "client": client}):
        other = bl.solve(model, method, **how)._result.streamed
        np.testing.assert_array_equal(one.splines.coefficients, other.splines.coefficients)
        np.testing.assert_array_equal(one.shifts, other.shifts)


@pytest.mark.parametrize(("horizon", "stop_at"), [(None, 3), (3, 13)])
def test_a_pass_carries_on_from_its_checkpoint(tmp_path, monkeypatch, horizon, stop_at):
    monkeypatch.setattr(passes, "_BLOCK_WORK", 1e6)
    problem, heard = workshop(7, horizon, 6000)._problem(), []
    solver = bl.Spline(streamed=True, partitions=5)._for(problem, None)._solver(problem)

    def solve(stop_at, checkpoint):
        def listen(message):
            heard.extend([message] * ("blocks" in message))
            if len(heard) == stop_at:
                raise Stopped

        heard.clear()
        return solver.solve(problem, Run(Settings(), 1, checkpoint=checkpoint, on_progress=listen))

    solve(-1, None)
    whole = len(heard)
    with pytest.raises(Stopped):
        solve(stop_at, Checkpoint(tmp_path / "c", 0))
    resumed = solve(-1, Checkpoint(tmp_path / "c", 0))
    assert 0 < len(heard) < whole
    assert not verification.faults(resumed, Run(Settings(), 1), problem)


@each_horizon
@pytest.mark.parametrize(("which", "by", "fault"), [(0, -9, "upper bound"), (1, 9, "lower bound")])
def test_verifying_finds_a_moved_coefficient(horizon, which, by, fault):
    solution = bl.solve(workshop(0, horizon), bl.Spline(streamed=True, partitions=6))
    result, check = solution._result, (Run(Settings(), 1), solution._problem)
    assert not verification.faults(result, *check)
    assert "the gap is" in verification.faults(replace(result, gap=result.gap / 2), *check)[0]
    result.streamed.splines.coefficients[which, -1, 20] += by
    assert any(fault in line for line in verification.faults(result, *check))


def test_a_streamed_horizon_simulates_its_statistics_by_period():
    streamed = bl.solve(workshop(1, 4), bl.Spline(streamed=True, target_gap=1e-8))
    exact = bl.solve(workshop(1, 4))
    exact._checks_grid = streamed._checks_grid = False
    for name, of, pool in (
        ("mean", "stock", False),
        ("std", "reward", False),
        ("gini", "crew", True),
    ):
        found, truth = (getattr(s, name)(of, initial=START, pool=pool) for s in (streamed, exact))
        assert np.shape(found) == np.shape(found.standard_error) == np.shape(truth)
        assert np.all(np.abs(found - truth) <= 4 * found.standard_error + 1e-12)
    paths = [
        s.simulate(start=START, paths=3)
        for s in (streamed, exact, pickle.loads(pickle.dumps(streamed)))
    ]
    for name in ("stock", "buy", "draw", "reward"):
        np.testing.assert_allclose([path[name] for path in paths], [paths[1][name]] * 3)
    with pytest.warns(bl.BellmanWarning, match="none was given"):
        assert streamed.quantile("crew", [0.2, 0.8]).shape == (4, 2)
    for what in (streamed.distribution, streamed.ergodic):
        with pytest.raises(bl.InputError, match="use mean"):
            what()
    for plot in (bl.plot_ergodic, bl.plot_lorenz):
        assert plot(streamed, ax=Figure().subplots(), initial=START).has_data()


@each_horizon
@pytest.mark.filterwarnings("ignore::bellmanlp.BellmanWarning")
def test_an_archive_is_read_verified_reproduced_and_drawn(tmp_path, horizon):
    methods = [
        bl.Spline(streamed=True, at=START, target_gap=0.05),
        bl.Spline(partitions=3),
        "spline",
    ]
    last = {"last": {"mean": "stock", "initial": START} | ({"t": 4} if horizon else {})}
    bl.sweep(
        workshop(2, horizon), {"method": methods}, out=(path := tmp_path / "a"), statistics=last
    )
    archive = bl.open_archive(path, run_code=True)
    for method in methods[:2]:
        stored, fresh = archive.select(method=method), bl.solve(workshop(2, horizon), method)
        np.testing.assert_equal(arrays(stored), arrays(fresh))
    assert archive.table()["last_se"].max() > 0
    assert "3 of 3 passed" in call("verify", path, "--run-code").stdout
    assert call("reproduce", path, "--run-code").stdout.count("identical") == 3
    assert call("report", path, "--out", tmp_path / "a.html").returncode == 0


def test_released_spline_points_open_verify_and_reproduce(tmp_path):
    """The release of format 2 wrote this fixture, with HiGHS. Never make it again."""
    zipfile.ZipFile(ROOT / "tests" / "fixtures" / "splines-0.2.zip").extractall(tmp_path)
    for point in rows(tmp_path):
        solution = bl.open_archive(tmp_path, run_code=True)._solution(point["id"])
        assert_overlaps(solution, bl.solve(solution.model))
    assert call("verify", tmp_path, "--run-code").stdout.count("checksums and bounds ok") == 4
    again = call("reproduce", tmp_path, "--run-code")
    assert again.returncode == 0 and again.stdout.count("agrees within its bounds") == 4


@pytest.mark.parametrize("seed", range(4))
def test_the_kernels_agree_with_the_general_basis(seed):
    rng, grids = np.random.default_rng(seed), workshop(seed)._problem().states.grids.values()
    marks = (np.union1d(rng.choice(len(g), 2 * seed), [0, len(g) - 1]) for g in grids)
    basis = Tensor(tuple(map(Axis.pointwise, grids, marks)))
    functions, states = rng.normal(size=(2, 2, basis.size)), rng.permutation(1350)[:700]
    design, totals = basis.design(states, 2).toarray(), rng.normal(size=(2, 700))
    violations, first, peaks = Knots(basis).violations(functions, states, totals)
    np.testing.assert_allclose(
        violations, (totals - functions.reshape(2, -1) @ design.T) * [[1], [-1]], atol=1e-12
    )
    touched = np.where(design > 1e-12, violations[..., None], -np.inf).max(axis=1)
    np.testing.assert_array_equal(peaks, touched[:, first:][:, : peaks.shape[1]])
    ends, knots, weights = Knots(basis).projected((np.array([0, 700]), states % 675, totals[0]))
    design = basis.design(states % 675, 2)
    np.testing.assert_allclose(
        np.bincount(knots, weights, 2 * basis.size), totals[0] @ design, atol=1e-11
    )
    assert ends[-1] == len(set(knots))


def test_values_that_span_many_magnitudes_meet_the_target():
    model = bl.Growth(n_k=30_001, **HARD)
    solution = bl.solve(model, bl.Spline(degree=1, streamed=True))
    assert_overlaps(solution, bl.solve(model))
    assert solution.converged and len(solution.spline.knots) < 6000


@each_horizon
def test_the_exact_method_carries_on_from_its_own_checkpoint(tmp_path, horizon):
    problem = workshop(7, horizon, 600)._problem()
    solver = bl.Spline(target_gap=1e-8)._for(problem, None)._solver(problem)
    rounds, heard = len(solver.solve(problem, Run(Settings(), 1)).history), []

    def stop_late(latest):
        heard.append(latest)
        if len(heard) == rounds - 1:
            raise Stopped

    with pytest.raises(Stopped):
        solver.solve(
            problem,
            Run(Settings(), 1, checkpoint=Checkpoint(tmp_path / "c", 0), on_round=stop_late),
        )
    result = solver.solve(
        problem, Run(Settings(), 1, checkpoint=Checkpoint(tmp_path / "c", 0), on_round=heard.append)
    )
    assert result.converged and len(heard) <= rounds + 4
    np.testing.assert_allclose(
        result.value, kinked.values(workshop(7, horizon, 600)).ravel(), atol=1e-7
    )


def test_partitions_that_only_a_sum_can_afford_still_get_one():
    def problem(count, points):
        names = [f"x{n}" for n in range(count)]
        motion = {name: lambda: 0.5 for name in names}
        states = dict.fromkeys(names, np.linspace(0, 1, points))
        return bl.Model(states=states, motion=motion, reward=lambda x0: x0, beta=0.9)._problem()

    assert bl.Spline()._pivots(problem(6, 30)) and bl.Spline(partitions=5)._pivots(problem(6, 30))
    for method, many in ((bl.Spline(partitions=6), problem(8, 30)), (bl.Spline(), problem(13, 2))):
        assert not method._pivots(many)
    with pytest.raises(bl.InputError, match="up to 12 states, and this model has 13"):
        bl.Spline(master="pivot")._for(many, None)._solver(many)


def test_max_partitions_limits_the_default_target():
    with pytest.warns(bl.BellmanWarning, match="4 x 4 partitions; raise max_partitions"):
        assert_holds(solution := bl.solve(workshop(0), bl.Spline(max_partitions=4)))
    assert not solution.converged


@pytest.mark.filterwarnings("error")
def test_a_reward_of_zero_draws_no_warning():
    solution = bl.solve(two_dams(41).replace(reward=lambda: 0.0), bl.Spline(streamed=True))
    assert solution.converged and not np.asarray(solution.value).any()


def test_an_equilibrium_says_that_simulated_statistics_limit_it():
    household = bl.Savings(n_k=300, k_max=20, choice="continuous")
    economy = bl.Equilibrium(
        model=lambda r: household.replace(r=r),
        unknowns={"r": (0.0, 0.035)},
        conditions=lambda solution: solution.mean("k") - 2,
        xtol=0.05,
    )
    with pytest.warns(bl.BellmanWarning) as heard:
        bl.solve(economy, bl.Spline(master="pivot", streamed=True))
    messages = " ".join(str(warning.message) for warning in heard)
    assert "no more exact than those" in messages and "continuous" not in messages
