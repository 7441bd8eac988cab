"""Fast powers."""

from tasks.compile.jit import inline

#: `whole_power` squares three times.
LARGEST_WHOLE_POWER = 15


@inline
def whole_power(x: float, n: int) -> float:
    """Return x**n for 0 <= n <= 15, without a branch or a call."""
    x2 = x * x
    x4 = x2 * x2
    low = (x if n & 1 else 1.0) * (x2 if n & 2 else 1.0)
    return low * ((x4 if n & 4 else 1.0) * (x4 * x4 if n & 8 else 1.0))


@inline
def power(x: float, y: float) -> float:
    """Return x**y, several times faster than `pow` where y is a small whole number."""
    if abs(y) <= LARGEST_WHOLE_POWER and y == int(y):
        return whole_power(x, int(y)) if y >= 0 else 1.0 / whole_power(x, int(-y))
    return x**y
