"""Section 3.5: the estimators when the paths follow another drift."""

from collections.abc import Mapping

import numpy as np

from fkrepro.core.paths import sample_paths
from fkrepro.core.step import Estimator
from fkrepro.numerics import seeds
from fkrepro.numerics.arrays import Array
from fkrepro.plugins.truths.riccati import solve_riccati
from fkrepro.results.table import Table
from fkrepro.studies.claims.continuous import oscillator
from fkrepro.studies.claims.on_policy import BY_QUADRATURE, bias_and_variance
from fkrepro.studies.claims.one_step import NOISE, OneStep, mean, variance
from fkrepro.studies.claims.verdicts import Evidence, Finding, claim, identities

_DISTANCE = 1.5
_STANDARD_ERRORS = 4.0


@claim(
    "Lemma 3.1 (discrete Girsanov): the weights have mean 1, W - D is standard normal under "
    "them, and reweighted drifted paths give the on-policy cost.",
    f"On 50,000 paths, each mean is within {_STANDARD_ERRORS:g} standard errors (z) of its exact "
    "value, while the unweighted cost is not. W - D: moments up to the fourth, at the last step.",
)
def lemma_3_1(evidence: Evidence) -> Finding:
    problem = oscillator(steps=10)
    truth, seed = solve_riccati(problem), seeds.derive_seed(evidence.seed, "girsanov")
    paths = sample_paths(problem, truth.policy, drift="suboptimal", samples=50_000, seed=seed)
    weights, costs = paths.girsanov_weights()[-1], paths.costs.sum(axis=0)
    a, b = (paths.noise - paths.corrections)[-1].T
    moments = [a * b, *(w**k - exact for w in (a, b) for k, exact in enumerate([0, 1, 0, 3], 1))]
    optimum = truth.value(0, problem.x0)
    scores = {
        "z of the weights": _z_score(weights - 1),
        "largest z of the moments": max(_z_score(weights * moment) for moment in moments),
        "z of the cost": _z_score(weights * costs - optimum),
    }
    unweighted = _z_score(costs - optimum)
    holds = max(scores.values()) < _STANDARD_ERRORS < unweighted
    return Finding({**scores, "z of the unweighted cost": unweighted}, [holds])


@claim(
    "Lemma 3.2: off-policy, the residual of the Taylor difference is δ - E_Q δ.",
    BY_QUADRATURE + f" ‖D‖ = {_DISTANCE}.",
)
def lemma_3_2(evidence: Evidence) -> Finding:
    step = OneStep(evidence.seed, _DISTANCE)
    stated = step.total_error(NOISE) - mean(step.total_error(NOISE + step.correction))
    residual = step.residual(evidence.estimators["taylor_reestimate"])
    return identities({"residual gap": np.abs(residual - stated).max()})


@claim(
    "Theorem 3.3: the bias and variance of the two Taylor targets, off-policy.",
    BY_QUADRATURE + f" Ṽ is a quintic, V is not a polynomial, and ‖D‖ = {_DISTANCE}.",
)
def theorem_3_3(evidence: Evidence) -> Finding:
    return bias_and_variance(OneStep(evidence.seed, _DISTANCE), evidence)


@claim(
    "Proposition 3.3: the bias E_Q δ is at most exp(‖D‖²/2) times the root mean square of δ.",
    "By quadrature, the bias of Taylor noiseless is within the bound at every ‖D‖ from 0 to 3.",
)
def proposition_3_3(evidence: Evidence) -> Finding:
    rows = evidence.tables["bias_variance"].where(estimator="taylor_noiseless")
    ratio = (np.abs(rows["bias"]) / rows["bound"]).max()
    return Finding({"largest bias over bound": ratio}, [ratio <= 1])


@claim(
    "Ours: for a quadratic Ṽ, EM noisy targets are low by tr(M̄), and off-policy both EM "
    "targets are low by a further DᵀM̄D/2.",
    BY_QUADRATURE + f" ‖D‖ = {_DISTANCE}.",
)
def em_bias_formula(evidence: Evidence) -> Finding:
    step = OneStep(evidence.seed, _DISTANCE, degree=2)
    m_bar, d = step.expansion[2], step.correction
    shared = mean(step.fit_error(NOISE + d)) + d @ m_bar @ d / 2
    stated = {"em_noiseless": shared, "em_noisy": shared + np.trace(m_bar)}
    return identities(
        {f"{n} gap": abs(step.bias(evidence.estimators[n]) - bias) for n, bias in stated.items()}
    )


def bias_variance_table(estimators: Mapping[str, Estimator], seed: int) -> Table:
    """Each target's exact bias and variance against ‖D‖, with the bound of Proposition 3.3."""
    rows = []
    for point in range(61):
        step = OneStep(seed, point / 20)
        bound = np.exp(step.distance**2 / 2) * mean(step.total_error(NOISE) ** 2) ** 0.5
        rows += [
            (name, point, step.distance, step.bias(rule), variance(step.targets(rule)), bound)
            for name, rule in estimators.items()
        ]
    return Table(("estimator", "point", "distance", "bias", "variance", "bound"), rows)


def _z_score(samples: Array) -> float:
    """How many standard errors the mean is from zero."""
    return float(abs(samples.mean()) / samples.std(ddof=1) * len(samples) ** 0.5)
