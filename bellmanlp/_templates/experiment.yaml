# Run with: bellmanlp run experiment.yaml
# Run it again to resume, or after adding values: finished points are skipped.
name: growth                      # the archive is growth.zarr, unless --out says otherwise

# The growth model of Trick and Zin (1997). Other kinds: savings, mdp, python.
model:
  kind: growth
  rho: 0.5                        # utility is c^rho / rho: rho is one minus the risk aversion
  alpha: 0.33
  delta: 0.0

# For a household, choose between grid points and curve the grid, or its mean can be far off:
# model: {kind: savings, choice: continuous, spacing: curved, k_max: 100}

statistics:                       # further columns: mean, std, quantile or gini of a variable
  gini: gini(k)

method: auto                      # or, say, {kind: spline, partitions: 20}

# Every combination of these lists. Each point is one task on a worker.
sweep:
  beta: [0.9, 0.95, 0.98, 0.99]
  n_k: [1025, 4097, 65537]

# Further single points, each overriding the settings above.
points:
  # The paper's own algorithm, with HiGHS as the master.
  - {n_k: 257, method: {kind: grid-generation, master: highs}}
  # Try every action. The master stays in the coordinator, and workers search blocks of states.
  - {n_k: 16385, search: exhaustive, blocks: 8}
