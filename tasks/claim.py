"""Testing a user's claim that the best next value of a state rises with that state.

The claim holds if the total Q(s, a) has increasing differences (Topkis 1978): for a < b, the gain
Q(s, b) - Q(s, a) rises with s. Divide and conquer relies on it, and so misses violated constraints
if it is false.

Most tests look for a pair with Q(s, a) > upper(s), which proves the upper bound wrong. They look
where claims fail: at staying put, which a fixed cost favours; where the policy jumps or is flat;
and where `crossings` finds that the reward jumps. Their cost is a share of a search's.
"""

import numpy as np

from tasks import crossings
from tasks.arrays import Flags, Floats, Ints, batches, indices
from tasks.bellman import BellmanOperator
from tasks.compile.jit import kernel
from tasks.crossings import NOISE, Lines
from tasks.errors import FalseClaim, InputError, ShortcutFailed
from tasks.parts import Audit
from tasks.threads import over_spans

#: In reward evaluations: a full scan that takes about a second replaces a claim, and one that
#: takes a minute or so replaces a claim that has proved false.
CHEAP_SCAN, _BEARABLE_SCAN = 1e9, 2e11
# A solve that only guides another is scanned if that takes this share of a cheap scan.
_GUIDING_SHARE = 0.2
# One state in this many is tested closely, which takes some twenty evaluations.
_CLOSE_LOOK = 128
# Evaluations to spend on states in which every action is tried: for each state, and at least.
_ROW_WORK, _SAMPLED_SCAN = 4, 3e7
_FALLS, _RISES, _STAYS, _FLAT = 1, 2, 4, 8


def false_claim(name: str, place: str) -> str:
    return (
        f"monotone: the claim is false: the best {name}_next does not rise with {name} at "
        f"{place}; set monotone=False"
    )


def give_up(failure: ShortcutFailed, scan_work: float) -> str:
    """Return the warning for doing without a false claim; or refuse, if that would take long."""
    if scan_work > _BEARABLE_SCAN:
        raise InputError(str(failure))
    return f"{failure}. Every action was tried instead"


def _some(states: Ints, most: int) -> Ints:
    """Return at most `most` of the states, evenly spaced."""
    return states[:: -(-len(states) // most)] if len(states) else states


def _beaten_by_staying(lines: Lines, n_actions: int, solution: Audit) -> Ints:
    """Return the states in which staying put, with any other choices, exceeds the upper bound."""

    def span(start: int, stop: int) -> Ints:
        beaten = []
        for batch in batches(start, stop, 2**16):
            here = lines.position(states := indices(batch))
            for others in range(0, n_actions, lines.n):
                totals = lines.pair_values(states, here + others)[1]
                beaten.append(states[totals > solution.upper[batch]])
        return np.concatenate(beaten)

    size = len(solution.upper)
    work = 4 * size * n_actions / lines.n
    return np.concatenate(over_spans(span, 0, size, work, solution.threads))


def _crossing(lines: Lines, upper: Floats, states: Ints, low: Ints, high: Ints) -> Ints:
    """Return the states whose gain from action `low` to `high` exceeds the next state's."""
    valid = (states >= 0) & (lines.position(states) < lines.n - 1)
    valid &= (low >= 0) & (low // lines.n == high // lines.n)
    order = np.flatnonzero(valid)[np.argsort(states[valid], kind="stable")]
    states, both = states[order], np.column_stack([low[order], high[order]]).ravel()
    sides = [lines.pair_values(np.repeat(s, 2), both) for s in (states, states + lines.stride)]
    rewards, totals = (np.vstack([side[n].reshape(-1, 2).T for side in sides]) for n in (0, 1))
    size = np.abs(np.where(np.isfinite(totals), totals, 0.0)).sum(axis=0)
    size += np.abs(np.nan_to_num(upper[states], neginf=0.0))  # an option may be infeasible
    # A penalty that stands for -inf is the same number in three corners.
    penalty = (rewards == rewards.min(axis=0)).sum(axis=0) > 2
    return states[(totals[1] + totals[2] > totals[0] + totals[3] + NOISE * size) & ~penalty]


@kernel
def _mark(policy: Ints, stride: int, marks: Flags) -> None:
    """Mark where the policy falls, rises by over two, stays put, or is the same in the next state.

    Rows hold whole lines.
    """
    n = policy.shape[1] // stride
    for row in range(len(policy)):
        for i in range(n):
            for s in range(i * stride, (i + 1) * stride):
                action = policy[row, s]
                step = policy[row, s + stride] - action if i < n - 1 else 0
                stays = action == i or (action >= n and action % n == i)
                moves = _FALLS * (step < 0) + _RISES * (step > 2)
                marks[row, s] = moves + _STAYS * stays + _FLAT * (step == 0 and i < n - 1)


def _held_back(lines: Lines, n_actions: int, solution: Audit, states: Ints) -> Ints:
    """Return those of `states`, and of the states after them, where an adjacent action is better.

    Divide and conquer confines a state's action between its neighbours' actions. If that excludes
    a better one, the state takes the same action as a neighbour, or its other choices change.
    """
    failed = [states[:0]]
    for part in batches(0, len(states)):
        for side, step in ((states[part], 1), (states[part] + lines.stride, -1)):
            actions = np.clip(solution.actions[side] + step, 0, n_actions - 1)
            failed.append(side[lines.pair_values(side, actions)[1] > solution.upper[side]])
    return np.concatenate(failed)


def _failures(
    lines: Lines, n_actions: int, solution: Audit, scan_work: float, share: float
) -> Ints:
    """Return the states in which any of the tests fails."""
    policy, upper, (_, n, stride, *_) = solution.actions, solution.upper, lines
    size, most = len(policy), max(len(policy) // _CLOSE_LOOK, 64)
    marks = np.zeros(size, np.uint8)
    _mark(policy.reshape(-1, n * stride), stride, marks.reshape(-1, n * stride))
    marked = np.flatnonzero(marks)
    falls, rises, stays = (marked[marks[marked] & bit > 0] for bit in (_FALLS, _RISES, _STAYS))
    confined = marked[marks[marked] != _STAYS]
    steps = policy[rises + stride] - policy[rises]
    jumps = _some(rises[steps > 2 + min(steps.max(initial=0), n) // 2], most // 4)
    falls, stays = _some(falls, most), _some(stays, most // 4)
    spread = np.linspace(0, size - 1, min(size, most)).astype(np.int64)
    close = np.unique(np.concatenate([spread, jumps, jumps + stride, falls, falls + stride, stays]))
    a = policy[close]
    beside = [policy.take(close + step, mode="clip") for step in (-stride, stride)]
    ends = a - a % n, a - a % n + n - 1
    rivals = np.clip(np.column_stack([a - 1, a + 1, *beside, *ends]), 0, n_actions - 1)
    totals = lines.pair_values(np.repeat(close, rivals.shape[1]), rivals.ravel())[1]
    count = max(_ROW_WORK * size // n_actions, 4)
    count = max(count, int(size * _SAMPLED_SCAN * share / scan_work))
    # Multiples of the golden ratio leave no long gap, and fall into step with no grid.
    rows = (np.arange(1, count + 1) * (5**0.5 - 1) / 2 % 1 * size).astype(np.int64)
    rows = np.unique(np.concatenate([rows, _some(jumps, count // 4 + 1)]))
    corners = [(close - s, a - d, a - d + 1) for s in (0, stride) for d in (0, 1)]
    corners.append((falls, policy[falls + stride], policy[falls]))
    failures = [
        _beaten_by_staying(lines, n_actions, solution),
        close[totals.reshape(rivals.shape).max(axis=1) > upper[close]],
        rows[lines.best(rows) > upper[rows]],
        _crossing(lines, upper, *map(np.concatenate, zip(*corners, strict=True))),
        _held_back(lines, n_actions, solution, confined),
        crossings.falls(lines, n_actions, policy, upper, solution.threads),
    ]
    return np.concatenate(failures)


def audit(
    operator: BellmanOperator, lines: Lines, solution: Audit, scan_work: float, n_actions: int = 0
) -> bool:
    """Raise `FalseClaim` if a test fails. Otherwise return whether every constraint was tried.

    `lines` and `solution` may number only `n_actions` of the operator's actions, or blocks of them.
    """
    share = solution.share * (_GUIDING_SHARE if solution.only_guides else 1.0)
    if scanned := scan_work <= CHEAP_SCAN * share:
        failed = np.flatnonzero(lines.best(np.arange(operator.states.count)) > solution.upper)
    else:
        failed = _failures(lines, n_actions or operator.actions.count, solution, scan_work, share)
    if len(failed):
        raise FalseClaim(false_claim(lines.name, operator.states.name(failed[0])))
    return scanned
