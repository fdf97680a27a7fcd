"""The four estimators of Table 1. Symbols are those of `Step`."""

from collections.abc import Callable

import numpy as np

from fkrepro.core.hookspecs import hookimpl
from fkrepro.core.step import Estimator, Step
from fkrepro.numerics.arrays import Array, dot


class TaylorNoiseless:
    """Ŷ = L + Ȳ + Z̄ᵀD + ½tr(M̄(I + DDᵀ)): the mean of a second-order expansion around X̄."""

    label = "Taylor noiseless"
    formula = (
        r"L_i + \bar{Y}_{i+1} + \bar{Z}_{i+1}^\top D_i"
        r" + \frac{1}{2} \mathrm{tr}(\bar{M}_{i+1} (I + D_i D_i^\top))"
    )
    exact_on_lq = True

    def targets(self, step: Step) -> Array:
        total = _half_trace(step.m_bar, plus=step.correction)
        total += step.y_bar
        total += step.cost
        if not step.on_policy:
            total += dot(step.z_bar, step.correction)
        return total


class TaylorReestimate:
    """Ŷ = Ṽ(X') + L - Z̄ᵀW + Z̄ᵀD + ½tr(M̄(I + DDᵀ - WWᵀ)): the expansion as a control variate."""

    label = "Taylor re-estimate"
    formula = (
        r"\tilde{V}_{i+1}(X_{i+1}) + L_i - \bar{Z}_{i+1}^\top W_i + \bar{Z}_{i+1}^\top D_i"
        r" + \frac{1}{2} \mathrm{tr}(\bar{M}_{i+1} (I + D_i D_i^\top - W_i W_i^\top))"
    )
    exact_on_lq = True

    def targets(self, step: Step) -> Array:
        total = _half_trace(step.m_bar, plus=step.correction, minus=step.noise)
        total += dot(step.z_bar, step.correction - step.noise)
        total += step.y_next
        total += step.cost
        return total


class EulerMaruyamaNoiseless:
    """Ŷ = Ṽ(X') + L + Z̃ᵀD: the backward SDE's Euler step, without its noise term."""

    label = "EM noiseless"
    formula = r"\tilde{V}_{i+1}(X_{i+1}) + L_i + \tilde{Z}_{i+1}^\top D_i"

    def targets(self, step: Step) -> Array:
        total = step.y_next + step.cost
        if not step.on_policy:
            total += dot(step.z_next, step.correction)
        return total


class EulerMaruyamaNoisy:
    """Ŷ = Ṽ(X') + L - Z̃ᵀW + Z̃ᵀD: the backward SDE's Euler step."""

    label = "EM noisy"
    formula = (
        r"\tilde{V}_{i+1}(X_{i+1}) + L_i - \tilde{Z}_{i+1}^\top W_i + \tilde{Z}_{i+1}^\top D_i"
    )

    def targets(self, step: Step) -> Array:
        total = dot(step.z_next, step.correction - step.noise)
        total += step.y_next
        total += step.cost
        return total


def _half_trace(m: Array, plus: Array, minus: Array | None = None) -> Array:
    """½tr(M(I + ppᵀ - qqᵀ)) for p = plus and q = minus, without forming those matrices."""
    if m.shape[-1] == 1:
        # The weight is shared by all basis sizes, so only the last product is large.
        weight = 1 + plus**2 if minus is None else 1 + plus**2 - minus**2
        return m[..., 0, 0] * (weight[..., 0] / 2)
    total = _form(m, plus) + np.einsum("...ii->...", m)
    if minus is not None:
        total -= _form(m, minus)
    half: Array = total / 2
    return half


def _form(m: Array, v: Array) -> Array:
    """vᵀMv."""
    if m.strides[-3] == 0:  # one matrix for all samples, as for a quadratic Ṽ
        return dot(v, (m[..., 0, :, :] @ v.swapaxes(-1, -2)).swapaxes(-1, -2))
    return dot(v, np.einsum("...ij,...j->...i", m, v))


@hookimpl
def fkrepro_estimators() -> dict[str, Callable[..., Estimator]]:
    return {
        "taylor_noiseless": TaylorNoiseless,
        "taylor_reestimate": TaylorReestimate,
        "em_noiseless": EulerMaruyamaNoiseless,
        "em_noisy": EulerMaruyamaNoisy,
    }
