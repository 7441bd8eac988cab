"""The approximate LP (Trick and Zin 1997, section 4) for a basis of functions of one state.

Each shock z has coefficients of its own, so v(k, z) = sum over j of c[z, j] phi_j(k). A row is the
exact LP's row times the design matrix.
"""

from typing import Any

import numpy as np
from scipy import sparse

from pipeline.masters.approximate import ApproximateLP
from pipeline.masters.simplex import constraint_rows
from tasks.arrays import Actions, Floats, Ints, batches, indices
from tasks.bases import CubicSpline, FunctionBasis
from tasks.criteria.discounted import Discounted
from tasks.errors import InputError
from tasks.states import StateSpace

# One piece cannot follow values over more magnitudes than this, so its variables need not.
_WIDEST_RANGE = 1e3


def _design(space: StateSpace, basis: FunctionBasis, states: Ints) -> sparse.csr_array:
    """Return the rows that give these states' values from all shocks' coefficients."""
    shocks, points = np.divmod(states, space.n_points)
    rows = basis.design(space.k, points)
    columns = rows.indices + np.repeat(shocks * basis.size, np.diff(rows.indptr))
    width = space.n_shocks * basis.size
    return sparse.csr_array((rows.data, columns, rows.indptr), shape=(len(states), width))


def _variables(space: StateSpace, basis: FunctionBasis, scale: Floats) -> sparse.csr_array:
    """Return M in coefficients = M y, where a unit of each y moves the value by about its scale."""
    k, blocks = space.k, []
    for shock_scale in scale.reshape(-1, len(k)):
        if isinstance(basis, CubicSpline):
            centres = np.convolve(basis.sequence[1:-1], np.ones(3) / 3, "valid")
            starts = np.searchsorted(k, basis.sequence[:-4], "right")
            stops = np.searchsorted(k, basis.sequence[4:], "left")
            least = [
                shock_scale[a:b].min(initial=np.inf) for a, b in zip(starts, stops, strict=True)
            ]
            sizes = np.minimum(np.interp(centres, k, shock_scale), _WIDEST_RANGE * np.array(least))
            blocks.append(sparse.diags_array(sizes))
            continue
        # Global features can be dependent, or nearly so: make them orthogonal.
        triangle: Any = np.empty((0, basis.size))
        for points in map(indices, batches(0, len(k))):
            weighted = basis.design(k, points).toarray() / shock_scale[points, None]
            triangle = np.linalg.qr(np.vstack([triangle, weighted]), mode="r")
        lengths = np.linalg.norm(triangle, axis=0)
        lengths[lengths == 0] = 1.0
        _, sizes, directions = np.linalg.svd(triangle / lengths, full_matrices=False)
        kept = sizes > 1e-10 * sizes[0]
        blocks.append(directions[kept].T / lengths[:, None] * (len(k) ** 0.5 / sizes[kept]))
    return sparse.csr_array(sparse.block_diag([sparse.csr_array(block) for block in blocks]))


def line_lp(
    problem: Discounted, basis: FunctionBasis, scale: Floats, weights: Floats
) -> ApproximateLP:
    """Return the LP on this basis. `scale` and `weights` have an entry for each state."""
    space, operator = problem.states, problem.operator

    def constraints(states: Ints, actions: Actions) -> tuple[sparse.csr_array, Floats]:
        rows = constraint_rows(operator, states, actions)
        touched, columns = np.unique(rows.indices, return_inverse=True)
        compact = sparse.csr_array((rows.data, columns, rows.indptr), (len(states), len(touched)))
        return compact @ _design(space, basis, touched), operator.rewards(states, actions)

    state_batches = map(indices, batches(0, space.count))
    cost: Any = sum(weights[states] @ _design(space, basis, states) for states in state_batches)
    infeasible = InputError(
        "basis: no combination of these features satisfies the constraints; add a constant feature"
    )
    variables = _variables(space, basis, scale)
    return ApproximateLP(problem, constraints, variables, cost, scale.__getitem__, infeasible)
