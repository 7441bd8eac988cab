"""Signs that a single grid is too short or too coarse for a policy's long run."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from tasks.arrays import Actions, Floats
from tasks.grid import resolution
from tasks.grid.operator import GridOperator
from tasks.grid.spacing import Grid
from tasks.parts import Diagnostics, GridEnd
from tasks.regridding import starts_above_zero

# Shares of the mass that move by under two points: enough to distort a mean, and enough to hold
# back the rest where one step could move the whole mean.
_MANY_CREEP, _SOME_CREEP = 0.2, 1e-3
# Where many creep, no mean in the benchmark's calibrations was far off with less drift than this.
_HARMLESS_DRIFT = 0.03


class GridDiagnostics(Diagnostics):
    operator: GridOperator

    def is_unichain(self) -> bool:
        concave, transition = self.operator.concave, self.operator.transition
        if not concave or transition.all():
            return concave
        return connected_components(csr_array(transition), connection="strong")[0] == 1

    def shares_chain_with(self, other: Any) -> bool:
        on_a_grid = isinstance(other, GridOperator)
        return on_a_grid and np.array_equal(self.operator.transition, other.transition)

    def looks_coarse(self, labels: Actions, mass: Floats) -> bool:
        operator = self.operator
        if operator.n_k < 2:
            return False
        is_whole = not operator.concave and not (operator.k % 1).any()
        if is_whole and not (operator.n_k >= 10 and np.diff(operator.k).min() > 1):  # a count
            return False
        rows = labels.reshape(operator.shape), mass.reshape(operator.shape)
        creeping = resolution.creeping_share(*rows)
        rounds_off = creeping > _MANY_CREEP and not operator.actions.is_continuous
        harmless = _HARMLESS_DRIFT if rounds_off else 1.0
        return creeping > _SOME_CREEP and resolution.rounding_drift(operator.k, *rows) > harmless

    def resting_error(self, labels: Actions, mass: Floats) -> float:
        operator, k, mass = self.operator, self.operator.k, mass.reshape(self.operator.shape)
        if not len(points := resolution.resting_points(labels.reshape(mass.shape), mass)):
            return 0.0
        if points[-1] > 0 or len(k) < 2:
            return resolution.resting_half_width(k, points)
        # All rest at the lower end. That is right, unless a little more for one period would pay.
        close = replace(operator, grid=Grid.of(k[0] + np.array([0, 1e-4]) * np.diff(k[:2])))
        low = np.arange(0, 2 * operator.n_z, 2)
        stay, up, down = (close.rewards(low + i, 0 * low + a) for i, a in ((0, 0), (0, 1), (1, 0)))
        with np.errstate(invalid="ignore"):
            gain = up - stay + operator.discounted @ (down - stay)
        pays = gain > operator.precision.roundoff * np.abs(stay)
        return np.inf if pays[mass[:, 0] > 0].any() else 0.0

    def open_ends(self) -> list[GridEnd]:
        """A grid that starts within a step of zero, or below it, starts at a borrowing limit."""
        states, k, reward = self.operator.states, self.operator.k, self.operator.reward
        if len(k) < 3:
            return []
        beyond = {(0, "k_min"): 2 * k[0] - k[1], (-1, "k_max"): 2 * k[-1] - k[-2]}
        return [
            GridEnd(reward.names.state, end, field if states.set_by_n_k else None)
            for (end, field), k_next in beyond.items()
            if (end or (k_next > 0 if states.set_by_n_k else starts_above_zero(k)))
            and any(reward.allows(k[end], z, k_next) for z in self.operator.z)
        ]
