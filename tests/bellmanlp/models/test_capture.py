"""What a model takes from the objects that its functions read, and what it leaves alone."""

import functools
import importlib
import os
import subprocess
import sys
import types

import numpy as np
import pytest

import bellmanlp as bl
from bellmanlp._functions.capture import capture, is_complete, restore
from bellmanlp._functions.integers import used_as_integers
from bellmanlp._functions.wiring import integer_arithmetic_warnings
from tests.commands import call
from tests.oracles import TINY_GRIDS

pytestmark = [pytest.mark.filterwarnings("ignore:.* cannot be compiled"), TINY_GRIDS]

NOTEBOOK = """
import enum, math, typing
gamma = 2
class Household:
    weight = 1.0
    def u(self, c):
        return self.weight * c ** (1 - gamma) / (1 - gamma)
class Tastes(typing.NamedTuple):
    weight: float
    def u(self, c):
        return self.weight * c ** (1 - gamma) / (1 - gamma)
class Mood(enum.Enum):
    CALM = 1
    def u(self, c):
        return c ** (1 - gamma) / (1 - gamma)
def reward(a, a_next):
    c = 1.02 * a + 0.5 - a_next
    return hh.u(c) if c > 0 else -math.inf
"""
OBJECTS = ["Household()", "Tastes(1.0)", "Mood.CALM"]


@pytest.fixture(params=["notebook", "module"])
def user(request, tmp_path, monkeypatch):
    """The user's code, whose classes are pickled by value; or in a module, by name."""
    if request.param == "notebook":
        exec(NOTEBOOK, vars(module := types.ModuleType("__main__")))
        return module
    (tmp_path / "tastes.py").write_text(NOTEBOOK)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "tastes", raising=False)
    request.addfinalizer(lambda: sys.modules.pop("tastes"))
    return importlib.import_module("tastes")


def household(user):
    return bl.Model(states={"a": np.linspace(0, 2, 9)}, reward=user.reward, beta=0.9)


@pytest.mark.parametrize("made", OBJECTS)
def test_a_solve_neither_changes_the_users_class_nor_keeps_an_old_copy(user, made):
    user.hh = eval(made, vars(user))
    method, first = type(user.hh).u, household(user)
    user.gamma = 5
    assert bl.solve(first).value[0] == pytest.approx(-20)  # it eats 0.5 for ever
    assert bl.solve(household(user)).value[0] == pytest.approx(-40)
    assert type(user.hh).u is method and user.hh.u(0.5) == -4


def test_a_class_attribute_is_not_reset(user):
    user.hh = user.Household()
    first, user.Household.weight = household(user), 3.0
    assert bl.solve(first).value[0] == pytest.approx(-20) and user.Household.weight == 3
    assert bl.solve(household(user)).value[0] == pytest.approx(-60)


@pytest.mark.parametrize("made", OBJECTS)
def test_a_sweep_sees_an_edited_method(user, made, tmp_path):
    def swept():
        archive = bl.sweep(household(user), {"beta": [0.9]}, out=tmp_path / "a")
        return archive.select(beta=0.9).value[0]

    user.hh = eval(made, vars(user))
    assert swept() == pytest.approx(-20)
    type(user.hh).u = lambda self, c: -3 / c
    assert swept() == pytest.approx(-60)


@pytest.mark.parametrize("made", OBJECTS)
def test_points_that_differ_only_inside_a_class_are_kept_apart(user, made, tmp_path):
    def build(gamma):
        user.gamma, user.hh = gamma, eval(made, vars(user))
        return household(user)

    for gammas in ([2, 5], [2, 3, 4]):
        archive = bl.sweep(build, {"gamma": gammas}, out=tmp_path / "a")
        values = [archive.select(gamma=gamma).value[0] for gamma in gammas]
        assert values == pytest.approx([10 * 0.5 ** (1 - g) / (1 - g) for g in gammas])


def test_a_named_tuple_whose_methods_go_unused_is_stored_whole(user):
    tastes = user.Tastes(2.0)
    assert is_complete(capture("f", lambda c: tastes.weight * c).record)
    assert not is_complete(capture("f", lambda c: tastes.u(c)).record)


def test_a_set_of_words_gives_the_same_id_in_every_process():
    code = (
        "from bellmanlp._functions.capture import capture\n"
        "words = set('abcdefgh')\nprint(capture('f', lambda w: w in words).digest)"
    )
    seeds = ({**os.environ, "PYTHONHASHSEED": seed} for seed in "12")
    assert len({subprocess.check_output([sys.executable, "-c", code], env=e) for e in seeds}) == 1


@pytest.mark.parametrize("through", ["arrays", "model"])
def test_shocks_that_were_changed_in_place_are_taken_as_they_are(through, tmp_path):
    def mean_income():
        built = bl.Savings(shocks=income, n_k=9)
        models = {"arrays": lambda x: bl.Savings(shocks=income, n_k=9), "model": lambda x: built}
        economy = bl.Equilibrium(
            model=models[through],
            unknowns={"x": (0, 9)},
            conditions=lambda solution, x: solution.mean("z") - x,
        )
        return bl.sweep(economy, {}, out=tmp_path).select().equilibrium.unknowns["x"]

    income = bl.rouwenhorst(2, 0.5, 0.1)
    assert mean_income() == pytest.approx(income.z.mean())
    income.z[:] = 2, 4
    assert mean_income() == pytest.approx(3)
    with pytest.raises(bl.InputError, match="leave their arrays as they are"):
        bl.Savings(shocks=income).replace(**{"shocks.sigma": 0.2})


PRICES = np.array([1.0, 2.0, 4.0])


def capped(n):
    return min(n, 2)


def price_at(row, unused):
    return PRICES[row]


@pytest.mark.parametrize(
    ("function", "names"),
    [
        (lambda a, b: PRICES[a + 1] * b, {"a"}),
        (lambda a, b: PRICES[int(a)] + PRICES[round(b / 2)], set()),
        (lambda a, b: np.array([a, b])[0], set()),
        (lambda a, b: sum(PRICES[n] for n in range(b)) + a, {"b"}),
        (lambda a, b: price_at(unused=a, row=capped(b)) if a == 731 else 0, {"b"}),
        (lambda a, b: PRICES[(row := b - 1) :][row] + (a >> 1), {"a", "b"}),
    ],
)
def test_the_source_shows_which_arguments_are_indices(function, names):
    assert used_as_integers(capture("f", function).record) & {"a", "b"} == names


def herd(young, old, week, sold):
    animals = np.array([young, old])
    animals[0] = 0.5 * animals[0]
    return PRICES[week] * animals[0] + np.power(old + sold, -1)


def test_whole_floats_arrive_as_floats_and_an_index_as_an_int(tmp_path, compiled_tables):
    model = bl.Model(
        states={"young": [1.0, 3.0], "old": [2.0]},
        shocks={("week", "unused"): (np.array([[0, 0.5], [2, 0.5]]), np.eye(2))},
        actions={"sold": np.array([0.0, 2.0])},
        motion={("young", "old"): lambda young, old: (young, old)},
        reward=herd,
        beta=0.5,
    )
    expected = 2 * (np.outer([1, 4], [0.5, 1.5]) + 0.5)
    solution = bl.solve(model)
    np.testing.assert_allclose(solution.value[..., 0], expected)
    assert solution._problem.operator.tables.slowness() is None  # it is compiled
    statistic = lambda old, week: np.power(old, -1) * PRICES[week]  # noqa: E731
    assert solution.mean(statistic, initial={"young": 1, "week": 2}) == pytest.approx(2)
    bl.sweep(model, {}, out=tmp_path)
    stored = bl.open_archive(tmp_path, run_code=True).select().model
    np.testing.assert_allclose(bl.solve(stored).value[..., 0], expected)


def test_on_one_grid_and_without_source_too():
    code = "lambda a, y, a_next: [1.0, 2.0][y] * np.power(a + a_next, -1)"
    fields = {"shocks": {"y": ([0.0, 1.0], np.eye(2))}, "beta": 0}
    model = bl.Model(states={"a": np.linspace(1, 2, 2)}, reward=eval(code), **fields)
    np.testing.assert_allclose(bl.solve(model).value, [[1 / 2, 1 / 3], [1, 2 / 3]])
    typed = bl.Model(states={"a": [1], "b": [1.0]}, reward=lambda a, b: a, beta=0)
    assert bl.solve(typed).mean(lambda a, b: (type(a), type(b)) == (int, float)) == 1


def test_a_default_that_the_model_overrides_draws_a_warning():
    def reward(a, a_next, t=0.2, beta=0.3):
        return (1 - t) * a**beta

    model = bl.Model(states={"a": [1.0]}, reward=reward, beta=0.9, horizon=2)
    with pytest.warns(bl.BellmanWarning) as caught:
        bl.solve(model)
    first, second = (str(warning.message) for warning in caught)
    assert "t is given the period, and never its default of 0.2" in first
    assert "beta is given the discount factor" in second
    assert bl.solve(model.replace(horizon=None, beta=0.35)).value == pytest.approx(0.8 / 0.65)


@pytest.mark.parametrize(
    ("function", "differs"),
    [
        (lambda x: PRICES[x] + np.reciprocal(x + 1), True),
        (lambda x: PRICES[np.minimum(2 * x, 2)] + np.power(x + 5, 25) / 1e21, True),
        (lambda x: sum(range(2 - x)) + np.full_like(x, 0.5), True),
        (lambda x: PRICES[int(x)] + np.reciprocal(x + 1), False),
        (lambda x: PRICES[-x] + x / 2 + (x + 1) ** -2 + (x + 5) ** 25 + x // 2, False),
    ],
)
def test_integer_arithmetic_on_an_index_is_noticed(function, differs):
    for levels in (np.arange(3.0), np.arange(3)):
        model = bl.Model(states={"x": levels}, reward=function, beta=0)
        lines = integer_arithmetic_warnings(
            model._wired_functions, model._whole_floats, model._levels
        )
        assert len(lines) == (differs and levels.dtype == float)


def test_a_solve_warns_of_integer_arithmetic():
    model = bl.Model(
        states={"x": [0.0, 1.0]}, reward=lambda x: PRICES[x] + np.reciprocal(x + 1), beta=0
    )
    with pytest.warns(bl.BellmanWarning, match=r"reward: gets x as ints.* int\(...\)"):
        bl.solve(model)


def test_the_attributes_that_a_function_reads_of_another_are_copied_and_stored():
    def scaled(x):
        return x * getattr(scaled, "weight", 1.0)

    def shifted(x):
        return x + 1

    def inner(x):
        return x + inner.shift

    def outer(x):
        return shifted(x) + shifted.then(x)

    scaled.weight, shifted.then, inner.shift = 2.0, inner, 10
    copies = [capture("f", scaled), capture("f", outer)]
    shifted.label = "read by nothing"
    assert capture("f", outer).digest == copies[1].digest
    scaled.weight = inner.shift = 0
    assert capture("f", outer).digest != copies[1].digest
    for frozen, expected in zip(copies, (6, 17), strict=True):
        assert frozen(3) == restore(frozen.record, run_code=True)(3) == expected


def test_a_decorator_that_hides_the_arguments_gets_those_of_its_function():
    @functools.wraps(price_at)
    def decorated(*arguments, **named):
        return 2 * price_at(*arguments, **named)

    assert [name for name, _ in capture("f", decorated).arguments] == ["row", "unused"]
    assert capture("f", decorated)(2, 0) == 8


@pytest.mark.parametrize("reader", ["reward", "cost", "conditions", "economy"])
def test_verify_passes_a_point_that_reads_an_object_and_says_what_it_left(reader, tmp_path):
    exec(NOTEBOOK, vars(user := types.ModuleType("__main__")))
    user.hh = tastes = user.Household()
    subject, sides = household(user), {}
    if reader == "cost":
        subject = bl.Growth(n_k=9)
        sides = {"constraints": [bl.Constraint(lambda k, z, k_next: tastes.weight + 0 * k, 99)]}
        sides["initial"] = np.full((2, 9), 1 / 18)
    elif reader != "reward":
        model = subject if reader == "economy" else bl.Growth(n_k=9)
        subject = bl.Equilibrium(
            model=lambda x: model, unknowns={"x": (0, 2)}, conditions=lambda x: x - tastes.weight
        )
    bl.sweep(subject, {}, out=tmp_path, **sides)
    done = call("verify", tmp_path, "--run-code")
    left = "conditions" if reader == "conditions" else "bounds"
    assert done.returncode == 0 and f"{left} NOT checked, as the archive holds only" in done.stdout


def test_dividing_by_zero_on_a_grid_of_whole_floats_forbids_the_choice():
    model = bl.Model(states={"x": np.arange(4.0)}, reward=lambda x_next: -1 / x_next, beta=0.5)
    np.testing.assert_allclose(bl.solve(model).value, -2 / 3)
