"""Where a policy leads: the class that matters most, and signs that the grid is too short."""

import numpy as np

from tasks.arrays import Floats
from tasks.chains.ergodic import Stationary
from tasks.problem import Problem

# The share of a class's mass that counts as a pile.
_PILE = 1e-3
# A class that draws fewer states than this, against the main one, is a quirk of the grid.
_MINOR = 0.1


def main_class(shares: Floats) -> int:
    """Return the class that most states lead to; of equals, the first."""
    return int(np.argmax(shares >= shares.max() * (1 - 1e-6)))


def pile_warnings(problem: Problem, found: Stationary, shares: Floats, floor: bool) -> list[str]:
    """With `floor`, the lower end of the grid is a limit of the model."""
    axes, warnings = problem.axes, []
    matters = np.append(shares >= _MINOR * shares.max(), False)
    for axis, at, field in problem.open_ends():
        along = list(axes.sizes).index(axis)
        mass = found.mass.reshape(axes.shape).take(at, along).ravel()
        labels = found.labels.reshape(axes.shape).take(at, along).ravel()
        piles = np.bincount(labels + 1, mass * matters[labels])
        if (share := min(piles.max(), 1.0)) > _PILE and (at or not floor):
            fix = f"{'raise' if at else 'lower'} {field}" if field else "extend it"
            warnings.append(
                f"{share:.1%} of the ergodic mass is piled up at {field or axis} = "
                f"{axes.levels[axis][1][at]:g}, the end of the grid; {fix}, or refine the "
                "solution. If the model itself stops there, give choices beyond it a reward of -inf"
            )
    return warnings
