"""The kernels of a tabulated model. They call no function of the user's, so all models share them.

A pair's total is `rewards[r + c] + w[base + landings[m + c]]`, where c is its choice, and r, m and
base belong to its state. `w` holds the continuation value of each post-decision state, as
`post_decision.py` describes.
"""

import math
import types
from typing import Any, NamedTuple

from numpy import uint64 as at

from tasks.arrays import Flags, Floats, Ints
from tasks.chains.kernels import Rows, mix
from tasks.compile.argmax import DOUBT
from tasks.compile.jit import inline, kernel, summing_kernel
from tasks.product import kernels
from tasks.product.kernels import FAULTY
from tasks.product.placing import between

# Runs that are shorter than this are not worth vectorising.
_SHORTEST_RUN = 8


class Tables(NamedTuple):
    rewards: Floats
    #: Each choice's part of the place of its post-decision state, in rows that states share.
    landings: Ints
    #: By state: where its rewards begin, where its landings begin, and the rest of that place.
    reward_rows: Ints
    landing_rows: Ints
    bases: Ints
    n_choices: int


class Steps(NamedTuple):
    """Expectations along one axis after another, each from one part of `w` into the next.

    A step views its source as (shocks, before, n_in, after), and multiplies the third axis by a
    sparse matrix of n_out rows, which may differ with the shocks and the period.
    """

    indptr: Ints
    indices: Ints
    data: Floats
    #: By step: before, n_in, n_out, after, the places of its source and its target in `w`, and the
    #: number of rows from one period's matrices to the next's.
    layout: Ints
    #: By step and by combination of shocks: the first row of its matrix.
    first_rows: Ints


@summing_kernel
def mean_over_events(values: Floats, probs: Floats, out: Floats) -> None:
    """Average each row. `probs` has a row for each, or one for all. A zero hides its value."""
    for i in range(len(out)):
        row, total = i if len(probs) > 1 else 0, 0.0
        for e in range(values.shape[1]):
            total += probs[row, e] * values[i, e] if probs[row, e] != 0.0 else 0.0
        out[i] = total


@kernel
def place_all(
    x: Floats,
    points: Floats,
    density: float,
    stride: int,
    corners: Ints,
    shares: Floats,
    reports: Flags,
) -> None:
    """Place next values of one state on its grid, adding to their cells' corners and reports."""
    for n in range(len(x)):
        if not n or x[n] != x[n - 1]:  # events often lead alike
            point, share, report = between(x[n], points, density)
        corners[n] += point * stride
        shares[n] = share
        reports[n] |= report


@kernel
def merge_outcomes(cells: Any, probs: Floats, slots: Ints, out: Rows, row_reports: Flags) -> None:
    """Make each entry's lottery from the cells that its events lead to, naming each point once.

    `slots` is scratch, with a zero for each point. A faulty lottery is a single NaN.
    """
    (corners, shares, strides, reports), (indptr, indices, data) = cells, out
    size, n_events = 0, probs.shape[1]
    for row in range(len(row_reports)):
        first, report = size, 0
        for e in range(n_events):
            n, prob, split = at(row * n_events + e), probs[row if len(probs) > 1 else 0, e], 0
            if prob == 0.0:
                continue
            report |= reports[n] | (FAULTY if prob != prob else 0)
            for k in range(len(strides)):
                split += shares[k, n] != 0.0
            for corner in range(1 << split):
                point, weight, sides = corners[n] + 0, prob, corner
                for k in range(len(strides) if split else 0):
                    if shares[k, n] != 0.0:
                        point += strides[k] * (sides & 1)
                        weight *= shares[k, n] if sides & 1 else 1.0 - shares[k, n]
                        sides >>= 1
                if not slots[at(point)]:
                    indices[at(size)], data[at(size)], size = point, 0.0, size + 1
                    slots[at(point)] = size
                data[at(slots[at(point)] - 1)] += weight
        for p in range(first, size):
            slots[at(indices[at(p)])] = 0
        if report & FAULTY:
            indices[at(first)], data[at(first)], size = 0, math.nan, first + 1
        indptr[row + 1], row_reports[row] = size, report


@kernel
def number_alike(indptr: Ints, indices: Ints, bits: Ints, slots: Ints, numbers: Ints) -> None:
    """Give each entry the number of the first one that has the same lotteries, by a hash table.

    Entry n has the rows n, n + len(numbers), and so on. `bits` is their data, read as integers.
    `slots` is filled with -1, and its length is a power of two.
    """
    count, n_rows = len(numbers), len(indptr) - 1
    for entry in range(count):
        code = 0
        for row in range(entry, n_rows, count):
            for p in range(indptr[row], indptr[row + 1]):
                code = (code + bits[at(p)] + indices[at(p)]) * 0x2545F4914F6CDD1D
                code ^= code >> 29
        while True:
            code &= len(slots) - 1
            if slots[at(code)] < 0:
                slots[at(code)] = entry
            other, same = slots[at(code)], True
            for row in range(entry, n_rows if other != entry else 0, count):
                start, stop = indptr[row], indptr[row + 1]
                shift = indptr[row + other - entry] - start
                same = same and indptr[row + other - entry + 1] - stop == shift
                for p in range(start, stop if same else start):
                    same &= bits[p] == bits[p + shift] and indices[p] == indices[p + shift]
            if same:
                break
            code += 1
        numbers[entry] = other


@kernel
def take_step(steps: Steps, k: int, period: int, w: Floats, start: int, stop: int) -> None:
    """Fill in rows start..stop-1 of step k's target, for all that lies along its other axes."""
    indptr, indices, data, layout, first_rows = steps
    before, n_in, n_out, after = layout[k, 0], layout[k, 1], layout[k, 2], layout[k, 3]
    for slab in range(first_rows.shape[1] * before):
        first = first_rows[k, slab // before] + period * layout[k, 6]
        source, target = layout[k, 4] + slab * n_in * after, layout[k, 5] + slab * n_out * after
        if after < _SHORTEST_RUN:
            for a in range(after):
                for r in range(start, stop):
                    total, p = 0.0, indptr[at(first + r)]
                    while p < indptr[at(first + r + 1)]:  # a `for` is vectorised, at a loss
                        total += data[at(p)] * w[at(source + indices[at(p)] * after + a)]
                        p += 1
                    w[at(target + r * after + a)] = total
            continue
        for r in range(start, stop):
            out = target + r * after
            for a in range(after):
                w[at(out + a)] = 0.0
            begin, end = indptr[at(first + r)], indptr[at(first + r + 1)]
            sums, whole = w[out : out + after], end - (end - begin) % 4
            for p in range(begin, whole, 4):  # four at a time read and write the sums less often
                a0, a1, a2, a3 = data[p], data[p + 1], data[p + 2], data[p + 3]
                x0, x1 = w[source + indices[p] * after :], w[source + indices[p + 1] * after :]
                x2, x3 = w[source + indices[p + 2] * after :], w[source + indices[p + 3] * after :]
                for a in range(len(sums)):
                    sums[a] = sums[a] + a0 * x0[a] + a1 * x1[a] + a2 * x2[a] + a3 * x3[a]
            for p in range(whole, end):
                weight, row = data[at(p)], source + indices[at(p)] * after
                for a in range(after):
                    w[at(out + a)] += weight * w[at(row + a)]


@kernel
def locate_in_step(steps: Steps, k: int, period: int, places: Ints, out: Ints) -> None:
    """Fill in, for places in step k's target, the row of its matrix and where its source begins."""
    layout, first_rows = steps.layout, steps.first_rows
    before, n_in, n_out, after = layout[k, 0], layout[k, 1], layout[k, 2], layout[k, 3]
    for n in range(len(places)):
        rest, a = divmod(at(places[n] - layout[k, 5]), at(after))
        slab, r = divmod(rest, at(n_out))
        out[0, n] = first_rows[k, slab // at(before)] + period * layout[k, 6] + int(r)
        out[1, n] = layout[k, 4] + int(slab) * n_in * after + int(a)


@kernel
def take_step_at(steps: Steps, k: int, w: Floats, located: Ints, span: Any, out: Floats) -> None:
    """Do what `take_step` does, but only for a span of some located places, and into `out`."""
    (indptr, indices, data, layout, _), (start, stop) = steps, span
    after = layout[k, 3]
    for n in range(start, stop):
        row, source = located[0, at(n)], located[1, at(n)]
        p, end, even, odd = indptr[at(row)], indptr[at(row + 1)], 0.0, 0.0
        while p + 1 < end:  # two sums, so that one need not wait for the other
            even += data[at(p)] * w[at(source + indices[at(p)] * after)]
            odd += data[at(p + 1)] * w[at(source + indices[at(p + 1)] * after)]
            p += 2
        out[at(n)] = (
            even + odd + (data[at(p)] * w[at(source + indices[at(p)] * after)] if p < end else 0.0)
        )


@kernel
def step_back(steps: Steps, k: int, period: int, rows: Rows, out: Rows) -> int:
    """Turn rows over step k's target into rows over its source, and return their total length.

    If `out` has no room for entries, only count them.
    """
    indptr, indices, data, layout, first_rows = steps
    before, n_in, n_out, after = layout[k, 0], layout[k, 1], layout[k, 2], layout[k, 3]
    size = 0
    for n in range(len(rows[0]) - 1):
        for q in range(rows[0][n], rows[0][n + 1]):
            rest, a = divmod(rows[1][q] - layout[k, 5], after)
            slab, r = divmod(rest, n_out)
            row = first_rows[k, slab // before] + period * layout[k, 6] + r
            source, shift = layout[k, 4] + slab * n_in * after + a, size - indptr[row]
            for p in range(indptr[row], indptr[row + 1] if len(out[2]) else 0):
                out[1][at(p + shift)] = source + indices[at(p)] * after
                out[2][at(p + shift)] = rows[2][q] * data[at(p)]
            size += indptr[row + 1] - indptr[row]
        out[0][n + 1] = size
    return size


@kernel
def push_back(steps: Steps, k: int, period: int, mass: Floats) -> None:
    """Add the mass in step k's target to its source, which is the transpose of `take_step`."""
    indptr, indices, data, layout, first_rows = steps
    before, n_in, n_out, after = layout[k, 0], layout[k, 1], layout[k, 2], layout[k, 3]
    for slab in range(first_rows.shape[1] * before):
        first = first_rows[k, slab // before] + period * layout[k, 6]
        source, target = layout[k, 4] + slab * n_in * after, layout[k, 5] + slab * n_out * after
        for r in range(n_out):
            for a in range(after):
                moving = mass[at(target + r * after + a)]
                for p in range(indptr[first + r], indptr[first + r + 1] if moving else 0):
                    mass[at(source + indices[at(p)] * after + a)] += moving * data[at(p)]


@inline
def _best_in(
    d: Tables, first: int, w: Floats, state: int, low: int, high: int
) -> tuple[int, float, float]:
    """Return the first best choice in low..high, its reward and its total; or DOUBT.

    `first` is where the period's rewards begin. If `w` is empty, only the rewards count.
    """
    r, m, base = first + d.reward_rows[at(state)], d.landing_rows[at(state)], d.bases[at(state)]
    choice, best, c = low, -math.inf, low
    while c <= high:
        total = d.rewards[at(r + c)]
        if total != -math.inf:  # a motion need not make sense for an infeasible choice
            total += w[at(base + d.landings[at(m + c)])] if len(w) else 0.0
            if not total <= best:
                if not total < math.inf:
                    return DOUBT, total, total
                choice, best = c, total
        c += 1
    return choice, d.rewards[at(r + choice)], best


def _with_tables(template: Any) -> Any:
    """Compile one of the searches in `kernels.py` with the `_best_in` of this module."""
    twin = types.FunctionType(template.__code__, globals(), template.__name__)
    twin.__qualname__ = f"{template.__name__}_in_tables"
    return kernel(twin)


best, bisect = _with_tables(kernels.best), _with_tables(kernels.bisect)


@inline
def _expect(
    shocks: Any, steps: Steps, period: int, value: Floats, w: Floats, spare: Floats
) -> None:
    """Fill in `w` from a value, as `through_shocks` and then each step would."""
    (matrices, sizes), count, start, before = shocks, len(value), 0, 1
    for k in range(len(sizes)):
        n, target = sizes[k], w if (len(sizes) - k) % 2 else spare
        matrix, after = (
            matrices[start : start + n * n].reshape((n, n)),
            count // (before * n),
        )
        for first in range(0, count, n * after):
            source = value[first : first + n * after].reshape((n, after))
            mix(
                matrix,
                source,
                start * 0,
                after,
                target[first : first + n * after].reshape((n, after)),
            )
        value, start, before = target, start + n * n, before * n
    for k in range(len(steps.layout)):
        take_step(steps, k, period, w, start * 0, steps.layout[k, 2])


@kernel
def induct(d: Tables, steps: Steps, shocks: Any, span: Any, scratch: Floats, out: Any) -> int:
    """Do backward induction as `pipeline.methods.backward` does; return the earliest one solved.

    `span` is the first period, one past the last, the first period of the steps, and the distance
    between periods' rewards. It stops short of a period in which any total is NaN or too large, or
    is -inf where that is no dead end. `dead` marks those, unless it is empty since there are none.
    """
    (start, stop, steps_start, stride), (arrays, labels, label_of, margin, dead) = span, out
    (matrices, sizes), count, spare = shocks, len(d.bases), scratch[4]
    for t in range(stop - 1, start - 1, -1):
        for s in range(count if len(dead) else 0):
            scratch[5, s] = 1e250 * dead[(t + 1) * count + s]  # so that no product underflows
        for n in range(4 if len(dead) else 3):
            following = (
                arrays[n, (t + 1) * count : (t + 2) * count] if n < 3 else scratch[5, :count]
            )
            now = matrices[n // 3, t - start], sizes
            _expect(now, steps, t - steps_start, following, scratch[n], spare)
        for i in range(scratch.shape[1] if len(dead) else 0):
            scratch[2, i] = -math.inf if scratch[3, i] > 0 else scratch[2, i]
        allowance, alive = 2 * margin * (len(labels) // count - t), 0
        for s in range(count):
            c, reward, total = _best_in(d, (t - start) * stride, scratch[2], s, 0, d.n_choices - 1)
            if c == DOUBT:
                return t + 1
            place = at(d.bases[at(s)] + d.landings[at(d.landing_rows[at(s)] + c)])
            value, scale = reward + scratch[0, place], abs(reward) + scratch[1, place]
            here = at(t * count + s)
            if len(dead) and total == -math.inf:
                dead[here], value, scale = True, 0.0, 0.0
            elif scale < 1e300:
                alive += 1
            else:
                return t + 1
            arrays[0, here], arrays[1, here], labels[here] = value, scale, label_of[at(c)]
            arrays[2, here] = value + allowance * scale
        if not alive:
            return t + 1
    return start


@kernel
def normalise(probs: Floats, near: float) -> None:
    """Rescale each row to sum to one, or make it NaN unless it is nearly a distribution."""
    for row in range(len(probs)):
        total = 0.0
        for e in range(probs.shape[1]):
            total += probs[row, e] if probs[row, e] >= 0 else math.nan
        for e in range(probs.shape[1] if total != 1.0 else 0):
            probs[row, e] /= total if abs(total - 1.0) <= near else math.nan
