"""From a blueprint to the fastest problem form that can hold it, and to its terminal value."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from tasks.arrays import Floats, kron
from tasks.bellman import Axes, Problem
from tasks.compile.wired import Wired
from tasks.grid.operator import GridProblem
from tasks.grid.searches import Names
from tasks.grid.spacing import Grid
from tasks.grid.user_reward import UserReward
from tasks.product.evaluator import SLOWDOWN
from tasks.product.in_python import InPython
from tasks.product.operator import ProductProblem
from tasks.product.spec import Blueprint, over_product

# A grid problem has one dense matrix for all shocks together, which past this size is too slow.
_MOST_SHOCKS = 512


def _on_one_grid(stages: list[tuple[Blueprint, float]]) -> list[Problem]:
    plan = stages[0][0]
    ((state, points),), axes = plan.states.items(), plan.axes
    read = "int({})" if points.dtype.kind == "i" else "{}"
    sources = {state: read.format("k"), f"{state}_next": read.format("k_next")}
    tables = over_product([shock.levels for shock in plan.shocks])
    transition = kron(plan.transitions(1.0))
    if len(tables) == 1:
        ((name, z),), extra = tables.items(), {}
        sources[name] = "int(z)" if z.dtype.kind == "i" else "z"
    else:  # z numbers the combinations
        z = np.arange(len(transition))
        extra = {f"levels_{n}": table for n, table in enumerate(tables.values())}
        sources |= {name: f"levels_{n}[int(z)]" for n, name in enumerate(tables)}
    shocks = Axes(
        {axis: axes.sizes[axis] for axis in axes.exogenous},
        {name: axes.levels[name] for name in tables},
        axes.exogenous,
    )
    names, grid = Names(state, shocks, points.dtype), Grid.of(np.array(points, np.float64))
    digest, payload, constants = plan.payoffs[0].adapted("k, z, k_next", sources, tuple(extra))

    def stage(own: Blueprint, beta: float) -> GridProblem:
        params = extra | {constants[n]: value for n, value in own.payoffs[0].constants().items()}
        reward = UserReward(digest, payload, params, names=names)
        return GridProblem(grid, z.astype(np.float64), transition, beta, reward, bool(own.monotone))

    return [stage(*own) for own in stages]


def fastest(stages: list[tuple[Blueprint, float]]) -> list[Problem]:
    """Return a problem for each period's blueprint and discount factor."""
    plan = stages[0][0]
    simple = len(plan.states) == len(plan.choices) == len(plan.chosen) == 1 and not plan.events
    if simple and math.prod(shock.size for shock in plan.shocks) <= _MOST_SHOCKS:
        return _on_one_grid(stages)
    return [ProductProblem(*own) for own in stages]


def try_out(problem: Problem) -> str | None:
    """Run the functions on a few pairs, which finds most faults; say if they will run slowly."""
    if isinstance(problem, GridProblem):
        assert isinstance(problem.reward, UserReward)
        return problem.reward.slowness(problem.few_points, problem.z)
    assert isinstance(problem, ProductProblem)
    python = InPython(problem.plan)
    for state, choice in zip(*(array.tolist() for array in problem.sample(500)), strict=True):
        python.pair(state, choice)
    if reason := problem.evaluator.reason:
        return (
            f"the model's functions cannot be compiled ({reason}), so they run in Python, some "
            f"{SLOWDOWN:,} times slower"
        )
    return None


@dataclass(eq=False)
class Terminal:
    """Called, it gives each state's value after the last period."""

    plan: Blueprint
    function: Wired | None

    def __call__(self) -> Floats:
        return self._values

    @cached_property
    def _values(self) -> Floats:
        (sizes, levels, _), function = self.plan.axes, self.function
        if function is None:
            return np.zeros(math.prod(sizes.values()))
        taken = {name: levels[name] for name in levels if name in function.variables}
        shape = [n if any(a == axis for a, _ in taken.values()) else 1 for axis, n in sizes.items()]
        own = [(name, list(sizes).index(axis), row.tolist()) for name, (axis, row) in taken.items()]
        python = InPython(self.plan)
        values = [
            python.finite(function, {name: row[index[axis]] for name, axis, row in own})
            for index in product(*map(range, shape))
        ]
        return np.broadcast_to(np.reshape(values, shape), tuple(sizes.values())).flatten()
