"""The built-in models, which split resources between consumption and next period's k."""

import warnings
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from bellmanlp import _checks as checks
from bellmanlp._functions.capture import capture
from bellmanlp._functions.wiring import wire
from bellmanlp._models.base import Variables, stored
from bellmanlp._models.fields import UNSET, Checked, Function
from bellmanlp._models.on_grid import OnGrid
from bellmanlp._models.shocks import is_chain
from bellmanlp._models.terminal import (
    Solved,
    SolvedValue,
    regridded,
    terminal_values,
    without_solution,
)
from storage.format import Array, Record
from tasks.arrays import Actions, Floats, Ints
from tasks.criteria.base import Problem
from tasks.criteria.finite_horizon import FiniteHorizon, Listed, Periods, TerminalValue
from tasks.errors import BellmanWarning, InputError
from tasks.grid.form import GridForm
from tasks.grid.lottery import LotteryOperator
from tasks.grid.rewards import Consumption
from tasks.grid.spacing import Grid
from tasks.product.spec import Draw, ModelSpec
from tasks.product.terminal import Terminal
from tasks.states import MOST_STATES

_LOGS_HINT = (
    "give z in positive levels, not logs: for a chain of logs, pass "
    "shocks=(np.exp(chain.state_values), chain.P)"
)
# At these defaults a field stays out of a point's description, and so out of its id.
_OMITTED = [("choice", "grid"), ("spacing", "even")]


def _finite(values: Floats) -> Floats:
    if values.min() == -np.inf:
        raise InputError(
            "terminal: is -inf in some states, and here it must be finite; move the grid's end "
            "away from them, or write the model as a Model, which can forbid ending in a state"
        )
    return values


class _FiniteTerminal(Terminal):
    def _evaluated(self, states: dict[str, np.ndarray]) -> Floats:
        return _finite(super()._evaluated(states))


@checks.specification
class ConsumptionModel(OnGrid):
    """A model on a grid whose reward is the CRRA utility of consumption."""

    _records_grid_error: ClassVar[bool] = True
    _consequences: ClassVar[tuple[str, ...]] = ("consumption",)
    _between_options_advice: ClassVar[str] = ', or set choice="continuous"'
    #: The solution that `terminal` came from, if it did.
    _solved_terminal: ClassVar[SolvedValue | None] = None

    rho: float = 0.0
    choice: str = "grid"
    spacing: str = "even"
    horizon: int | None = None
    terminal: Checked[Function | ArrayLike | Solved | None, Any] = UNSET

    @abstractmethod
    def _reward(self) -> Consumption: ...

    def _grid(self) -> Grid:
        return replace(super()._grid(), curved=self.spacing == "curved")

    def _operator(self) -> GridForm:
        form = LotteryOperator if self.choice == "continuous" else GridForm
        return self._on_grid(self._reward(), form, monotone=True, concave=not self.horizon)

    def _problem_of(self, operator: GridForm) -> Problem:
        if not self.horizon:
            return super()._problem_of(operator)
        periods = Periods([replace(operator, beta=beta) for beta in self._betas])
        return FiniteHorizon(periods, self._terminal())

    def _terminal(self) -> TerminalValue:
        if isinstance(self.terminal, np.ndarray):
            return Listed(self.terminal)
        shock = Draw({"z": self.z}, self.transition)
        spec, function = ModelSpec((shock,), {"k": self.k}, {}, (), (), ()), None
        if self.terminal is not None:
            constants = self._constants() | {"beta": self._betas[-1]}
            function = wire(
                "terminal", self.terminal, ["k", "z"], constants, {}, {}, has_params=False
            )
        return _FiniteTerminal(spec, function)

    def _check_terminal(self) -> None:
        """Check what comes after the last period, once the grid and the shocks are known."""
        if self.horizon and self.n_k == "auto":
            raise InputError(
                'n_k: "auto" refines until the long run is accurate, and a horizon has none; give '
                "a number, and see grid_error(initial=...)"
            )
        if (count := (self.horizon or 0) * len(self.z) * self._points) > MOST_STATES:
            raise InputError(f"n_k: {count:,} states in all periods are too many; lower n_k")
        if callable(self.terminal):
            self._set(terminal=capture("terminal", self.terminal))
            self._terminal()  # checks its arguments
        elif self.terminal is not None:
            given = without_solution(self.terminal)
            values = terminal_values(given, self._operator().states.axes())
            self._set(terminal=_finite(values))
            self._set(_solved_terminal=given if isinstance(given, SolvedValue) else None)

    def _routed(self, changes: dict[str, Any]) -> dict[str, Any]:
        return ({"terminal": self._solved_terminal} if self._solved_terminal else {}) | changes

    @property
    def _can_run(self) -> bool:
        return not isinstance(getattr(self.terminal, "payload", None), str)

    def _preflight(self, states: bool = True) -> list[str]:
        if self.horizon and states:
            self._terminal()()
        return []

    def _params(self, description: Record) -> Record:
        if self.terminal is None:
            return dict(description)
        name = repr(self.terminal) if callable(self.terminal) else None
        return {**description, "terminal": name or f"array#{description['terminal']['sha256'][:8]}"}

    def _variables(self, labels: Actions, states: Ints | None = None) -> Variables:
        def consumption() -> Floats:
            k, z = (self.k, self.z[:, None]) if states is None else self._levels(states)
            below, beyond = self._next_point(labels)
            return self._reward().resources_at(k, z) - below - beyond

        return super()._variables(labels) | {"consumption": consumption}

    def _within_budget(self, positions: Floats) -> Floats:
        if self.rho <= 0:  # then consuming nothing is infeasible too
            return positions
        consumption, k = self._variables(positions)["consumption"](), self.k
        below = np.clip(np.ceil(positions).astype(np.int64) - 1, 0, len(k) - 2)
        step = k[below + 1] - k[below]
        roundoff = 4 * np.spacing(np.abs(k[below]) + step) + 4 * np.spacing(positions) * step
        is_short = (consumption < 0) & (consumption >= -roundoff)
        return np.where(is_short, np.maximum(positions - 2 * roundoff / step, 0.0), positions)

    def _regridded(self, grids: Mapping[str, np.ndarray]) -> OnGrid:
        if not isinstance(terminal := self.terminal, np.ndarray):
            return self.replace(k_grid=grids["k"], spacing="even")
        terminal = regridded(terminal, {"k": self.k}, grids)
        return self.replace(k_grid=grids["k"], spacing="even", terminal=terminal)

    def _grid_advice(self, name: str) -> str:
        unset = ['choice="continuous"'] * (self.choice == "grid")
        if self._has_floor and self.spacing == "even" and self.k_grid is None:
            unset.append('spacing="curved"')
        return f"set {' and '.join(unset)}, or " * bool(unset) + super()._grid_advice(name)

    def _problem_with(self, costs: dict[str, Any]) -> Problem:
        if self.choice == "continuous":
            raise InputError('choice: side constraints need listed actions; use choice="grid"')
        return super()._problem_with(costs)

    def _describe(self, arrays: dict[str, Array]) -> Record:
        fields = super()._describe(arrays)
        if isinstance(self.terminal, np.ndarray):
            fields["terminal"] = stored(arrays, "model_terminal", self.terminal)
        elif self.terminal is not None:
            fields["terminal"] = self.terminal.record
        if isinstance(self.beta, np.ndarray):
            fields["beta"] = self.beta.tolist()
        return {name: value for name, value in fields.items() if (name, value) not in _OMITTED}

    def _check_options(self) -> None:
        hint = ": rho is one minus the risk aversion, so a risk aversion of 2 is rho = -1"
        self._set(
            rho=checks.number("rho", self.rho, "(-inf, 1]", hint),
            choice=checks.choice("choice", self.choice, ("grid", "continuous")),
            spacing=checks.choice("spacing", self.spacing, ("even", "curved")),
        )
        if self.k_grid is not None and self.spacing == "curved":
            raise InputError("spacing: k_grid fixes it already; give only one of the two")
        if self.k_grid is not None and self.choice == "continuous" and np.size(self.k_grid) < 2:
            raise InputError("k_grid: a choice between points needs two or more; add one")

    def _check_feasible(self, fix: str) -> None:
        """Check that every state has a feasible action.

        Resources rise with k, so only the states at `k_min` need to be tried.
        """
        spare = self._reward().resources(np.array([self.k_min]), self.z)[:, 0] - self.k_min
        if spare.min() < 0 or (spare.min() == 0 and self.rho <= 0):
            fix = _LOGS_HINT if self.z.min() < 0 else fix
            j, field = int(np.argmin(spare)), "k_min" if self.k_grid is None else "k_grid"
            raise InputError(
                f"{field}: no feasible action in state (z index {j}, k index 0), where z = "
                f"{self.z[j]:g} and k = {self.k_min:g}: consumption is at most {spare[j]:g}; {fix}"
            )


@checks.specification
class Growth(ConsumptionModel):
    """The stochastic growth model, in which consumption is c = z k^alpha + (1 - delta) k - k'.

    The defaults are the base calibration of Trick and Zin (1997). All arguments are keywords.

    Parameters
    ----------
    beta : float, default 0.98
        The discount factor, in [0, 1). With a horizon it may be any number that is not negative,
        or one for each period.
    rho : float, default 0.5
        Utility is c^rho / rho, or log c at zero. So rho is one minus the risk aversion.
    alpha : float, default 0.33
        The exponent of capital in production, in (0, 1].
    delta : float, default 0.0
        The rate of depreciation, in [0, 1].
    z : array_like, shape (n_z,), default (0.726, 1.377)
        The levels of productivity, which must be positive.
    transition : array_like, shape (n_z, n_z), default ((0.975, 0.025), (0.025, 0.975))
        The shock's transition matrix, with a row for each current level.
    shocks : tuple, dict or quantecon.MarkovChain, optional
        Both `z` and `transition` at once, as `tauchen` and `rouwenhorst` return them.
    row_sums : {"normalize", "as_given"}, optional
        Whether to rescale or keep a row of `transition` that does not sum to one within 1e-6. By
        default it is an error. Distributions and simulation use normalised rows either way.
    n_k : int or "auto", default 1025
        The number of grid points. With "auto", a solve refines the grid until
        `Solution.grid_error` is within `grid_tol`.
    k_min, k_max : float, optional
        The ends of the grid. By default they overhang the lowest and highest steady states by an
        eighth of the distance between those. With a horizon and no `terminal`, the grid starts near
        zero.
    k_grid : array_like, shape (n_k,), optional
        Any increasing grid, in place of `n_k`, `k_min` and `k_max`.
    grid_tol : float, default 1e-3
        The relative error at which ``n_k="auto"`` stops refining.
    choice : {"grid", "continuous"}, default "grid"
        With "continuous", k' may lie between grid points, and leads to a lottery over the two.
    spacing : {"even", "curved"}, default "even"
        "curved" crowds the grid points towards `k_min`.
    horizon : int, optional
        The number of periods. By default the horizon is infinite.
    terminal : callable, array_like or Solution, optional
        The value after the last period, which is zero by default: a function of `k` and `z`, a
        number, an array of shape (n_k,) or (n_z, n_k), or a solution on the same grid.

    Attributes
    ----------
    k : ndarray, shape (n_k,)
        The grid.

    Raises
    ------
    InputError
        If a field is invalid, or some state has no feasible consumption.

    Examples
    --------
    With log utility and full depreciation, the exact policy is k' = alpha beta z k^alpha.

    >>> model = bl.Growth(rho=0, delta=1)
    >>> exact = model.alpha * model.beta * model.z[:, None] * model.k**model.alpha
    >>> np.allclose(bl.solve(model).k_next, exact, atol=1e-3)
    True
    """

    _kind: ClassVar[str] = "growth"
    _default_shocks: ClassVar[tuple[Any, Any]] = ((0.726, 1.377), ((0.975, 0.025), (0.025, 0.975)))

    beta: Any = 0.98
    rho: float = 0.5
    alpha: float = 0.33
    delta: float = 0.0

    def __post_init__(self) -> None:
        self._check_options()
        self._check_shocks()
        self._set(alpha=checks.number("alpha", self.alpha, "(0, 1]"))
        self._set(delta=checks.number("delta", self.delta, "[0, 1]"))
        if self.z.min() <= 0:
            raise InputError(f"z: got {self.z.min():g}; {_LOGS_HINT}")
        self._check_grid()
        if self.k_min < 0:
            raise InputError(f"k_min: got {self.k_min:g}; start the grid at zero or above")
        self._check_feasible("start the grid above zero and below the lowest steady state")
        self._check_terminal()

    def _reward(self) -> Consumption:
        return Consumption(self.rho, self.alpha, carry=1 - self.delta)

    def _default_ends(self) -> tuple[float, float]:
        """Return ends that overhang the lowest and highest deterministic steady states."""
        beta = float(np.mean(self.beta))
        beta = beta if 0 < beta < 1 else Growth.beta  # others have no steady state to centre on
        product = beta * self.alpha * self.z / (1 - (1 - self.delta) * beta)
        with np.errstate(all="ignore"):
            steady = product ** (1 / np.float64(1 - self.alpha))
        low, high = float(steady.min()), float(steady.max())
        if not 0 < low <= high < np.inf:
            raise InputError("k_min: this model has no finite steady state; give k_min and k_max")
        overhang = (high - low) / 8 or low / 2
        if self.horizon and self.terminal is None:  # capital is eaten before the end
            return high / 1e6, high + overhang
        return low - overhang if low > overhang else low / 2, high + overhang


@checks.specification
class Savings(ConsumptionModel):
    """The household of Aiyagari (1994), whose consumption is c = w z + (1 + r) k - k'.

    For an accurate distribution, set ``choice="continuous"`` and ``spacing="curved"``. All
    arguments are keywords.

    Parameters
    ----------
    beta : float, default 0.96
        The discount factor, in [0, 1). With a horizon it may be any number that is not negative,
        or one for each period.
    rho : float, default 0.0
        Utility is c^rho / rho, or log c at zero. So rho is one minus the risk aversion.
    r : float, default 0.01
        The interest rate, above -1.
    w : float, default 1.0
        The wage, which may not be negative.
    z : array_like, shape (n_z,), default (0.1, 1.0)
        The levels of the labour endowment.
    transition : array_like, shape (n_z, n_z), default ((0.9, 0.1), (0.1, 0.9))
        The shock's transition matrix, with a row for each current level.
    shocks : tuple, dict or quantecon.MarkovChain, optional
        Both `z` and `transition` at once, as `tauchen` and `rouwenhorst` return them.
    row_sums : {"normalize", "as_given"}, optional
        Whether to rescale or keep a row of `transition` that does not sum to one within 1e-6. By
        default it is an error. Distributions and simulation use normalised rows either way.
    n_k : int or "auto", default 1025
        The number of grid points. With "auto", a solve refines the grid until
        `Solution.grid_error` is within `grid_tol`.
    k_min, k_max : float, default 0.0 and 20.0
        The ends of the grid. `k_min` is the borrowing limit, and may be negative.
    k_grid : array_like, shape (n_k,), optional
        Any increasing grid, in place of `n_k`, `k_min` and `k_max`.
    grid_tol : float, default 1e-3
        The relative error at which ``n_k="auto"`` stops refining.
    choice : {"grid", "continuous"}, default "grid"
        With "continuous", k' may lie between grid points, and leads to a lottery over the two.
    spacing : {"even", "curved"}, default "even"
        "curved" crowds the grid points towards `k_min`.
    horizon : int, optional
        The number of periods. By default the horizon is infinite.
    terminal : callable, array_like or Solution, optional
        The value after the last period, which is zero by default: a function of `k` and `z`, a
        number, an array of shape (n_k,) or (n_z, n_k), or a solution on the same grid.

    Attributes
    ----------
    k : ndarray, shape (n_k,)
        The grid.

    Raises
    ------
    InputError
        If a field is invalid, or some state has no feasible consumption.

    Warns
    -----
    BellmanWarning
        If `shocks` is a QuantEcon chain with negative values, which may be logs and not levels.

    Examples
    --------
    >>> household = bl.Savings(r=0.03, k_max=40, choice="continuous", spacing="curved")
    >>> round(float(bl.solve(household).mean("k")), 1)
    5.7
    """

    _kind: ClassVar[str] = "savings"
    _has_floor: ClassVar[bool] = True
    _default_shocks: ClassVar[tuple[Any, Any]] = ((0.1, 1.0), ((0.9, 0.1), (0.1, 0.9)))

    beta: Any = 0.96
    r: float = 0.01
    w: float = 1.0

    def __post_init__(self) -> None:
        self._check_options()
        self._check_shocks()
        self._set(r=checks.number("r", self.r, "(-1, inf)"))
        self._set(w=checks.number("w", self.w, "[0, inf)"))
        self._check_grid()
        self._check_feasible("move the grid's lower end so that w z + r k is positive there")
        self._check_terminal()
        if vars(self).get("_may_be_logs"):
            message = f"shocks: z = {self.z.min():g} is taken as a negative income; or {_LOGS_HINT}"
            warnings.warn(message, BellmanWarning, stacklevel=3)

    def _read_shocks(self) -> tuple[Any, Any]:
        z, transition = super()._read_shocks()
        self._set(_may_be_logs=is_chain(self.shocks) and checks.floats("z", z).min() < 0)
        return z, transition

    def _reward(self) -> Consumption:
        return Consumption(self.rho, alpha=0.0, carry=1 + self.r, wage=self.w)

    def _default_ends(self) -> tuple[float, float]:
        return 0.0, 20.0


#: The models that files and archives name by kind.
LIBRARY: dict[str, type[ConsumptionModel]] = {"growth": Growth, "savings": Savings}
