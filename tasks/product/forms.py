"""Choosing a back end for a `ModelSpec` by its structure."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from tasks.arrays import Floats, kron, spaced
from tasks.bellman import BellmanOperator
from tasks.criteria.average import Average
from tasks.criteria.base import Problem
from tasks.criteria.discounted import Discounted
from tasks.criteria.finite_horizon import FiniteHorizon, Periods, TerminalValue
from tasks.criteria.total import Total
from tasks.errors import InputError
from tasks.grid.form import GridForm
from tasks.grid.searches import Names
from tasks.grid.user_reward import UserReward
from tasks.logit.operator import LogitPeriods
from tasks.product.continuous import concavity, feasibility
from tasks.product.continuous.operator import ContinuousForm
from tasks.product.form import MOST_SHOCKS, ProductForm
from tasks.product.in_python import InPython
from tasks.product.logit import ProductLogit
from tasks.product.operator import ProductOperator
from tasks.product.periods import ProductPeriods
from tasks.product.spec import ModelSpec, over_product


def _on_one_grid(spec: ModelSpec) -> Callable[[ModelSpec, float], GridForm]:
    """Return a maker of grid operators, if the only choice is the next value of the only state.

    The reward is wrapped as a function of (k, z, k_next), and the shocks are combined into one.
    """
    ((state, points),) = spec.states.items()

    def as_typed(argument: str, name: str, levels: np.ndarray) -> str:
        is_integer = levels.dtype.kind == "i" and name not in spec.payoffs[0].floats
        return f"int({argument})" if is_integer else argument

    sources = {n: as_typed(k, n, points) for n, k in ((state, "k"), (f"{state}_next", "k_next"))}
    tables = over_product([shock.levels for shock in spec.shocks])
    first_transition = kron(spec.transitions(1.0))
    if len(tables) == 1:
        ((name, z),), extra = tables.items(), {}
        sources[name] = as_typed("z", name, z)
    else:  # z numbers the combinations
        z = np.arange(len(first_transition))
        extra = {f"levels_{n}": table for n, table in enumerate(tables.values())}
        sources |= {name: f"levels_{n}[int(z)]" for n, name in enumerate(tables)}
    names, grid = Names(state, spec.space.shocks, points.dtype.kind == "i"), spec.space.grids[state]
    digest, payload, constants = spec.payoffs[0].adapted("k, z, k_next", sources, tuple(extra))

    def stage(period: ModelSpec, beta: float) -> GridForm:
        params = extra | {constants[n]: value for n, value in period.payoffs[0].constants().items()}
        reward = UserReward(digest, payload, params, names=names)
        is_alike = all(a is b for a, b in zip(period.shocks, spec.shocks, strict=True))
        transition = first_transition if is_alike else kron(period.transitions(1.0))
        return GridForm(grid, z.astype(np.float64), transition, beta, reward, bool(period.monotone))

    return stage


def _suits_a_grid(spec: ModelSpec) -> bool:
    simple = len(spec.states) == len(spec.choices) == len(spec.chosen) == 1 and not spec.events
    needs_more = spec.side_costs or spec.dead_ends or spec.continuous or spec.motions or spec.tasted
    return simple and not needs_more and spec.space.n_shocks <= MOST_SHOCKS


def _product_form(spec: ModelSpec, beta: float) -> ProductForm:
    return (ContinuousForm if spec.continuous else ProductForm)(spec, beta)


def _with_taste_shocks(operator: ProductForm) -> BellmanOperator:
    return ProductLogit(operator, operator.spec.taste_scale) if operator.spec.tasted else operator


def discounted(spec: ModelSpec, beta: float, survival: float | None = None) -> Discounted:
    """Return the problem with no horizon, on the fastest back end.

    `beta` and `survival` are the parts of the discounting that are the same in every state.
    """
    beta *= 1.0 if survival is None else survival
    if _suits_a_grid(spec):
        return Discounted(_on_one_grid(spec)(spec, beta), survival)
    operator = _with_taste_shocks(_product_form(spec, beta))
    return (Total if spec.is_weighted else Discounted)(operator, survival)


def average(spec: ModelSpec) -> Average:
    return Average(_with_taste_shocks(_product_form(spec, 1.0)))


def finite(spec: ModelSpec, betas: Sequence[float], terminal: TerminalValue) -> FiniteHorizon:
    """Return the problem with a horizon, on the fastest back end."""
    first = _product_form(spec := spec.over(np.array(betas)), betas[0])
    if first.tries_tables or not _suits_a_grid(spec) or _forbids_an_end(terminal):
        plain = ProductPeriods(first, terminal)
        shocked = partial(ProductLogit, scale=spec.taste_scale)
        return FiniteHorizon(LogitPeriods(plain, shocked) if spec.tasted else plain, terminal)
    stage = _on_one_grid(spec)
    periods = Periods([stage(spec.in_period(t), beta) for t, beta in enumerate(betas)])
    return FiniteHorizon(periods, terminal)


def _forbids_an_end(terminal: Callable[[], Floats]) -> bool:
    try:
        return bool(terminal().min() == -np.inf)
    except InputError:  # it is faulty or may not run, which whatever needs its values will report
        return False


def try_out(operator: BellmanOperator) -> str | None:
    """Run the functions on a few pairs, to find most faults. Return a warning if they are slow."""
    if isinstance(operator, GridForm):
        assert isinstance(operator.reward, UserReward)
        return operator.reward.slowness(operator.few_points, operator.z, operator.cost.search)
    assert isinstance(operator, ProductOperator)
    python = InPython(operator.spec)
    # Making the tables is quick, and finds the faults that these pairs miss.
    pairs = operator.sample(50, fewest=1) if operator.tries_tables else operator.sample(500)
    for state, choice in zip(*(array.tolist() for array in pairs), strict=True):
        python.pair(state, choice)
    if isinstance(operator, ContinuousForm):  # a solve under a false claim might go on for long
        concavity.audit(operator.fused, *pairs, fine=8)
    if operator.tries_tables:
        return operator.tables.slowness()
    return operator.fused.slowness() if operator.fused.reason else None


def missed_options(problem: Problem) -> list[str]:
    """Return a warning if the search among continuous choices cannot find some option feasible."""
    if not isinstance(first := problem.operator.taste_shocks.without, ContinuousForm):
        return []
    periods = np.random.default_rng(0).permutation(spaced(len(problem.operators), 100))
    operators = (first.in_period(t) if first.spec.calendar else first for t in periods.tolist())
    return feasibility.missed_options(operators, first)
