"""Policy evaluation: solve (I - beta P) v = r to a relative accuracy in every state.

Here r is the policy's reward and P its transition matrix (Puterman 1994, Markov Decision Processes,
section 6.1). `evaluate` tries three methods in turn:

1. The chain's cheap iteration, `Chain.relax`. By default it is v <- r + beta P v, shifted to the
   middle of the bounds of MacQueen (1966).
2. Preconditioned BiCGSTAB, once that iteration has proved slow.
3. An LU factorisation, once that would have cost less than the Krylov steps.

The last two run inside iterative refinement. Nothing here is trusted: the bounds check the result.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph, linalg as sparse_linalg

from tasks.arrays import TINY, Floats, Ints
from tasks.chains.discounting import discounted_sum
from tasks.chains.elimination import FactoredChain
from tasks.chains.kernels import (
    csr_rows,
    distance,
    gauss_seidel,
    largest_ratio,
    replace_zeros,
    step_and_shift,
)
from tasks.chains.krylov import krylov
from tasks.errors import InputError

Operator = Callable[[Floats], Floats]
Sweeper = Callable[[Floats], Iterator[float]]

# Numbers of states. Even a dense factorisation of the first size is quick; below the second, a
# wrong guess at the fill costs under a second; and past the third, no factors fit in memory.
_ALWAYS_FACTORISE, _ESTIMATE_FILL_ONCE, _NEVER_FACTORISE = 1500, 4000, 3_000_000
# Building and ordering a matrix costs about as much as this many multiplications for each state.
_MATRIX_WORK = 4e3
# The most Krylov steps in one correction.
_MOST_STEPS = 300
# Where a reward is zero, this share of the smallest other one stands in for it in the scale.
# Where the process can end, states that are worth exactly zero are common, and it is the second.
_ZERO_REWARD = 1e-6, 1e-4
#: The discounted number of periods by which tolerances are set, where the true one is not known.
LONG_EPISODE = 1e4
#: The `Pace` of Gauss-Seidel sweeps: the slowest rate worth going on with, the sweeps that it is
#: judged over, and the growth that counts as divergence.
SWEEP_PACE = 0.7, 4, 10.0


def off_diagonal(matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))


def recurrent_classes(matrix: sparse.csr_array) -> Ints:
    """Label the states of a matrix with no stored zeros, as `Chain.recurrent_classes` does."""
    count, component = csgraph.connected_components(matrix, connection="strong")
    source = np.repeat(component, np.diff(matrix.indptr))
    closed = np.ones(count, bool)
    closed[source[source != component[matrix.indices]]] = False
    return np.where(closed, np.cumsum(closed, dtype=np.int32) - 1, -1)[component]


def dense_inverse(matrix: Floats, beta: float) -> Operator:
    """Return a solver for I - beta P, given a dense P, which is overwritten.

    The transpose is factorised, since its columns are diagonally dominant and need no exchanges.
    """
    matrix *= -beta
    matrix.flat[:: len(matrix) + 1] += 1.0
    factors, pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=True)
    return lambda source: lapack.dgetrs(factors, pivots, source, trans=1)[0]


class Chain(ABC):
    """The Markov chain of a policy, with transition matrix P.

    It shares the policy's array, so whoever changes that array must call `policy_changed`.
    """

    beta: float
    n_states: int
    #: Whether the rows of P carry chances of survival or discount factors, so that `beta` alone
    #: does not say how fast the future fades.
    is_weighted = False
    #: Whether the cheap iteration has proved too slow for this problem.
    slow = False
    #: Whether P is at hand, as opposed to costing far more than the policy to build.
    has_matrix = False
    #: How many Krylov steps the next solve is expected to take.
    steps = 0
    _cheap: bool | None = None
    _matrix: sparse.csr_array | None = None
    _inverse: Operator | None = None

    @abstractmethod
    def expect(self, value: Floats) -> Floats:
        """Return beta P value, in a new array."""

    def rough_sum(self, flow: Any) -> Any:
        """Return a first guess at the present value of a flow that is kept up."""
        return 1.0 * flow if self.is_weighted else discounted_sum(flow, self.beta)

    def relax(self, reward: Floats, value: Floats, scale: Floats, tol: float) -> float:
        """Iterate on `value` in place while it converges fast; return the last relative change."""
        pace = Pace(rate=0.85, window=6)  # any slower, and a Krylov method wins
        tail = 0.0 if self.is_weighted else discounted_sum(self.beta, self.beta)
        while True:
            change = step_and_shift(reward, self.expect(value), tail, scale, tol, value)
            if change <= tol or not pace.keeps_up(change):
                return change

    @abstractmethod
    def build_matrix(self) -> sparse.csr_array: ...

    def policy_changed(self) -> None:
        """Discard what was computed for the previous policy."""
        self._matrix = self._inverse = None
        if self.n_states > _ESTIMATE_FILL_ONCE:  # a wrong guess at this size could take minutes
            self._cheap = None

    def matrix(self) -> sparse.csr_array:
        """Return P, with no stored zeros."""
        if self._matrix is None:
            self._matrix = self.build_matrix()
        return self._matrix

    def push(self, mass: Floats) -> Floats:
        """Return P' mass, in a new array."""
        return mass @ self.matrix()

    def recurrent_classes(self) -> Ints:
        """Label each state with its recurrent class, in any order, or -1 if it is transient."""
        return recurrent_classes(self.matrix())

    def preconditioner(self) -> Operator:
        """Return a cheap, linear approximation of the inverse of I - beta P."""
        matrix = self.matrix()
        rows, pivots = csr_rows(self.beta * off_diagonal(matrix)), 1 - self.beta * matrix.diagonal()

        def apply(residual: Floats) -> Floats:
            x = np.zeros(self.n_states)
            gauss_seidel(rows, pivots, residual, x)
            return x

        return apply

    def orderings(self, labels: Ints, budget: float) -> Iterator[FactoredChain]:
        """Yield orderings of the recurrent states, whose elimination may fit the budget.

        The budget is in multiplications. States with a negative label are left out.
        """
        if self.has_matrix or budget >= _MATRIX_WORK * np.count_nonzero(labels >= 0):
            yield FactoredChain.of(self.matrix(), labels)

    def mass_sweeper(self, recurrent: np.ndarray, one_class: bool) -> Sweeper:
        """Return a linear iteration whose fixed points are the stationary distributions.

        It updates in place an array of mass on the `recurrent` states, and yields
        the relative size of each change.
        """
        moves = off_diagonal(self.matrix())
        outflow = moves.sum(axis=1)
        absorbing = outflow == 0
        outflow[absorbing] = 1.0
        rows = csr_rows(sparse.csr_array(moves.T))

        def sweeps(mass: Floats) -> Iterator[float]:
            absorbed = np.where(absorbing, mass, 0.0)
            while True:
                before = mass.copy()
                gauss_seidel(rows, outflow, absorbed, mass)
                yield distance(mass, before)

        return sweeps

    def worth_factorising(self, steps: int) -> bool:
        """Whether `inverse` is likely to cost less than this many Krylov steps."""
        if self._cheap is None:
            self._cheap = self.factorises_cheaply()
        return self._cheap

    def factorises_cheaply(self) -> bool:
        """Whether an LU is cheap, judged by the reordered matrix's envelope, which bounds fill."""
        if self.n_states <= _ALWAYS_FACTORISE:
            return True
        matrix = self.matrix()
        if matrix.nnz <= self.n_states or matrix.nnz > 0.1 * self.n_states**2:
            return True
        rank = np.argsort(csgraph.reverse_cuthill_mckee(matrix))
        links = sparse.csr_array(matrix + matrix.T + sparse.eye_array(self.n_states))  # none empty
        envelope = rank - np.minimum.reduceat(rank[links.indices], links.indptr[:-1])
        return bool(np.square(np.maximum(envelope, 0.0)).sum() < 2e4 * self.n_states)

    @property
    def solves_directly(self) -> bool:
        """Whether `evaluate` is known to go straight to a factorisation, whatever its tolerance."""
        return self.slow and bool(self._cheap)

    @property
    def may_factorise(self) -> bool:
        """Whether to try a factorisation as a last resort."""
        return self.n_states <= _NEVER_FACTORISE

    def inverse(self) -> Operator:
        """Return a solver for I - beta P, which is kept until the policy changes."""
        if self._inverse is None:
            self._inverse = self.factorise()
        return self._inverse

    def factorise(self) -> Operator:
        """Return a solver for I - beta P, by LU. Diagonal pivots keep small entries accurate."""
        matrix = self.matrix()
        if matrix.nnz + self.n_states > 0.1 * self.n_states**2:
            return dense_inverse(matrix.toarray(), self.beta)
        system = sparse.eye_array(self.n_states, format="csr") - self.beta * matrix
        return sparse_linalg.splu(
            system.tocsc(), diag_pivot_thresh=0.0, relax=1, panel_size=1
        ).solve

    def transposed(self, beta: float) -> Chain:
        """Return the operator P', discounted by beta, for solves only."""
        return Transposed(self, beta)


class Transposed(Chain):
    """The operator P', with which `evaluate` solves x = b + beta P' x. It is never relaxed."""

    slow = True

    def __init__(self, chain: Chain, beta: float) -> None:
        self.beta, self.n_states, self.chain = beta, chain.n_states, chain
        self.is_weighted = chain.is_weighted

    def build_matrix(self) -> sparse.csr_array:
        return sparse.csr_array(self.chain.matrix().T)

    def expect(self, value: Floats) -> Floats:
        return self.beta * self.chain.push(value)

    def worth_factorising(self, steps: int) -> bool:
        return self.chain.worth_factorising(steps)


class Pace:
    """A test of whether an iteration converges fast enough to go on with it."""

    def __init__(self, rate: float, window: int, diverged: float = np.inf) -> None:
        """Require changes to shrink by `rate` per step, on average over `window` steps.

        A change that is `diverged` times the least so far fails at once.
        """
        self.shrink, self.window, self.diverged = rate**window, window, diverged
        self.changes: list[float] = []
        self.least = np.inf

    def keeps_up(self, change: float) -> bool:
        """Record the latest change, and return whether the iteration should go on."""
        self.changes.append(change)
        self.least = min(self.least, change)
        if not change < self.diverged * self.least:
            return False
        recent = self.changes[-1 - self.window :]
        return len(recent) <= self.window or change <= self.shrink * recent[0]


def _refine(
    chain: Chain, reward: Floats, value: Floats, scale: Floats, tol: float, correct: Operator
) -> float:
    """Run iterative refinement on `value`, and return its last relative residual.

    Each step adds `correct(residual)`, for as long as that makes the residual fall.
    """
    residual = reward + chain.expect(value) - value
    error = largest_ratio(residual, scale)
    for attempt in range(8):
        if error <= tol:
            break
        trial = value + correct(residual)
        residual = reward + chain.expect(trial) - trial
        trial_error = largest_ratio(residual, trial if scale is value else scale)
        # A first guess can be so large that it hides its own relative error.
        if not trial_error < (error if attempt else np.inf):
            break
        value[:], error = trial, trial_error
    return error


def _krylov_steps(chain: Chain) -> Iterator[int]:
    """Yield Krylov steps until a factorisation would have cost less, counting in `chain.steps`.

    Steps that are cut short count three times over, since the solve would have needed many more.
    """
    for step in range(_MOST_STEPS):
        if chain.worth_factorising(chain.steps):
            chain.steps += 2 * step
            return
        chain.steps += 1
        yield step


def evaluate(
    chain: Chain, reward: Floats, value: Floats, scale: Floats, tol: float, roundoff: float
) -> float:
    """Improve `value` in place until its residual is about `tol * |scale|` in each state.

    `scale` may be `value` itself. A residual of `roundoff` is not worth a stronger method.
    Return the residual that was reached.
    """
    acceptable = max(tol, roundoff)
    if not chain.slow:
        if (error := chain.relax(reward, value, scale, tol)) <= acceptable:
            return error
        chain.slow = True
    if not np.isfinite(value).all():
        value[:] = reward
    if not chain.worth_factorising(chain.steps):
        precondition, chain.steps = chain.preconditioner(), 0

        def operator(y: Floats) -> tuple[Floats, Floats]:
            image = chain.expect(x := precondition(y))
            return x, np.subtract(x, image, out=image)

        def correct(residual: Floats) -> Floats:
            size = np.abs(scale) + np.abs(reward) + TINY
            rtol = min(max(0.3 * tol / largest_ratio(residual, size), 1e-11), 0.1)
            return krylov(operator, residual, size, rtol, _krylov_steps(chain))

        error = _refine(chain, reward, value, scale, tol, correct)
        if error <= acceptable or not chain.may_factorise:
            return error
    return _refine(chain, reward, value, scale, tol, chain.inverse())


def scale_of(
    chain: Chain, reward: Floats, value: Floats, previous: Floats | None = None, fresh: bool = True
) -> Floats:
    """Return the denominator of relative errors: the discounted sum of |reward| under the policy.

    When rewards have one sign that is |value|, and `value` itself is returned, so users of a scale
    take its absolute value. `previous` is an earlier result, which may be overwritten. If `fresh`
    is false, the scale is only estimated from `previous` or `value`, without a solve.
    """
    low, high = float(reward.min()), float(reward.max())
    horizon = LONG_EPISODE if chain.is_weighted else discounted_sum(1.0, chain.beta)
    if not max(-low, high) < 1e300 / horizon:
        raise InputError(
            f"reward: discounted sums of rewards as large as {max(-low, high):g} overflow; "
            "rescale the rewards"
        )
    if low > 0 or high < 0:
        return value
    stand_in = replace_zeros(size := np.abs(reward), _ZERO_REWARD[chain.is_weighted])
    # Stand-ins add at most stand_in * horizon, which does not matter if it is under 5% of |value|.
    # The value may be a mere guess, so the rewards of the first two periods must show that too.
    if fresh and 0 in (low, high):
        least = 25 * stand_in * horizon
        if np.abs(value).min() > least and (size + chain.expect(size)).min() > least:
            return value
    unknown = previous is None or previous is value
    scale = np.abs(value) + size if previous is None or unknown or 0 in (low, high) else previous
    if fresh:
        evaluate(chain, size, scale, scale, 0.05 / horizon, 0.05 / horizon)  # to within 5%
    elif unknown and low < 0 < high:
        np.maximum(scale, np.median(scale), out=scale)
    return np.maximum(scale, size, out=scale)


def policy_value(
    chain: Chain, reward: Floats, roundoff: float, guess: Floats
) -> tuple[Floats, Floats]:
    """Return a policy's value, to round-off, and its scale."""
    value = guess.copy()
    scale = scale_of(chain, reward, value)
    evaluate(chain, reward, value, scale, roundoff / 4, roundoff)
    return value, scale
