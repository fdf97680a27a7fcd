"""Sections 3.3 and 3.4: the estimators when the paths follow the policy."""

from dataclasses import replace

import numpy as np

from fkrepro.numerics.arrays import ROUND_OFF
from fkrepro.results.columns import TAYLOR
from fkrepro.studies.claims.one_step import NOISE, Specimen, mean, variance
from fkrepro.studies.claims.verdicts import Evidence, Finding, claim, identities

BY_QUADRATURE = f"Each gap is at most {ROUND_OFF:g}, by quadrature."


@claim(
    "Theorem 3.1: the Taylor backward difference is unbiased, with the stated residual.",
    BY_QUADRATURE + " The residual is δ - E δ.",
)
def theorem_3_1(evidence: Evidence) -> Finding:
    step = Specimen(evidence.seed)
    residual = step.residual(evidence.estimators["taylor_reestimate"])
    error = step.total_error(NOISE)
    gap = np.abs(residual - (error - mean(error))).max()
    return identities({"bias": abs(mean(residual)), "residual gap": gap})


@claim(
    "Proposition 3.1: the odd-order terms of the Taylor remainder have mean zero.",
    BY_QUADRATURE + " With an exact Ṽ, Taylor noiseless has no bias from a cubic, and its bias "
    "from a quintic is the closed-form mean of the fourth-order term alone.",
)
def proposition_3_1(evidence: Evidence) -> Finding:
    noiseless = evidence.estimators["taylor_noiseless"]
    cubic, quintic = (Specimen(evidence.seed, degree=degree, misfit=0) for degree in (3, 5))
    gap = abs(quintic.bias(noiseless) - quintic.fourth_order_mean)
    return identities({"bias from a cubic": abs(cubic.bias(noiseless)), "gap for a quintic": gap})


@claim(
    "Proposition 3.2: a quadratic Ṽ leaves no Taylor remainder.",
    BY_QUADRATURE + " So the two Taylor targets coincide at every node.",
)
def proposition_3_2(evidence: Evidence) -> Finding:
    step = Specimen(evidence.seed, degree=2)
    noiseless, reestimate = (step.targets(evidence.estimators[name]) for name in TAYLOR)
    remainder, gap = np.abs(step.remainder(NOISE)).max(), np.abs(noiseless - reestimate).max()
    return identities({"largest remainder": remainder, "gap between the targets": gap})


@claim(
    "Remark 3.1: even for a quadratic Ṽ, the Euler-Maruyama differences leave a residual.",
    BY_QUADRATURE + " The residuals have terms in Z̄, Z̃ and M̄ that Taylor's lacks.",
)
def remark_3_1(evidence: Evidence) -> Finding:
    step = Specimen(evidence.seed, degree=2)
    _, z_bar, m_bar = step.expansion
    z_next = z_bar + NOISE @ m_bar
    taylor = step.fit_error(NOISE) - mean(step.fit_error(NOISE))
    curvature = (((NOISE @ m_bar) * NOISE).sum(axis=-1) - np.trace(m_bar)) / 2
    stated = {
        "taylor_reestimate": taylor,
        "em_noiseless": taylor + NOISE @ z_bar + curvature,
        "em_noisy": taylor + ((z_bar - z_next) * NOISE).sum(axis=-1) + curvature,
    }
    gaps = {name: step.residual(evidence.estimators[name]) - stated[name] for name in stated}
    return identities({f"{name} gap": np.abs(gap).max() for name, gap in gaps.items()})


@claim(
    "After Remark 3.1: all three backward differences are unbiased.",
    f"Every bias is at most {ROUND_OFF:g}, by quadrature on a quadratic Ṽ.",
)
def all_differences_unbiased(evidence: Evidence) -> Finding:
    step = Specimen(evidence.seed, degree=2)
    biases = {
        name: abs(mean(step.residual(evidence.estimators[name])))
        for name in ("taylor_reestimate", "em_noiseless", "em_noisy")
    }
    biased = [evidence.label(name) for name, bias in biases.items() if bias > ROUND_OFF]
    favours_taylor = bool(biased) and biases["taylor_reestimate"] <= ROUND_OFF
    helps = "That strengthens the paper's case for Taylor."
    return identities(
        {f"{name} bias": bias for name, bias in biases.items()},
        " ".join([*(f"{label} is biased." for label in biased), *[helps] * favours_taylor]),
    )


@claim(
    "Theorem 3.2: on-policy, the two Taylor targets have the stated bias and variance.",
    BY_QUADRATURE + " Ṽ is a quintic, and V is not a polynomial.",
)
def theorem_3_2(evidence: Evidence) -> Finding:
    return bias_and_variance(Specimen(evidence.seed), evidence)


@claim(
    "After Theorem 3.2: Taylor re-estimate has less bias than Taylor noiseless.",
    "By quadrature, on-policy, for three fits: an exact one, one whose mean error equals the "
    "Taylor remainder's, and one whose mean error cancels it. Each fit is one part.",
)
def reestimate_has_less_bias(evidence: Evidence) -> Finding:
    step = Specimen(evidence.seed, misfit=1)
    equal = mean(step.remainder(NOISE)) / mean(step.fit_error(NOISE))
    measured, holds = {}, {}
    for fit, misfit in (("is zero", 0), ("adds", equal), ("cancels", -equal)):
        case = replace(step, misfit=misfit)
        noiseless, reestimate = (abs(case.bias(evidence.estimators[name])) for name in TAYLOR)
        measured[f"noiseless bias if the fit's error {fit}"] = noiseless
        measured[f"re-estimate bias if it {fit}"] = reestimate
        holds[fit] = reestimate < noiseless - ROUND_OFF
    explained = list(holds.values()) == [True, True, False]
    remark = "True of a good fit, but a fit's own error can cancel the bias of noiseless."
    return Finding(measured, list(holds.values()), remark if explained else "")


def bias_and_variance(step: Specimen, evidence: Evidence) -> Finding:
    """The formulas of Theorem 3.3, which at D = 0 are those of Theorem 3.2."""
    noiseless, reestimate = (evidence.estimators[name] for name in TAYLOR)
    error, remainder = mean(step.total_error(NOISE + step.correction)), step.remainder(NOISE)
    gaps = {
        "noiseless bias gap": step.bias(noiseless) - error,
        "noiseless variance": variance(step.targets(noiseless)),
        "re-estimate bias gap": step.bias(reestimate) - (error - mean(remainder)),
        "re-estimate variance gap": variance(step.targets(reestimate)) - variance(remainder),
    }
    return identities({name: abs(gap) for name, gap in gaps.items()})
