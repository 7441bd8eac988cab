"""Large stochastic dynamic programs by linear programming, with certified bounds.

The public interface is the names in `__all__` and the command line. Submodules are not.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from bellmanlp._shadowing import check_imports as _check_imports

_check_imports()

if _TYPE_CHECKING:
    from bellmanlp._api import solve, sweep
    from bellmanlp._constrained import ConstrainedSolution, Constraint, solve_constrained
    from bellmanlp._display.plots import (
        plot_convergence,
        plot_ergodic,
        plot_gap,
        plot_policy,
        plot_sweep,
        plot_value,
    )
    from bellmanlp._methods.exact import (
        ConstraintGeneration,
        FullLP,
        GridGeneration,
        ValueIteration,
    )
    from bellmanlp._methods.spline import Spline
    from bellmanlp._models.grid_model import GridModel
    from bellmanlp._models.library import Growth, Savings
    from bellmanlp._models.mdp import MDP
    from bellmanlp._models.shocks import rouwenhorst, tauchen
    from bellmanlp._results.archive import Archive, open_archive
    from bellmanlp._results.solution import Solution
    from tasks.errors import (
        ArchiveError,
        BellmanError,
        BellmanWarning,
        ClusterError,
        InputError,
        SolverError,
    )

    __version__: str

__all__ = [
    "MDP",
    "Archive",
    "ArchiveError",
    "BellmanError",
    "BellmanWarning",
    "ClusterError",
    "ConstrainedSolution",
    "Constraint",
    "ConstraintGeneration",
    "FullLP",
    "GridGeneration",
    "GridModel",
    "Growth",
    "InputError",
    "Savings",
    "Solution",
    "SolverError",
    "Spline",
    "ValueIteration",
    "open_archive",
    "plot_convergence",
    "plot_ergodic",
    "plot_gap",
    "plot_policy",
    "plot_sweep",
    "plot_value",
    "rouwenhorst",
    "solve",
    "solve_constrained",
    "sweep",
    "tauchen",
]

# Names load on first use, so that `bellmanlp --help` imports nothing heavy.
_HOMES = {
    "bellmanlp._api": "solve sweep",
    "bellmanlp._results.archive": "Archive open_archive",
    "bellmanlp._constrained": "ConstrainedSolution Constraint solve_constrained",
    "bellmanlp._methods.exact": "ConstraintGeneration FullLP GridGeneration ValueIteration",
    "bellmanlp._models.grid_model": "GridModel",
    "bellmanlp._models.library": "Growth Savings",
    "bellmanlp._models.mdp": "MDP",
    "bellmanlp._models.shocks": "rouwenhorst tauchen",
    "bellmanlp._display.plots": "plot_convergence plot_ergodic plot_gap plot_policy plot_sweep plot_value",
    "bellmanlp._results.solution": "Solution",
    "bellmanlp._methods.spline": "Spline",
    "tasks.errors": "ArchiveError BellmanError BellmanWarning ClusterError InputError SolverError",
}


def __getattr__(name: str) -> object:
    if name == "__version__":
        return _import_module("importlib.metadata").version("bellmanlp")
    for home, names in _HOMES.items():
        if name in names.split():
            globals()[name] = getattr(_import_module(home), name)
            return globals()[name]
    raise AttributeError(f"module 'bellmanlp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
