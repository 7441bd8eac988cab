"""Costs per state-action pair, and the problem whose reward has them priced in."""

from __future__ import annotations

from abc import ABC, abstractmethod

from tasks.arrays import Floats, Ints
from tasks.bellman import Problem
from tasks.errors import InputError, Mistrust


class SideCosts(ABC):
    problem: Problem

    @abstractmethod
    def of_policy(self, policy: Ints) -> Floats:
        """Return the (costs, n_states) costs of a policy's actions."""

    @abstractmethod
    def priced(self, weight: float, prices: Floats) -> Problem:
        """Return the problem with the reward `weight * reward - prices . costs`."""

    def audit(self, policy: Ints) -> None:  # noqa: B027
        """Raise `Miscompiled` if the costs are not what the user wrote."""

    def without_shortcut(self, found: Mistrust) -> tuple[SideCosts, str]:
        """As `Problem.without_shortcut`."""
        raise InputError(str(found))
