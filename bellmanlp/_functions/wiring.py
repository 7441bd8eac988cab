"""Matching a function's arguments, by name, to a model's variables and parameters."""

import inspect
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np

from bellmanlp._functions import integers
from bellmanlp._functions.capture import Captured
from bellmanlp._functions.identities import compared_members, refuse_identities
from bellmanlp._functions.parameter_values import as_typed
from bellmanlp._functions.parameters import is_number, scalar
from tasks.compile.plain import as_reals, plain
from tasks.compile.wired import Wired
from tasks.errors import InputError, nearest


def shared_defaults(functions: Iterable[Captured]) -> dict[str, list[Any]]:
    """Return, for each argument that has a numeric default, the different ones that it has."""
    defaults: dict[str, list[Any]] = {}
    for function in functions:
        for name, value in numeric_defaults(function, finite=False).items():
            defaults[name] = list(dict.fromkeys([*defaults.get(name, ()), value]))
    return defaults


def numeric_defaults(function: Captured, finite: bool = True) -> dict[str, Any]:
    return {
        name: scalar(name, value)
        for name, value in function.arguments
        if is_number(value) or (not finite and isinstance(value, float) and np.isinf(value))
    }


def wire(
    name: str,
    function: Captured,
    variables: Collection[str],
    params: Mapping[str, Any],
    barred: Mapping[str, str],
    shared: Mapping[str, list[Any]],
    has_params: bool = True,
) -> Wired:
    """Match each of a function's arguments to a variable, a parameter or a default.

    `barred` gives the reason for each name that it may not take. `shared` lists the defaults of all
    the model's functions, which serve for an argument that nothing else supplies. Unless the
    model `has_params`, the `params` are its fields, to which the user cannot add.
    """
    defaults, taken_params = dict(function.arguments), {}
    for argument, default in defaults.items():
        if argument in barred and not (argument == "t" and default is not inspect.Parameter.empty):
            raise InputError(f"{name}: takes {argument!r}, but {barred[argument]}")
        if argument in params:
            taken_params[argument] = params[argument]
        elif argument not in variables and default is inspect.Parameter.empty:
            if len(options := shared.get(argument, [])) == 1:
                taken_params[argument] = options[0]
                continue
            if options:
                raise InputError(
                    f"{name}: its argument {argument!r} has no default, and the other functions "
                    f"give it {' and '.join(map(str, options))}; add it to params"
                )
            near = nearest(argument, [*variables, *params])
            fix = f"did you mean {near!r}? Otherwise" if near else "so"
            if not has_params:
                raise InputError(
                    f"{name}: its argument {argument!r} is not {', '.join(variables)} or a numeric "
                    f"field of the model; {fix} give it a default"
                )
            raise InputError(
                f"{name}: its argument {argument!r} is not a state, shock, choice, event or "
                f"parameter; {fix} add it to params, or give it a default"
            )
    return Wired(
        name=name,
        digest=function.digest,
        payload=function.payload,
        arguments=tuple(defaults),
        positional=function.record["positional"],
        variables=frozenset(defaults.keys() & set(variables)),
        params={n: v for n, v in numeric_defaults(function).items() if n not in variables}
        | taken_params,
    )


def with_floats(
    wired: Wired, function: Captured, whole_floats: frozenset[str], levels: Mapping[str, np.ndarray]
) -> Wired:
    """Pass `whole_floats` as floats, but for those that it needs as ints. It takes the `levels`."""
    floats = whole_floats & wired.variables
    if not floats or isinstance(wired.payload, str):  # then it will refuse to run
        return wired
    variant = cache(lambda names: replace(wired, floats=names))

    def call(values: dict[str, Any], names: frozenset[str]) -> None:
        variant(names)(values, lambda result: result)

    floats -= integers.used_as_integers(function.record)
    with np.errstate(all="ignore"):
        for values in _trial_points(wired, levels):
            floats = floats and integers.tolerated(partial(call, values), floats)
    return variant(floats)


def _trial_points(wired: Wired, levels: Mapping[str, np.ndarray]) -> list[dict[str, Any]]:
    return integers.trial_points({name: levels[name] for name in wired.arguments if name in levels})


def disagree(
    one: Wired, other: Wired, levels: Mapping[str, np.ndarray], as_floats: Collection[str] = ()
) -> bool:
    """Whether two wirings of a function return different numbers at any of some trial points.

    The second gets the variables in `as_floats` as floats that can serve as indices.
    """
    for values in _trial_points(one, levels):
        retyped = values | {name: integers.IndexFloat(values[name]) for name in as_floats}
        with np.errstate(all="ignore"), suppress(Exception):  # no search may need this point
            first, second = one(values, as_reals), other(retyped, as_reals)
            if first != second and not np.allclose(first, second, 1e-9, 0, equal_nan=True):
                return True
    return False


def integer_arithmetic_warnings(
    functions: Iterable[Wired], whole_floats: frozenset[str], levels: Mapping[str, np.ndarray]
) -> list[str]:
    """Warn of each function whose result changes because it gets whole floats as ints."""
    return [
        f"{wired.name}: gets {', '.join(names)} as ints, since it indexes or counts with them, and "
        "floats would give another result; write int(...) around each index or count, or type the "
        "levels as ints if you mean integer arithmetic"
        for wired in functions
        if (names := sorted(whole_floats & wired.variables - wired.floats))
        and disagree(wired, wired, levels, names)
    ]


def list_warnings(
    functions: Iterable[Wired], params: Mapping[str, Any], levels: Mapping[str, np.ndarray]
) -> list[str]:
    """Warn of each function whose result changes because it gets a list as an array.

    `params` holds the parameters as `copy_of` returns them.
    """
    warnings = {}
    for wired, kind in product(functions, (list, tuple)):
        typed = as_typed({n: value for n, value in params.items() if n in wired.arguments}, kind)
        if typed and disagree(wired, wired.given(**typed), levels):
            warnings[wired.name] = (
                f"{wired.name}: gets the lists in {', '.join(typed)} as arrays, on which + and * "
                "work entry by entry, and lists would give another result; give np.array(...) if "
                "you mean that, and otherwise join or repeat the lists before they go into params"
            )
    return list(warnings.values())


def check_identities(wired: Wired, levels: Mapping[str, np.ndarray]) -> None:
    """Raise an error if a function tests a level or a parameter with `is`."""
    function = plain(wired.payload)
    if members := compared_members(function.instructions, function.reads):
        trials = (wired.params | values for values in _trial_points(wired, levels))
        refuse_identities(wired.name, partial(wired, read=as_reals), trials, members)
