"""The general model: any number of states, shocks, choices and events, matched by name."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from bellmanlp import _checks as checks
from bellmanlp._functions.capture import Captured, capture
from bellmanlp._functions.parameter_values import as_passed, copy_of
from bellmanlp._functions.parameters import overridden_defaults
from bellmanlp._functions.wiring import (
    check_identities,
    disagree,
    integer_arithmetic_warnings,
    list_warnings,
    numeric_defaults,
    shared_defaults,
    wire,
    with_floats,
)
from bellmanlp._models import (
    continuous,
    criteria,
    model_changes,
    model_record,
    probabilities,
    real_grids,
    variables,
)
from bellmanlp._models.base import Absent, BaseModel, Variables, warn_once
from bellmanlp._models.fields import UNSET, Checked, Function, ShocksLike
from bellmanlp._models.shocks import recipe_of
from bellmanlp._models.terminal import (
    Solved,
    SolvedValue,
    regridded,
    terminal_values,
    without_solution,
)
from bellmanlp._models.variables import Key, names_in, stored_levels
from storage.format import DETAILS, Array, Record, record_digest, without_details
from tasks.actions import index_of
from tasks.arrays import Actions, Floats, Ints
from tasks.compile.wired import Wired
from tasks.criteria.base import Problem
from tasks.criteria.finite_horizon import Listed, TerminalValue
from tasks.errors import InputError, warn
from tasks.product import forms
from tasks.product.spec import Draw, ModelSpec, Motion
from tasks.product.terminal import Terminal
from tasks.states import MOST_STATES, MOST_STREAMED

_MAPPINGS = (*variables.FIELDS, "motion", "params")
# Results and archives have arrays or axes of these names.
_RESULT_NAMES = """
    value lower upper policy ergodic ergodic_class class_shares history round measure knots knot
    coefficients coefficient absolute_gaps relative_gaps partition steps step step_measure
    shock_number
"""
# Sweeps and experiment files give these keys a meaning of their own.
_SETTING_NAMES = {"kind", "file", "function", "method", "search", "tol", "max_rounds", "blocks"}


def _brief(key: Key, value: Any) -> str:
    """Return a variable's name and number of levels, as in `a[500]`, for tables."""
    values = value[0] if isinstance(value, tuple) else value
    return "+".join(names_in(key)) + ("" if callable(values) else f"[{len(values)}]")


@checks.specification
class Model(BaseModel):
    """A dynamic program with any number of states, shocks, choices and events.

    In each period the agent sees the shocks, chooses, meets the events, collects the reward, and
    moves. All arguments are keywords. Only `states`, `reward`, and `beta` or `criterion` are
    required.

    Parameters
    ----------
    states : dict
        Maps each state's name to an increasing grid. If a state has no `motion`, its next value is
        chosen from its grid, as ``<state>_next``.
    shocks : dict, optional
        Maps each Markov shock's name to ``(values, transition)``, of shapes (n,) and (n, n), as
        `tauchen` returns them. A transition of shape (n,) makes it independent over time. One of
        shape (horizon, n, n) has a matrix that leads from each period to the next. A tuple of names
        makes one joint shock, whose values have a row for each outcome.
    actions : dict, optional
        Maps each action's name to a list of its options.
    events : dict, optional
        Maps each event's name, or a tuple of names, to ``(values, probabilities)``. Events are
        drawn after the choice. The probabilities may be a function, which takes the event by name
        and returns the probability of that value.
    motion : dict, optional
        Maps a state's name, or a tuple of names, to a function that returns the next value. A value
        between grid points is split between the two, and one beyond the ends is clipped.
    reward : callable
        Returns the period's reward, or -inf where a choice is infeasible.
    beta : float, callable, or array_like of shape (horizon,)
        The discount factor, in [0, 1). With `survival` it may be 1, for the total reward of an
        episode. With a horizon it may be any number that is not negative, or one for each period.
        A function takes what the reward may, and can exceed 1 in places. It affects values alone.
    survival : float, callable, or array_like of shape (horizon,), optional
        The probability of going on after this period's reward. A function takes what the reward
        may. Statistics are then those of the survivors.
    criterion : {"discounted", "average"}, optional
        "average" maximises the long-run reward per period, and takes no `beta`.
    taste_shocks : dict, optional
        Maps one discrete choice, or a tuple of them, to a scale. Each option, or each combination,
        then gets an independent extreme-value shock with that scale and a mean of zero. The other
        choices are made once the shocks are seen.
    params : dict, optional
        Numbers and arrays for the functions, which `replace` and sweeps reach by name. A parameter
        may also be a dict, dataclass, named tuple or namespace of them.
    monotone : str, optional
        The name of a chosen state whose best next value is claimed to rise with it, the other
        states and choices held fixed. The claim speeds up the search, and is tested as
        `GridModel`'s is.
    continuous : str or list of str, optional
        The choices that may lie anywhere from their first option to their last. The reward gets
        that level, and is claimed to be jointly concave in them, which is tested. At most one may
        affect what happens next, and that is then a lottery over its two neighbouring options.
    horizon : int, optional
        The number of periods. By default the horizon is infinite.
    terminal : callable, array_like or Solution, optional
        The value after the last period, which is zero by default: a function that returns it, a
        number, an array over the states or shaped like one period's value, or a solution with the
        same states and shocks. A value of -inf forbids ending there, and implies `dead_ends`.
    dead_ends : bool, default False
        Whether a state with no feasible plan has the value -inf, and is no error. A choice that
        can lead to such a state is then infeasible. It needs an exact method.
    row_sums : {"normalize", "as_given"}, optional
        Whether to rescale or keep a row of a shock's matrix that does not sum to one within 1e-6.
        By default it is an error.

    Raises
    ------
    InputError
        If a field is missing or invalid, a name is used twice, or a function takes an argument
        that the model cannot supply.

    Notes
    -----
    Functions take scalars, by name: any state, shock, action, event, ``<state>_next`` or parameter,
    and a `beta` that is a number; with a horizon, also `t` and `horizon`. Levels arrive as they
    were typed, ints or floats. Whole floats arrive as ints in a function that needs them so, as for
    an index.

    A solution's axes are `t` if there is a horizon, then the shocks, then the states.

    Examples
    --------
    A cake of four slices is eaten over time.

    >>> def reward(cake, cake_next):
    ...     return (cake - cake_next) ** 0.5 if cake_next <= cake else -np.inf
    >>> model = bl.Model(states={"cake": [0, 1, 2, 3, 4]}, reward=reward, beta=0.9)
    >>> bl.solve(model).choices["cake_next"].tolist()
    [0, 0, 1, 2, 3]
    """

    _kind: ClassVar[str] = "model"
    _quiet_flags: ClassVar[tuple[str, ...]] = ("dead_ends", "continuous")
    #: The solution that `terminal` came from, if it did.
    _solved_terminal: ClassVar[SolvedValue | None] = None
    #: The parameters' copies, which still tell what was typed as a list or a named tuple.
    _given_params: ClassVar[Mapping[str, Any]]

    states: Checked[Mapping[str, ArrayLike], Mapping[str, np.ndarray]] = UNSET
    # A key is a name or a tuple of names. As `Key`, it would refuse a dict that has only names.
    shocks: Checked[Mapping[Any, ShocksLike] | None, Mapping[Key, tuple[Any, Floats]]] = UNSET
    actions: Checked[Mapping[str, ArrayLike] | None, Mapping[str, np.ndarray]] = UNSET
    events: Checked[Mapping[Any, Sequence[Any]] | None, Mapping[Key, tuple[Any, Any]]] = UNSET
    motion: Checked[Mapping[Any, Function] | None, Mapping[Key, Captured]] = UNSET
    reward: Checked[Function, Captured] = UNSET
    beta: Checked[Function | ArrayLike, Any] = UNSET
    params: Checked[Mapping[str, Any] | None, Mapping[str, Any]] = UNSET
    monotone: Checked[str | bool | None, str | None] = UNSET
    horizon: int | None = None
    terminal: Checked[Function | ArrayLike | Solved | None, Any] = UNSET
    dead_ends: bool = False
    row_sums: str | None = None
    continuous: Checked[str | Sequence[str] | None, tuple[str, ...]] = UNSET
    survival: Checked[Function | ArrayLike | None, Any] = UNSET
    criterion: str | None = None
    taste_shocks: Checked[Mapping[Any, float] | float | None, dict[Key, float] | None] = UNSET

    def __post_init__(self) -> None:
        self._check_discounting()
        self._set(dead_ends=checks.flag("dead_ends", self.dead_ends))
        rule = probabilities.row_rule(self.row_sums)
        listed = partial(variables.entries, joint=True)
        motions = listed("motion", self.motion, '{"stock": f}')
        given = variables.entries("params", self.params, '{"r": 0.03}')
        params = {name: copy_of(name, value) for name, _, value in given}
        states = variables.read_states(self.states)
        shocks = variables.read_markov_shocks(self.shocks, self.horizon)
        actions, events = variables.read_actions(self.actions), variables.read_events(self.events)
        self._as_given.update(states=states, shocks=shocks, actions=actions, events=events)
        mappings: dict[str, Any] = {
            "states": {name: stored_levels(name, grid) for name, grid in states.items()},
            "shocks": {
                key: (stored_levels(key, values), variables.normalised(key, matrix, rule))
                for key, (values, matrix) in shocks.items()
            },
            "actions": {name: stored_levels(name, options) for name, options in actions.items()},
            "events": {key: (stored_levels(key, v), probs) for key, (v, probs) in events.items()},
            "motion": {key: capture(field, function) for key, field, function in motions},
        }
        recipes = {n: recipe_of(v) for n, v in (self.shocks or {}).items() if isinstance(n, str)}
        self._set(_recipes={name: recipe for name, recipe in recipes.items() if recipe})
        self._set(**{name: MappingProxyType(v) for name, v in mappings.items()}, row_sums=rule)
        self._set(reward=capture("reward", self.reward))
        if callable(self.terminal):
            self._set(terminal=capture("terminal", self.terminal))
        passed = {name: as_passed(name, value, self._functions) for name, value in params.items()}
        self._set(params=MappingProxyType(passed), _given_params=params)
        self._check_names()
        self._check_claim()
        self._set(
            continuous=continuous.read(
                self.continuous, self._choice_options, self._chosen, self.states
            )
        )
        options = self._choice_options
        self._set(
            taste_shocks=criteria.read_taste_shocks(self.taste_shocks, options, self.continuous)
        )
        if not (self.terminal is None or callable(self.terminal)):
            terminal = without_solution(self.terminal)
            self._set(terminal=terminal_values(terminal, self._spec.axes))
            self._set(_solved_terminal=terminal if isinstance(terminal, SolvedValue) else None)
        self._check_size()

    def _check_discounting(self) -> None:
        """Check `criterion`, `beta`, `survival` and `horizon`, which bear on one another."""
        self._set(criterion=criteria.read_criterion(self))
        beta, survival = self.beta, self.survival
        if self.horizon is not None or self.terminal is not None:
            self._set(beta=1.0 if callable(beta) else beta)
            self._check_beta()
        if survival is not None:
            read = partial(criteria.read_life_table, horizon=self.horizon)
            self._set(
                survival=capture("survival", survival) if callable(survival) else read(survival)
            )
        if self.criterion or callable(beta):
            self._set(beta=None if self.criterion else capture("beta", beta))
        elif not self.horizon:
            constant = None if callable(survival) else self.survival
            self._set(beta=criteria.read_beta(beta, constant, callable(survival)))
        is_plain = self.horizon or not (self.criterion or callable(beta))
        criteria.check_row_sums(
            probabilities.row_rule(self.row_sums), survival is not None or not is_plain
        )

    @property
    def _constant_survival(self) -> float | None:
        """A chance below one that is the same in every state of an infinite horizon."""
        is_constant = not self.horizon and isinstance(self.survival, float)
        return self.survival if is_constant and self.survival < 1 else None

    @property
    def _tasted(self) -> tuple[str, ...]:
        return names_in(next(iter(self.taste_shocks))) if self.taste_shocks else ()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), **{name: dict(getattr(self, name)) for name in _MAPPINGS}}

    @property
    def _chosen(self) -> list[str]:
        """The states that have no motion, so that their next values are chosen."""
        moved = {name for key in self.motion for name in names_in(key)}
        return [name for name in self.states if name not in moved]

    def _names(self, field: str) -> list[str]:
        """Return the names in a field, with those of joint variables listed singly."""
        return [name for key in getattr(self, field) for name in names_in(key)]

    @cached_property
    def _whole_floats(self) -> frozenset[str]:
        names = {
            name
            for field in variables.FIELDS
            for key, typed in self._as_given[field].items()
            for name in variables.whole_floats(key, typed[0] if field in variables.DRAWN else typed)
        }
        return frozenset(names | {f"{name}_next" for name in self._chosen if name in names})

    @property
    def _choice_options(self) -> dict[str, np.ndarray]:
        return {**self.actions, **{f"{name}_next": self.states[name] for name in self._chosen}}

    @property
    def _levels(self) -> dict[str, np.ndarray]:
        """The levels of every variable that a function may take."""
        levels = {**self.states, **self._choice_options}
        for key, (values, _) in (*self.shocks.items(), *self.events.items()):
            levels |= variables.columns(key, values)
        return levels | ({"t": np.arange(self.horizon)} if self.horizon else {})

    @classmethod
    def _reserved_names(cls) -> set[str]:
        """Return the names that no parameter may have."""
        return {*cls._field_names(), *_SETTING_NAMES} - {*model_changes.SHARED_NAMES}

    def _check_names(self) -> None:
        """Check that no name is used twice or reserved, and that no state has two motions."""
        checks.known_keys(self._names("motion"), self.states, "states, so it can have no motion")
        for name, count in Counter(self._names("motion")).items():
            if count > 1:
                raise InputError(f"motion: {name!r} is moved twice; keep one function for it")
        declared = {field: self._names(field) for field in _MAPPINGS if field != "motion"}
        declared["shocks"] += ["_".join(key) for key in self.shocks if len(names_in(key)) > 1]
        declared["states"] += [f"{name}_next" for name in self._chosen]
        owners = dict.fromkeys(["beta", "horizon", *["t"] * bool(self.horizon)], "the model itself")
        for field, names in declared.items():
            reserved = self._reserved_names() if field == "params" else _RESULT_NAMES.split()
            for name in names:
                if name in owners:
                    raise InputError(
                        f"{field}: the name {name!r} is used twice, here and by {owners[name]}; "
                        "rename one"
                    )
                is_reserved = name in reserved or (field != "params" and name.startswith("spline_"))
                if is_reserved and field != "events":
                    raise InputError(f"{field}: bellmanlp itself uses {name!r}; rename it")
                owners[name] = field

    def _check_claim(self) -> None:
        """Check `monotone`, and store it as the name of a chosen state or None."""
        claim = None if self.monotone is False else self.monotone
        claim = self._chosen[0] if claim is True and len(self._chosen) == 1 else claim
        if claim is not None and not (isinstance(claim, str) and claim in self._chosen):
            fix = f"name one of {', '.join(self._chosen)}" if self._chosen else "remove it"
            raise InputError(
                f"monotone: {checks.shown(claim)} is not a chosen state, one with no motion; {fix}"
            )
        self._set(monotone=claim)

    def _check_size(self) -> None:
        """Check that the model is not too large to number, and that its values are bounded."""
        spec = self._spec
        self._wired_terminal()  # checks its arguments
        sizes = {"t": self.horizon} if self.horizon else {}
        counts = {
            "states": sizes | spec.axes.sizes,
            "choices": spec.order,
            "events": {event.axis: event.size for event in spec.events},
        }
        for what, factors in counts.items():
            limit = MOST_STREAMED if what == "states" and not self.horizon else MOST_STATES
            if (total := math.prod(factors.values())) > limit:
                listed = " x ".join(f"{size:,} ({name})" for name, size in factors.items())
                raise InputError(
                    f"{what}: {listed} make {total:,} {what}, too many for any method or memory "
                    f"(at most {limit:,}); use fewer grid points"
                )
        row_sum = math.prod(matrix.sum(axis=-1).max() for _, matrix in self.shocks.values())
        is_discounted = not (self.horizon or self.criterion or spec.is_weighted)
        if (
            is_discounted
            and self.beta * (1 if self.survival is None else self.survival) * row_sum >= 1
        ):
            raise InputError(
                f"shocks: rows sum to {row_sum:.9g}, so values are unbounded; lower beta, or "
                'choose row_sums="normalize"'
            )

    def _wire(self, name: str, function: Captured, *fields: str, **barred: str) -> Wired:
        """Match a function's arguments to the model's variables and parameters.

        It may take the states, the shocks and the variables in `fields`. `barred` maps names that
        it may not take to the reason.
        """
        known = [n for field in ("states", "shocks", *fields) for n in self._names(field)]
        known += [f"{state}_next" for state in self._chosen if "actions" in fields]
        for state in self._names("motion"):
            if f"{state}_next" not in (*known, *self.params):
                barred[f"{state}_next"] = f"{state} has a motion; compute it, or remove that motion"
        constants = {**self.params, "beta": self._betas[-1]}
        if self.criterion or callable(self.beta):
            how = "has none" if self.criterion else "has a function for it"
            barred["beta"] = f"the model {how}; remove the argument, or rename it"
        if self.horizon:
            constants |= {"t": self.horizon, "horizon": self.horizon}
        elif "t" not in (*known, *constants):
            barred["t"] = "the model has no horizon; set horizon, or remove the argument"
        function.refuse_bound(name, {*known, *constants} - self.params.keys())
        wired = wire(name, function, known, constants, barred, self._shared_defaults)
        if not self._whole_floats:
            return wired
        return with_floats(wired, function, self._whole_floats, self._levels)

    @property
    def _wired_functions(self) -> list[Wired]:
        spec = self._spec
        probs = [event.probs for event in spec.events if callable(event.probs)]
        motions = [
            m.function for m in spec.motions if not m.weight or callable(getattr(self, m.weight))
        ]
        return list(filter(None, [*spec.payoffs, *motions, *probs, self._wired_terminal()]))

    def _sensitive_to_floats(self) -> list[str]:
        """Name the functions whose results would change if every level were typed as a float."""
        levels = self._levels
        whole = frozenset(name for name, grid in levels.items() if grid.dtype.kind == "i")
        captured = {function.digest: function for function in self._functions}
        return [
            wired.name
            for wired in self._wired_functions
            if disagree(wired, with_floats(wired, captured[wired.digest], whole, levels), levels)
        ]

    @property
    def _claim_orders_choices(self) -> bool:
        """Whether the `monotone` claim changes the order in which choices are numbered."""
        return list(self._spec.order) != list(replace(self._spec, monotone=None).order)

    @property
    def _can_run(self) -> bool:
        return isinstance(self.reward.payload, bytes)

    def _event(self, key: Key) -> Draw:
        (values, probs), field = self.events[key], f"the chances of {', '.join(names_in(key))}"
        if isinstance(probs, Captured):
            others = set(self._names("events")) - set(names_in(key))
            reason = "events are independent; join the two under a tuple of names"
            probs = self._wire(field, probs, "actions", "events", **dict.fromkeys(others, reason))
        return Draw(variables.columns(key, values), probs)

    def _weights(self) -> list[Motion]:
        """Return the chance of survival and the discount factor, where they are not constant."""
        weights = {
            name: self._wire(name, function, "actions", "events")
            for name in ("survival", "beta")
            if callable(function := getattr(self, name))
        }
        if self.horizon and not (self.survival is None or callable(self.survival)):
            table = {"chances": np.resize(self.survival, self.horizon), "t": 0}
            function = capture("survival", criteria.by_life_table)
            weights = {"survival": wire("survival", function, (), table, {}, {})} | weights
        return [Motion((), function, weight=name) for name, function in weights.items()]

    @cached_property
    def _spec(self) -> ModelSpec:
        def motion(key: Key) -> Motion:
            name = f"the motion of {', '.join(names_in(key))}"
            function = self._wire(name, self.motion[key], "actions", "events")
            return Motion(names_in(key), function, isinstance(key, tuple))

        for name in self.params if not self._parameter_names else ():
            raise checks.UnknownKey(
                f"{name}: no function takes an argument of that name; add one, or remove it from "
                "params",
                name,
            )
        checks.known_keys(self.params, self._parameter_names, "any function's arguments")
        spec = ModelSpec(
            shocks=tuple(Draw(variables.columns(k, v), p) for k, (v, p) in self.shocks.items()),
            states=dict(self.states),
            actions=dict(self.actions),
            events=tuple(map(self._event, self.events)),
            motions=(*self._weights(), *map(motion, self.motion)),
            payoffs=(self._wire("reward", self.reward, "actions", "events"),),
            monotone=None if f"{self.monotone}_next" in self._tasted else self.monotone,
            dead_ends=self.dead_ends,
            tasted=self._tasted,
            taste_scale=next(iter((self.taste_shocks or {}).values()), 0.0),
        )
        return continuous.applied(spec, self.continuous) if self.continuous else spec

    def _wired_terminal(self) -> Wired | None:
        if not isinstance(self.terminal, Captured):
            return None
        later = [*self._spec.choices, *self._names("events")]
        reason = "nothing is chosen or drawn after the last period; remove the argument"
        barred = dict.fromkeys(later, reason)
        return self._wire("terminal", self.terminal, **barred)

    def _terminal(self) -> TerminalValue:
        if isinstance(self.terminal, np.ndarray):
            return Listed(self.terminal)
        return Terminal(self._spec, self._wired_terminal())

    @property
    def _functions(self) -> list[Captured]:
        probs = [probs for _, probs in self.events.values()]
        listed = [
            self.reward,
            *self.motion.values(),
            *probs,
            self.terminal,
            self.survival,
            self.beta,
        ]
        return [function for function in listed if isinstance(function, Captured)]

    @cached_property
    def _shared_defaults(self) -> dict[str, list[Any]]:
        return shared_defaults(self._functions)

    @property
    def _parameter_names(self) -> list[str]:
        taken = {"beta", "horizon", *["t"] * bool(self.horizon)}
        taken |= {name for field in variables.FIELDS for name in self._names(field)}
        taken |= {f"{name}_next" for name in self._chosen}
        names = (name for function in self._functions for name, _ in function.arguments)
        return [name for name in dict.fromkeys(names) if name not in taken]

    def _routed(self, changes: dict[str, Any]) -> dict[str, Any]:
        return model_changes.as_fields(self, changes)

    def _recipes_kept(self, changes: dict[str, Any]) -> dict[str, dict[str, Any]]:
        kept = model_changes.unchanged_keys(self.shocks, changes.get("shocks", self.shocks))
        return {name: recipe for name, recipe in self._recipes.items() if name in kept}

    def _problem_of(self, spec: ModelSpec) -> Problem:
        if self.horizon:
            return forms.finite(spec, self._betas, self._terminal())
        if self.criterion:
            return forms.average(spec)
        return forms.discounted(spec, self._betas[0], self._constant_survival)

    def _problem(self) -> Problem:
        return self._problem_of(self._spec)

    def _problem_with(self, costs: dict[str, Any]) -> Problem:
        if self.continuous:
            raise InputError("continuous: side constraints need listed options; remove continuous")
        if self.taste_shocks:
            raise InputError("taste_shocks: side constraints take none; remove one or the other")
        wired = [self._wire(n, capture(n, cost), "actions", "events") for n, cost in costs.items()]
        warn(self._checked_types(wired))
        return self._problem_of(replace(self._spec, monotone=None, side_costs=tuple(wired)))

    def _checked_types(self, functions: list[Wired]) -> list[str]:
        """Check that functions work on the types that they get, and return any warnings."""
        if not self._can_run:
            return []
        levels = self._levels
        for wired in functions:
            check_identities(wired, levels)
        warnings = integer_arithmetic_warnings(functions, self._whole_floats, levels)
        return warnings + list_warnings(functions, self._given_params, levels)

    def _preflight(self, states: bool = True) -> list[str]:
        slow = forms.try_out((problem := self._problem()).operator.taste_shocks.without)
        if states:
            self._terminal()()
            problem.check_feasible()
        warnings, wired = forms.missed_options(problem), self._wired_functions
        for function in self._functions:
            name, defaults = function.record["functions"][0]["name"], dict(function.arguments)
            warnings += overridden_defaults(name, defaults, self._betas, bool(self.horizon))
        warnings += self._checked_types(wired) + continuous.doubts(self._spec, self._moved_grids)
        return warnings + warn_once("".join(function.digest for function in self._functions), slow)

    def _variables(self, labels: Actions, states: Ints | None = None) -> Variables:
        choices, index = self._spec.choices, index_of(labels)
        sizes = [len(levels) for levels in choices.values()]

        def level(n: int, levels: np.ndarray) -> np.ndarray:
            return levels[index // math.prod(sizes[n + 1 :]) % len(levels)]

        variables: Variables = {
            name: partial(level, n, choices[name]) for n, name in enumerate(choices)
        }
        for n, name in enumerate(self._spec.continuous):
            variables[name] = partial(lambda field: labels[field].copy(), f"level_{n}")
        return variables

    def _choice_levels(self, count: int) -> dict[str, np.ndarray]:
        return self._spec.choices

    def _events(self) -> list[str]:
        return self._names("events")

    def _parameter_defaults(self) -> dict[str, Any]:
        """Return the functions' numeric defaults. Where they differ, the first function's holds."""
        return {n: v for f in self._functions[::-1] for n, v in numeric_defaults(f).items()}

    def _constants(self) -> dict[str, Any]:
        defaults = self._parameter_defaults()
        constants = {name: defaults[name] for name in self._parameter_names if name in defaults}
        return constants | super()._constants()

    @property
    def _compares_finer(self) -> bool:
        return True

    @cached_property
    def _real_grids(self) -> dict[str, np.ndarray]:
        return real_grids.of_spec(self._spec, self._wired_functions, self._whole_floats)

    @property
    def _moved_grids(self) -> list[str]:
        return [name for name in self._names("motion") if name in self._real_grids]

    def _regridded(self, grids: Mapping[str, np.ndarray]) -> Model:
        changes: dict[str, Any] = {
            field: {name: grids.get(name, x) for name, x in getattr(self, field).items()}
            for field in ("states", "actions")
        }
        if isinstance(self.terminal, np.ndarray):
            changes["terminal"] = regridded(self.terminal, self.states, grids)
        return self.replace(**changes)

    def _line(self) -> Floats:
        if len(self.states) > 1:
            listed = ", ".join(f"{name}=..." for name in self.states)
            raise Absent(f"evaluate: this model has no single grid; write evaluate({listed})")
        return np.array(next(iter(self.states.values())), np.float64)

    def _shock_transitions(self) -> dict[str, Floats]:
        return {shock.axis: shock.probs for shock in self._spec.shocks if shock.probs.ndim < 3}

    def _describe(self, arrays: dict[str, Array]) -> Record:
        fields = self._stated_fields()
        fields["params"] = dict(sorted(self.params.items()))
        if self.continuous:
            fields["continuous"] = " ".join(self.continuous)
        record = {
            name: model_record.describe(name, value, arrays)
            for name, value in fields.items()
            if value is not None and not (name in _MAPPINGS and not value)
        }
        floats = sorted(self._whole_floats)
        return record | ({DETAILS: {"floats": floats}} if floats else {})

    def _params(self, description: Record) -> Record:
        fields = {n: v for n, v in without_details(description).items() if n != "params"}
        for name in fields.keys() & set(_MAPPINGS):
            listed = " ".join(_brief(*entry) for entry in getattr(self, name).items())
            fields[name] = f"{listed} #{record_digest(fields[name])[:8]}"
        for key, scale in (self.taste_shocks or {}).items():
            fields |= {"taste_shocks": scale, "taste_shocks.on": "+".join(names_in(key))}
        for name in ("beta", "survival"):
            fields |= {name: repr(value)} if callable(value := getattr(self, name)) else {}
        for name in fields.keys() & {"reward", "terminal"}:
            is_array = isinstance(value := getattr(self, name), np.ndarray)
            fields[name] = f"array#{record_digest(fields[name])[:8]}" if is_array else repr(value)
        free = set(self._parameter_names) - self._reserved_names()
        defaults = {n: value for n, value in self._parameter_defaults().items() if n in free}
        return fields | defaults | model_record.by_name(description.get("params", []))
