"""Array aliases and floating-point constants."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.signedinteger[Any]]
Flags: TypeAlias = NDArray[np.uint8]

UNIT_ROUNDOFF = 2.0**-53
#: A row of probabilities whose sum is this close to one was meant to sum to one.
ROW_ROUNDOFF = 1e-13
TINY = float(np.finfo(np.float64).tiny)
