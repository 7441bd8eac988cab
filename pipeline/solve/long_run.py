"""Where a policy leads: the class that matters most, and signs that the grid is too short."""

import numpy as np

from pipeline.solve.result import Result
from storage.format import Record
from tasks.arrays import Floats, Ints
from tasks.bellman import Axes, End, Problem
from tasks.chains.ergodic import Stationary, class_shares, moments, stationary
from tasks.errors import SolverError

# The share of a class's mass that counts as a pile.
_PILE = 1e-3
# A class that draws fewer states than this, against the main one, is a quirk of the grid.
_MINOR = 0.1
# There can be as many classes as states, and a record should stay small.
_MOST_CLASSES_LISTED = 20


def settle(problem: Problem, result: Result, threads: int) -> tuple[Stationary, Floats]:
    """Give a result its distributions and the share of states that leads to each; return them."""
    if result.ergodic is None or result.shares is None:
        chain = problem.markov_chain(result.policy, threads)
        found = result.ergodic or stationary(chain, threads)
        result.ergodic, result.shares = found, class_shares(chain, found.labels)
    return result.ergodic, result.shares


def ergodic_gap(
    problem: Problem, policy: Ints, relative: Floats, threads: int
) -> tuple[Stationary | None, float]:
    """Return a policy's distributions, and the mean relative gap under the worst of them."""
    try:
        found = stationary(problem.markov_chain(policy, threads), threads)
    except SolverError:  # asking for the distribution itself will say why
        return None, float("nan")
    return found, float(np.bincount(found.labels + 1, found.mass * relative).max())


def mixed(found: Stationary, shares: Floats) -> Floats:
    """Return one distribution, in which each class has its share."""
    return found.mass if len(shares) == 1 else found.mass * (shares / shares.sum())[found.labels]


def main_class(shares: Floats) -> int:
    """Return the class that most states lead to; of equals, the first."""
    return int(np.argmax(shares >= shares.max() * (1 - 1e-6)))


def pile_warning(axes: Axes, end: End, share: float, floor: bool) -> list[str]:
    """With `floor`, the lower end of the grid is a limit of the model."""
    axis, at, field = end
    if share <= _PILE or (floor and not at):
        return []
    fix = f"{'raise' if at else 'lower'} {field}" if field else "extend it"
    return [
        f"{share:.1%} of the ergodic mass is piled up at {field or axis} = "
        f"{axes.levels[axis][1][at]:g}, the end of the grid; {fix}, or refine the "
        "solution. If the model itself stops there, give choices beyond it a reward of -inf"
    ]


def pile_warnings(problem: Problem, found: Stationary, shares: Floats, floor: bool) -> list[str]:
    axes, warnings = problem.axes, []
    matters = np.append(shares >= _MINOR * shares.max(), False)
    for end in problem.open_ends():
        axis, at, _ = end
        along = list(axes.sizes).index(axis)
        mass = found.mass.reshape(axes.shape).take(at, along).ravel()
        labels = found.labels.reshape(axes.shape).take(at, along).ravel()
        piles = np.bincount(labels + 1, mass * matters[labels])
        warnings += pile_warning(axes, end, min(piles.max(), 1.0), floor)
    return warnings


def summarised(problem: Problem, result: Result, threads: int, floor: bool) -> Record:
    """Give a result its ergodic distributions, and return what an archive says of them."""
    nothing = {"classes": 0, "moments": []}
    if problem.periods:
        return nothing
    try:
        found, shares = settle(problem, result, threads)
    except SolverError as error:
        result.warnings.append(str(error))
        return nothing
    piles, table = pile_warnings(problem, found, shares, floor), moments(found, problem.k)
    result.warnings += [pile for pile in piles if pile not in result.warnings]
    return {
        "classes": len(table),
        "moments": table[:_MOST_CLASSES_LISTED].tolist(),
        "main_class": main_class(shares),
        "main_moments": table[main_class(shares)].tolist(),
    }
