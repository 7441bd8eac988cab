"""Descriptions of a worker, and of why one was lost."""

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
    #: In bytes.
    memory: float = math.inf
    #: By the monotonic clock, when it was first seen and when it will retire.
    started: float = 0.0
    retires: float = math.inf
