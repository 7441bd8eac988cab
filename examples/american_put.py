"""An American put on a binomial tree (Cox, Ross and Rubinstein 1979).

The stock is at 36 and the strike at 40, for one year, with interest of 6% and volatility of 20%.
`level` is the number of moves up so far, less the number of moves down.
"""

import math

import numpy as np

import bellmanlp as bl


def payoff(level, held, step):
    return held * max(40 - 36 * math.exp(step * level), 0.0)


def reward(level, held, exercise, step):
    return payoff(level, held, step) if exercise else 0.0


def model(steps=1000):
    step, growth = 0.2 / math.sqrt(steps), math.exp(0.06 / steps)
    rise = (growth - math.exp(-step)) / (2 * math.sinh(step))  # the risk-neutral probability
    return bl.Model(
        states={"held": [0, 1], "level": np.arange(-steps, steps + 1)},
        actions={"exercise": [0, 1]},
        events={"move": ([-1, 1], [1 - rise, rise])},
        motion={
            "held": lambda held, exercise: held * (1 - exercise),
            "level": lambda level, move, horizon: min(max(level + move, -horizon), horizon),
        },
        reward=reward,
        terminal=payoff,
        params={"step": step},
        horizon=steps,
        beta=1 / growth,
    )


if __name__ == "__main__":
    solution = bl.solve(model())
    print(f"the put is worth {solution.value[0, 1, 1000]:.6f}, with a gap of {solution.gap:.0e}")
