"""Ground truth in one or two dimensions, from the Bellman equation on a grid."""

from fkrepro.core.problem import Problem
from fkrepro.hooks import hookimpl
from fkrepro.plugins.truths.grid.bellman import GridSolution
from fkrepro.plugins.truths.grid.verify import solve_verified


@hookimpl(trylast=True)
def fkrepro_ground_truth(problem: Problem) -> GridSolution | None:
    if problem.state_dim == 1 or (problem.state_dim == 2 and problem.domain is not None):
        return solve_verified(problem)
    return None
