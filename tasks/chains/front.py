"""Kernels of the frontal method (Irons 1970), for the chain on the nodes of `elimination.Moves`.

Blocks are read in order. A node gets a row of the dense front when its own block is read and a
column when a state first moves to it, and is eliminated once no later state does. So the front is
only as large as the number of moves that cross the present block.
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
    """Zeros to begin with. Column 0 holds each row's chance of leaving the chain."""

    entries: Floats
    #: The row being eliminated.
    exits: Floats
    #: The rows of `entries`: those in use, and then the free ones.
    lines: Ints
    #: The node at each place of `lines`, and in each column.
    row_nodes: Ints
    column_nodes: Ints
    #: (nodes, 2): the inverses of those two.
    places: Ints


class Factors(NamedTuple):
    """Turn by turn: the node, its outflow, and the later nodes that lead to it and that it leads
    to, each over the outflow. `onward` is left out if it has no room."""

    order: Ints
    outflows: Floats
    inward: Rows
    onward: Rows


@kernel
def survey(rows: Rows, n: int, r: int, spans: Ints, counts: Ints) -> tuple[float, ...]:
    """Fill `spans` (from -1) with the block that first moves to each node, and the one at which it
    is eliminated. A block has n states and r nodes, and `counts` is (blocks, 4) zeros.

    Return the multiplications, the nodes reached, and bounds on the entries `inward` and `onward`
    and on the front's rows and columns.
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
    work = nodes = inward = onward = tallest = widest = height = 0.0
    width = 1.0
    for t in range(len(counts)):
        loaded, opened, fresh, old = counts[t]
        height, width, done = height + loaded, width + opened, fresh + old
        tallest, widest = max(tallest, height), max(widest, width)
        # A column that has just been opened has entries only in the rows just loaded.
        updates = fresh * (loaded - fresh / 2 * loaded / max(height, 1)) + old * (height - done / 2)
        work += updates * (width - done / 2 + _PER_ROW)
        work += done * (_PER_NODE + _PER_ENTRY * (height + width))
        nodes, inward, onward = nodes + done, inward + done * height, onward + done * width
        height, width = height - done, width - done
    return work, nodes, inward, onward, tallest, widest


@inline
def _append(rows: Rows, end: int, node: int, entry: float) -> int:
    rows[1][at(end)], rows[2][at(end)] = node, entry
    return end + 1


@inline
def _eliminate(
    node: int, turn: int, height: int, width: int, least: float, front: Front, found: Factors
) -> None:
    """The last row and column of the front take the node's places."""
    entries, exits, lines, row_nodes, column_nodes, places = front
    place, column, height = places[at(node), 0], at(places[at(node), 1]), height - 1
    own, outflow = lines[place], 0.0
    entries[own, column] = 0.0
    for c in range(at(width)):
        outflow += entries[at(own), c]
    found.order[turn], found.outflows[turn] = node, max(outflow, _LEAST_OUTFLOW)
    over = 1.0 / found.outflows[turn]
    for c in range(at(width)):
        entry = entries[at(own), c]
        exits[c], entries[at(own), c] = entry * over if entry > least else 0.0, 0.0
    if len(found.onward[1]):
        end = found.onward[0][turn]
        for c in range(at(1), at(width)):
            end = _append(found.onward, end, column_nodes[c], exits[c]) - (exits[c] == 0.0)
        found.onward[0][turn + 1] = end
    lines[place], lines[height], row_nodes[place] = lines[height], own, row_nodes[height]
    places[at(row_nodes[place]), 0] = place
    end, last = found.inward[0][turn], at(width - 1)
    for q in range(at(height)):
        line = at(lines[q])
        entry = entries[line, column]
        if entry > least:
            end = _append(found.inward, end, row_nodes[q], entry * over)
            for c in range(at(width)):
                entries[line, c] += entry * exits[c]
        entries[line, column] = entries[line, last]
        entries[line, last] = 0.0
    found.inward[0][turn + 1] = end
    column_nodes[column] = column_nodes[last]
    places[at(column_nodes[column]), 1] = column


@summing_kernel
def factorise(
    rows: Rows, mixing: Floats, leaks: Floats, least: float, spans: Ints, front: Front, out: Factors
) -> None:
    """Take chances of `least` or less for none. It uses up `spans`, which comes from `survey`."""
    (indptr, targets, chances), (r, n) = rows, mixing.shape
    entries, _, lines, row_nodes, column_nodes, places = front
    height, width, turn = 0, 1, 0
    for t in range(len(spans) // r):
        before, own = height, t * r
        for v in range(own, own + r):
            if spans[at(v), 0] >= 0:
                places[at(v), 0], row_nodes[height] = height, v
                entries[lines[height], 0] = leaks[v - own]
                height += 1
        for j in range(n):
            for p in range(indptr[t * n + j], indptr[t * n + j + 1]):
                target = targets[at(p)]
                if places[at(target), 1] == 0:
                    places[at(target), 1], column_nodes[width] = width, target
                    width += 1
                column, chance = at(places[at(target), 1]), chances[at(p)]
                for q in range(before, height):
                    share = chance * mixing[at(row_nodes[at(q)] - own), j]
                    entries[at(lines[at(q)]), column] += share
        # This block's targets go first, while their columns are still mostly empty.
        stop = indptr[t * n + n]
        for p in range(indptr[t * n], stop + r):
            v = targets[at(p)] if p < stop else own + p - stop
            if spans[at(v), 1] == t:
                _eliminate(v, turn, height, width, least, front, out)
                spans[at(v), 1], height, width, turn = -1, height - 1, width - 1, turn + 1


@kernel
def substitute(order: Ints, outflows: Floats, forward: Rows, back: Rows, x: Floats) -> None:
    """Solve in place. Swapping the two factors solves the transposed system."""
    indptr, nodes, shares = forward
    for turn in range(len(order)):
        own = x[at(order[turn])]
        for p in range(indptr[turn], indptr[turn + 1]):
            x[at(nodes[at(p)])] += shares[at(p)] * own
    for turn in range(len(order) - 1, -1, -1):
        v = at(order[turn])
        x[v] = x[v] / outflows[turn] + row_dot(back[0], back[1], back[2], turn, x)


@kernel
def weigh(found: Factors, labels: Ints, mantissa: Floats, exponent: Ints, tops: Ints) -> None:
    """Find each node's stationary mass, unnormalised, as mantissa * 2**exponent: along a chain that
    drifts it spans more than a float's range. `tops` goes from -1 to each class's top exponent."""
    indptr, nodes, shares = found.inward
    for turn in range(len(found.order) - 1, -1, -1):
        v = found.order[turn]
        total, top = (1.0, 0) if tops[labels[v]] < 0 else (0.0, -(2**40))
        for p in range(indptr[turn], indptr[turn + 1]):
            term, power = shares[at(p)] * mantissa[at(nodes[at(p)])], exponent[at(nodes[at(p)])]
            if term == 0.0:
                continue
            if power > top:
                total, top = math.ldexp(total, max(top - power, -2000)), power
            total += term if power == top else math.ldexp(term, max(power - top, -2000))
        # Neighbours mostly share an exponent, which spares their terms the scaling.
        mantissa[v], power = (total, 0) if 1e-12 < total < 1e12 else math.frexp(total)
        exponent[v] = top + power
        tops[labels[v]] = max(tops[labels[v]], exponent[v])
