# The public names. Type checkers read this list, and so does __init__.py.

from bellmanlp._api import solve as solve, sweep as sweep
from bellmanlp._constrained import (
    ConstrainedSolution as ConstrainedSolution,
    Constraint as Constraint,
    solve_constrained as solve_constrained,
)
from bellmanlp._display.plots import (
    plot_convergence as plot_convergence,
    plot_ergodic as plot_ergodic,
    plot_excess as plot_excess,
    plot_gap as plot_gap,
    plot_lorenz as plot_lorenz,
    plot_policy as plot_policy,
    plot_sweep as plot_sweep,
    plot_value as plot_value,
)
from bellmanlp._methods.exact import (
    ConstraintGeneration as ConstraintGeneration,
    FullLP as FullLP,
    GridGeneration as GridGeneration,
    ValueIteration as ValueIteration,
)
from bellmanlp._methods.spline import Spline as Spline
from bellmanlp._models.equilibrium import Equilibrium as Equilibrium
from bellmanlp._models.grid_model import GridModel as GridModel
from bellmanlp._models.library import Growth as Growth, Savings as Savings
from bellmanlp._models.mdp import MDP as MDP
from bellmanlp._models.model import Model as Model
from bellmanlp._models.shocks import rouwenhorst as rouwenhorst, tauchen as tauchen
from bellmanlp._policies.evaluate import evaluate as evaluate
from bellmanlp._results.archive import Archive as Archive, open_archive as open_archive
from bellmanlp._results.solution import Solution as Solution
from tasks.errors import (
    ArchiveError as ArchiveError,
    BellmanError as BellmanError,
    BellmanWarning as BellmanWarning,
    ClusterError as ClusterError,
    InputError as InputError,
    SolverError as SolverError,
)

__version__: str
