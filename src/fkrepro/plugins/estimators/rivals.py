"""Seven estimators that the paper does not compare itself with.

Symbols are those of `Step`, with X' for Xᵢ₊₁ and Ŷ' for the later targets Ŷᵢ₊₁.
"""

from collections.abc import Callable

import numpy as np

from fkrepro import validation
from fkrepro.core.estimator import AnyEstimator
from fkrepro.core.step import Step
from fkrepro.errors import invalid
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import Array, dot
from fkrepro.plugins.estimators._shared import BuiltInEstimator
from fkrepro.plugins.estimators.paper import TaylorReestimate


class ExactExpectation(BuiltInEstimator):
    """Ŷ = L + E Ṽ(X + F + ΣW): "regression later", in the manner of Glasserman and Yu."""

    label = "Exact expectation"
    formula = r"L_i + \mathrm{E}_W [\tilde{V}_{i+1}(X_i + F_i + \Sigma_i W)]"
    exact_on_lq = True

    def targets(self, step: Step) -> Array:
        """Return the right side of Bellman's equation (37), with Ṽᵢ₊₁ for the true value."""
        return step.cost + step.expected_value(step.x + step.policy_drift)


class MultiStep(BuiltInEstimator):
    """Ŷ = Ŷ' + L + Z̃ᵀD: the rest of the path's cost, in the manner of Longstaff and Schwartz."""

    label = "Multi-step"
    formula = r"\hat{Y}_{i+1} + L_i + \tilde{Z}_{i+1}^\top D_i"

    def targets(self, step: Step) -> Array:
        """Return the targets Ŷ' + L + Z̃ᵀD: each path's cost from step i on, corrected by Z̃ᵀD.

        That term makes up for the difference between the sampling drift and the policy's.
        """
        return step.later_targets + step.cost + dot(step.z_next, step.correction)


class ControlVariate(BuiltInEstimator):
    """Ŷ = Ṽ(X') + L + Z̄ᵀ(D - W): EM noisy, with Z taken before the noise."""

    label = "Control variate"
    formula = r"\tilde{V}_{i+1}(X_{i+1}) + L_i + \bar{Z}_{i+1}^\top (D_i - W_i)"

    def targets(self, step: Step) -> Array:
        """Return the targets Ṽ(X') + L + Z̄ᵀ(D - W). The term Z̄ᵀW cancels most of their noise."""
        return step.y_next + step.cost + dot(step.z_bar, step.correction - step.noise)


class WeightedControlVariate(ControlVariate):
    """`ControlVariate`, with each sample weighted by its likelihood ratio exp(DᵀW - ½‖D‖²).

    Under those weights, X' has the law that the policy would give it.
    """

    label = "Weighted control variate"
    has_weights = True

    def weights(self, step: Step) -> Array | None:
        """Return each sample's likelihood ratio exp(DᵀW - ½‖D‖²), divided by the largest.

        On-policy they are all equal, and the result is ``None``.
        """
        if step.on_policy:
            return None
        logarithms = dot(step.correction, step.noise - step.correction / 2)
        # A common factor does not change a weighted fit, and this one keeps exp from overflowing.
        weights: Array = np.exp(logarithms - logarithms.max(axis=-1, keepdims=True))
        return weights


class TaylorLambda(TaylorReestimate):
    """Taylor re-estimate with λŶ' + (1 - λ)Ṽ(X') in place of Ṽ(X'), in the manner of TD(λ).

    Args:
        lam: λ, from 0 for Taylor re-estimate to 1 for the whole rest of the path.
    """

    formula = (
        r"\lambda \hat{Y}_{i+1} + (1 - \lambda) \tilde{V}_{i+1}(X_{i+1}) + L_i"
        r" + \bar{Z}_{i+1}^\top (D_i - W_i)"
        r" + \frac{1}{2} \mathrm{tr}(\bar{M}_{i+1} (I + D_i D_i^\top - W_i W_i^\top))"
    )

    def __init__(self, lam: float = 0.7) -> None:
        """Check that ``lam`` lies between 0 and 1, and put its value into the label."""
        self.lam = validation.number("lam", lam)
        if not 0 <= self.lam <= 1:
            raise invalid("lam", lam, "Use a number from 0 to 1.")
        self.label = f"Taylor λ = {self.lam:g}"

    def targets(self, step: Step) -> Array:
        """Return the targets of Taylor re-estimate, plus λ(Ŷ' - Ṽ(X')) for the later targets Ŷ'."""
        return super().targets(step) + self.lam * (step.later_targets - step.y_next)


class Implicit(BuiltInEstimator):
    """Ṽᵢ(X) + ∇Ṽᵢ(X)ᵀΣ(W - D) ≈ L + Ṽᵢ₊₁(X'), in the manner of Huré, Pham and Warin."""

    label = "Implicit"
    formula = r"\tilde{V}_{i+1}(X_{i+1}) + L_i - \nabla \tilde{V}_i(X_i)^\top \Sigma_i (W_i - D_i)"
    main_method = "coefficients"

    def coefficients(self, step: Step) -> Array:
        """Return the least-squares coefficients of Ṽᵢ in Ṽᵢ(X) + ∇Ṽᵢ(X)ᵀΣ(W - D) ≈ L + Ṽᵢ₊₁(X')."""
        innovation = step.x_next - step.x - step.policy_drift  # Σ(W - D), with no need for D
        # The column of each basis function φ holds φ(X) + ∇φ(X)ᵀ·innovation.
        rows = step.design + step.design_slope(innovation)
        return step.least_squares(rows, step.cost + step.y_next)


class ZRegression(BuiltInEstimator):
    """Ŷ = Ṽ(X') + L + ZᵀD with Z by regression, in the manner of Gobet, Lemor and Warin."""

    label = "Z by regression"
    formula = (
        r"\tilde{V}_{i+1}(X_{i+1}) + L_i"
        r" + P[(\tilde{V}_{i+1} - P \tilde{V}_{i+1}) W_i]^\top D_i"
    )

    def targets(self, step: Step) -> Array:
        """Return Euler targets whose Z is the regression of the centred Ṽ(X') times W."""
        if step.on_policy:  # D = 0
            return step.y_next + step.cost
        # Z = E[Ṽ(X')·W | X]. Since W has the mean 0, centring keeps that and lowers the variance.
        # `project` estimates such a mean given X, by regression on the basis.
        centred = step.y_next - step.project(step.y_next)
        z = step.project(centred[..., None] * step.noise)
        return step.y_next + step.cost + dot(z, step.correction)


@hookimpl
def fkrepro_estimators() -> dict[str, Callable[..., AnyEstimator]]:
    """Offer the rival estimators by name."""
    return {
        "exact_expectation": ExactExpectation,
        "multi_step": MultiStep,
        "control_variate": ControlVariate,
        "weighted_control_variate": WeightedControlVariate,
        "taylor_lambda": TaylorLambda,
        "implicit": Implicit,
        "z_regression": ZRegression,
    }
