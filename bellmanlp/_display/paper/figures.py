"""The paper's 14 figures, drawn from the archive."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtr

from bellmanlp._display.paper.series import DEFAULT, TWO_STATE_BETA, TWO_STATE_REWARDS, Series
from bellmanlp._results.archive import Archive
from bellmanlp._results.solution import Solution

_EXACT = ("exact, n_k = 4,097", "exact", 4097)
_SPLINE = ("spline, 20 equal partitions", "spline", 20)
_ADAPTIVE_I = ("adaptive spline I", "adaptive", "absolute")
_ADAPTIVE_II = ("adaptive spline II", "adaptive", "relative")
_COLOURS = {"value": "C3", "full": "C1", "constraint": "C0", "grid": "C2", "bellmanlp's": "black"}


@dataclass
class Figures:
    """Draws the figures. A point is named by its series (`group`) and its `key` in that series."""

    archive: Archive
    series: Series

    def _solution(self, group: str, key: Any) -> Solution:
        return self.archive._solution(self.series[group][key].id)

    def _plot_seconds(self, ax: Axes, group: str, keys: list[Any], places: Any) -> None:
        """Draw the solve times of one series' points at the horizontal positions `places`."""
        name = group.removeprefix("beta: ")
        seconds = [self.archive._records[self.series[group][key].id]["seconds"] for key in keys]
        style = "o--" if name == DEFAULT else "o-"
        ax.semilogy(places, seconds, style, label=name, color=_COLOURS[name.split()[0]])
        ax.set_ylabel("seconds, bounds included")

    def by_size(self, ax: Axes, names: tuple[str, ...]) -> None:
        """Draw solve times against the grid's size, for these methods and the default."""
        sizes = list(self.series[names[0]])
        for name in (*names, DEFAULT):
            self._plot_seconds(ax, name, sizes, sizes)
        ax.set(xscale="log", xlabel="grid points, n_k")
        ax.set_xticks(sizes, map(str, sizes))
        ax.set_xticks([], minor=True)

    def by_beta(self, ax: Axes) -> None:
        """Draw solve times against the discount factor."""
        for group in (group for group in self.series if group.startswith("beta: ")):
            betas = list(self.series[group])
            self._plot_seconds(ax, group, betas, range(len(betas)))
        n_k = self.series[group][betas[0]].record["params"]["n_k"]
        ax.set_xticks(range(len(betas)), map(str, betas))
        ax.set_xlabel(f"beta, at n_k = {n_k:,}")
        ax.set_ylim(top=ax.get_ylim()[1] * 30)  # room for the legend

    def distributions(self, ax: Axes, lines: tuple[tuple[str, str, Any], ...]) -> None:
        """Draw the ergodic distribution function of capital for each (label, group, key)."""
        for (label, *point), style in zip(lines, ("-", "--", ":"), strict=False):
            solution = self._solution(*point)
            stationary = solution._stationary()
            mass = (stationary.mass * (stationary.labels == 0)).reshape(2, -1).sum(axis=0)
            ax.plot(solution._problem.states.k, mass.cumsum(), style, label=label)
        ax.set(xlabel="capital, k", ylabel="ergodic distribution function", xlim=(0, 500))

    def against_textbook_shapes(self, ax: Axes) -> None:
        """Draw the exact ergodic distribution beside a normal and a uniform one."""
        self.distributions(ax, (_EXACT,))
        mean, std, *_ = self.archive._records[self.series["exact"][4097].id]["moments"][0]
        k = np.linspace(0, 500, 501)
        ax.plot(k, ndtr((k - mean) / std), "--", label=f"normal ({mean:.2f}, {std:.2f})")
        ax.plot(k, k / 500, ":", label="uniform on (0, 500)")

    def _zoom(
        self, ax: Axes, partitions: int, low: float, high: float
    ) -> tuple[Solution, Any, Any]:
        """Draw the exact low-shock value for k from `low` to `high`, and the spline's knots.

        Return the spline's solution, the grid points in that range, and their mask.
        """
        spline, exact = self._solution("spline", partitions), self._solution("exact", 4097)
        k = exact._problem.states.k
        inside = (k >= low) & (k <= high)
        ax.plot(k[inside], exact.value[0, inside], "k--", label="exact")
        assert spline.spline
        knots = [knot for knot in spline.spline.knots[1:] if low <= knot <= high]
        ax.vlines(knots, 0, 1, "grey", ":", transform=ax.get_xaxis_transform(), label="knots")
        ax.set(xlabel="capital, k", ylabel="value in the low state")
        return spline, k[inside], inside

    def hump(self, ax: Axes) -> None:
        """Draw the spline with 10 partitions, and shade the range in which it is convex."""
        spline, k, inside = self._zoom(ax, 10, 60, 110)
        ax.plot(k, spline.value[0, inside], label="spline, 10 partitions")
        convex = k[spline.evaluate(k, 2)[0] > 0]
        ax.axvspan(convex.min(), convex.max(), color="C3", alpha=0.15, label="convex")

    def bounds(self, ax: Axes) -> None:
        """Draw the bounds from the spline with 20 partitions at the low end of the grid."""
        spline, k, inside = self._zoom(ax, 20, 5, 60)
        ax.plot(k, spline.upper[0, inside], label="upper bound: the spline")
        ax.plot(k, spline.lower[0, inside], label="lower bound: its policy's value", zorder=1)

    def two_states(self, ax: Axes) -> None:
        """Draw the feasible set of the two-state example's LP, with its solution and bounds."""
        (u11, u12), (u21, u22) = TWO_STATE_REWARDS
        beta, v = TWO_STATE_BETA, np.linspace(0, 24, 481)
        ax.axvline(u11 / (1 - beta), color="C0", label="(1,1)")
        ax.plot(u12 + beta * v, v, "C1", label="(1,2)")
        ax.plot(v, u21 + beta * v, "C2", label="(2,1)")
        ax.axhline(u22 / (1 - beta), color="C4", label="(2,2)")
        floor, ceiling = np.maximum(u21 + beta * v, u22 / (1 - beta)), (v - u12) / beta
        feasible = (v >= u11 / (1 - beta)) & (ceiling >= floor)
        ax.fill_between(
            v, floor, ceiling, where=feasible, color="grey", alpha=0.2, label="feasible"
        )
        ax.plot(v, v, "k:", label="v1 = v2")
        exact, equal = self._solution("two states", "exact"), self._solution("two states", "equal")
        for name, (x, y), offset in (
            ("A", exact.value, (6, -12)),
            ("B", equal.upper, (6, -12)),
            ("C", equal.lower, (-62, 5)),
        ):
            ax.plot(x, y, "ko")
            ax.annotate(f"{name} ({x:.3g}, {y:.3g})", (x, y), offset, textcoords="offset points")
        ax.set(xlabel="v1", ylabel="v2", xlim=(0, 24), ylim=(0, 24))

    def deviations(self, ax: Axes, rule: str) -> None:
        """Draw how far an adaptive spline's bounds lie from the exact value, in percent."""
        spline, exact = self._solution("adaptive", rule), self._solution("exact", 4097)
        for j, (state, style) in enumerate((("low", "-"), ("high", "--"))):
            for side, colour in (("upper", "C0"), ("lower", "C1")):
                percent = 100 * (getattr(spline, side)[j] - exact.value[j]) / np.abs(exact.value[j])
                label = f"{side} bound, {state} state"
                ax.plot(
                    exact._problem.states.k, percent, style, color=colour, linewidth=1, label=label
                )
        ax.set(xlabel="capital, k", ylabel="deviation from the exact value, %")

    def all(self) -> list[tuple[str, str, Callable[[Axes], None]]]:
        """Return each figure's title, caption and drawing function, in the paper's order."""
        timed = "Base calibration, one solve at a time. The paper's algorithms try every action"
        generation = ("constraint generation", "grid generation")
        return [
            (
                "Value iteration and linear programming",
                f"{timed}; value iteration runs until its bounds meet 1e-9. The paper found the LP "
                "faster; compare the order of the lines here.",
                partial(self.by_size, names=("value iteration", "full LP")),
            ),
            (
                "Full LP, constraint generation and grid generation",
                f"{timed}, with HiGHS as the master.",
                partial(self.by_size, names=("full LP", *generation)),
            ),
            (
                "Larger problems",
                f"{timed}, with HiGHS as the master.",
                partial(self.by_size, names=generation),
            ),
            (
                "Sensitivity to discounting",
                "As in the paper, value iteration runs from coarse grids to fine, and stops each "
                "search at the first decrease.",
                self.by_beta,
            ),
            (
                "Ergodic distribution of capital",
                "Hard calibration, as in all that follow but figure 9. The normal has our mean and "
                "standard deviation, not the paper's.",
                self.against_textbook_shapes,
            ),
            (
                "A coarser grid",
                "A quarter of the grid points shifts the distribution.",
                partial(self.distributions, lines=(_EXACT, ("exact, n_k = 1,025", "exact", 1025))),
            ),
            (
                "A spline with 20 partitions",
                "Cubic, with a continuous first derivative.",
                partial(self.distributions, lines=(_EXACT, _SPLINE)),
            ),
            (
                "A spline that is not concave",
                "The hump lies just left of the first inner knot.",
                self.hump,
            ),
            (
                "The two-state example",
                "A is exact. B is the best point with v1 = v2, an upper bound. C is the value of "
                "B's policy, a lower bound. Lines are constraints, by (state, action).",
                self.two_states,
            ),
            (
                "Bounds with 20 partitions",
                "The low end of the grid is the hardest to fit.",
                self.bounds,
            ),
            (
                "Adaptive spline I",
                "From 10 partitions to 20, splitting at the largest absolute gap.",
                partial(self.distributions, lines=(_EXACT, _SPLINE, _ADAPTIVE_I)),
            ),
            (
                "Bounds of adaptive spline I",
                "The absolute rule neglects high k, where values are small.",
                partial(self.deviations, rule="absolute"),
            ),
            (
                "Adaptive spline II",
                "From 10 partitions to 20, splitting at the largest relative gap.",
                partial(self.distributions, lines=(_EXACT, _SPLINE, _ADAPTIVE_II)),
            ),
            (
                "Bounds of adaptive spline II",
                "The relative rule spreads the error over the grid.",
                partial(self.deviations, rule="relative"),
            ),
        ]
