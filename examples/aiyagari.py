"""The Aiyagari household's supply of assets, swept over the interest rate."""

import tempfile
from pathlib import Path

import bellmanlp as bl

household = bl.Savings(
    beta=0.96,
    rho=-2,
    k_min=-1,
    k_max=60,
    n_k=4001,
    shocks=bl.rouwenhorst(7, persistence=0.9, sigma=0.15),
)

with tempfile.TemporaryDirectory() as folder:
    archive = bl.sweep(household, {"r": [0.0, 0.01, 0.02, 0.03]}, out=Path(folder, "supply.zarr"))
    supply = archive.table()[["r", "mean", "gap"]].rename(columns={"mean": "assets"})

print(supply.to_string(index=False))
print("supply rises with r:", supply.assets.is_monotonic_increasing)
