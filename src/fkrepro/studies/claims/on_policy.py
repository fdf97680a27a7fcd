"""Sections 3.3 and 3.4: the estimators when the paths follow the policy."""

import numpy as np

from fkrepro.results.table import ROUND_OFF
from fkrepro.studies.claims.one_step import NOISE, OneStep, mean, variance
from fkrepro.studies.claims.verdicts import (
    TAYLOR,
    Evidence,
    Finding,
    claim,
    identities,
)

BY_QUADRATURE = f"Each gap is at most {ROUND_OFF:g}, by quadrature."


@claim(
    "Theorem 3.1: the Taylor difference ΔŶ is unbiased, and its residual is δ - E δ.",
    BY_QUADRATURE,
)
def theorem_3_1(evidence: Evidence) -> Finding:
    step = OneStep(evidence.seed)
    residual = step.residual(evidence.estimators["taylor_reestimate"])
    error = step.total_error(NOISE)
    gap = np.abs(residual - (error - mean(error))).max()
    return identities({"bias": abs(mean(residual)), "residual gap": gap})


@claim(
    "Proposition 3.1: the odd-order terms of the Taylor remainder have mean zero.",
    BY_QUADRATURE + " So Taylor noiseless has no bias from a cubic Ṽ.",
)
def proposition_3_1(evidence: Evidence) -> Finding:
    quintic, cubic = OneStep(evidence.seed), OneStep(evidence.seed, degree=3)
    odd_terms = (quintic.remainder(NOISE) - quintic.remainder(-NOISE)) / 2
    bias = cubic.bias(evidence.estimators["taylor_noiseless"]) - mean(cubic.fit_error(NOISE))
    return identities({"mean of odd terms": abs(mean(odd_terms)), "bias from a cubic": abs(bias)})


@claim(
    "Proposition 3.2: a quadratic Ṽ leaves no Taylor remainder.",
    BY_QUADRATURE + " So the two Taylor targets coincide at every node.",
)
def proposition_3_2(evidence: Evidence) -> Finding:
    step = OneStep(evidence.seed, degree=2)
    noiseless, reestimate = (step.targets(evidence.estimators[name]) for name in TAYLOR)
    return identities(
        {
            "largest remainder": np.abs(step.remainder(NOISE)).max(),
            "gap between the targets": np.abs(noiseless - reestimate).max(),
        }
    )


@claim(
    "Remark 3.1: for a quadratic Ṽ, the residuals of the Euler-Maruyama differences keep terms "
    "in Z̄, Z̃ and M̄ that the Taylor residual lacks.",
    BY_QUADRATURE,
)
def remark_3_1(evidence: Evidence) -> Finding:
    step = OneStep(evidence.seed, degree=2)
    _, z_bar, m_bar = step.expansion
    z_next = z_bar + NOISE @ m_bar
    taylor = step.fit_error(NOISE) - mean(step.fit_error(NOISE))
    curvature = (((NOISE @ m_bar) * NOISE).sum(axis=-1) - np.trace(m_bar)) / 2
    stated = {
        "taylor_reestimate": taylor,
        "em_noiseless": taylor + NOISE @ z_bar + curvature,
        "em_noisy": taylor + ((z_bar - z_next) * NOISE).sum(axis=-1) + curvature,
    }
    return identities(
        {
            f"{name} gap": np.abs(step.residual(evidence.estimators[name]) - residual).max()
            for name, residual in stated.items()
        }
    )


@claim(
    "After Remark 3.1: all three differences ΔŶ (Taylor, EM noiseless, EM noisy) are unbiased.",
    f"Every bias is at most {ROUND_OFF:g}, by quadrature on a quadratic Ṽ.",
)
def all_differences_unbiased(evidence: Evidence) -> Finding:
    step = OneStep(evidence.seed, degree=2)
    return identities(
        {
            f"{name} bias": abs(mean(step.residual(evidence.estimators[name])))
            for name in ("taylor_reestimate", "em_noiseless", "em_noisy")
        }
    )


@claim(
    "Theorem 3.2: the bias and variance of the two Taylor targets, on-policy.",
    BY_QUADRATURE + " Ṽ is a quintic, and V is not a polynomial.",
)
def theorem_3_2(evidence: Evidence) -> Finding:
    return bias_and_variance(OneStep(evidence.seed), evidence)


def bias_and_variance(step: OneStep, evidence: Evidence) -> Finding:
    """The formulas of Theorem 3.3, which at D = 0 are those of Theorem 3.2."""
    noiseless, reestimate = (evidence.estimators[name] for name in TAYLOR)
    error, remainder = mean(step.total_error(NOISE + step.correction)), step.remainder(NOISE)
    return identities(
        {
            "noiseless bias gap": abs(step.bias(noiseless) - error),
            "noiseless variance": variance(step.targets(noiseless)),
            "re-estimate bias gap": abs(step.bias(reestimate) - (error - mean(remainder))),
            "re-estimate variance gap": abs(
                variance(step.targets(reestimate)) - variance(remainder)
            ),
        }
    )
