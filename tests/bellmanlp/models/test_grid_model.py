import math
import pickle
import warnings
from fractions import Fraction

import numpy as np
import pytest

import bellmanlp as bl
from tasks import claim
from tasks.grid import shortcuts
from tests.misread import adjusting
from tests.oracles import assert_brackets, exact

BASE = bl.Growth(n_k=257)
SETTING = {"k_grid": BASE.k, "z": BASE.z, "transition": BASE.transition, "beta": BASE.beta}
SMALL = {"k_grid": [0, 1, 2, 3], "beta": 0.9}
PRICES = np.array([1.0, 2.0])


def crra(c, rho):
    return c**rho / rho


def growth(k, z, k_next, alpha=0.33, *, rho=0.5):
    c = z * k**alpha + k - k_next
    return crra(c, rho) if c > 0 else -math.inf


def table(model, function):
    return np.array([[[function(k, z, n) for n in model.k] for k in model.k] for z in model.z])


@pytest.mark.parametrize("monotone", [False, True])
def test_the_growth_model_as_a_user_writes_it(monotone):
    model = bl.GridModel(**SETTING, reward=growth, monotone=monotone)
    solution, built_in = bl.solve(model), bl.solve(BASE)
    assert solution.search == "exhaustive"  # a scan this cheap replaces the claim
    np.testing.assert_array_equal(solution.policy, built_in.policy)
    np.testing.assert_allclose(solution.value, built_in.value, rtol=1e-12)


def test_parameters_vary_without_compiling_again():
    model = pickle.loads(pickle.dumps(bl.GridModel(**SETTING, reward=growth, monotone=True)))
    bl.solve(model)
    kernels = model._operator().grid_reward.kernels
    compiled = [len(kernel.signatures) for kernel in kernels]
    for rho in (-2.0, -0.7):
        expected = bl.solve(bl.Growth(k_grid=BASE.k, rho=rho, alpha=0.3)).value
        np.testing.assert_allclose(
            bl.solve(model.replace(rho=rho, alpha=0.3)).value, expected, rtol=1e-11
        )
    assert [len(kernel.signatures) for kernel in kernels] == compiled


def on_arrays(k, z, k_next):
    c = z * k ** float(Fraction(33, 100)) + k - k_next
    return np.where(c > 0, 2 * np.sqrt(c), -np.inf)


def on_scalars(k, z, k_next):
    return growth(k, z, k_next, float(Fraction(33, 100)))


@pytest.mark.parametrize(
    ("reward", "cost"), [(on_arrays, "numpy arrays"), (on_scalars, "once per pair")]
)
@pytest.mark.slow
def test_a_reward_that_cannot_be_compiled_runs_anyway_and_says_so_once(reward, cost):
    model = bl.GridModel(**SETTING, reward=reward)
    with pytest.warns(bl.BellmanWarning, match=f"cannot be compiled.*{cost}"):
        scanned = bl.solve(model)
    for solution in (scanned, bl.solve(model.replace(monotone=True))):
        np.testing.assert_array_equal(solution.policy, bl.solve(BASE).policy)


def lumpy(k, z, k_next, case=0):
    """Rewards without structure, and faulty ones, in one function so that it compiles once."""
    if case == 1:  # a fixed cost of adjusting
        return z * math.sqrt(k) - 0.05 * k - (k_next - k) * 0.5 - (0.4 if k_next != k else 0.0)
    if case == 2:  # so few feasible actions that coarse grids have none
        return math.sin(k * z) if abs(abs(k_next - k) - 0.05) < 0.01 else -math.inf
    if case == 3:  # the best action falls with k
        return -((k_next + k - 10) ** 2)
    if case == 4:
        return math.log(k) if k > 0 else -math.inf
    if case == 5:
        return math.nan if k == 2 and k_next == 3 else 1.0
    if case == 6 and k == 1 and k_next == 2:
        raise ValueError("no such plan")
    if case == 7:
        return PRICES[int(k)]
    if case == 8:
        return math.inf if k == 3 and k_next == 1 else 0.0
    return math.sin(40 * k * k_next + z) if case == 0 else 0.0


def lumpy_model(case, **fields):
    shocks = {"z": BASE.z, "transition": BASE.transition}
    fields = fields or {"k_grid": np.linspace(0, 10, 201), "beta": 0.95, **shocks}
    return bl.GridModel(reward=lumpy, params={"case": case}, **fields)


@pytest.mark.parametrize("method", ["auto", bl.GridGeneration(master="highs")], ids=str)
@pytest.mark.parametrize("case", range(4))
def test_rewards_without_structure_agree_with_quantecon(case, method):
    model = lumpy_model(case)
    solution = bl.solve(model, method)
    assert solution.converged
    assert_brackets(solution, exact(model, table(model, lambda *pair: lumpy(*pair, case)))[0])


@pytest.mark.parametrize("n_k", [20, 201, 5001])
@pytest.mark.parametrize("case", [0, 3])
def test_a_false_claim_of_monotonicity_fails(case, n_k):
    with pytest.raises(bl.InputError, match=r"monotone: the claim is false.*k index"):
        bl.solve(lumpy_model(case).replace(monotone=True, k_grid=np.linspace(0, 10, n_k)))


def test_a_true_claim_on_a_large_grid_is_relied_on_and_says_so():
    large = {**SETTING, "k_grid": bl.Growth(n_k=20001).k}
    solution = bl.solve(bl.GridModel(**large, reward=growth, monotone=True))
    assert solution.search == "monotone"
    np.testing.assert_allclose(solution.value, bl.solve(bl.Growth(**large)).value, rtol=1e-12)


@pytest.mark.parametrize(("n_k", "first"), [(2000, 12.58889647), (20_000, 12.58890709)])
@pytest.mark.slow
def test_a_small_fixed_cost_defeats_the_claim_and_not_the_answer(n_k, first):
    with pytest.warns(bl.BellmanWarning, match="claim is false.*Every action was tried"):
        solution = bl.solve(adjusting(n_k))
    assert solution.converged and solution.search == "exhaustive"
    assert solution.value[0, 0] == pytest.approx(first, abs=1e-8)


@pytest.mark.parametrize("cost", [1e-4, 1e-8])
def test_a_false_claim_on_a_grid_too_large_to_scan_is_an_error(cost):
    with pytest.raises(bl.InputError, match=r"claim is false.*set monotone=False"):
        bl.solve(adjusting(200_001, cost))


def frictions(k, z, k_next, case=0, size=1e-4, at=2.0):
    c, move = z * k**0.4 + 0.9 * k - k_next, k_next - k
    if case == 0:  # a penalty in place of -inf, under which the claim is as good as true
        return math.log(c) if c > 0 else -1e10
    paid = (
        move != 0,
        move > 0,
        move != 0 and abs(k - at) < 0.2,
        k_next > at,  # harmless: it does not depend on k
        abs(move) > 0.01 * at,
        c < 0.6 * at,
    )[case - 1]
    return math.log(c) - size * paid if c > 0 else -math.inf


@pytest.mark.parametrize("seed", range(42))
def test_without_a_full_scan_no_false_claim_gives_a_wrong_bound(seed, monkeypatch):
    monkeypatch.setattr(claim, "CHEAP_SCAN", 0)
    monkeypatch.setattr(shortcuts, "_COARSE_POINTS", 2)
    monkeypatch.setattr(claim, "_ROW_WORK", 0)
    monkeypatch.setattr(claim, "_SAMPLED_SCAN", 0)
    rng, kind = np.random.default_rng(seed), seed % 7
    params = {"case": kind, "size": 10 ** rng.uniform(-7, -2), "at": rng.uniform(1, 4)}
    model = bl.GridModel(
        reward=frictions,
        params=params,
        k_min=0.5,
        k_max=8,
        n_k=700,
        beta=0.95,
        shocks=bl.rouwenhorst(2, 0.9, 0.1),
    )
    with warnings.catch_warnings(action="ignore"):
        claimed = bl.solve(model.replace(monotone=True))
    assert (claimed.upper >= bl.solve(model).lower).all()
    assert claimed.search == "monotone" or kind not in (0, 4)


def test_exhaustive_search_needs_no_claim():
    model = lumpy_model(3)
    claimed = bl.solve(model.replace(monotone=True), search="exhaustive")
    np.testing.assert_array_equal(claimed.policy, bl.solve(model).policy)


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (4, r"no feasible action in state \(z index 0, k index 0\)"),
        (5, r"got nan in state \(z index 0, k index 2\).*k_next = 3"),
        (6, r"raised ValueError \(no such plan\) in state \(z index 0, k index 1\)"),
        (7, r"raised IndexError .* k index 2"),
        (8, r"got inf in state \(z index 0, k index 3\)"),
    ],
)
def test_a_faulty_reward_names_the_state(case, message):
    with pytest.raises(bl.InputError, match=message):
        bl.solve(lumpy_model(case, **SMALL))


def test_all_zero_rewards_choose_the_first_action():
    solution = bl.solve(lumpy_model(9))
    assert solution.converged and not solution.policy.any() and not solution.value.any()


@pytest.mark.slow
def test_a_static_choice_is_maximised_within_the_period():
    def reward(k, z, k_next, hours):
        c = z * k**0.33 * hours**0.67 - k_next
        return math.log(c) + 1.5 * math.log(1 - hours) if c > 0 else -math.inf

    hours = np.linspace(0.2, 0.6, 41)
    model = bl.GridModel(
        k_min=0.03, k_max=0.12, n_k=120, beta=0.9, reward=reward, static_grid=hours
    )
    solution = bl.solve(model)
    best = table(model, lambda *pair: max(reward(*pair, h) for h in hours))
    assert_brackets(solution, exact(model, best)[0])
    closed_form = 0.67 / (0.67 + 1.5 * (1 - 0.33 * 0.9))
    assert np.abs(solution.static_choice - closed_form).max() <= 0.01


def test_a_model_keeps_the_values_that_its_reward_read():
    def model():
        return bl.GridModel(**SMALL, reward=lambda k, z, k_next: level[0])

    level = np.array([1.0])
    first = model()
    level[0] = 2.0
    assert model().reward.digest != first.reward.digest
    assert bl.solve(first).value == pytest.approx(np.full((1, 4), 10))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"reward": 3}, "reward: got 3"),
        ({"reward": lambda k, z: 0}, "reward: takes 2 arguments"),
        ({"reward": lambda k, z, n, tax: 0}, "needs 'tax'"),
        ({"reward": growth, "params": {"alfa": 1}}, "did you mean 'alpha'"),
        ({"reward": growth, "params": {"alpha": math.nan}}, "alpha: got nan"),
        ({"reward": growth, "monotone": "yes"}, "monotone: "),
    ],
)
def test_bad_fields_are_named(fields, message):
    with pytest.raises(bl.InputError, match=message):
        bl.GridModel(**SMALL, **fields)
