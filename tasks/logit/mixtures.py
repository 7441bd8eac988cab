"""Actions that mix options, each of which is an action of an operator with no taste shocks.

A mixture is a record. `options` has the best action that goes with each option, and `log_probs` the
logarithm of its probability, which is -inf if it is infeasible. Probabilities themselves would
underflow, and a likelihood needs those of unlikely options most. The record's other fields are the
likeliest option's, so that whatever needs one action in each state can read it as that.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from tasks.actions import ActionSpace, index_of
from tasks.arrays import Actions, Floats, Ints
from tasks.chains.kernels import Rows
from tasks.compile.jit import kernel

# The arrays of an archive that have an axis for the options. No variable's name has a hyphen.
_PREFIX, _LOG_PROBS = "options-", "options-log-probability"
# The least logarithm of a feasible option's probability. An infeasible one's is -inf.
_LEAST_LOG = -1e300


@kernel
def _normalised(log_probs: Floats, out: Floats) -> None:
    for s in range(len(out)):
        total = 0.0
        for j in range(out.shape[1]):
            out[s, j] = math.exp(log_probs[s, j])
            total += out[s, j]
        for j in range(out.shape[1]):
            out[s, j] /= total


@kernel
def log_sums(rewards: Floats, totals: Floats, scale: float, log_probs: Floats, out: Floats) -> None:
    """Fill in the best mixture of each column of options, and in `out` its reward and its total.

    Totals are taken relative to the largest, so that no scale is small enough to overflow. At a
    scale of zero, the first best option is certain.
    """
    for s in range(totals.shape[1]):
        best, first, weights, reward = -math.inf, 0, 0.0, 0.0
        for j in range(len(totals)):
            if best == best and not totals[j, s] <= best:  # a NaN stays, to be reported
                best, first = totals[j, s], j
        for j in range(len(totals)):
            log = max((totals[j, s] - best) / scale, _LEAST_LOG) if scale else _LEAST_LOG
            log = log_probs[j, s] = (
                0.0 if j == first else log if totals[j, s] > -math.inf else -math.inf
            )
            weight = math.exp(log)
            weights += weight
            reward += weight * (rewards[j, s] - scale * log) if weight else 0.0
        log = math.log(weights)
        for j in range(len(totals)):
            log_probs[j, s] -= log
        out[0, s], out[1, s] = reward / weights + scale * log, best + scale * log


def probabilities(mixtures: Actions) -> Floats:
    """Return the options' probabilities, in a row for each mixture. Each row sums to one."""
    log_probs = np.array(mixtures["log_probs"], order="C", ndmin=2)
    _normalised(log_probs, log_probs)
    return log_probs


def mixed_rows(rows_of: Callable[[Ints, Actions], Rows], states: Ints, mixtures: Actions) -> Rows:
    """Return the rows of mixtures, given those of plain pairs. A column may come twice in a row."""
    places, slots = np.nonzero(probs := probabilities(mixtures))
    indptr, columns, data = rows_of(states[places], mixtures["options"][places, slots])
    data = data * np.repeat(probs[places, slots], indptr[1:] - indptr[:-1])
    return indptr[places.searchsorted(np.arange(len(states) + 1))], columns, data


class Mixtures(ActionSpace):
    is_continuous = True

    def __init__(self, plain: ActionSpace, n_options: int) -> None:
        self.plain, self.count, self.n_pairs = plain, plain.count, plain.n_pairs
        vars(self)["n_options"] = n_options

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        plain, shape = self.plain.dtype, (self.n_options,)
        likeliest = plain.descr if plain.names else [("index", np.int64)]
        fields: Any = [*likeliest, ("log_probs", np.float64, shape), ("options", plain, shape)]
        return np.dtype(fields, align=True)

    def packed(self, options: Actions, log_probs: Floats) -> Actions:
        """Return records, given two arrays with a row for each option."""
        mixtures = np.zeros(options.shape[1], self.dtype)
        mixtures["options"], mixtures["log_probs"] = options.T, log_probs.T
        likeliest = options[log_probs.argmax(axis=0), np.arange(len(mixtures))]
        for name in self.plain.dtype.names or ():
            mixtures[name] = likeliest[name]
        mixtures["index"] = index_of(likeliest)
        return mixtures

    def likeliest(self, mixtures: Actions) -> Actions:
        """Return the plain action of each mixture's likeliest option."""
        if not (names := self.plain.dtype.names):
            return mixtures["index"].astype(np.int32)
        return mixtures[[*names]].astype(self.plain.dtype)

    def _converted(self, convert: Callable[[Actions], Actions], mixtures: Actions) -> Actions:
        """Convert each option's action. A mixture does not exist if a possible one does not."""
        options = np.stack([convert(np.array(column)) for column in mixtures["options"].T])
        is_missing, log_probs = index_of(options) < 0, mixtures["log_probs"].T
        if not is_missing.any() and mixtures["index"].min() >= 0:
            return self.packed(options, log_probs)
        options[is_missing] = 0
        converted = self.packed(options, log_probs)
        converted["index"][
            (is_missing & (log_probs > -np.inf)).any(axis=0) | (mixtures["index"] < 0)
        ] = -1
        return converted

    def to_labels(self, actions: Actions) -> Actions:
        return self._converted(self.plain.to_labels, actions)

    def from_labels(self, labels: Actions) -> Actions:
        return self._converted(self.plain.from_labels, labels)

    def options_of(self, labels: Actions) -> tuple[Actions, Floats]:
        return labels["options"], probabilities(labels)

    def as_arrays(self, labels: Actions) -> dict[str, np.ndarray]:
        by_option = self.plain.as_arrays(np.array(labels["options"]))
        arrays = {_PREFIX + name: array for name, array in by_option.items()}
        log_probs = np.where(labels["index"][:, None] < 0, -np.inf, labels["log_probs"])
        return self.plain.as_arrays(self.likeliest(labels)) | arrays | {_LOG_PROBS: log_probs}

    def from_arrays(self, load: Callable[[str], np.ndarray]) -> Actions:
        options = self.plain.from_arrays(lambda name: load(_PREFIX + name))
        by_option = (x.reshape(-1, self.n_options).T for x in (options, load(_LOG_PROBS)))
        labels = self.packed(*by_option)
        with np.errstate(all="ignore"):
            is_valid = np.abs(np.exp(labels["log_probs"]).sum(axis=1) - 1) < 1e-12
        labels["index"][~is_valid | (labels["index"] != load("policy"))] = -1
        return labels
