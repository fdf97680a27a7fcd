"""The four estimators of Table 1.

Symbols are those of `Step`, with X' for Xᵢ₊₁. The equation numbers are those of the paper.
"""

from collections.abc import Callable

from fkrepro.core.estimator import Estimator
from fkrepro.core.step import Step
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import Array, dot
from fkrepro.plugins.estimators._shared import BuiltInEstimator


class TaylorNoiseless(BuiltInEstimator):
    """Ŷ = L + Ȳ + Z̄ᵀD + ½tr(M̄(I + DDᵀ)): the mean of a second-order expansion around X̄."""

    label = "Taylor noiseless"
    formula = (
        r"L_i + \bar{Y}_{i+1} + \bar{Z}_{i+1}^\top D_i"
        r" + \frac{1}{2} \mathrm{tr}(\bar{M}_{i+1} (I + D_i D_i^\top))"
    )
    exact_on_lq = True
    uses_curvature = True

    def targets(self, step: Step) -> Array:
        """Return the targets Ŷᵢ = L + Ȳ + Z̄ᵀD + ½(tr M̄ + DᵀM̄D) of equation (76)."""
        d = step.correction
        curvature = step.trace_m_bar + step.m_bar_form(d)
        return step.cost + step.y_bar + dot(step.z_bar, d) + curvature / 2


class TaylorReestimate(BuiltInEstimator):
    """Ŷ = Ṽ(X') + L - Z̄ᵀW + Z̄ᵀD + ½tr(M̄(I + DDᵀ - WWᵀ)): the expansion as a control variate."""

    label = "Taylor re-estimate"
    formula = (
        r"\tilde{V}_{i+1}(X_{i+1}) + L_i - \bar{Z}_{i+1}^\top W_i + \bar{Z}_{i+1}^\top D_i"
        r" + \frac{1}{2} \mathrm{tr}(\bar{M}_{i+1} (I + D_i D_i^\top - W_i W_i^\top))"
    )
    exact_on_lq = True
    uses_curvature = True

    def targets(self, step: Step) -> Array:
        """Return the targets Ŷᵢ = Ṽ(X') + L + Z̄ᵀ(D - W) + ½(tr M̄ + DᵀM̄D - WᵀM̄W).

        That is Ṽ(X') - ΔŶᵢ, with the Taylor difference ΔŶᵢ of equation (68).
        """
        d = step.correction
        w = step.noise
        curvature = step.trace_m_bar + step.m_bar_form(d) - step.m_bar_form(w)
        return step.y_next + step.cost + dot(step.z_bar, d - w) + curvature / 2


class EulerMaruyamaNoiseless(BuiltInEstimator):
    """Ŷ = Ṽ(X') + L + Z̃ᵀD: the backward SDE's Euler step, without its noise term."""

    label = "EM noiseless"
    formula = r"\tilde{V}_{i+1}(X_{i+1}) + L_i + \tilde{Z}_{i+1}^\top D_i"

    def targets(self, step: Step) -> Array:
        """Return the targets Ŷᵢ = Ṽ(X') + L + Z̃ᵀD, which is Ṽ(X') - ΔŶᵢ by equation (30)."""
        return step.y_next + step.cost + dot(step.z_next, step.correction)


class EulerMaruyamaNoisy(BuiltInEstimator):
    """Ŷ = Ṽ(X') + L - Z̃ᵀW + Z̃ᵀD: the backward SDE's Euler step."""

    label = "EM noisy"
    formula = (
        r"\tilde{V}_{i+1}(X_{i+1}) + L_i - \tilde{Z}_{i+1}^\top W_i + \tilde{Z}_{i+1}^\top D_i"
    )

    def targets(self, step: Step) -> Array:
        """Return the targets Ŷᵢ = Ṽ(X') + L + Z̃ᵀ(D - W), which is Ṽ(X') - ΔŶᵢ by equation (29)."""
        return step.y_next + step.cost + dot(step.z_next, step.correction - step.noise)


@hookimpl
def fkrepro_estimators() -> dict[str, Callable[..., Estimator]]:
    """Offer the paper's estimators by name."""
    return {
        "taylor_noiseless": TaylorNoiseless,
        "taylor_reestimate": TaylorReestimate,
        "em_noiseless": EulerMaruyamaNoiseless,
        "em_noisy": EulerMaruyamaNoisy,
    }
