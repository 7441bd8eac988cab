"""Reading which of a `Model`'s choices are continuous."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bellmanlp import _checks as checks
from tasks.errors import InputError, suggest
from tasks.product.spec import ModelSpec

# Each one more makes a search some seven times slower, and its bounds eight times wider.
_MOST = 3
# An action with fewer options than this was probably meant to be a range.
_FEW_OPTIONS = 6


def read(
    given: Any, choices: Mapping[str, np.ndarray], chosen: Collection[str], states: Collection[str]
) -> tuple[str, ...]:
    """Return the checked names, in the order of the model's choices."""
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple | set) or not all(isinstance(n, str) for n in names):
        example = f", such as {[*choices][-1]!r}" if choices else ""
        raise InputError(
            f"continuous: got {checks.shown(given)}; give the name of a choice{example}, or a list "
            "of them"
        )
    for name in names:
        if name not in choices:
            fix = suggest(name, choices) if choices else "the model has none, so remove it"
            if name in chosen:
                fix = f"write '{name}_next' to choose the next value of {name} continuously"
            elif name.removesuffix("_next") in states:
                fix = "that state has a motion, so name the action that its motion takes"
            raise InputError(f"continuous: {name!r} is not a choice; {fix}")
        if len(choices[name]) < 2 or (np.diff(choices[name]) <= 0).any():
            raise InputError(
                f"continuous: {name!r} lies between its first option and its last, so give it two "
                "or more, in increasing order"
            )
    if len(set(names)) > _MOST:
        raise InputError(
            f"continuous: got {len(set(names))} choices, and takes at most {_MOST}; leave the "
            "others on their grids, or solve for them inside the reward"
        )
    return tuple(name for name in choices if name in names)


def applied(spec: ModelSpec, names: tuple[str, ...]) -> ModelSpec:
    """Return a spec in which these choices are continuous."""
    if len(moving := [name for name in names if name in spec.moved_by]) > 1:
        raise InputError(
            f"continuous: {moving[0]} and {moving[1]} both affect what happens next, and at most "
            "one continuous choice may; take one out of continuous, and put it on a grid of options"
        )
    # The search covers every level of a continuous choice, and needs no claim about it.
    monotone = None if f"{spec.monotone}_next" in names else spec.monotone
    ordered = tuple(sorted(names, key=lambda name: name not in moving))
    return replace(spec, continuous=ordered, monotone=monotone)


def doubts(spec: ModelSpec, real_states: Collection[str]) -> list[str]:
    """Warn of a continuous action that has too few options for what it affects."""
    if not (name := spec.moving) or name not in spec.actions:
        return []
    moved = (state for m in spec.motions if name in m.function.variables for state in m.states)
    count = len(spec.actions[name])
    for motion in spec.motions:
        if motion.weight and name in motion.function.variables and count < _FEW_OPTIONS:
            return [
                f"continuous: {motion.weight} is worked out at the options of {name} and is linear "
                f"between them, and there are only {count}; unless it is linear in {name}, give it "
                "more options"
            ]
    return [
        f"continuous: a level of {name} moves {state} by a lottery over its two neighbouring "
        f"options, and with only {count} that adds much risk; give {name} options about as close "
        f"as the points of {state}, or remove that motion and choose {state}_next continuously"
        for state in moved
        if state in real_states and count < min(_FEW_OPTIONS, len(spec.states[state]) / 2)
    ][:1]
