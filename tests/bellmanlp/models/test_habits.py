"""Models as people write them: containers of parameters, any callable, and labels."""

import dataclasses
import enum
import functools
import math
import pickle
import subprocess
import sys
import warnings
from contextlib import nullcontext
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pandas
import pytest

import bellmanlp as bl
from bellmanlp._models import base
from tests.commands import ROOT, call

GRID, BETA = np.linspace(0, 6, 25), 0.9
INCOME = bl.rouwenhorst(2, 0.6, 0.3)
pytestmark = pytest.mark.filterwarnings("ignore:the grid is coarse", "ignore:.* is piled up")


def by_numpy(r=0.03, wages=(0.2, 1.0), limit=math.inf):
    """Value iteration for a household that may work, over (y, a, work, a_next)."""
    y, a, work, a_next = np.ix_(INCOME.z, GRID, [0, 1], GRID)
    c = (1 + r) * a + y * np.array(wages)[work] - a_next
    rewards = np.where((c > 0) & (a_next <= limit), np.log(np.maximum(c, 1e-99)), -np.inf)
    value = np.zeros((2, len(GRID)))
    for _ in range(400):
        continuation = BETA * (INCOME.transition @ value)[:, None, None]
        value = (rewards - 0.5 * work + continuation).max(axis=(2, 3))
    return value


def household(reward, **more):
    fields = {"states": {"a": GRID}, "shocks": {"y": INCOME}, "actions": {"work": [0, 1]}}
    return bl.Model(**fields | more, reward=reward, beta=BETA)


def assert_right(model, **parameters):
    """A function that does not compile draws a warning, which fails the test."""
    base._warned.clear()
    np.testing.assert_allclose(bl.solve(model).value, by_numpy(**parameters), 0, 1e-10)


def utility(a, y, work, a_next, r, wage):
    c = (1 + r) * a + y * wage - a_next
    return math.log(c) - 0.5 * work if c > 0 else -math.inf


@dataclasses.dataclass
class Calibration:
    r: float = 0.03
    wages: tuple = (0.2, 1.0)
    label: str = "annual"

    @property
    def gross(self):
        return 1 + self.r

    def reward(self, a, y, work, a_next):
        return utility(a, y, work, a_next, self.r, self.wages[work])

    __call__ = reward


class Named(NamedTuple):
    r: float = 0.03
    wages: list = [0.2, 1]  # noqa: RUF012


def by_attribute(a, y, work, a_next, p):
    return utility(a, y, work, a_next, p.r, p.wages[work])


def by_key(a, y, work, a_next, p):
    return utility(a, y, work, a_next, p["r"], p["labour market"]["wages"][work])


def as_dict(r=0.03):
    return {"r": r, "note": "annual", "labour market": {"wages": [0.2, 1]}}


CONTAINERS = {
    "dict": (as_dict, by_key),
    "dataclass": (Calibration, by_attribute),
    "named tuple": (Named, by_attribute),
    "namespace": (lambda r=0.03: SimpleNamespace(r=r, wages=np.array([0.2, 1])), by_attribute),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_a_container_that_a_function_reads_is_compiled_and_frozen(kind):
    make, reward = CONTAINERS[kind]
    p = make(0.05)
    model = household(lambda a, y, work, a_next: reward(a, y, work, a_next, p))
    p = make(0.5)
    assert_right(model, r=0.05)


@pytest.mark.parametrize("kind", CONTAINERS)
def test_a_container_in_params_is_compiled_and_replaced(kind):
    make, reward = CONTAINERS[kind]
    assert_right(model := household(reward, params={"p": make()}))
    assert_right(pickle.loads(pickle.dumps(model.replace(p=make(0.01)))), r=0.01)


@pytest.mark.parametrize("kind", ["dict", "dataclass"])
def test_a_container_in_params_is_swept_stored_and_reproduced(kind, tmp_path, client):
    make, reward = CONTAINERS[kind]
    model, path = household(reward, params={"p": make()}), tmp_path / "a"
    bl.sweep(model, {"p": [make(0.01), make(0.03)]}, out=path, client=client)
    assert_right(bl.open_archive(path, run_code=True).select(p=make(0.01)).model, r=0.01)
    assert call("reproduce", path, "--run-code").stdout.count("identical") >= 2


def test_a_container_reaches_the_kernels_of_one_grid():
    def reward(a, y, a_next, p):
        return utility(a, y, 1, a_next, p.gross - 1, p.wages[1])

    model = household(reward, actions={}, params={"p": Calibration(0.02)})
    expected = bl.Savings(r=0.02, beta=BETA, k_grid=GRID, shocks=INCOME)
    np.testing.assert_allclose(bl.solve(model).value, bl.solve(expected).value - 5, 0, 1e-10)


def test_a_named_tuple_is_an_array_to_functions_that_name_no_field():
    class Pair(NamedTuple):
        r: float
        wage: float

    model = household(lambda a_next, p: -p.sum() * a_next, params={"p": Pair(0.03, 1.0)})
    assert model.params["p"].tolist() == [0.03, 1.0]
    assert model.replace(reward=lambda a_next, p: -p.r * a_next).params["p"].wage == 1


@pytest.mark.parametrize(
    "extra",
    [
        lambda p: len(p) - 3,
        lambda p: ("r" in p) - 1,
        lambda p: p.get("tax", 0.0),
    ],
    ids=["len", "in", "get"],
)
def test_a_dict_that_is_used_as_a_collection_keeps_its_meaning(extra):
    p = as_dict()
    model = household(lambda a, y, work, a_next: by_key(a, y, work, a_next, p) + extra(p))
    with pytest.warns(bl.BellmanWarning, match=r"cannot be compiled .*, at line \d+, in <lambda>"):
        assert_right(model)


def plain(a, y, work, a_next, r, low=0.2):
    return utility(a, y, work, a_next, r, 1.0 if work else low)


def rate_first(r, a, y, work, a_next):
    return plain(a, y, work, a_next, r)


def by_keyword(a, y, work, *, a_next, r=0.03):
    return plain(a, y, work, a_next, r)


def passing_on(function):
    @functools.wraps(function)
    def wrapper(*arguments, **named):
        return function(*arguments, **named)

    return wrapper


CALLABLES = {
    "partial by name": lambda: functools.partial(plain, r=0.05),
    "partial by position": lambda: functools.partial(rate_first, 0.05),
    "partial of a first argument": lambda: functools.partial(rate_first, r=0.05),
    "keyword-only": lambda: functools.partial(by_keyword, r=0.05),
    "bound method": lambda: Calibration(0.05).reward,
    "callable object": lambda: Calibration(0.05),
    "decorated": lambda: passing_on(
        lambda a, y, work, a_next, r=0.05: plain(a, y, work, a_next, r)
    ),
    "cached": lambda: functools.cache(lambda a, y, work, a_next: plain(a, y, work, a_next, 0.05)),
}


@pytest.mark.parametrize("kind", CALLABLES)
def test_any_callable_works(kind):
    is_slow = kind == "decorated"  # numba takes no **keywords
    with (
        pytest.warns(bl.BellmanWarning, match="A solve calls it 2,500")
        if is_slow
        else nullcontext()
    ):
        assert_right(household(CALLABLES[kind]()), r=0.05)


def test_a_partials_keywords_are_parameters_that_an_archive_keeps(tmp_path):
    model = household(lambda a_next: -a_next).replace(
        reward=CALLABLES["partial by name"](), low=0.3
    )
    bl.sweep(model, {"r": [0.01]}, out=tmp_path)
    stored = bl.open_archive(tmp_path, run_code=True).select(r=0.01, low=0.3)
    assert_right(stored.model, r=0.01, wages=(0.3, 1))


def test_a_partial_may_not_bind_what_the_model_supplies():
    with pytest.raises(bl.InputError, match="reward: the partial binds 'y'"):
        household(functools.partial(plain, y=1.0, r=0.0))
    with pytest.raises(bl.InputError, match="reward: the partial binds 'z'"):
        bl.GridModel(reward=functools.partial(lambda k, z, k_next: 0.0, z=1), k_grid=[0], beta=0.5)


def test_a_grid_model_takes_a_partial():
    def reward(r, k, z, k_next):
        return utility(k, z, 0, k_next, r, 1.0)

    shared = {"beta": BETA, "k_grid": GRID, "shocks": INCOME}
    model = bl.GridModel(reward=functools.partial(reward, r=0.02), **shared).replace(r=0.01)
    np.testing.assert_allclose(
        bl.solve(model).value, bl.solve(bl.Savings(**shared)).value, 0, 1e-10
    )


def limited(a, y, work, a_next, limit):
    return plain(a, y, work, a_next, 0.03) if a_next <= limit else -math.inf


@pytest.mark.parametrize("form", ["Model", "GridModel"])
def test_a_parameter_may_be_infinite(form, tmp_path):
    model = household(limited, params={"limit": math.inf})
    if form == "GridModel":
        model = bl.GridModel(
            reward=lambda k, z, k_next, limit=1.0: max(
                limited(k, z, 0, k_next, limit), limited(k, z, 1, k_next, limit)
            ),
            **{"beta": BETA, "k_grid": GRID, "shocks": INCOME},
        )
    model = model.replace(limit=math.inf)
    bl.sweep(lambda cap: model.replace(limit=cap), {"cap": [math.inf, 0.5]}, out=tmp_path / "a")
    archive = bl.open_archive(tmp_path / "a", run_code=True)
    assert archive.table().limit.tolist() == [0.5, math.inf]
    assert archive.to_xarray().cap.values.tolist() == [0.5, math.inf]
    for limit in (0.5, math.inf):
        assert_right(archive.select(limit=limit).model, limit=limit)
    for file in ("a.csv", "a.dta"):
        assert call("export", tmp_path / "a", "--out", tmp_path / file).returncode == 0
    assert pandas.read_csv(tmp_path / "a.csv").limit.tolist() == [0.5, math.inf]
    assert pandas.read_stata(tmp_path / "a.dta").limit.tolist() == ["0.5", "inf"]


def test_functions_share_a_default_unless_they_differ():
    def model(**more):
        motion = {"x": lambda x, step: min(x + step, 4)}
        reward = lambda x, step=2: 1.0 * x + step  # noqa: E731
        return bl.Model(states={"x": range(5)}, motion=motion, reward=reward, beta=0.5, **more)

    assert bl.solve(model()).value[0] == pytest.approx(2 + 4 / 2 + 6 / 2)
    assert bl.solve(model().replace(step=4)).value[0] == pytest.approx(4 + 8)
    with pytest.raises(bl.InputError, match=r"motion of x: .*give it 2 and 3; add it to params"):
        model(horizon=2, terminal=lambda step=3: 0.0)


class Work(enum.IntEnum):
    IDLE = 0
    BUSY = 1


@pytest.mark.parametrize("levels", [Work, list(Work)], ids=["class", "members"])
def test_an_int_enum_numbers_labels(levels):
    def reward(a, y, work, a_next):
        return utility(a, y, work, a_next, 0.03, 1.0 if work == Work.BUSY else 0.2)

    assert_right(household(reward, actions={"work": levels}))


def test_a_sweeps_own_archive_runs_its_callers_functions_and_no_others(tmp_path):
    bl.sweep(household(CALLABLES["partial by name"]()), {"r": [0.01]}, out=tmp_path)
    archive = bl.sweep(household(Calibration(0.05).reward), {}, out=tmp_path)
    table = archive.table()
    own, other = (
        archive.select(id=table.id[mask].item()) for mask in (table.r.isna(), table.r > 0)
    )
    assert_right(own.model, r=0.05)
    assert own.simulate(5).a.shape == (5,)
    with pytest.raises(bl.InputError, match="run_code=True"):
        bl.solve(other.model)


SCRIPT = """
import sys
import bellmanlp as bl
from tests.bellmanlp.models.test_habits import as_dict, by_key, household
print(bl.solve(household(by_key, params={"p": as_dict(float(sys.argv[1]))})).value[0, 0])
"""


@pytest.mark.slow
def test_code_for_a_container_is_cached_whatever_its_numbers():
    for r in (0.01, 0.04):
        command = [sys.executable, "-c", SCRIPT, str(r)]
        done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=ROOT)
        assert float(done.stdout) == pytest.approx(by_numpy(r)[0, 0], abs=1e-10)
    assert not done.stderr


def by_period(reward, **params):
    return bl.Model(states={"x": [0, 1]}, horizon=2, beta=0, reward=reward, params=params)


@pytest.mark.parametrize(
    ("reward", "params"),
    [
        (lambda t, w: ([0.0] + w)[t], {"w": [10.0, 20.0]}),  # noqa: RUF005
        (lambda t, w: ((0.0,) + w)[t], {"w": (10.0, 20.0)}),  # noqa: RUF005
        (lambda t, w: (w * 2)[t], {"w": [10, 20]}),
        (lambda t, w, pension: (w + pension)[t], {"w": [10.0, 20.0], "pension": [1.0, 2.0]}),
        (lambda t, w: (w["a"] * 2)[t], {"w": {"a": [10.0, 20.0]}}),
        (lambda t, w: (w.a * 2)[t], {"w": SimpleNamespace(a=[10.0, 20.0])}),
    ],
)
def test_a_list_that_would_mean_something_else_than_its_array_draws_a_warning(reward, params):
    model = pickle.loads(pickle.dumps(by_period(reward, **params).replace(beta=0.5)))
    with pytest.warns(bl.BellmanWarning, match="reward: gets the lists in w.* as arrays"):
        bl.solve(model)


@pytest.mark.filterwarnings("error::bellmanlp.BellmanWarning")
def test_an_array_draws_no_such_warning_even_from_an_archive(tmp_path):
    doubled = by_period(lambda t, w: (w * 2)[t], w=np.array([10.0, 20.0]))
    halved = by_period(lambda t, w: (w / 2)[t], w=[10.0, 20.0])
    assert bl.solve(halved).value[:, 0].tolist() == [5, 10]
    assert type(halved.params["w"]) is np.ndarray
    bl.sweep(doubled, {}, out=tmp_path)
    stored = bl.open_archive(tmp_path, run_code=True).select().model
    assert bl.solve(stored).value[:, 0].tolist() == [20, 40]


class Act(enum.IntEnum):
    REST = 0
    WORK = 1


def is_work(choice):
    return choice is Act.WORK


@pytest.mark.parametrize(
    ("fields", "test"),
    [
        ({"actions": {"a": list(Act)}, "reward": lambda a: 1.0 * (a is Act.WORK)}, "Act.WORK"),
        ({"actions": {"a": Act}, "reward": lambda a: 1.0 * is_work(a)}, "Act.WORK"),
        ({"params": {"a": Act.WORK}, "reward": lambda a: 1.0 * (a is Act.WORK)}, "Act.WORK"),
        ({"events": {"a": ([False, True], [0.5] * 2)}, "reward": lambda a: a is True}, "True"),
    ],
)
def test_comparing_a_level_by_identity_is_an_error(fields, test):
    with pytest.raises(bl.InputError, match=f"reward: gets a as .* `a is {test}` is never true"):
        bl.solve(bl.Model(states={"x": [0, 1]}, beta=0.5, **fields))


def test_identity_is_refused_in_a_rule_and_a_statistic_but_not_of_a_default():
    def reward(x, mode=Act.WORK, cap=None):
        return x * (mode is Act.WORK) * (cap is None)

    model = bl.Model(states={"x": list(Act)}, beta=0.5, reward=reward)
    solution = bl.solve(model)
    assert solution.value == pytest.approx([1, 2])
    with pytest.raises(bl.InputError, match=r"`x is Act\.WORK` is never true"):
        bl.evaluate(model, {"x_next": lambda x: x is Act.WORK})
    with pytest.raises(bl.InputError, match=r"`x is Act\.WORK` is never true"):
        solution.mean(lambda x: x is Act.WORK)


@pytest.mark.filterwarnings("error::bellmanlp.BellmanWarning")
def test_a_global_dataclasss_property_and_a_vectorised_function_are_compiled():
    @dataclasses.dataclass
    class Gain:
        half: float = 1.0
        whole = property(lambda self: 2 * self.half)

    gain = Gain()
    reward = np.vectorize(lambda x, x_next: gain.whole * (x + 1) - 0.1 * x_next)
    solution = bl.solve(bl.Model(states={"x": [0, 1]}, reward=reward, beta=0.5))
    assert solution.value == pytest.approx([5.8, 7.8])


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"reward": lambda x: 1.0 if x else None}, "reward: .*it returned None"),
        ({"reward": lambda x: None, "actions": {"a": [0]}}, "reward: .*it returned None"),
        ({"reward": lambda x: x, "params": {"r": 1}}, "r: no function takes an argument of that"),
    ],
)
def test_slips_are_named(fields, message):
    with pytest.raises(bl.InputError, match=message), warnings.catch_warnings(action="ignore"):
        bl.solve(bl.Model(states={"x": [0, 1]}, beta=0.5, **fields))


@pytest.mark.parametrize(("terminal", "value"), [(4, [2, 2]), ([2, 6], [1, 3])])
def test_a_terminal_value_may_be_a_number_or_leave_out_the_shocks(terminal, value):
    fields = {"states": {"x": [0, 1]}, "shocks": {"y": ([1, 2], [0.5, 0.5])}, "horizon": 1}
    fields |= {"motion": {"x": lambda x: x}, "reward": lambda: 0.0, "beta": 0.5}
    assert bl.solve(bl.Model(**fields, terminal=terminal)).value[0].tolist() == [value, value]
