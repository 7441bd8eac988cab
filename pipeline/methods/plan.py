"""From a problem and a plan to a result, with a check of size before any work."""

from __future__ import annotations

import resource
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import psutil

from pipeline.methods.exact import ExactPlan, solve_exactly
from pipeline.solve.context import Result, Run
from tasks.errors import InputError, Mistrust
from tasks.problem import Problem

if TYPE_CHECKING:
    from pipeline.methods.spline import SplinePlan

Plan: TypeAlias = "ExactPlan | SplinePlan"

# Peak bytes, rounded up from measurements, the ergodic distribution included.
_BYTES_PER_STATE = {"exact": 110, "spline": 220, "highs": 3000}
_BYTES_PER_ROW = 700
# Past these HiGHS takes hours.
_MOST_ROWS, _MOST_HIGHS_STATES = 10_000_000, 150_000


@cache
def memory_limit() -> int:
    """Return the bytes that this process may use: the machine's, its cgroup's or its ulimit."""
    limits = [psutil.virtual_memory().total, resource.getrlimit(resource.RLIMIT_AS)[0]]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2])
            for level in (group, *group.parents):
                for name in ("{}/memory.max", "/memory{}/memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        limits.append(int(Path("/sys/fs/cgroup" + name.format(level)).read_text()))
    return min(limit for limit in limits if limit > 0)


def memory_needed(problem: Problem, plan: Plan) -> int:
    if not isinstance(plan, ExactPlan):
        return problem.n_states * _BYTES_PER_STATE["spline"]
    per_state = _BYTES_PER_STATE["highs" if plan.master == "highs" else "exact"]
    return problem.n_states * per_state + plan.every_row * problem.n_pairs * _BYTES_PER_ROW


def check_size(problem: Problem, plan: Plan, memory: int | None = None) -> None:
    if isinstance(plan, ExactPlan) and plan.every_row and problem.n_pairs > _MOST_ROWS:
        raise InputError(
            f"method: the full LP of this model has up to {problem.n_pairs:,} constraints, and "
            f"takes at most {_MOST_ROWS:,}; use method 'auto', or lower n_k"
        )
    if (
        isinstance(plan, ExactPlan)
        and plan.master == "highs"
        and problem.n_states > _MOST_HIGHS_STATES
    ):
        raise InputError(
            f"method: the HiGHS master takes at most {_MOST_HIGHS_STATES:,} states, and this "
            f"model has {problem.n_states:,}; use master 'pivot', or lower n_k"
        )
    needed, memory = memory_needed(problem, plan), memory or memory_limit()
    if needed > memory:
        raise InputError(
            f"n_k: {problem.n_states:,} states need about {needed / 1e9:.1f} GB of memory with "
            f"this method, and {memory / 1e9:.1f} GB is available; lower n_k or ask for more memory"
        )


def solve(problem: Problem, plan: Plan, run: Run) -> Result:
    """Solve; and solve again, with a warning, without any shortcut that an audit finds unsafe."""
    try:
        if isinstance(plan, ExactPlan):
            return solve_exactly(problem, plan, run)
        from pipeline.methods.spline import solve_approximately

        return solve_approximately(problem, plan, run)
    except Mistrust as doubt:
        problem, warning = problem.without_shortcut(doubt)
    run.restart(warning)
    return solve(problem, plan, run)
