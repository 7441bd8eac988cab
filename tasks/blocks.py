"""The task that searches one block of states."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from tasks.arrays import Floats
from tasks.bellman import Searchable, search
from tasks.cuts import Cuts
from tasks.threads import Span


class Trial(Protocol):
    """A trial value function, in the form in which it is sent to workers."""

    def values(self, part: Searchable) -> Floats: ...

    def select(self, cuts: Cuts) -> Cuts:
        """Return the cuts that are worth sending back.

        Selecting again from several blocks' selections must give the same as one large block does.
        """


@dataclass(frozen=True)
class Tabulated:
    """One value per state. Every violated state's constraint comes back."""

    value: Floats

    def values(self, part: Searchable) -> Floats:
        return np.require(self.value, None, "W")

    def select(self, cuts: Cuts) -> Cuts:
        return cuts


class Search(NamedTuple):
    """The arguments of `search` that all blocks share."""

    slack: float
    exhaustive: bool
    threads: int


def search_block(part: Searchable, trial: Trial, block: Span, options: Search) -> Cuts:
    """Return the selected constraints that a trial value violates in a block of states."""
    return trial.select(search(part, trial.values(part), block, *options))
