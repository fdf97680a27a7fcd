"""Fitted functions Ṽ(x) = Σₖ cₖφₖ(z) and their derivatives, for a batch of fits at once."""

from dataclasses import dataclass

from fkrepro.core.fitting.curvature import Curvature, DenseCurvature, SparseCurvature
from fkrepro.core.fitting.evaluators import ByCombination
from fkrepro.core.fitting.features import Features, Frame
from fkrepro.core.fitting.space import Space
from fkrepro.numerics.arrays import Array, matvec


@dataclass(frozen=True, eq=False)
class Fit:
    """One function for each trial and basis size: ``coefficients`` is ``(trials, sizes, K)``.

    Points have the shape ``(..., trials, 1 or sizes, samples, n)``, and results begin with
    ``(..., trials, sizes, samples)``. ``sigma`` is ``(n, n)``, or one matrix for each point.
    """

    space: Space
    frame: Frame
    coefficients: Array

    def at(self, x: Array) -> Features:
        """The basis at the states ``x``, for the methods below."""
        return self.space.at(self.frame, x)

    def of_one(self, trial: int, position: int) -> "Fit":
        """A batch that holds only this trial, and the basis size at this ``position``."""
        space, frame = self.space.of_one_size(position), self.frame.of_trial(trial)
        return Fit(space, frame, self.coefficients[trial, position][None, None])

    def value(self, at: Features) -> Array:
        """Ṽ."""
        return self.space.evaluator.value(self.coefficients, at)

    def gradient(self, at: Features, sigma: Array | None = None) -> Array:
        """∇Ṽ, or Σᵀ∇Ṽ."""
        g = at.terminal_cost
        if sigma is not None and (sigma.ndim > 2 or g):  # then Σ cannot act on the coefficients
            return matvec(sigma.swapaxes(-1, -2), self.gradient(at))
        gradient = self.space.evaluator.gradient(self.coefficients, at, self._chain(sigma))
        return gradient + self._of_g[..., None] * g.gradient if g else gradient

    def hessian(self, at: Features, sigma: Array | None = None) -> Array:
        """∇²Ṽ, or Σᵀ∇²Ṽ Σ."""
        g = at.terminal_cost
        if sigma is not None and (sigma.ndim > 2 or g):
            return sigma.swapaxes(-1, -2) @ self.hessian(at) @ sigma
        hessian = self.space.evaluator.hessian(self.coefficients, at, self._chain(sigma))
        return hessian + self._of_g[..., None, None] * g.hessian() if g else hessian

    def m_bar(self, at: Features, sigma: Array) -> Curvature:
        """Σᵀ∇²Ṽ Σ for its trace and its forms, which a structured basis gives more cheaply."""
        evaluator = self.space.evaluator
        if not isinstance(evaluator, ByCombination):
            return DenseCurvature(self.hessian(at, sigma))
        entries, matrix = evaluator.combination(at.z, self.coefficients, 2)[2], self.frame.matrix
        return SparseCurvature(
            entries, evaluator.pattern, matrix, sigma, at.terminal_cost, self._of_g
        )

    @property
    def _of_g(self) -> Array:
        """The terminal cost's coefficient, with an axis for the samples."""
        return self.coefficients[..., -1:]

    def _chain(self, sigma: Array | None) -> Array:
        """The matrix that turns a gradient in z into ∇Ṽ, or into Σᵀ∇Ṽ."""
        matrix = self.frame.matrix
        return (matrix if sigma is None else matrix @ sigma).swapaxes(-1, -2)
