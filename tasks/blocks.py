"""The task that searches one block of states."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tasks.arrays import Floats
from tasks.problem import Cuts, Searchable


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


def search_block(
    part: Searchable, trial: Trial, start: int, stop: int, slack: float, exhaustive: bool,
    threads: int = 1,
) -> Cuts:  # fmt: skip
    return trial.select(part.search(trial.values(part), start, stop, slack, exhaustive, threads))
