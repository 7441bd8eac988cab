"""Testing a user's claim that the best next value of a state rises with that state.

Most tests compare a constraint with the upper bound, so that a failure proves the bound wrong.
They look where claims fail: at staying put, which a fixed cost favours, and where the policy
jumps. Their cost is a fixed share of a search's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tasks.arrays import Flags, Floats, Ints, indices
from tasks.bellman import Audit, Problem
from tasks.compile.jit import kernel
from tasks.errors import FalseClaim, InputError, Mistrust
from tasks.threads import over_spans

# In reward evaluations: a full scan that takes a tenth of a second replaces a claim, and one
# that takes a minute or so replaces a claim that has proved false.
_CHEAP_SCAN, _BEARABLE_SCAN = 2e8, 2e11
# One state in this many gets a close look, which takes some twenty evaluations.
_CLOSE_LOOK = 128
# Evaluations per state to spend on states in which every action is tried.
_ROW_WORK = 4
# A difference of differences is exact to far less than this share of the terms in it.
_NOISE = 1e-11
_FALLS, _RISES, _STAYS = 1, 2, 4


class Lines(NamedTuple):
    """The state in question has `n` points, `stride` apart. Action a moves it to point a % n."""

    name: str
    n: int
    stride: int
    #: The rewards and the totals of pairs, given in order of state; and states' best totals.
    worth: Callable[[Ints, Ints], Any]
    best: Callable[[Ints], Floats]

    def position(self, states: Ints) -> Ints:
        lines = states // self.stride if self.stride > 1 else states
        return lines - lines // self.n * self.n  # several times faster than %


def false_claim(name: str, place: str) -> str:
    return (
        f"monotone: the claim is false: the best {name}_next does not rise with {name} at "
        f"{place}; set monotone=False"
    )


def give_up(found: Mistrust, scan_work: float) -> str:
    """Return the warning for doing without a false claim; or refuse, if that would take long."""
    if scan_work > _BEARABLE_SCAN:
        raise InputError(str(found))
    return f"{found}. Every action was tried instead"


def _some(states: Ints, most: int) -> Ints:
    return states[:: -(-len(states) // most)] if len(states) else states


def _beaten_by_staying(lines: Lines, n_actions: int, answer: Audit) -> Ints:
    def span(start: int, stop: int) -> Ints:
        found = []
        for first in range(start, stop, 2**16):
            states = indices(own := slice(first, min(first + 2**16, stop)))
            here = lines.position(states)
            for others in range(0, n_actions, lines.n):
                found.append(states[lines.worth(states, here + others)[1] > answer.upper[own]])
        return np.concatenate(found)

    size = len(answer.upper)
    return np.concatenate(over_spans(span, 0, size, 4 * size * n_actions / lines.n, answer.threads))


def _crossing(lines: Lines, upper: Floats, states: Ints, low: Ints, high: Ints) -> Ints:
    """Return the states whose gain from action `low` to `high` exceeds the next state's."""
    valid = (states >= 0) & (lines.position(states) < lines.n - 1)
    valid &= (low >= 0) & (low // lines.n == high // lines.n)
    order = np.flatnonzero(valid)[np.argsort(states[valid], kind="stable")]
    states, both = states[order], np.column_stack([low[order], high[order]]).ravel()
    sides = [lines.worth(np.repeat(s, 2), both) for s in (states, states + lines.stride)]
    rewards, totals = (np.vstack([side[n].reshape(-1, 2).T for side in sides]) for n in (0, 1))
    size = np.abs(np.where(np.isfinite(totals), totals, 0.0)).sum(axis=0) + np.abs(upper[states])
    # A penalty that stands for -inf is the same number in three corners.
    penalty = (rewards == rewards.min(axis=0)).sum(axis=0) > 2
    return states[(totals[1] + totals[2] > totals[0] + totals[3] + _NOISE * size) & ~penalty]


@kernel
def _mark(policy: Ints, stride: int, marks: Flags) -> None:
    """Mark where the policy falls, rises by more than two, or stays put. Rows hold whole lines."""
    n = policy.shape[1] // stride
    for row in range(len(policy)):
        for i in range(n):
            for s in range(i * stride, (i + 1) * stride):
                own = policy[row, s]
                step = policy[row, s + stride] - own if i < n - 1 else 0
                stays = own == i or (own >= n and own % n == i)
                marks[row, s] = _FALLS * (step < 0) + _RISES * (step > 2) + _STAYS * stays


def _failures(lines: Lines, n_actions: int, answer: Audit) -> Ints:
    policy, upper, (_, n, stride, *_) = answer.policy, answer.upper, lines
    size, most = len(policy), max(len(policy) // _CLOSE_LOOK, 64)
    marks = np.zeros(size, np.uint8)
    _mark(policy.reshape(-1, n * stride), stride, marks.reshape(-1, n * stride))
    marked = np.flatnonzero(marks)
    falls, rises, stays = (marked[marks[marked] & bit > 0] for bit in (_FALLS, _RISES, _STAYS))
    steps = policy[rises + stride] - policy[rises]
    jumps = _some(rises[steps > 2 + min(steps.max(initial=0), n) // 2], most // 4)
    falls, stays = _some(falls, most), _some(stays, most // 4)
    spread = np.linspace(0, size - 1, min(size, most)).astype(np.int64)
    close = np.unique(np.concatenate([spread, jumps, jumps + stride, stays]))
    own = policy[close]
    beside = [policy.take(close + way, mode="clip") for way in (-stride, stride)]
    ends = own - own % n, own - own % n + n - 1
    near = np.clip(np.column_stack([own - 1, own + 1, *beside, *ends]), 0, n_actions - 1)
    tried = lines.worth(np.repeat(close, near.shape[1]), near.ravel())[1].reshape(near.shape)
    count = max(_ROW_WORK * size // n_actions, 4)
    rows = np.random.default_rng(0).integers(size, size=count)
    rows = np.unique(np.concatenate([rows, _some(jumps, count // 4 + 1)]))
    corners = [(close - s, own - a, own - a + 1) for s in (0, stride) for a in (0, 1)]
    corners.append((falls, policy[falls + stride], policy[falls]))
    return np.concatenate(
        [
            _beaten_by_staying(lines, n_actions, answer),
            close[tried.max(axis=1) > upper[close]],
            rows[lines.best(rows) > upper[rows]],
            _crossing(lines, upper, *map(np.concatenate, zip(*corners, strict=True))),
        ]
    )


def audit(problem: Problem, lines: Lines, answer: Audit, scan_work: float) -> bool:
    """Raise `FalseClaim`, or return whether every constraint was tried."""
    if scanned := scan_work <= _CHEAP_SCAN * answer.share:
        failed = np.flatnonzero(lines.best(np.arange(problem.n_states)) > answer.upper)
    else:
        failed = _failures(lines, problem.n_actions, answer)
    if len(failed):
        raise FalseClaim(false_claim(lines.name, problem.name_state(failed[0])))
    return scanned
