"""An undiscounted problem in which each free end component has become a single state.

Where the agent can wait for ever at no cost, Bellman's equation has many solutions, and a policy
that is greedy for the right one may never leave. All states of such a component have one value, so
they are merged (de Alfaro 1997; Haddad and Monmege 2018). The merged state has all their pairs but
the free ones that stay inside, and one more, which stands for waiting: it ends, and pays nothing.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from tasks.arrays import Actions, Ints
from tasks.criteria.ending import Pairs, free_components, routes
from tasks.criteria.total import Total
from tasks.table.operator import TableOperator


class Collapsed:
    """The smaller problem, and the way back to the states of the original."""

    def __init__(self, original: Total, components: Ints, inside: Pairs) -> None:
        operator, count = original.operator, original.states.count
        keys = np.where(components < 0, np.arange(count), count + components)
        #: Each of the original states' number in the smaller problem.
        _, firsts, self.numbers = np.unique(keys, return_index=True, return_inverse=True)
        pairs = Pairs.of(operator, np.arange(count))
        every, free = (each.states * np.int64(2**31) + each.actions for each in (pairs, inside))
        self._inside, self._leaving = inside, pairs.take(~np.isin(every, free))
        sources, waiting = (
            self.numbers[self._leaving.states],
            np.unique(self.numbers[inside.states]),
        )
        waiting = np.setdiff1d(waiting, sources) if original.must_end else waiting
        # Waiting comes last, so that it loses ties.
        self._order = np.argsort(states := np.append(sources, waiting), kind="stable")
        merge = sparse.csr_array((np.ones(count), self.numbers, np.arange(count + 1)))
        rows = [self._leaving.matrix @ merge, sparse.csr_array((len(waiting), len(firsts)))]
        rewards = np.append(self._leaving.rewards, np.zeros(len(waiting)))
        matrix, order = sparse.csr_array(sparse.vstack(rows)), self._order
        self._operator = TableOperator.of_episodes(states[order], rewards[order], matrix[order])
        self.problem = Total(self._operator, naming=lambda n: original.states.name(firsts[n]))
        #: One of the original states for each of the smaller problem's.
        self.firsts = firsts

    @classmethod
    def of(cls, problem: Total) -> Collapsed | None:
        """Return it, unless the problem has no free end component, or has continuous actions."""
        if problem.contracts or problem.operator.actions.is_continuous:
            return None
        components, inside = free_components(problem.operator)
        return cls(problem, components, inside) if len(inside.states) else None

    def actions(self, merged: Actions) -> Actions:
        """Return the original's actions that earn what a policy of the smaller problem does.

        In a component, they lead for free to the state from which that policy leaves, if it does.
        """
        chosen = self._order[self._operator.table.offsets[:-1] + merged]
        leaving = self._leaving.take(chosen[chosen < len(self._leaving.states)])
        (exits := np.zeros(len(self.numbers), bool))[leaving.states] = True
        actions = np.empty(len(exits), np.int32)
        waiting = self._inside.best_in_each_state(self._inside.rewards)
        for pairs in (waiting, routes(self._inside, exits), leaving):
            actions[pairs.states] = pairs.actions
        return actions
