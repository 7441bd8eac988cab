"""Finding functions that compare by `is` a number that they expect as an enum's member or a bool.

Levels and parameters arrive as plain ints, for which `a is Action.WORK` is never true.
"""

import dis
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from enum import Enum
from itertools import pairwise, product
from typing import Any

import numpy as np

from tasks.errors import InputError


def compared_members(instructions: Sequence[dis.Instruction], reads: Iterable[Any]) -> list[Any]:
    """Return the whole numbers that code may compare by identity, given what it reads."""
    if not any(
        step.opname == "IS_OP" and before.argrepr != "None"
        for before, step in pairwise(instructions)
    ):
        return []
    kinds = dict.fromkeys(value if isinstance(value, type) else type(value) for value in reads)
    enums = (kind for kind in kinds if issubclass(kind, Enum) and issubclass(kind, int))
    return [False, True, *(member for kind in enums for member in kind)]


@np.errstate(all="ignore")
def refuse_identities(
    field: str,
    call: Callable[[dict[str, Any]], Any],
    trials: Iterable[Mapping[str, Any]],
    members: Sequence[Any],
) -> None:
    """Raise an error if a result changes when one int is passed as the member that equals it."""
    for values in trials:
        for (name, value), member in product(values.items(), members):
            if type(value) is not int or value != member:
                continue
            differs = False
            with suppress(Exception):  # no search may need this point
                results = call({**values}), call({**values, name: member})
                differs = not np.array_equal(*results, equal_nan=True)
            if differs:
                shown = Enum.__str__(member) if isinstance(member, Enum) else member
                raise InputError(
                    f"{field}: gets {name} as the plain int {value}, so `{name} is {shown}` is "
                    "never true; compare with == or != instead"
                )
