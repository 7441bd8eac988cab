"""The grid operator with its optional parts, which is what a model on one grid becomes."""

import numpy as np

from tasks.arrays import Actions
from tasks.grid.diagnostics import GridDiagnostics
from tasks.grid.guesses import GridCoarsening, GridLocalSearch
from tasks.grid.operator import GridOperator
from tasks.grid.shortcuts import GridShortcuts
from tasks.grid.stream import GridStream
from tasks.parts import LocalSearch, Simulator, Stepper, part


class _GridSimulator(Simulator):
    def stepper(self, actions: Actions) -> Stepper:
        # All states of one shock share their probabilities, and differ by where the action leads.
        from_first, n_k = super().stepper(np.zeros_like(actions)), self.operator.n_k
        return lambda state, draw: from_first(state - state % n_k, draw) + int(actions[state])


class GridForm(GridOperator):
    coarsening = part(GridCoarsening)
    local_search: part[LocalSearch] = part(GridLocalSearch)
    shortcuts = part(GridShortcuts)
    diagnostics = part(GridDiagnostics)
    simulator: part[Simulator] = part(_GridSimulator)
    stream = GridStream
