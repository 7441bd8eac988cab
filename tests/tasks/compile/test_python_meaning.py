"""A compiled reward means what it means in Python."""

import math
import os
import random
import re
import subprocess
import sys
import warnings

import numpy as np
import pytest

import bellmanlp as bl
from tasks.compile import functions as user_compiler
from tasks.grid.rewards import CompiledReward
from tests.commands import call
from tests.misread import CAKE, MODELS
from tests.oracles import TINY_GRIDS, assert_brackets, exact

WHOLE, NARROW = np.array([3, -2, 0, 7]), np.array([1, 200], np.uint8)


def test_a_whole_number_to_a_negative_power_is_a_fraction():
    assert bl.solve(MODELS["power"]).value[0, 0] == pytest.approx(-4.610527706, abs=1e-9)


def test_an_unassigned_result_is_an_error_that_names_the_state():
    with pytest.raises(bl.InputError, match=r"raised UnboundLocalError.*k index 0"):
        bl.solve(MODELS["unassigned"])


def expression(rng, depth):
    if depth == 0 or rng.random() < 0.15:
        return rng.choice(["k", "z", "k_next", "g", "h", "x", "u", "0", "2", "-3", "0.5", "int(k)"])
    a, b = expression(rng, depth - 1), expression(rng, depth - 1)
    forms = [
        *(f"({a} {op} {b})" for op in ("+", "-", "*", "/", "//", "%")),
        *(f"{f}({a})" for f in ("abs", "int", "round", "-", "math.floor", "math.log", "math.sqrt")),
        *(f"{f}({a}, {b})" for f in ("min", "max")),
        f"(g * h) ** {rng.choice(['g', 'h', '2', '30', '(1 - g)'])}",
        f"abs({a}) ** {rng.choice(['x', 'g', 'h', '0.5', '3'])}",
        f"((g + {a}) * 3037000500 * 3037000500)",
        f"math.exp(400 * {a})",
        f"WHOLE[int({a})]",
        f"(1.5, 2.5)[int({a})]",
        f"(({a} > {b}) + (k > 1))",
        f"({a} if {b} > 1 else g)",
        f"(g << int({a}) % 70)",
    ]
    return rng.choice(forms)


def program(seed, cases):
    """Return one reward that holds many small programs, so that it compiles once."""
    rng, lines = random.Random(seed), ["def reward(k, z, k_next, g=2, h=-3, x=0.0, case=0):"]
    for case in range(cases):
        first, test = (re.sub(r"\bu\b", "k", expression(rng, 1)) for _ in range(2))
        last = re.sub(r"\bu\b", f"u{case}", expression(rng, 2))
        lines += [
            f"    if case == {case}:",
            f"        if ({test}) > 0 or k > {rng.choice([-9, 1])}: u{case} = {first}",
            f"        return {last}",
        ]
    return "\n".join([*lines, "    return 0.0"])


def in_python(function, *arguments, **params):
    for kind in (float, np.float64):
        try:
            with warnings.catch_warnings(action="ignore"):
                return float(function(*map(kind, arguments), **params))
        except Exception:
            continue
    return math.nan


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 9))]
)
def test_generated_programs_agree_with_python_or_leave_the_pair_to_it(seed):
    names, k = {"math": math, "WHOLE": WHOLE}, np.array([-2.0, 0.0, 0.5, 1.0, 3.0, 4.5])
    exec(source := program(seed, 60), names)
    states, actions = (a.ravel().astype(np.int32) for a in np.indices((6, 6)))
    base, kept, left = bl.GridModel(reward=names["reward"], k_grid=k, beta=0.5), 0, 0
    for case in range(60):
        for params in ({"g": 2, "h": -3, "x": 0.0}, {"g": 0, "h": 41, "x": -1.5}):
            reward = base.replace(case=case, **params)._user_reward()._kernels(k, np.ones(1))
            compiled = CompiledReward.at(reward, states, actions)
            for i, a, fast in zip(states, actions, compiled, strict=True):
                if not math.isnan(fast):
                    python = in_python(names["reward"], k[i], 1.0, k[a], case=case, **params)
                    assert fast == pytest.approx(python, rel=1e-12), (case, params, i, a, source)
            kept, left = kept + np.isfinite(compiled).sum(), left + np.isnan(compiled).sum()
    assert kept > left > 0


def unusual(k, z, k_next, case=0, n=3):
    c = k - k_next
    if case == 0:  # Python's floats raise at c = 0, and numpy's do not
        u = -1 / c
        return u if c > 0 else -9.0
    if case == 1:  # past 2^63, in a few pairs
        return (n ** (45 if k_next == 2 and k < 2 else 2) + 1) % 7 - c * c
    if case == 2:
        return float(NARROW[0] - NARROW[1]) * c * c
    if case == 3:
        return (k > 1) + (k_next > 1) - c * c
    if case == 4:
        return round(2.675 if c == 1 else c, 2) * 100
    if case == 5:
        return math.log(max(c + 1, 0.0))
    if case == 6:
        return n // int(c + 2)
    if case == 7:
        return min(1 / math.sqrt(abs(c + 1)), 5.0)
    return np.power(n, int(c))


@pytest.mark.parametrize("monotone", [False, True])
@pytest.mark.parametrize("case", range(5))
def test_pairs_that_compiled_code_cannot_do_are_left_to_python(case, monotone):
    model = bl.GridModel(reward=unusual, params={"case": case}, k_grid=range(9), beta=0.9)
    table = [[in_python(unusual, k, 1, n, case=case) for n in model.k] for k in model.k]
    if case == 2:  # arrays are read as 64 bits wide, so they do not wrap
        table = -199 * np.subtract.outer(model.k, model.k) ** 2
    if monotone:  # whether or not the claim is true, both ways of searching must agree
        fast = model._operator().grid_reward
        w = np.zeros((1, 9))
        np.testing.assert_array_equal(fast.bisect(w, 0, 9), fast._carefully.bisect(w, 0, 9))
    else:
        assert_brackets(bl.solve(model), exact(model, np.array([table]))[0])


@pytest.mark.parametrize(
    ("case", "error"),
    [(5, "ValueError"), (6, "ZeroDivisionError"), (7, "ZeroDivisionError"), (8, "ValueError")],
)
@pytest.mark.filterwarnings("ignore:the reward cannot be compiled")
def test_what_raises_in_python_is_never_a_number(case, error):
    with pytest.raises(bl.InputError, match=f"reward: raised {error}"):
        bl.solve(bl.GridModel(reward=unusual, params={"case": case}, k_grid=range(9), beta=0.9))


def test_a_handler_is_left_to_python():
    def reward(k, z, k_next):
        try:
            return math.log(k + 1 - k_next)
        except Exception:
            return -math.inf

    with pytest.warns(bl.BellmanWarning, match="Use of try"):
        solution = bl.solve(bl.GridModel(reward=reward, k_grid=[0, 1, 2], beta=0.5))
    assert solution.value[0] == pytest.approx([0, math.log(2), math.log(3)])


@TINY_GRIDS
def test_the_guard_catches_a_compiler_that_lies_in_solve_and_in_verify(monkeypatch, tmp_path):
    def reward(k, z, k_next):
        return math.cos(k - k_next) + math.tanh(k) + 0 * os.SEEK_SET  # never cached on disk

    monkeypatch.setattr(user_compiler._MODULES[math], "tanh", math.atan)
    model = bl.GridModel(reward=reward, **CAKE)
    expected = exact(model, np.array([[[reward(k, 1, n) for n in model.k] for k in model.k]]))[0]
    with pytest.warns(bl.BellmanWarning, match="in Python but .* when sped up"):
        assert_brackets(bl.solve(model), expected)
    with pytest.warns(bl.BellmanWarning, match="in Python but .* when sped up"):
        assert_brackets(bl.sweep(model, {}, out=tmp_path / "right").select(), expected)
    assert call("verify", tmp_path / "right", "--run-code").returncode == 0
    with monkeypatch.context() as unguarded:
        unguarded.setattr("tasks.grid.user_reward.UserReward.audit", lambda *_: None)
        bl.sweep(model, {}, out=tmp_path / "wrong")
    checked = call("verify", tmp_path / "wrong", "--run-code")
    assert checked.returncode == 1 and "bound" in checked.stdout


@pytest.mark.filterwarnings("ignore:the reward cannot be compiled")
def test_a_random_reward_is_refused():
    model = bl.GridModel(reward=lambda k, z, n: random.random(), k_grid=[0, 1], beta=0.5)
    with pytest.raises(bl.InputError, match="depend on its arguments alone"):
        bl.solve(model, max_rounds=3)


SCRIPT = """
import numpy as np
from tasks.chains.kernels import distance
print(distance(np.ones(2), np.zeros(2)))
"""


@pytest.mark.parametrize("fault", ["a file", "no room", "damage"])
def test_a_kernel_cache_that_cannot_be_used_costs_only_time(fault, tmp_path):
    def attempt(prefix=""):
        env = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        done = subprocess.run(
            [sys.executable, "-B", "-c", prefix + SCRIPT], env=env, capture_output=True, text=True
        )
        assert done.stdout == "1.0\n" and "Traceback" not in done.stderr
        return done.stderr

    if fault == "damage":
        assert "compiling its kernels" in attempt()
        for file in tmp_path.rglob("*.nbi"):
            file.write_bytes(file.read_bytes()[:40])
        attempt()
        for file in tmp_path.rglob("announced"):
            file.unlink()
        assert attempt() == ""
    elif fault == "a file":
        (tmp_path / "cache").touch()
        assert "set NUMBA_CACHE_DIR" in attempt()
    else:
        limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
        assert "set NUMBA_CACHE_DIR" in attempt(limit)


def test_the_length_of_an_array_is_compiled():
    def reward(s, s_next, table):
        return table[len(table) - 1 - s_next] - s

    table = np.arange(300.0)
    model = bl.Model(states={"s": range(300)}, reward=reward, params={"table": table}, beta=0.5)
    assert bl.solve(model).value[0] == pytest.approx(2 * 299)  # and no warning that it is slow
