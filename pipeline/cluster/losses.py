"""A worker, and how it was lost."""

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple


class Cause(Enum):
    WALLTIME = auto()
    MEMORY = auto()
    #: Cancelled, pre-empted, or its node failed: nothing to do with what it ran.
    OUTSIDE = auto()
    UNKNOWN = auto()


class Loss(NamedTuple):
    cause: Cause
    reason: str


@dataclass(frozen=True)
class Worker:
    address: str
    name: str
    threads: int
    #: Bytes; and by the monotonic clock, when it was first seen and when it will retire.
    memory: float = math.inf
    since: float = 0.0
    until: float = math.inf
