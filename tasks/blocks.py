"""The task that searches one block of states."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from tasks.arrays import Floats
from tasks.bellman import Cuts, Searchable
from tasks.threads import Span


class Trial(Protocol):
    """A trial value function, in the form in which it travels."""

    def values(self, part: Searchable) -> Floats: ...

    def select(self, cuts: Cuts) -> Cuts:
        """Keep the cuts that are worth sending back. Selecting from the selections of several
        blocks must give what one block would."""


@dataclass(frozen=True)
class Tabulated:
    """One value per state. Every violated state's constraint comes back."""

    value: Floats

    def values(self, part: Searchable) -> Floats:
        return np.require(self.value, None, "W")

    def select(self, cuts: Cuts) -> Cuts:
        return cuts


class Search(NamedTuple):
    """The arguments of `Searchable.search` that all blocks share."""

    slack: float
    exhaustive: bool
    threads: int


def search_block(part: Searchable, trial: Trial, block: Span, how: Search) -> Cuts:
    return trial.select(part.search(trial.values(part), *block, **how._asdict()))
