# The public names. __init__.py reads this list, and so do type checkers.
from .core.accuracy import ConfidenceRegion as ConfidenceRegion
from .core.accuracy import confidence_region as confidence_region
from .core.backward import backward_pass as backward_pass
from .core.estimator import Estimator as Estimator
from .core.fitting.basis import Basis as Basis
from .core.fitting.value import ValueFunction as ValueFunction
from .core.improvement import CheckedPolicy as CheckedPolicy
from .core.improvement import hamiltonian_policy as hamiltonian_policy
from .core.improvement import taylor_q_policy as taylor_q_policy
from .core.interfaces import GroundTruth as GroundTruth
from .core.linear_quadratic import LinearQuadratic as LinearQuadratic
from .core.paths import Paths as Paths
from .core.paths import sample_paths as sample_paths
from .core.problem import Problem as Problem
from .core.step import Step as Step
from .errors import DivergenceError as DivergenceError
from .errors import FkreproError as FkreproError
from .hooks import hookimpl as hookimpl
from .registry.catalogue import ground_truth as ground_truth
from .registry.catalogue import load_plugin as load_plugin
from .registry.catalogue import make_basis as make_basis
from .registry.catalogue import make_estimator as make_estimator
from .registry.catalogue import make_problem as make_problem
from .registry.problem_files import load_problem as load_problem
from .solvers import Solution as Solution
from .solvers import load_solution as load_solution
from .solvers import solve as solve
from .studies.compare import compare as compare
from .studies.comparison import Columns as Columns
from .studies.comparison import Comparison as Comparison
from .studies.evaluation import Evaluation as Evaluation
from .studies.evaluation import evaluate as evaluate
from .studies.leaderboard.api import leaderboard as leaderboard
from .studies.leaderboard.result import Leaderboard as Leaderboard

__version__: str
