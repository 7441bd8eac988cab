"""The base class of methods, and the settings that go with any method."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from bellmanlp import _checks as checks
from pipeline.methods.solver import Solver
from pipeline.solve.context import Settings
from pipeline.solve.result import Result
from storage.format import Array, Record
from tasks.arrays import Floats
from tasks.criteria.base import Problem
from tasks.threads import allowed_cpus


class Method(checks.Specification, ABC):
    """An immutable, checked choice of algorithm and its options."""

    _kind: ClassVar[str]
    #: The options that its label shows even at their defaults.
    _always_labelled: ClassVar[tuple[str, ...]] = ()

    @property
    def _streams(self) -> bool:
        """Whether it keeps no array over the states."""
        return bool(getattr(self, "streamed", False))

    def _tabulates_the_model(self, problem: Problem) -> bool:
        """Whether it holds the model's tables, so that checking every state first costs little."""
        return not self._streams

    def _check_model(self, model: object) -> None:
        """Raise an error if the model asks for something that this method cannot do."""

    def _for(self, problem: Problem, memory: int | None) -> "Method":
        """Return the method with any defaults that depend on the problem settled."""
        return self

    def _descriptions(self) -> list[Record]:
        """Return each way in which an archive may have described it."""
        return [self._describe({})]

    @abstractmethod
    def _solver(self, problem: Problem) -> Solver:
        """Check the method against a problem, and return the solver that runs it."""

    def _describe(self, arrays: dict[str, Array]) -> Record:
        """Return the options as JSON, with large ones in `arrays`."""
        return {name: getattr(self, name) for name in self._field_names()}

    def _label(self, fields: Record) -> str:
        """Return the kind, with those of its described `fields` that are not the default."""
        defaults = type(self)()._describe({})
        defaults = {n: v for n, v in defaults.items() if n not in self._always_labelled}

        def brief(value: Any) -> Any:
            if isinstance(value, dict):
                by_state = value.get("by_state", {}).items()
                listed = (f"{n}:{'given' if isinstance(v, list) else v}" for n, v in by_state)
                return "+".join(listed) or "given"
            return "+".join(value) if isinstance(value, list) else value

        options = [f"{name}={brief(v)}" for name, v in fields.items() if defaults.get(name) != v]
        return f"{self._kind}({', '.join(options)})" if options else self._kind

    def _evaluate(self, result: Result, grid: Floats, k: Floats, derivative: int) -> Floats:
        """Return the value, or a derivative, between the points of the grid."""
        from tasks.bases import interpolate

        return interpolate(grid, result.value.reshape(-1, len(grid)), k, derivative)


@dataclass(frozen=True, kw_only=True)
class Options(checks.Specification):
    """The settings of one solve."""

    tol: float = 1e-9
    max_rounds: int | None = None
    search: str = "auto"
    blocks: int | None = None

    def __post_init__(self) -> None:
        self._set(
            tol=checks.number("tol", self.tol, "(0, inf)"),
            search=checks.choice("search", self.search, ("auto", "exhaustive")),
        )
        for name, most in (("max_rounds", 2**62), ("blocks", 100_000)):
            if getattr(self, name) is not None:
                self._set(**{name: checks.whole(name, getattr(self, name), 1, most)})

    @property
    def settings(self) -> Settings:
        return Settings(self.tol, self.max_rounds, self.search == "exhaustive")


def thread_count(threads: Any) -> int:
    """Return the checked number of threads, by default one per CPU that this process may use."""
    return allowed_cpus() if threads is None else checks.whole("threads", threads, 1, 4096)
