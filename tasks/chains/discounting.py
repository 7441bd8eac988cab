"""The geometric series of discounting: 1 + beta + beta^2 + ... = 1 / (1 - beta)."""

from typing import Any


def discounted_sum(flow: Any, beta: float) -> Any:
    """Return the present value of a flow, a float or an array, that is kept up for ever."""
    return flow / (1 - beta)
