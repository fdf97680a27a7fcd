"""Section 3.5: the estimators when the paths follow another drift."""

from collections.abc import Iterator, Mapping
from itertools import combinations

import numpy as np

from fkrepro.core.estimator import Estimator
from fkrepro.core.paths import sample_paths
from fkrepro.numerics.arrays import ROUND_OFF, Array
from fkrepro.numerics.statistics import z_limit, z_score
from fkrepro.plugins.truths.riccati import solve_riccati
from fkrepro.results.table import Table
from fkrepro.runtime import seeds
from fkrepro.studies.claims.continuous import oscillator
from fkrepro.studies.claims.on_policy import BY_QUADRATURE, bias_and_variance
from fkrepro.studies.claims.one_step import NOISE, Specimen, mean, variance
from fkrepro.studies.claims.verdicts import Evidence, Finding, claim, identities

# ‖D‖. Far enough off-policy for a wrong term in D to show.
_DISTANCE = 1.5
# The chance that a true lemma fails its test.
_FALSE_ALARM = 1e-3


@claim(
    "Ours: Lemma 3.1 holds under a stronger hypothesis. If each D depends on the past alone, "
    "W - D is Brownian under the weights.",
    "On 50,000 weighted paths: the weights have mean 1; every component of W - D at every step "
    "has the normal moments up to the fourth; every pair, within and across steps, is "
    "uncorrelated, as are their squares; and the cost is the on-policy one. Each z-score is below "
    f"a limit that all would meet with {1 - _FALSE_ALARM:.1%} confidence, and that of the "
    "unweighted cost is not.",
)
def lemma_3_1(evidence: Evidence) -> Finding:
    problem = oscillator(steps=10)
    truth, seed = solve_riccati(problem), seeds.derive_seed(evidence.seed, "girsanov")
    paths = sample_paths(problem, truth.policy, drift="suboptimal", samples=50_000, seed=seed)
    weights, costs = paths.girsanov_weights()[-1], paths.costs.sum(axis=0)
    w_q = np.concatenate(np.swapaxes(paths.noise - paths.corrections, 1, 2))
    optimum = truth.value(0, problem.x0)
    scores = {
        "z of the weights": [z_score(weights - 1)],
        "largest z of any moment": [z_score(weights * m) for m in _centred_moments(w_q)],
        "largest z of any pair": [z_score(weights * p) for p in _centred_pairs(w_q)],
        "z of the cost": [z_score(weights * costs - optimum)],
    }
    limit = z_limit(sum(map(len, scores.values())), _FALSE_ALARM)
    largest = {name: max(z) for name, z in scores.items()}
    unweighted = z_score(costs - optimum)
    measured = {**largest, "limit": limit, "z of the unweighted cost": unweighted}
    return Finding(measured, [max(largest.values()) < limit < unweighted])


@claim(
    "Lemma 3.1: discrete Girsanov needs only each D to be independent of its step's W.",
    "D₀ = 0 and D₁ = sign(W₀W₁) meet that hypothesis: D₁ has mean zero given W₁. By quadrature, "
    f"W₀ has a mean of at most {ROUND_OFF:g} under the weights.",
)
def lemma_3_1_as_printed(evidence: Evidence) -> Finding:
    nodes, mass = _normal_rule_split_at_zero()
    w0, w1 = np.meshgrid(nodes, nodes, indexing="ij")
    d1 = np.sign(w0 * w1)
    weights = np.exp(d1 * w1 - d1**2 / 2)
    dependence, shift = np.abs(mass @ d1).max(), mass @ (weights * w0) @ mass
    holds = abs(shift) <= ROUND_OFF
    remedy = "Its hypothesis needs strengthening: D may depend only on the past, as it does in "
    return Finding(
        {"largest mean of D₁ given W₁": dependence, "weighted mean of W₀": shift},
        [holds if dependence <= ROUND_OFF else None],
        "" if holds else f"{remedy}the proof and in every experiment.",
    )


@claim(
    "Lemma 3.2: off-policy, the Taylor backward difference has the stated residual.",
    BY_QUADRATURE + f" The residual is δ - E_Q δ, and ‖D‖ = {_DISTANCE}.",
)
def lemma_3_2(evidence: Evidence) -> Finding:
    step = Specimen(evidence.seed, _DISTANCE)
    stated = step.total_error(NOISE) - mean(step.total_error(NOISE + step.correction))
    residual = step.residual(evidence.estimators["taylor_reestimate"])
    return identities({"residual gap": np.abs(residual - stated).max()})


@claim(
    "Theorem 3.3: off-policy, the two Taylor targets have the stated bias and variance.",
    BY_QUADRATURE + f" Ṽ is a quintic, V is not a polynomial, and ‖D‖ = {_DISTANCE}.",
)
def theorem_3_3(evidence: Evidence) -> Finding:
    return bias_and_variance(Specimen(evidence.seed, _DISTANCE), evidence)


@claim(
    "Proposition 3.3: the bias is at most exp(‖D‖²/2) times the root mean square of δ.",
    "By quadrature, at every ‖D‖ from 0 to 3, the bias of Taylor noiseless is within the bound, "
    f"and δ equal to the likelihood ratio attains it within {ROUND_OFF:g}. So no other factor "
    "would pass.",
)
def proposition_3_3(evidence: Evidence) -> Finding:
    ratios, gaps = [], []
    for distance in np.linspace(0, 3, 7):
        step = Specimen(evidence.seed, distance)
        d, bias = step.correction, step.bias(evidence.estimators["taylor_noiseless"])
        ratios.append(abs(bias) / _bound(step, step.total_error(NOISE)))
        under_p, under_q = (np.exp(w @ d - d @ d / 2) for w in (NOISE, NOISE + d))
        gaps.append(abs(mean(under_q) / _bound(step, under_p) - 1))
    measured = {"largest bias over bound": max(ratios), "gap for the likelihood ratio": max(gaps)}
    return Finding(measured, [max(ratios) <= 1 and max(gaps) <= ROUND_OFF])


@claim(
    "Ours: for a quadratic Ṽ, EM noisy targets are low by tr(M̄), and off-policy both EM "
    "targets are low by a further DᵀM̄D/2.",
    BY_QUADRATURE + f" ‖D‖ = {_DISTANCE}.",
)
def em_bias_formula(evidence: Evidence) -> Finding:
    step = Specimen(evidence.seed, _DISTANCE, degree=2)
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
        step = Specimen(seed, point / 20)
        bound = _bound(step, step.total_error(NOISE))
        rows += [
            (name, point, step.distance, step.bias(rule), variance(step.targets(rule)), bound)
            for name, rule in estimators.items()
        ]
    return Table(("estimator", "point", "distance", "bias", "variance", "bound"), rows)


def _bound(step: Specimen, error: Array) -> float:
    """Proposition 3.3's bound on E_Q δ, from δ at the nodes."""
    return float(np.exp(step.distance**2 / 2) * mean(error**2) ** 0.5)


def _centred_moments(variables: Array) -> Iterator[Array]:
    """Powers of each row, less their means for a standard normal."""
    for w in variables:
        yield from (w, w**2 - 1, w**2 * w, (w**2) ** 2 - 3)


def _centred_pairs(variables: Array) -> Iterator[Array]:
    """Products that have mean zero if the rows are independent standard normals."""
    for a, b in combinations(variables, 2):
        yield from (a * b, (a**2 - 1) * (b**2 - 1))


def _normal_rule_split_at_zero() -> tuple[Array, Array]:
    """Nodes and masses for a standard normal, which stay accurate for a jump at zero."""
    unit, weights = np.polynomial.legendre.leggauss(60)
    nodes = 6 * np.concatenate([unit - 1, unit + 1])
    return nodes, 6 * np.tile(weights, 2) * np.exp(-(nodes**2) / 2) / np.sqrt(2 * np.pi)
