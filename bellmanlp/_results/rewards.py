"""The variable "reward": what a policy earns in each state, or once the events are drawn."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bellmanlp._models.base import Absent, BaseModel
from bellmanlp._models.event_reward import realised_rewards, reward_events
from pipeline.methods.policy_evaluation import audited_rewards
from tasks.arrays import Actions, Floats, Ints
from tasks.errors import InputError
from tasks.states import StateSpace
from tasks.streams.certified import CertifiedBounds


@dataclass(eq=False)
class PolicyRewards:
    """Computes a policy's rewards when they are first read.

    Simulated paths keep it, so it holds the policy and none of the solution's other arrays.
    """

    model: BaseModel
    #: The policy's labels, flat.
    labels: Actions
    streamed: CertifiedBounds | None = None
    #: The expected reward in every state, flat, once it is known.
    known: Floats | None = None

    @cached_property
    def events(self) -> list[str]:
        """The events on which the reward depends."""
        return reward_events(self.model)

    @cached_property
    def _states(self) -> StateSpace:
        return self.model._problem().states

    def _check_code(self) -> None:
        if not self.model._can_run:
            reason = vars(self.model)["reward"].payload
            raise Absent(f"reward: an archive does not store it, so it must be computed: {reason}")

    def expected(self, states: Ints) -> Floats:
        """Return the reward in some states, averaged over the events."""
        self._check_code()
        if self.streamed:
            distinct, inverse = np.unique(states, return_inverse=True)
            actions = self.streamed.actions(distinct)
            return self.streamed.stream.moves(distinct, actions).rewards[inverse]
        if self.known is None:
            self.known = audited_rewards(self.model._problem(), self.labels, 1).rewards
        return self.known[states]

    def realised(self, states: Ints, drawn: Mapping[str, np.ndarray]) -> Floats:
        """Return the reward in some states, given by name the events that were drawn in each."""
        if not self.events:
            return self.expected(states)
        self._check_code()
        space = self._states
        sizes, levels, _ = space.axes(lazy=True)
        index = dict(zip(sizes, np.unravel_index(states, space.shape), strict=True))
        columns = {name: values[index[axis]] for name, (axis, values) in levels.items()}
        choices = self.model._variables(self.labels[states], states)
        columns |= {name: make() for name, make in choices.items()}
        return realised_rewards(self.model, columns | dict(drawn), lambda n: space.name(states[n]))


class PathRewards:
    """The rewards along simulated paths, which are computed when they are first read."""

    def __init__(self, source: PolicyRewards, states: Ints, drawn: Mapping[str, Any]) -> None:
        # The paths' own arrays belong to the user, who may change them before reading this one.
        events = {name: drawn[name].flatten() for name in source.events}
        self._pending: Any = source, states.copy(), events
        #: The rewards, or the reason why there are none.
        self._outcome: Floats | str | None = None

    def _compute(self) -> Floats | str:
        if self._outcome is None:
            source, states, events = self._pending
            try:
                self._outcome = source.realised(states.reshape(-1), events).reshape(states.shape)
            except InputError as error:
                self._outcome = str(error)
            self._pending = None
        return self._outcome

    def __call__(self) -> Floats:
        if isinstance(outcome := self._compute(), str):
            raise Absent(outcome)
        return outcome

    def __getstate__(self) -> dict[str, Any]:
        # A pickle holds the rewards, and not the model and the whole policy that they come from.
        return {"_outcome": self._compute()}
