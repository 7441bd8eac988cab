"""A policy's long run: its ergodic classes, and signs that the grid is too short."""

from contextlib import suppress

import numpy as np

from pipeline.solve.dead_ends import uniform
from pipeline.solve.result import Result
from storage.format import Record
from tasks.arrays import Floats
from tasks.chains.ergodic import Stationary, moments, stationary
from tasks.chains.shares import class_shares, completed_shares, may_fall_short
from tasks.criteria.infinite_horizon import InfiniteHorizon
from tasks.errors import SolverError
from tasks.parts import GridEnd
from tasks.states import Axes

#: The share of a class's mass that counts as a pile.
PILE = 1e-3
# A class whose share is less than this fraction of the main one's is an artefact of the grid.
_MINOR = 0.1
# There can be as many classes as states, and a record should stay small.
_MOST_CLASSES_LISTED = 20


def distributions_and_shares(
    problem: InfiniteHorizon, result: Result, threads: int
) -> tuple[Stationary, Floats]:
    """Return the stationary distributions, and the share of states that leads to each class.

    Both are cached in the result. In a large chain the shares may be rough, and sum to less than
    one. See `exact_shares`. Dead ends do not count among the states.
    """
    if result.ergodic is None or result.shares is None:
        chain = problem.markov_chain(result.policy, threads)
        ergodic = result.ergodic or stationary(chain, threads)
        start = None if result.dead is None else uniform(len(result.dead), result.dead)
        result.ergodic, result.shares = ergodic, class_shares(chain, ergodic.labels, start)
    return result.ergodic, result.shares


def exact_shares(problem: InfiniteHorizon, result: Result, threads: int) -> Floats:
    """Return the classes' shares with no mass left out, or raise `SolverError`.

    This solves a system only if mass is missing, and then needs a problem whose functions can run.
    """
    ergodic, shares = distributions_and_shares(problem, result, threads)
    if result.dead is not None or not may_fall_short(ergodic.labels):
        return shares
    return completed_shares(problem.markov_chain(result.policy, threads), ergodic.labels, shares)


def add_ergodic_gap(
    problem: InfiniteHorizon, result: Result, relative: Floats, threads: int
) -> None:
    """Store a fit's ergodic distributions, and the mean `relative` gap under the worst of them."""
    assert result.fit
    with suppress(SolverError):  # asking for the distribution itself will say why
        ergodic = stationary(problem.markov_chain(result.policy, threads), threads)
        gaps = np.bincount(ergodic.labels + 1, ergodic.mass * relative)
        result.ergodic, result.fit.ergodic_gap = ergodic, float(gaps.max())


def mixture(ergodic: Stationary, shares: Floats) -> Floats:
    """Return the mixture of the classes' stationary distributions, weighted by their shares.

    Rough shares are scaled to sum to one, which makes the result a guess. Anything that a user sees
    needs `exact_shares`.
    """
    return (
        ergodic.mass if len(shares) == 1 else ergodic.mass * (shares / shares.sum())[ergodic.labels]
    )


def main_class(shares: Floats) -> int:
    """Return the class that most states lead to, or the first of several that tie."""
    return int(np.argmax(shares >= shares.max() * (1 - 1e-6)))


def pile_warning(axes: Axes, end: GridEnd, share: float, what: str = "the ergodic mass") -> str:
    """Return the warning that a `share` of the mass lies at an end of a grid."""
    axis, at, field = end
    fix = f"{'raise' if at else 'lower'} {field}" if field else "extend it"
    return (
        f"{share:.1%} of {what} is piled up at {field or axis} = "
        f"{axes.levels[axis][1][at]:g}, the end of the grid; {fix}, or refine the "
        "solution. If the model itself stops there, give choices beyond it a reward of -inf"
    )


def piles(
    axes: Axes, ergodic: Stationary, shares: Floats, ends: list[GridEnd]
) -> list[tuple[GridEnd, float]]:
    """Return those ends at which a major class piles up its mass, and the share that lies there."""
    matters, found = np.append(shares >= _MINOR * shares.max(), False), []
    for end in ends:
        along = list(axes.sizes).index(end.axis)
        mass = ergodic.mass.reshape(axes.shape).take(end.at, along).ravel()
        labels = ergodic.labels.reshape(axes.shape).take(end.at, along).ravel()
        found.append((end, min(np.bincount(labels + 1, mass * matters[labels]).max(), 1.0)))
    return [(end, share) for end, share in found if share > PILE]


def long_run_summary(problem: InfiniteHorizon, result: Result, threads: int) -> Record:
    """Give a result its distributions, and return an archive's summary."""
    try:
        ergodic, shares = distributions_and_shares(problem, result, threads)
    except SolverError as error:
        result.warnings.append(str(error))
        return {"classes": 0, "moments": []}
    table = moments(ergodic, problem.states.k)
    return {
        "classes": len(table),
        "moments": table[:_MOST_CLASSES_LISTED].tolist(),
        "main_class": main_class(shares),
        "main_moments": table[main_class(shares)].tolist(),
    }
