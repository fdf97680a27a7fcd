"""The ground truth of rotated wells, which is that of the upright ones in other coordinates."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core.probing.fingerprint import is_as_built
from fkrepro.core.problem import Problem
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import Array, transform
from fkrepro.plugins.problems.wells import RotatedWells
from fkrepro.plugins.truths._shared import BuiltInTruth
from fkrepro.plugins.truths.separable import SeparableSolution, solve_wells


@dataclass(frozen=True, eq=False, repr=False)
class RotatedSolution(BuiltInTruth):
    """V*ᵢ(x) = Vᵢ(Rᵀx) and π*ᵢ(x) = R·πᵢ(Rᵀx), where V and π solve the ``upright`` wells."""

    problem: RotatedWells
    upright: SeparableSolution

    def __repr__(self) -> str:
        return f"<RotatedSolution: a sum over {self.problem.state_dim} rotated axes>"

    def _value(self, i: int, x: ArrayLike) -> Array:
        """Return V*ᵢ(x) = Vᵢ(Rᵀx)."""
        return self.upright.value(i, self._upright_states(x))

    def policy(self, i: int, x: ArrayLike) -> Array:
        """Return π*ᵢ(x) = R·πᵢ(Rᵀx): ``(..., n) -> (..., n)``."""
        upright_controls = self.upright.policy(i, self._upright_states(x))
        return transform(self.problem.rotation_matrix, upright_controls)

    def _upright_states(self, x: ArrayLike) -> Array:
        """Return y = Rᵀx, the coordinates of the states ``x`` along the axes of the wells."""
        states = validation.states(x, self.problem.state_dim)
        return transform(self.problem.rotation_matrix.T, states)


@hookimpl
def fkrepro_ground_truth(problem: Problem) -> RotatedSolution | None:
    """Solve rotated wells whose functions are unchanged, or else return ``None``."""
    if isinstance(problem, RotatedWells) and is_as_built(problem):
        return RotatedSolution(problem, solve_wells(problem.upright()))
    return None
