"""Seeded `Model`s with each ingredient on or off, and their tables, enumerated in plain Python."""

import inspect
import itertools
import math

import numpy as np
from quantecon.markov import DiscreteDP, backward_induction

import bellmanlp as bl
from tests.oracles import random_transition

INGREDIENTS = """
    chosen second_chosen moved counted together shock joint_shock action event joint_event
    by_state by_choice horizon
""".split()  # noqa: SIM905
# Fusing a model's functions into kernels takes seconds, so tests share these two.
RICH = 0, ["chosen", "moved", "shock", "action", "event"]
AGEING = 3, ["chosen", "second_chosen", "joint_event", "by_state", "horizon"]


def _function(rng, known, body, must=()):
    """Return a function of some of the `known` names. In `body`, {0} and {1} are mixes of them."""
    names = [n for n in known if n in must or rng.random() < 0.6]
    mixes = (" + ".join(["0.1", *(f"{rng.normal():.2f} * {n}" for n in names)]) for _ in range(2))
    source = f"def f({', '.join([*names, 'weights', 'tilt=0.5'])}):\n    {body.format(*mixes)}"
    exec(source, space := {"math": math, "__name__": "__main__"})
    return space["f"]


def random_fields(seed, on):
    rng, on = np.random.default_rng(seed), set(on)
    states, shocks, actions, events, motion = {}, {}, {}, {}, {}
    if "moved" in on or not on & {"chosen", "counted"}:
        states["x"] = np.sort(rng.uniform(-1, 1, 4)) + np.array([-1, 0, 0, 1])
    if "chosen" in on:
        states["a"] = np.linspace(0, 1, 3)
    if "counted" in on:
        states["n"] = np.arange(3)
    if "second_chosen" in on:
        states["b"] = [1, 4]
    if "shock" in on:
        shocks["y"] = rng.normal(size=2), random_transition(rng, 2)
    if "joint_shock" in on:
        shocks["p", "q"] = [[0.5, 1], [1.5, 2]], random_transition(rng, 2)
    if "action" in on:
        actions["u"] = [0.7, -0.5, 0.0]
    if "joint_event" in on:
        events["f", "g"] = [[0, 0.5], [1, 0.1], [99, 0.0]], [0.3, 0.7, 0.0]
    chosen = [f"{name}_next" for name in states if name in "ab"]
    seen = [*states, *(n for key in shocks for n in key), *["t"] * ("horizon" in on)]
    choices = [*actions, *chosen]
    if on & {"event", "by_state", "by_choice"}:
        events["e"] = [0, 1], [0.25, 0.75]
    if on & {"by_state", "by_choice"}:
        own = [*states, *choices[: "by_choice" in on]]
        body = f"p = max(math.sin({' + '.join(own)}), 0.0)\n    return p if e else 1 - p"
        events["e"] = [0, 1], _function(rng, ["e", *own], body, must=["e", *own])
    known = [*seen, *choices, *(n for key in events for n in key)]
    moves = {"x": "math.sin({0})", "n": "int(1.5 + 1.4 * math.cos({1}))"}
    moving = [name for name in states if name in moves]
    if "together" in on and moving:
        returned = ", ".join(moves[name] for name in moving)
        motion[tuple(moving)] = _function(rng, known, f"return {returned},")
    else:
        motion |= {name: _function(rng, known, f"return {moves[name]}") for name in moving}
    forbidden = f"{choices[0]} > 0.6 and math.sin({{1}}) > 0.5" if choices else "False"
    body = f"return -math.inf if {forbidden} else weights[1] * math.cos({{0}}) - tilt"
    if choices[:1] == ["b_next"]:
        body = body.replace("> 0.6", "> 2")
    fields = {
        "states": states,
        "shocks": shocks,
        "actions": actions,
        "events": events,
        "motion": motion,
        "reward": _function(rng, known, body, must=[*choices, *states]),
        "params": {"weights": np.array([0.0, 2.0])},
        "beta": rng.uniform(0.8, 0.97),
    }
    if "horizon" in on:
        ending = _function(rng, [n for n in seen if n != "t"], "return {0}")
        fields |= {"horizon": 3, "terminal": ending, "beta": rng.uniform(0.5, 1.2, 3)}
    return fields


def _call(function, values):
    return function(**{n: values[n] for n in inspect.signature(function).parameters if n in values})


def _outcomes(key, values):
    rows = values if isinstance(key, tuple) else [[value] for value in values]
    return [dict(zip(key if isinstance(key, tuple) else [key], row, strict=True)) for row in rows]


def _combinations(axes):
    each = (_outcomes(key, values) for key, values in axes.items())
    return [{n: v for one in row for n, v in one.items()} for row in itertools.product(*each)]


def all_states(fields):
    shocks = {key: values for key, (values, _) in fields.get("shocks", {}).items()}
    return _combinations(shocks | fields["states"])


def _draws(fields, values):
    each = [
        [
            (_call(odds, values | outcome) if callable(odds) else odds[n], outcome)
            for n, outcome in enumerate(_outcomes(key, levels))
        ]
        for key, (levels, odds) in fields.get("events", {}).items()
    ]
    for row in itertools.product(*each):
        if chance := math.prod(p for p, _ in row):
            yield chance, values | {n: v for _, outcome in row for n, v in outcome.items()}


def table(fields, t=None, reward=None):
    """Return R and Q in QuantEcon's product form."""
    grids, motion = fields["states"], fields.get("motion", {})
    moved = {name for key in motion for name in (key if isinstance(key, tuple) else [key])}
    chosen = {f"{name}_next": grid for name, grid in grids.items() if name not in moved}
    states, choices = all_states(fields), _combinations(fields.get("actions", {}) | chosen)
    shocks = np.ones((1, 1))
    for _, matrix in fields.get("shocks", {}).values():
        shocks = np.kron(shocks, matrix)
    R, Q = np.zeros((len(states), len(choices))), np.zeros((len(states), len(choices), len(states)))
    for (s, state), (c, choice) in itertools.product(enumerate(states), enumerate(choices)):
        for chance, values in _draws(fields, state | choice | fields.get("params", {}) | {"t": t}):
            R[s, c] += chance * _call(reward or fields["reward"], values)
            after = {name.removesuffix("_next"): values[name] for name in chosen}
            for key, function in motion.items():
                after |= _outcomes(key, [_call(function, values)])[0]
            row = shocks[s * len(shocks) // len(states)]
            for name, grid in grids.items():
                row = np.kron(row, [np.interp(after[name], grid, hat) for hat in np.eye(len(grid))])
            Q[s, c] += chance * row
    return R, Q


def terminal_values(fields):
    ending, params = fields.get("terminal", lambda: 0.0), fields.get("params", {})
    return np.array([_call(ending, state | params) for state in all_states(fields)])


def exact(fields):
    """Return QuantEcon's flat value, and each pair's total at it."""
    if "horizon" not in fields:
        R, Q = table(fields)
        value = DiscreteDP(R, Q, fields["beta"]).solve("policy_iteration").v
        return value, R + fields["beta"] * Q @ value
    values, totals = [terminal_values(fields)], []
    for t, beta in reversed(list(enumerate(np.broadcast_to(fields["beta"], fields["horizon"])))):
        R, Q = table(fields, t)
        ddp = DiscreteDP(R, Q, 0.5)
        totals.insert(0, R + beta * Q @ values[0])
        values.insert(0, backward_induction(ddp, 1, 2 * beta * values[0])[0][0])
    return np.concatenate(values[:-1]), np.concatenate(totals)


def assert_exact(solution, fields):
    value, totals = exact(fields)
    slack = 1e-13 * np.abs(value).max()
    assert solution.converged
    assert (solution.lower.ravel() <= value + slack).all()
    assert (solution.upper.ravel() >= value - slack).all()
    np.testing.assert_allclose(
        totals[np.arange(len(value)), solution.policy.ravel()], value, 0, 1e-7
    )


def random_model(seed, on):
    return bl.Model(**(fields := random_fields(seed, on))), fields
