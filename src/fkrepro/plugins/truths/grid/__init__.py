"""The ground truth of any problem in one or two dimensions, from Bellman's equation on a grid.

`bellman` is the backward recursion. It takes the mean over the noise with `expectation`, the
minimum over the controls with `search`, and the value between the nodes with `cubic`. `domain`
chooses the grid, `rollouts` follows a solution's policy, and `check` estimates its error on those
paths. `verify` refines the grid and the `scheme` until that error is small.
"""

from fkrepro.core.problem import Problem
from fkrepro.hooks import hookimpl
from fkrepro.plugins.truths.grid.bellman import GridSolution
from fkrepro.plugins.truths.grid.verify import solve_verified


@hookimpl(trylast=True)
def fkrepro_ground_truth(problem: Problem) -> GridSolution | None:
    """Solve a problem on a grid if it has one state, or two and a domain. Else return ``None``."""
    if problem.state_dim == 1 or (problem.state_dim == 2 and problem.domain is not None):
        return solve_verified(problem)
    return None
