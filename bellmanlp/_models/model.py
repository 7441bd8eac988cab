"""The general model: any number of states, shocks, choices and events, wired by name."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._functions.capture import Captured, capture
from bellmanlp._functions.wiring import numeric_defaults, parameter, wire
from bellmanlp._models import model_record, probabilities, variables
from bellmanlp._models.base import BaseModel, warn_once
from bellmanlp._models.shocks import recipe_of
from bellmanlp._models.variables import names_in
from storage.format import Array, Record, record_digest
from tasks.arrays import Floats, Ints
from tasks.bellman import MOST_STATES, MOST_STREAMED, Problem
from tasks.compile.wired import Wired
from tasks.criteria.finite_horizon import Horizon, HorizonCosts
from tasks.errors import InputError
from tasks.product import forms, stream  # noqa: F401  (it registers itself)
from tasks.product.costs import ProductCosts
from tasks.product.operator import ProductProblem
from tasks.product.spec import Blueprint, Draw, Motion
from tasks.side_costs import SideCosts

_MAPPINGS = ("states", "shocks", "actions", "events", "motion", "params")
# Results and archives have arrays or axes of these names.
_RESULTS = """
    value lower upper policy ergodic ergodic_class class_shares history round measure knots knot
    coefficients coefficient absolute_gaps relative_gaps partition steps step step_measure
    shock_number
"""
# Sweeps and experiment files give these keys a meaning of their own.
_SETTINGS = {"kind", "file", "function", "method", "search", "tol", "max_rounds", "blocks"}


def _brief(key: variables.Key, value: Any) -> str:
    values = value[0] if isinstance(value, tuple) else value
    return "+".join(names_in(key)) + ("" if callable(values) else f"[{len(values)}]")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Model(BaseModel):
    """Each period: see the shocks, choose, meet the events, collect the reward, and move.

    states: an increasing grid for each. One with no `motion` is chosen, as `<state>_next`.
    shocks: (values, transition) for each. A tuple of names makes one joint shock, whose values
        have a row for each outcome.
    actions: the options for each.
    events: (values, chances) for each, drawn after choosing. The chances may be a function.
    motion: for a state, or a tuple of them, a function that gives the next value. One that falls
        between grid points is split between them, and one beyond the ends is clipped.
    reward: a function that returns -inf where a choice is infeasible.
    params: numbers and arrays, which `replace` and sweeps reach by name.
    monotone: a chosen state whose best next value is claimed to rise with it, the other states
        and choices held fixed. The claim is tested as `GridModel`'s is.
    horizon: the number of periods, if finite. Functions may then take `t`, `beta` may be one
        number per period, and `terminal` is a function that gives the value after the last.

    Functions take scalars, by name: any state, shock, action, event, `<state>_next` or parameter,
    and `beta` and `horizon`. Grids of whole numbers arrive as ints.
    """

    _kind: ClassVar[str] = "model"

    states: Any = None
    shocks: Any = None
    actions: Any = None
    events: Any = None
    motion: Any = None
    reward: Any = None
    beta: Any = None
    params: Any = None
    monotone: str | None = None
    horizon: int | None = None
    terminal: Any = None
    row_sums: str | None = None

    def __post_init__(self) -> None:
        self._check_beta()
        rule = probabilities.row_rule(self.row_sums)
        listed = partial(variables.entries, joint=True)
        motions = listed("motion", self.motion, '{"stock": f}')
        params = variables.entries("params", self.params, '{"r": 0.03}')
        mappings: dict[str, Any] = {
            "states": variables.read_states(self.states),
            "shocks": variables.read_markov_shocks(self.shocks, rule),
            "actions": variables.read_actions(self.actions),
            "events": variables.read_events(self.events),
            "motion": {key: capture(field, function) for key, field, function in motions},
            "params": {name: parameter(name, value) for name, _, value in params},
        }
        made = {n: recipe_of(own) for n, own in (self.shocks or {}).items() if isinstance(n, str)}
        self._set(_recipes={name: own for name, own in made.items() if own})
        self._set(**{name: MappingProxyType(own) for name, own in mappings.items()}, row_sums=rule)
        self._set(reward=capture("reward", self.reward))
        if self.terminal is not None:
            self._set(terminal=capture("terminal", self.terminal))
        self._check_names()
        self._check_claim()
        self._check_size()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), **{name: dict(getattr(self, name)) for name in _MAPPINGS}}

    @property
    def _chosen(self) -> list[str]:
        moved = {name for key in self.motion for name in names_in(key)}
        return [name for name in self.states if name not in moved]

    def _names(self, field: str) -> list[str]:
        return [name for key in getattr(self, field) for name in names_in(key)]

    def _check_names(self) -> None:
        checks.known_keys(self._names("motion"), self.states, "states, so it can have no motion")
        for name, count in Counter(self._names("motion")).items():
            if count > 1:
                raise InputError(f"motion: {name!r} is moved twice; keep one function for it")
        own = {field: self._names(field) for field in _MAPPINGS if field != "motion"}
        own["shocks"] += ["_".join(key) for key in self.shocks if len(names_in(key)) > 1]
        own["states"] += [f"{name}_next" for name in self._chosen]
        uses = dict.fromkeys(["beta", "horizon", *["t"] * bool(self.horizon)], "the model itself")
        for field, names in own.items():
            reserved = {*self._field_names(), *_SETTINGS} if field == "params" else _RESULTS.split()
            for name in names:
                if name in uses:
                    raise InputError(
                        f"{field}: the name {name!r} is used twice, here and by {uses[name]}; "
                        "rename one"
                    )
                ours = name in reserved or (field != "params" and name.startswith("spline_"))
                if ours and field != "events":
                    raise InputError(f"{field}: bellmanlp itself uses {name!r}; rename it")
                uses[name] = field

    def _check_claim(self) -> None:
        claim = None if self.monotone is False else self.monotone
        claim = self._chosen[0] if claim is True and len(self._chosen) == 1 else claim
        if claim is not None and not (isinstance(claim, str) and claim in self._chosen):
            fix = f"name one of {', '.join(self._chosen)}" if self._chosen else "remove it"
            raise InputError(
                f"monotone: {checks.shown(claim)} is not a chosen state, one with no motion; {fix}"
            )
        self._set(monotone=claim)

    def _check_size(self) -> None:
        plan = self._blueprint
        self._terminal()  # checks its arguments
        sizes = {"t": self.horizon} if self.horizon else {}
        counts = {
            "states": sizes | plan.axes.sizes,
            "choices": plan.order,
            "events": {event.axis: event.size for event in plan.events},
        }
        for what, each in counts.items():
            most = MOST_STREAMED if what == "states" and not self.horizon else MOST_STATES
            if (total := math.prod(each.values())) > most:
                listed = " x ".join(f"{size:,} ({name})" for name, size in each.items())
                raise InputError(
                    f"{what}: {listed} make {total:,} {what}, too many for any method or memory "
                    f"(at most {most:,}); use fewer grid points"
                )
        growth = math.prod(matrix.sum(axis=1).max() for _, matrix in self.shocks.values())
        if not self.horizon and self.beta * growth >= 1:
            raise InputError(
                f"shocks: rows sum to {growth:.9g}, so values are unbounded; lower beta, or choose "
                'row_sums="normalize"'
            )

    def _wire(self, name: str, function: Captured, *fields: str, **barred: str) -> Wired:
        """`fields` hold the variables that it may take, beside the states and shocks."""
        known = [n for field in ("states", "shocks", *fields) for n in self._names(field)]
        known += [f"{state}_next" for state in self._chosen if "actions" in fields]
        for state in self._names("motion"):
            if f"{state}_next" not in (*known, *self.params):
                barred[f"{state}_next"] = f"{state} has a motion; compute it, or remove that motion"
        given = {**self.params, "beta": self._betas[-1]}
        if self.horizon:
            given |= {"t": self.horizon, "horizon": self.horizon}
        elif "t" not in (*known, *given):
            barred["t"] = "the model has no horizon; set horizon, or remove the argument"
        return wire(name, function, known, given, barred)

    def _event(self, key: variables.Key) -> Draw:
        (values, odds), field = self.events[key], f"the chances of {', '.join(names_in(key))}"
        if isinstance(odds, Captured):
            others = set(self._names("events")) - set(names_in(key))
            reason = "events are independent; join the two under a tuple of names"
            odds = self._wire(field, odds, "actions", "events", **dict.fromkeys(others, reason))
        return Draw(variables.columns(key, values), odds)

    @cached_property
    def _blueprint(self) -> Blueprint:
        def motion(key: variables.Key) -> Motion:
            name = f"the motion of {', '.join(names_in(key))}"
            function = self._wire(name, self.motion[key], "actions", "events")
            return Motion(names_in(key), function, isinstance(key, tuple))

        checks.known_keys(self.params, self._parameter_names, "any function's arguments")
        return Blueprint(
            shocks=tuple(Draw(variables.columns(k, v), p) for k, (v, p) in self.shocks.items()),
            states=dict(self.states),
            actions=dict(self.actions),
            events=tuple(map(self._event, self.events)),
            motions=tuple(map(motion, self.motion)),
            payoffs=(self._wire("reward", self.reward, "actions", "events"),),
            monotone=self.monotone,
        )

    def _terminal(self) -> Callable[[], Floats]:
        later = [*self._blueprint.choices, *self._names("events")]
        reason = "nothing is chosen or drawn after the last period; remove the argument"
        function = self.terminal and self._wire(
            "terminal", self.terminal, **dict.fromkeys(later, reason)
        )
        return forms.Terminal(self._blueprint, function)

    @property
    def _functions(self) -> list[Captured]:
        chances = [odds for _, odds in self.events.values()]
        listed = [self.reward, *self.motion.values(), *chances, self.terminal]
        return [function for function in listed if isinstance(function, Captured)]

    @property
    def _parameter_names(self) -> list[str]:
        taken = {"beta", "horizon", *["t"] * bool(self.horizon)}
        taken |= {
            n for field in ("states", "shocks", "actions", "events") for n in self._names(field)
        }
        taken |= {f"{name}_next" for name in self._chosen}
        names = (name for function in self._functions for name, _ in function.arguments)
        return [name for name in dict.fromkeys(names) if name not in taken]

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields, or some parameters, changed."""
        changes = self._with_shocks(changes)
        checks.known_keys(changes, (*self._field_names(), *self._parameter_names), "this Model")
        named = {n: changes.pop(n) for n in list(changes) if n not in self._field_names()}
        if isinstance(given := changes.get("params", {}), Mapping):
            changes["params"] = {**self.params, **given, **named}
        new = super().replace(**changes)
        same = (n for n in self._recipes if (changes.get("shocks") or {}).get(n) is self.shocks[n])
        new._set(_recipes={name: self._recipes[name] for name in same} | dict(new._recipes))
        return new

    def _stages(self, plan: Blueprint) -> list[tuple[Blueprint, float]]:
        if not self.horizon:
            return [(plan, self.beta)]
        return [(plan.given(t=t, beta=beta), beta) for t, beta in enumerate(self._betas)]

    def _problem(self) -> Problem:
        stages = forms.fastest(self._stages(self._blueprint))
        return Horizon(stages, self._terminal()) if self.horizon else stages[0]

    def _side_costs(self, costs: dict[str, Any]) -> SideCosts:
        wired = [self._wire(n, capture(n, cost), "actions", "events") for n, cost in costs.items()]
        plan = replace(self._blueprint, monotone=None, payoffs=(*self._blueprint.payoffs, *wired))
        stages = [
            ProductCosts(
                ProductProblem(replace(own, payoffs=own.payoffs[:1]), beta), own.payoffs[1:]
            )
            for own, beta in self._stages(plan)
        ]
        return HorizonCosts(stages, self._terminal()) if self.horizon else stages[0]

    def _preflight(self, states: bool = True) -> list[str]:
        stages = forms.fastest(self._stages(self._blueprint)[:1])
        slow = forms.try_out(stages[0])
        if states:
            self._terminal()()
            self._problem().first_policy()
        return warn_once("".join(function.digest for function in self._functions), slow)

    def _variables(self, policy: Ints) -> dict[str, Callable[[], np.ndarray]]:
        choices = self._blueprint.choices
        sizes = [len(levels) for levels in choices.values()]

        def level(n: int, levels: np.ndarray) -> np.ndarray:
            return levels[policy // math.prod(sizes[n + 1 :]) % len(levels)]

        return {name: partial(level, n, choices[name]) for n, name in enumerate(choices)}

    def _events(self) -> list[str]:
        return self._names("events")

    def _constants(self) -> dict[str, Any]:
        defaults = {n: v for f in self._functions[::-1] for n, v in numeric_defaults(f).items()}
        return {
            n: defaults[n] for n in self._parameter_names if n in defaults
        } | super()._constants()

    def _line(self) -> Floats:
        if len(self.states) > 1:
            return super()._line()
        return np.array(next(iter(self.states.values())), np.float64)

    def _shock_transitions(self) -> dict[str, Floats]:
        return {shock.axis: shock.odds for shock in self._blueprint.shocks}

    def _describe(self, arrays: dict[str, Array]) -> Record:
        fields = {name: getattr(self, name) for name in self._field_names()}
        fields["params"] = dict(sorted(self.params.items()))
        return {
            name: model_record.describe(name, value, arrays)
            for name, value in fields.items()
            if value is not None and not (name in _MAPPINGS and not value)
        }

    def _params(self, description: Record) -> Record:
        fields = {name: value for name, value in description.items() if name != "params"}
        for name in fields.keys() & set(_MAPPINGS):
            listed = " ".join(_brief(*entry) for entry in getattr(self, name).items())
            fields[name] = f"{listed} #{record_digest(fields[name])[:8]}"
        fields |= {
            name: repr(getattr(self, name)) for name in fields.keys() & {"reward", "terminal"}
        }
        free = set(self._parameter_names) - _SETTINGS - set(self._field_names())
        defaults = {n: v for f in self._functions[::-1] for n, v in numeric_defaults(f).items()}
        given = model_record.by_name(description.get("params", []))
        return fields | {name: defaults[name] for name in defaults if name in free} | given
