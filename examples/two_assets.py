"""A household with cash, and an asset that pays more but costs something to trade.

Its grids are small so that it runs quickly, and it warns that they are coarse for mean cash.
"""

import math

import numpy as np

import bellmanlp as bl


def reward(asset, cash, y, asset_next, cash_next, r_asset=0.035, r_cash=0.005, fee=0.05):
    trade = asset_next - asset
    cost = fee * (trade != 0) + 0.01 * trade**2
    c = y + r_asset * asset + (1 + r_cash) * cash - cash_next - trade - cost
    return -1 / c if c > 0 else -math.inf


model = bl.Model(
    states={"asset": np.linspace(0, 30, 51), "cash": np.linspace(0, 4, 61)},
    shocks={"y": bl.rouwenhorst(3, 0.9, 0.2)},
    reward=reward,
    beta=0.95,
)

if __name__ == "__main__":
    solution = bl.solve(model)
    found = solution.ergodic()
    data = solution.to_xarray().assign(mass=(solution.dims, found.distributions[found.main]))
    for name in ("asset", "cash"):
        print(f"mean {name} {float((data.mass * data[name]).sum()):.2f}")
    print(f"share who trade {float(data.mass.where(data.asset_next != data.asset).sum()):.0%}")
