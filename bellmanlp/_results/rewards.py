"""The variables "reward" and "survival" of a policy, in each state or once the events are drawn.

Both are asked for by *entry*: option j of state s is entry s * n + j, where the policy mixes n
options. With no taste shocks there is one, and an entry is a state.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bellmanlp._models.base import Absent, BaseModel
from bellmanlp._models.event_reward import events_taken, realised
from bellmanlp._models.mdp import MDP
from bellmanlp._models.model import Model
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
    #: The label of each entry.
    labels: Actions
    streamed: CertifiedBounds | None = None
    n_options: int = 1
    #: The expected reward of every entry, once it is known.
    known: Floats | None = None

    @cached_property
    def events(self) -> list[str]:
        """The events on which the reward depends."""
        return events_taken(self.model, "reward")

    @cached_property
    def _states(self) -> StateSpace:
        return self.model._problem().states

    def _check_code(self, name: str = "reward") -> None:
        if not self.model._can_run:
            reason = vars(self.model)["reward"].payload
            raise Absent(f"{name}: an archive does not store it, so it must be computed: {reason}")

    def expected(self, entries: Ints) -> Floats:
        """Return the reward of some entries, averaged over the events."""
        self._check_code()
        if self.streamed:
            distinct, inverse = np.unique(entries, return_inverse=True)
            actions = self.streamed.actions(distinct)
            return self.streamed.stream.rewards(distinct, actions)[inverse]
        if self.known is None:
            problem = self.model._problem().without_taste_shocks()
            policies = map(np.ascontiguousarray, self.labels.reshape(-1, self.n_options).T)
            by_option = [audited_rewards(problem, labels, 1).rewards for labels in policies]
            self.known = np.column_stack(by_option).reshape(-1)
        return self.known[entries]

    def realised(self, entries: Ints, drawn: Mapping[str, np.ndarray]) -> Floats:
        """Return the reward of some entries, given by name the events that were drawn in each."""
        return self._in_python("reward", entries, drawn) if self.events else self.expected(entries)

    def survival(self, entries: Ints, drawn: Mapping[str, np.ndarray]) -> Floats:
        """Return the chance of going on from some entries, likewise."""
        model: Any = self.model
        if model._constant_survival is not None:
            return np.full(len(entries), model._constant_survival)
        if isinstance(model, Model) and isinstance(model.survival, float):
            return np.full(len(entries), model.survival)
        if isinstance(model, MDP):
            states = entries // self.n_options % self._states.n_points
            return model._survival_at(states, self.labels[entries])
        return self._in_python("survival", entries, drawn)

    def _in_python(self, name: str, entries: Ints, drawn: Mapping[str, np.ndarray]) -> Floats:
        self._check_code(name)
        space, states = self._states, entries // self.n_options
        sizes, levels, _ = space.axes(lazy=True)
        index = dict(zip(sizes, np.unravel_index(states, space.shape), strict=True))
        columns = {name: values[index[axis]] for name, (axis, values) in levels.items()}
        choices = self.model._variables(self.labels[entries], states)
        columns |= {name: make() for name, make in choices.items()}
        return realised(self.model, name, columns | dict(drawn), lambda n: space.name(states[n]))


class PathRewards:
    """The rewards along simulated paths, which are computed when they are first read."""

    def __init__(self, source: PolicyRewards, entries: Ints, drawn: Mapping[str, Any]) -> None:
        """An entry is negative once its path has ended. `drawn` has the other periods' events."""
        # The paths' own arrays belong to the user, who may change them before reading this one.
        events = {name: drawn[name].flatten() for name in source.events}
        self._pending: Any = source, entries.copy(), events
        #: The rewards, or the reason why there are none.
        self._outcome: Floats | str | None = None

    def _compute(self) -> Floats | str:
        if self._outcome is None:
            source, entries, events = self._pending
            alive = entries >= 0
            try:
                (rewards := np.zeros(alive.shape))[alive] = source.realised(entries[alive], events)
                self._outcome = rewards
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
