"""The built-in models: split resources between consumption and next period's k."""

import warnings
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._models.on_grid import OnGrid
from bellmanlp._models.shocks import is_chain
from storage.format import Array, Record
from tasks.arrays import Floats, Ints
from tasks.errors import BellmanWarning, InputError
from tasks.grid.costs import GridCosts
from tasks.grid.lottery import LotteryProblem
from tasks.grid.operator import GridProblem
from tasks.grid.rewards import Consumption
from tasks.grid.spacing import Grid

_LOGS = (
    "give z in positive levels, not logs: for a chain of logs, pass "
    "shocks=(np.exp(chain.state_values), chain.P)"
)
# At these defaults a field stays out of a point's description, and so out of its id.
_UNSAID = [("choice", "grid"), ("spacing", "even")]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ConsumptionModel(OnGrid):
    _records_grid_error: ClassVar[bool] = True
    _consequences: ClassVar[tuple[str, ...]] = ("consumption",)

    rho: float = 0.0
    choice: str = "grid"
    spacing: str = "even"

    @abstractmethod
    def _reward(self) -> Consumption: ...

    def _grid(self) -> Grid:
        return replace(super()._grid(), curved=self.spacing == "curved")

    def _problem(self) -> GridProblem:
        form = LotteryProblem if self.choice == "continuous" else GridProblem
        return self._grid_problem(self._reward(), form, monotone=True, concave=True)

    def _variables(
        self, policy: Ints, policy_weight: Floats | None = None
    ) -> dict[str, Callable[[], np.ndarray]]:
        def beyond() -> Any:
            return 0 if policy_weight is None else policy_weight * np.diff(self.k, append=0)[policy]

        def consumption() -> np.ndarray:
            return self._reward().resources(self.k, self.z) - self.k[policy] - beyond()

        return {"k_next": lambda: self.k[policy] + beyond(), "consumption": consumption}

    def _variables_at(self, states: Ints, **decided: Any) -> dict[str, Callable[[], np.ndarray]]:
        k_next = super()._variables_at(states, **decided)["k_next"]

        def consumption() -> Floats:
            budgets = self._reward().resources(self._levels(states)[0], self.z)
            return budgets[states // self._points, np.arange(len(states))] - k_next()

        return {"k_next": k_next, "consumption": consumption}

    def _grid_advice(self) -> str:
        unset = ['choice="continuous"'] * (self.choice == "grid")
        unset += ['spacing="curved"'] * (
            self._has_floor and self.spacing == "even" and self.k_grid is None
        )
        return f"set {' and '.join(unset)}, or " * bool(unset) + super()._grid_advice()

    def _side_costs(self, costs: dict[str, Any]) -> GridCosts:
        if self.choice == "continuous":
            raise InputError('choice: side constraints need listed actions; use choice="grid"')
        return super()._side_costs(costs)

    def _describe(self, arrays: dict[str, Array]) -> Record:
        fields = super()._describe(arrays)
        return {name: value for name, value in fields.items() if (name, value) not in _UNSAID}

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
        """Resources rise with k, so if any state has no feasible action, one at k_min has none."""
        left = self._reward().resources(np.array([self.k_min]), self.z)[:, 0] - self.k_min
        if left.min() < 0 or (left.min() == 0 and self.rho <= 0):
            fix = _LOGS if self.z.min() < 0 else fix
            j, field = int(np.argmin(left)), "k_min" if self.k_grid is None else "k_grid"
            raise InputError(
                f"{field}: no feasible action in state (z index {j}, k index 0), where z = "
                f"{self.z[j]:g} and k = {self.k_min:g}: consumption is at most {left[j]:g}; {fix}"
            )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Growth(ConsumptionModel):
    """The stochastic growth model: c = z k^alpha + (1 - delta) k - k'.

    Utility is c^rho / rho, and log c at `rho=0`. The defaults are the base calibration of Trick
    and Zin (1997). The grid is `k_grid`, or `n_k` even points from `k_min` to `k_max`. By
    default those overhang the lowest and highest steady states by an eighth of their distance.

    `spacing="curved"` crowds the points towards `k_min`. With `choice="continuous"`, k' may lie
    between points, and leads to a lottery over its neighbours. `n_k="auto"` refines the grid until
    `Solution.grid_error` is within `grid_tol`, by default 1e-3.

    Shocks are `z` (n_z,) and `transition` (n_z, n_z), or `shocks=tauchen(...)`. A row that does
    not sum to one within 1e-6 needs `row_sums="normalize"` or `"as_given"`. Distributions and
    simulation use the normalised rows either way.
    """

    _kind: ClassVar[str] = "growth"
    _default_shocks: ClassVar[tuple[Any, Any]] = ((0.726, 1.377), ((0.975, 0.025), (0.025, 0.975)))

    beta: float = 0.98
    rho: float = 0.5
    alpha: float = 0.33
    delta: float = 0.0

    def __post_init__(self) -> None:
        self._check_options()
        self._check_shocks()
        self._set(
            alpha=checks.number("alpha", self.alpha, "(0, 1]"),
            delta=checks.number("delta", self.delta, "[0, 1]"),
        )
        if self.z.min() <= 0:
            raise InputError(f"z: got {self.z.min():g}; {_LOGS}")
        self._check_grid()
        if self.k_min < 0:
            raise InputError(f"k_min: got {self.k_min:g}; start the grid at zero or above")
        self._check_feasible("start the grid above zero and below the lowest steady state")

    def _reward(self) -> Consumption:
        return Consumption(self.rho, self.alpha, carry=1 - self.delta)

    def _default_ends(self) -> tuple[float, float]:
        beta = self.beta or Growth.beta  # a myopic planner has no steady state to centre on
        product = beta * self.alpha * self.z / (1 - (1 - self.delta) * beta)
        with np.errstate(all="ignore"):
            steady = product ** (1 / np.float64(1 - self.alpha))
        low, high = float(steady.min()), float(steady.max())
        if not 0 < low <= high < np.inf:
            raise InputError("k_min: this model has no finite steady state; give k_min and k_max")
        overhang = (high - low) / 8 or low / 2
        return low - overhang if low > overhang else low / 2, high + overhang


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Savings(ConsumptionModel):
    """The household of Aiyagari (1994): c = w z + (1 + r) k - k'.

    `k_min` is the borrowing limit, and may be negative. Utility, the grid and the shocks are
    given as in `Growth`. For an accurate distribution, set `choice="continuous"` and
    `spacing="curved"`.
    """

    _kind: ClassVar[str] = "savings"
    _has_floor: ClassVar[bool] = True
    _default_shocks: ClassVar[tuple[Any, Any]] = ((0.1, 1.0), ((0.9, 0.1), (0.1, 0.9)))

    beta: float = 0.96
    r: float = 0.01
    w: float = 1.0

    def __post_init__(self) -> None:
        self._check_options()
        self._check_shocks()
        self._set(
            r=checks.number("r", self.r, "(-1, inf)"), w=checks.number("w", self.w, "[0, inf)")
        )
        self._check_grid()
        self._check_feasible("move the grid's lower end so that w z + r k is positive there")
        if vars(self).get("_may_be_logs"):
            message = f"shocks: z = {self.z.min():g} is taken as a negative income; or {_LOGS}"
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
