"""The transition graph of a policy on a grid, without its matrix: recurrent classes, and its edges.

The recurrent classes are the strongly connected components that no edge leaves. `closed_classes`
finds them by path-based depth-first search (Gabow 2000). The marking sweeps compute reachability,
which is quicker and is enough to recognise a unichain policy.
"""

from typing import Any

from numpy import int64, uint64 as at

from tasks.arrays import Actions, Flags, Ints
from tasks.compile.jit import inline, kernel
from tasks.grid.kernels.positions import above, below, outcomes, upper_prob

_TRANSIENT = -1


@kernel
def closed_classes(policy: Actions, indptr: Ints, shocks: Ints, stacks: Ints, marks: Ints) -> None:
    """Turn `marks` from zeros into each state's recurrent class, or -1 if it is transient.

    Shock j can be followed by `shocks[indptr[j]:indptr[j + 1]]`. `stacks` is (3, n_states) scratch.

    This is the path-based search for strong components, cut short: the first component to be
    completed is closed, and whatever else is on the stack leads to it and so is transient. The
    same holds as soon as the search meets a state that an earlier search settled.

    A mark is 0 when unseen, a position on the stack plus one, -1, or -2 - class.
    """
    n_k, flat = policy.shape[1], policy.reshape(-1)
    stack, path, edge = stacks[0], stacks[1], stacks[2]
    classes = 0
    for root in range(len(marks)):
        if marks[at(root)] != 0:
            continue
        stack[0], path[0], edge[0], marks[at(root)] = root, root, 0, 1
        count, depth, closed_from = 1, 0, -1
        # Each state on the path is marked with the earliest position that it is known to reach.
        while True:
            state = path[at(depth)]
            j, a = state // n_k, flat[at(state)]
            e, end = edge[at(depth)] + 0, (indptr[j + 1] - indptr[j]) * outcomes(a)
            low = marks[at(state)]
            successor = mark = 1
            while e < end:
                point = above(a) if e % outcomes(a) else below(a)
                successor = shocks[indptr[j] + e // outcomes(a)] * n_k + int64(point)
                mark = marks[at(successor)]
                e += 1
                if mark <= 0:
                    break
                low = min(low, mark)
            if mark < 0:
                break
            marks[at(state)], edge[at(depth)] = low, e
            if mark == 0:
                depth += 1
                stack[at(count)], path[at(depth)], edge[at(depth)] = successor, successor, 0
                count += 1
                marks[at(successor)] = count
            elif stack[at(low - 1)] == state:
                closed_from = low - 1
                break
            else:
                depth -= 1
                marks[at(path[at(depth)])] = min(marks[at(path[at(depth)])], low)
        for position in range(count):
            inside = 0 <= closed_from <= position
            marks[at(stack[at(position)])] = -2 - classes if inside else _TRANSIENT
        classes += closed_from >= 0
    for state in range(len(marks)):
        marks[state] = -2 - marks[state]


@inline
def _any_marked(shocks: Flags, skipped: int, marks: Flags, out: Flags) -> None:
    """Set `out` to the union of the rows of `marks` for the flagged shocks, except `skipped`."""
    out[:] = 0
    for m in range(len(shocks)):
        if shocks[m] and m != skipped:
            row = marks[m]
            for i in range(len(out)):
                out[i] |= row[i]


@inline
def _either(a: float, marks: Flags) -> Any:
    return marks[below(a)] | marks[above(a)]


@inline
def _mark_both(a: float, mark: int, marks: Flags) -> None:
    marks[below(a)] |= mark
    if outcomes(a) > 1:
        marks[above(a)] |= mark


@kernel
def mark_ancestors(policy: Actions, follows: Flags, marks: Flags, others: Flags) -> None:
    """Mark, in one ordered sweep, states that can reach a marked one. `others` is scratch."""
    n_z, n_k = policy.shape
    for j in range(n_z):
        _any_marked(follows[j], j, marks, others)
        row, g, stays = marks[j], policy[j], follows[j, j]
        for i in range(n_k):
            if g[i] <= i:
                row[i] |= _either(g[i], others) | (stays & _either(g[i], row))
        for i in range(n_k - 1, -1, -1):
            if g[at(i)] > i:
                row[at(i)] |= _either(g[at(i)], others) | (stays & _either(g[at(i)], row))


@kernel
def mark_descendants(
    policy: Actions, precedes: Flags, chosen: Flags, marks: Flags, others: Flags
) -> None:
    """Mark states that a marked one can reach. `chosen` gathers the marked states' actions."""
    n_z, n_k = policy.shape
    for j in range(n_z):
        _any_marked(precedes[j], j, chosen, others)
        row, out, g, stays = marks[j], chosen[j], policy[j], precedes[j, j]
        for i in range(n_k):
            if g[i] >= i:
                row[i] |= others[i] | (stays & out[i])
                _mark_both(g[i], row[i], out)
        for i in range(n_k - 1, -1, -1):
            if g[at(i)] < i:
                row[at(i)] |= others[at(i)] | (stays & out[at(i)])
                _mark_both(g[at(i)], row[at(i)], out)


@kernel
def list_moves(policy: Actions, row_of_shock: Ints, n_rows: int, labels: Ints, rows: Any) -> None:
    """Fill in `rows`, point by point, with the transitions of the states with labels >= 0.

    Choosing a point under shock j leads to node `point * n_rows + row_of_shock[j]`. If `labels` is
    empty, every state is included.
    """
    (indptr, targets, probs), end = rows, 0
    for i in range(policy.shape[1]):
        for j in range(len(policy)):
            if not len(labels) or labels[j, i] >= 0:
                a = policy[j, i]
                targets[at(end)] = int64(below(a)) * n_rows + row_of_shock[j]
                probs[at(end)] = 1.0 - upper_prob(a)
                end += 1
                if upper_prob(a) > 0.0:
                    targets[at(end)] = int64(above(a)) * n_rows + row_of_shock[j]
                    probs[at(end)] = upper_prob(a)
                    end += 1
            indptr[at(i * len(policy) + j + 1)] = end
