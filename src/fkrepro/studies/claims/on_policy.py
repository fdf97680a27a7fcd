"""Sections 3.3 and 3.4: the estimators when the paths follow the policy."""

from dataclasses import replace

import numpy as np

from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.studies.claims.one_step import NOISE, QuadratureStep, mean, variance
from fkrepro.studies.claims.verdicts import Evidence, Finding, claim, finding_of_identities

BY_QUADRATURE = (
    "We compute both sides of each equation by quadrature. The gap between them must be at most "
    f"{ROUND_OFF:g}."
)
"""The criterion that most theorems share."""


@claim(
    "Theorem 3.1: the Taylor backward difference is unbiased, with the stated residual.",
    BY_QUADRATURE + " The stated residual is δ - E δ.",
)
def theorem_3_1(evidence: Evidence) -> Finding:
    """Compare the residual ΔY - ΔŶ of Taylor re-estimate with δ - E δ, at every node."""
    step = QuadratureStep(evidence.seed)
    residual = step.residual(evidence.estimators["taylor_reestimate"])
    error = step.total_error(NOISE)
    gap = np.abs(residual - (error - mean(error))).max()
    return finding_of_identities({"bias": abs(mean(residual)), "residual gap": gap})


@claim(
    "Proposition 3.1: the odd-order terms of the Taylor remainder have mean zero.",
    BY_QUADRATURE + " We take Ṽ = V. If V is a cubic, Taylor noiseless must have no bias. If V is "
    "a quintic, its bias must equal the mean of the fourth-order term alone.",
)
def proposition_3_1(evidence: Evidence) -> Finding:
    """Check that only the even terms of the Taylor remainder bias Taylor noiseless.

    With an exact fit, a cubic value must give no bias, and a quintic only that of its fourth order.
    """
    noiseless = evidence.estimators["taylor_noiseless"]
    cubic = QuadratureStep(evidence.seed, degree=3, misfit=0)
    quintic = QuadratureStep(evidence.seed, degree=5, misfit=0)
    gap = abs(quintic.bias(noiseless) - quintic.fourth_order_mean)
    return finding_of_identities(
        {"bias from a cubic": abs(cubic.bias(noiseless)), "gap for a quintic": gap}
    )


@claim(
    "Proposition 3.2: a quadratic Ṽ leaves no Taylor remainder.",
    BY_QUADRATURE + " The remainder must vanish, and the two Taylor targets must be equal.",
)
def proposition_3_2(evidence: Evidence) -> Finding:
    """Measure the remainder of a quadratic Ṽ, and the gap between the two Taylor targets."""
    step = QuadratureStep(evidence.seed, degree=2)
    noiseless = step.targets(evidence.estimators["taylor_noiseless"])
    reestimate = step.targets(evidence.estimators["taylor_reestimate"])
    remainder = np.abs(step.remainder(NOISE)).max()
    gap = np.abs(noiseless - reestimate).max()
    return finding_of_identities({"largest remainder": remainder, "gap between the targets": gap})


@claim(
    "Remark 3.1: even for a quadratic Ṽ, the Euler-Maruyama differences leave a residual.",
    BY_QUADRATURE + " The equations are the remark's formulas for the three residuals.",
)
def remark_3_1(evidence: Evidence) -> Finding:
    """Compare the residual ΔY - ΔŶ of each backward difference with its formula in Remark 3.1.

    Ṽ is quadratic, so Taylor's residual is only the fit's error less its mean. The two
    Euler-Maruyama residuals add a term in W, and the curvature term ½(WᵀM̄W - tr M̄).
    """
    step = QuadratureStep(evidence.seed, degree=2)
    # Z̄ = Σᵀ∇Ṽ and M̄ = Σᵀ∇²ṼΣ at the mean next state. NOISE holds the quadrature nodes of W, one
    # in each row, so a sum over the last axis is a dot product at each node.
    z_bar = step.expansion.z_bar
    m_bar = step.expansion.m_bar
    z_next = z_bar + NOISE @ m_bar  # Z̃ = Σᵀ∇Ṽ(X'), which is linear in W for a quadratic
    taylor = step.fit_error(NOISE) - mean(step.fit_error(NOISE))
    curvature = (((NOISE @ m_bar) * NOISE).sum(axis=-1) - np.trace(m_bar)) / 2
    stated = {
        "taylor_reestimate": taylor,
        "em_noiseless": taylor + NOISE @ z_bar + curvature,
        "em_noisy": taylor + ((z_bar - z_next) * NOISE).sum(axis=-1) + curvature,
    }
    gaps = {name: step.residual(evidence.estimators[name]) - stated[name] for name in stated}
    return finding_of_identities({f"{name} gap": np.abs(gap).max() for name, gap in gaps.items()})


@claim(
    "After Remark 3.1: all three backward differences are unbiased.",
    f"We compute each bias by quadrature, for a quadratic Ṽ. It must be at most {ROUND_OFF:g}.",
)
def all_differences_unbiased(evidence: Evidence) -> Finding:
    """Measure the mean residual of each of the three backward differences, for a quadratic Ṽ."""
    step = QuadratureStep(evidence.seed, degree=2)
    biases = {
        name: abs(mean(step.residual(evidence.estimators[name])))
        for name in ("taylor_reestimate", "em_noiseless", "em_noisy")
    }
    biased = [name for name, bias in biases.items() if bias > ROUND_OFF]
    sentences = [f"The difference of {evidence.label(name)} is biased." for name in biased]
    if biased and "taylor_reestimate" not in biased:
        sentences.append("This only strengthens the paper's case for the Taylor estimators.")
    gaps = {f"{name} bias": bias for name, bias in biases.items()}
    return finding_of_identities(gaps, remark=" ".join(sentences))


@claim(
    "Theorem 3.2: on-policy, the two Taylor targets have the stated bias and variance.",
    BY_QUADRATURE + " Here Ṽ is a quintic, and V is not a polynomial.",
)
def theorem_3_2(evidence: Evidence) -> Finding:
    """Compare the Taylor targets' bias and variance with their formulas, at D = 0."""
    return bias_and_variance(QuadratureStep(evidence.seed), evidence)


@claim(
    "After Theorem 3.2: Taylor re-estimate has less bias than Taylor noiseless.",
    "We compute both biases by quadrature, on-policy, for three fits Ṽ. The first has no error. "
    "The error of the second adds to the mean Taylor remainder, and that of the third cancels it. "
    "Re-estimate must have the smaller bias for each of the three.",
)
def reestimate_has_less_bias(evidence: Evidence) -> Finding:
    """Compare the biases of the two Taylor targets, for three sizes of the fit's own error."""
    # The misfit is the factor by which the fit's own error is scaled.
    unit_step = QuadratureStep(evidence.seed, misfit=1)
    # At this misfit, the fit's error has the same mean as the Taylor remainder.
    equal_misfit = mean(unit_step.remainder(NOISE)) / mean(unit_step.fit_error(NOISE))
    misfits = {"is zero": 0, "adds": equal_misfit, "cancels": -equal_misfit}

    measured = {}
    holds = {}
    for case, misfit in misfits.items():
        step = replace(unit_step, misfit=misfit)
        noiseless = abs(step.bias(evidence.estimators["taylor_noiseless"]))
        reestimate = abs(step.bias(evidence.estimators["taylor_reestimate"]))
        measured[f"noiseless bias if the fit's error {case}"] = noiseless
        measured[f"re-estimate bias if it {case}"] = reestimate
        holds[case] = reestimate < noiseless - ROUND_OFF

    remark = ""
    if holds["is zero"] and holds["adds"] and not holds["cancels"]:
        remark = (
            "It holds for an exact fit. But the error of a fit can cancel the bias of Taylor "
            "noiseless, which then has the smaller one."
        )
    return Finding(measured, list(holds.values()), remark)


def bias_and_variance(step: QuadratureStep, evidence: Evidence) -> Finding:
    """Compare the Taylor targets with Theorem 3.3, which at D = 0 is Theorem 3.2.

    Noiseless has the bias E_Q δ^ΔY and no variance. Re-estimate has the bias
    E_Q δ^ΔY - E_P δ^hot, and the variance of δ^hot under P.
    """
    noiseless = evidence.estimators["taylor_noiseless"]
    reestimate = evidence.estimators["taylor_reestimate"]
    # NOISE holds the quadrature nodes of W under P, and `mean` integrates over them. The remainder
    # is δ^hot, the Taylor expansion's higher-order terms. The total error δ^ΔY adds the fit's
    # error. Under Q, W is normal with the mean D, so the nodes are shifted by D.
    error_under_q = mean(step.total_error(NOISE + step.correction))
    remainder = step.remainder(NOISE)
    gaps = {
        "noiseless bias gap": step.bias(noiseless) - error_under_q,
        "noiseless variance": variance(step.targets(noiseless)),
        "re-estimate bias gap": step.bias(reestimate) - (error_under_q - mean(remainder)),
        "re-estimate variance gap": variance(step.targets(reestimate)) - variance(remainder),
    }
    return finding_of_identities({name: abs(gap) for name, gap in gaps.items()})
