# The public names. __init__.py reads this list, and so do type checkers.
from .core.accuracy import confidence_region as confidence_region
from .core.backward import backward_pass as backward_pass
from .core.hookspecs import hookimpl as hookimpl
from .core.improvement import hamiltonian_policy as hamiltonian_policy
from .core.improvement import taylor_q_policy as taylor_q_policy
from .core.linear_quadratic import LinearQuadratic as LinearQuadratic
from .core.paths import sample_paths as sample_paths
from .core.problem import Problem as Problem
from .core.step import Step as Step
from .errors import FkreproError as FkreproError
from .registry.catalogue import ground_truth as ground_truth
from .registry.catalogue import make_basis as make_basis
from .registry.catalogue import make_estimator as make_estimator
from .registry.catalogue import make_problem as make_problem
from .solvers.solve import load_solution as load_solution
from .solvers.solve import solve as solve

__version__: str
