"""Kernels of the frontal method (Irons 1970), which factorise I - beta M A for `elimination`.

This is Gaussian elimination in which only a small dense submatrix, the front, is held at a time.
Pivots are sums of outflows (Grassmann, Taksar and Heyman 1985).

Blocks are read in order. A node gets a row of the front when its block is read, and a column when
a state first leads to it. It is eliminated once no later state leads to it. So the front is only
as large as the number of transitions that cross the present block.
"""

import math
from typing import NamedTuple

from numpy import uint64 as at

from tasks.arrays import Floats, Ints
from tasks.chains.kernels import Rows, row_dot
from tasks.compile.jit import inline, kernel, summing_kernel

# Stands in for an outflow that has underflowed, and can still be divided by.
_LEAST_OUTFLOW = 1e-290
# In multiplications: what it costs to start on a node or a row, and to move or store an entry.
_PER_NODE, _PER_ROW, _PER_ENTRY = 150, 16, 8


class Front(NamedTuple):
    """The dense front, all zeros at first. Column 0 is each row's probability of termination."""

    entries: Floats
    #: The row being eliminated, divided by its outflow.
    pivot_row: Floats
    #: The rows of `entries`: those in use, and then the free ones.
    slots: Ints
    #: The node at each place of `slots`, and in each column.
    row_nodes: Ints
    column_nodes: Ints
    #: (nodes, 2): each node's place in `slots`, and its column.
    places: Ints


class Factors(NamedTuple):
    """The LU factors, with an entry or a row for each step of the elimination.

    A step records the node that it eliminates and that node's outflow, which is the pivot. `lower`
    lists the later nodes that lead to it, and `upper` those that it leads to, with probabilities
    divided by the outflow. `upper` is not filled in if its arrays are empty.
    """

    order: Ints
    outflows: Floats
    lower: Rows
    upper: Rows


@kernel
def analyse(rows: Rows, n: int, r: int, spans: Ints, counts: Ints) -> tuple[float, ...]:
    """Plan the elimination from the pattern of the matrix alone.

    A block has n states and r nodes. `spans` starts at -1, and receives for each node the block
    that first leads to it and the block at which it is eliminated. `counts` is (blocks, 4) zeros.

    Return the multiplications, the number of nodes reached, and upper bounds on the entries of
    `lower`, the entries of `upper`, the front's rows and the front's columns.
    """
    indptr, targets, _ = rows
    for t in range(len(counts)):
        for p in range(indptr[t * n], indptr[t * n + n]):
            span = spans[at(targets[at(p)])]
            span[0], span[1] = t if span[0] < 0 else span[0], t
    for t in range(len(counts)):
        for v in range(t * r, t * r + r):
            first, last = spans[at(v), 0], max(spans[at(v), 1], t)
            if first >= 0:
                spans[at(v), 1] = last
                counts[t, 0] += 1
                counts[at(first), 1] += 1
                counts[at(last), 2 + (first < last)] += 1
    work = nodes = lower = upper = tallest = widest = height = 0.0
    width = 1.0
    for t in range(len(counts)):
        loaded, opened, fresh, old = counts[t]
        height, width, done = height + loaded, width + opened, fresh + old
        tallest, widest = max(tallest, height), max(widest, width)
        # A column that has just been opened has entries only in the rows just loaded.
        updates = fresh * (loaded - fresh / 2 * loaded / max(height, 1)) + old * (height - done / 2)
        work += updates * (width - done / 2 + _PER_ROW)
        work += done * (_PER_NODE + _PER_ENTRY * (height + width))
        nodes, lower, upper = nodes + done, lower + done * height, upper + done * width
        height, width = height - done, width - done
    return work, nodes, lower, upper, tallest, widest


@inline
def _append(rows: Rows, end: int, node: int, entry: float) -> int:
    rows[1][at(end)], rows[2][at(end)] = node, entry
    return end + 1


@inline
def _eliminate(
    node: int, step: int, height: int, width: int, drop: float, front: Front, factors: Factors
) -> None:
    """Eliminate one node. The last row and column of the front move into the places it frees."""
    entries, pivot_row, slots, row_nodes, column_nodes, places = front
    place, column, height = places[at(node), 0], at(places[at(node), 1]), height - 1
    pivot, outflow = slots[place], 0.0
    entries[pivot, column] = 0.0
    for c in range(at(width)):
        outflow += entries[at(pivot), c]
    factors.order[step], factors.outflows[step] = node, max(outflow, _LEAST_OUTFLOW)
    inverse = 1.0 / factors.outflows[step]
    for c in range(at(width)):
        entry = entries[at(pivot), c]
        pivot_row[c], entries[at(pivot), c] = entry * inverse if entry > drop else 0.0, 0.0
    if len(factors.upper[1]):
        end = factors.upper[0][step]
        for c in range(at(1), at(width)):
            end = _append(factors.upper, end, column_nodes[c], pivot_row[c]) - (pivot_row[c] == 0.0)
        factors.upper[0][step + 1] = end
    slots[place], slots[height], row_nodes[place] = slots[height], pivot, row_nodes[height]
    places[at(row_nodes[place]), 0] = place
    end, last = factors.lower[0][step], at(width - 1)
    for q in range(at(height)):
        slot = at(slots[q])
        entry = entries[slot, column]
        if entry > drop:
            end = _append(factors.lower, end, row_nodes[q], entry * inverse)
            for c in range(at(width)):
                entries[slot, c] += entry * pivot_row[c]
        entries[slot, column] = entries[slot, last]
        entries[slot, last] = 0.0
    factors.lower[0][step + 1] = end
    column_nodes[column] = column_nodes[last]
    places[at(column_nodes[column]), 1] = column


@summing_kernel
def factorise(
    rows: Rows, mixing: Floats, leaks: Floats, drop: float, spans: Ints, front: Front, out: Factors
) -> None:
    """Compute the factors into `out`, treating probabilities of `drop` or less as zero.

    `leaks` is the probability of termination at each node of a block, which stands for discounting.
    `spans` comes from `analyse`, and is overwritten.
    """
    (indptr, targets, probs), (r, n) = rows, mixing.shape
    entries, _, slots, row_nodes, column_nodes, places = front
    height, width, step = 0, 1, 0
    for t in range(len(spans) // r):
        first_row, first_node = height, t * r
        for v in range(first_node, first_node + r):
            if spans[at(v), 0] >= 0:
                places[at(v), 0], row_nodes[height] = height, v
                entries[slots[height], 0] = leaks[v - first_node]
                height += 1
        for j in range(n):
            for p in range(indptr[t * n + j], indptr[t * n + j + 1]):
                target = targets[at(p)]
                if places[at(target), 1] == 0:
                    places[at(target), 1], column_nodes[width] = width, target
                    width += 1
                column, prob = at(places[at(target), 1]), probs[at(p)]
                for q in range(first_row, height):
                    flow = prob * mixing[at(row_nodes[at(q)] - first_node), j]
                    entries[at(slots[at(q)]), column] += flow
        # This block's targets go first, while their columns are still mostly empty.
        stop = indptr[t * n + n]
        for p in range(indptr[t * n], stop + r):
            v = targets[at(p)] if p < stop else first_node + p - stop
            if spans[at(v), 1] == t:
                _eliminate(v, step, height, width, drop, front, out)
                spans[at(v), 1], height, width, step = -1, height - 1, width - 1, step + 1


@kernel
def substitute(order: Ints, outflows: Floats, forward: Rows, back: Rows, x: Floats) -> None:
    """Substitute forward and back, in place. Swapping the factors solves the transposed system."""
    indptr, nodes, ratios = forward
    for step in range(len(order)):
        pivot_value = x[at(order[step])]
        for p in range(indptr[step], indptr[step + 1]):
            x[at(nodes[at(p)])] += ratios[at(p)] * pivot_value
    for step in range(len(order) - 1, -1, -1):
        v = at(order[step])
        x[v] = x[v] / outflows[step] + row_dot(back[0], back[1], back[2], step, x)


@kernel
def solve(
    rows: Rows,
    mixing: Floats,
    states: Ints,
    beta: float,
    order: Ints,
    outflows: Floats,
    lower: Rows,
    upper: Rows,
    source: Floats,
    nodes: Floats,
    out: Floats,
) -> None:
    """Solve x = source + beta A M x into `out`. `nodes` starts at zero, and receives M x."""
    (indptr, targets, probs), (r, n) = rows, mixing.shape
    for t in range(len(states) // n):
        for j in range(n):
            flow = source[at(states[at(t * n + j)])]
            for i in range(r):
                nodes[at(t * r + i)] += mixing[i, j] * flow
    substitute(order, outflows, lower, upper, nodes)
    for row in range(len(states)):
        s = at(states[row])
        out[s] = beta * row_dot(indptr, targets, probs, row, nodes) + source[s]


@kernel
def stationary_mass(
    factors: Factors, labels: Ints, mantissa: Floats, exponent: Ints, peaks: Ints
) -> None:
    """Find each node's stationary mass, unnormalised, as mantissa * 2**exponent.

    Along a chain that drifts, the mass spans more than a float's range. `peaks` starts at -1, and
    receives the largest exponent in each class.
    """
    indptr, nodes, ratios = factors.lower
    for step in range(len(factors.order) - 1, -1, -1):
        v = factors.order[step]
        total, top = (1.0, 0) if peaks[labels[v]] < 0 else (0.0, -(2**40))
        for p in range(indptr[step], indptr[step + 1]):
            term, power = ratios[at(p)] * mantissa[at(nodes[at(p)])], exponent[at(nodes[at(p)])]
            if term == 0.0:
                continue
            if power > top:
                total, top = math.ldexp(total, max(top - power, -2000)), power
            total += term if power == top else math.ldexp(term, max(power - top, -2000))
        # Neighbours mostly share an exponent, which spares their terms the scaling.
        mantissa[v], power = (total, 0) if 1e-12 < total < 1e12 else math.frexp(total)
        exponent[v] = top + power
        peaks[labels[v]] = max(peaks[labels[v]], exponent[v])
