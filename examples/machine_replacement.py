"""Replace a wearing machine, within a budget for replacements."""

import numpy as np

import bellmanlp as bl

n, KEEP, REPLACE = 10, 0, 1
wear = np.arange(n)
R = np.column_stack([10.0 - wear, np.full(n, 2.0)])
Q = np.zeros((n, 2, n))
Q[wear, KEEP, wear] = 0.6
Q[wear, KEEP, np.minimum(wear + 1, n - 1)] += 0.4
Q[:, REPLACE, 0] = 1.0
machine, new = bl.MDP(R, Q, 0.95), np.eye(n)[0]

free = bl.solve(machine)
replacements = free.occupancy(new)[free.policy == REPLACE].sum()
print(f"unconstrained: value {free.value[0]:.2f}, discounted replacements {replacements:.2f}")

budget = bl.Constraint(cost=np.tile([0.0, 1.0], (n, 1)), limit=1.0)
best = bl.solve_constrained(machine, [budget], initial=new)
print(f"within a budget of {best.costs[0]:.2f}: value {best.value:.2f}")
print(f"shadow price {best.shadow_prices[0]:.2f}")
print("chance of replacing, by wear:", best.policy.toarray()[:, REPLACE].round(2))
