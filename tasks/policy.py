"""A policy as data, and the iterates of policy iteration."""

from dataclasses import dataclass
from typing import NamedTuple

from tasks.arrays import Actions, Floats
from tasks.chains.evaluation import Chain
from tasks.cuts import Cuts, swap_in


class Policy(NamedTuple):
    """An action for each state, with its expected reward and its transition probabilities.

    Evaluation, bounds and distributions need nothing else of the model. The chain shares the array
    of actions, so change them by `improve`.
    """

    actions: Actions
    rewards: Floats
    chain: Chain

    def step(self, value: Floats) -> Floats:
        """Apply the policy's operator: return r + beta P value."""
        stepped = self.chain.expect(value)
        stepped += self.rewards
        return stepped

    def improve(self, cuts: Cuts) -> None:
        """Switch to the actions of these constraints, in their states."""
        if not cuts.size:
            return
        if self.actions.dtype.names:
            self.actions[cuts.states], self.rewards[cuts.states] = cuts.actions, cuts.rewards
        else:
            swap_in(cuts.states, cuts.actions, cuts.rewards, self.actions, self.rewards)
        self.chain.policy_changed()


class Iterate(NamedTuple):
    """A policy, an estimate of its value, and the scale against which errors in that are judged."""

    policy: Policy
    value: Floats
    scale: Floats


@dataclass
class Guess:
    """Feasible actions with their rewards, and a guess at their value, to start an iteration."""

    value: Floats
    actions: Actions
    rewards: Floats
    #: On a grid, if known: the (2, n_states) rewards of the actions either side of each.
    neighbours: Floats | None = None
