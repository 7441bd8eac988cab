"""Three dams on one river. What one releases or spills flows into the next."""

import math

import numpy as np

import bellmanlp as bl


def dam(level, gate, inflow):
    """Return its next level, and the water that leaves it."""
    after = level - min(gate, level) + inflow
    return min(after, 100), min(gate, level) + max(after - 100, 0)


def river(top, middle, low, top_gate, middle_gate, low_gate, rain):
    top, flow = dam(top, top_gate, rain)
    middle, flow = dam(middle, middle_gate, 0.3 * rain + flow)
    return top, middle, dam(low, low_gate, 0.3 * rain + flow)[0]


def power(level, gate):
    return min(gate, level) * (0.5 + level / 200)


def reward(top, middle, low, top_gate, middle_gate, low_gate):
    return math.log(1 + power(top, top_gate) + power(middle, middle_gate) + power(low, low_gate))


def model(n=41):
    names = "top", "middle", "low"
    return bl.Model(
        states={name: np.linspace(0, 100, n) for name in names},
        shocks={"rain": ([5, 20], [[0.8, 0.2], [0.3, 0.7]])},
        actions={f"{name}_gate": [0, 10, 20, 30] for name in names},
        motion={names: river},
        reward=reward,
        beta=0.95,
    )


if __name__ == "__main__":
    value = bl.solve(model()).value
    print(f"empty and dry {value[0, 0, 0, 0]:.8f}; full and wet {value[-1, -1, -1, -1]:.8f}")
