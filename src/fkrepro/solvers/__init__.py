"""Finding a policy. Other folders import only the names below, and only from here.

`api.solve` checks its arguments into a `Task`, and starts a `Search` from iLQR's plan. A method
then offers candidates to that search, which keeps the best. There are three methods:

- `guarded/` runs fitted value iteration and direct policy search, and is the default.
- `policy_iteration.py` is the paper's iteration, ``plain``.
- `actor_critic.py` is the proposal in the paper's conclusion, ``two_phase``.

Throughout, a *plan* is a path without noise and its controls, as iterative LQR (iLQR) finds them. A
*candidate* is a policy that the search tries. A path *escapes* if its state grows without bound or
becomes NaN, and its cost is then infinite.

`outcome.py` measures the winner, `diagnosis.py` words the warnings, and `solution.py` holds the
result.
"""

from fkrepro.solvers.api import METHODS, candidates, shared_plan, solve
from fkrepro.solvers.search import PlanArrays
from fkrepro.solvers.solution import Solution, load_solution, saved_as

__all__ = [
    "METHODS",
    "PlanArrays",
    "Solution",
    "candidates",
    "load_solution",
    "saved_as",
    "shared_plan",
    "solve",
]
