"""Section 3.5: the estimators when the paths follow another drift."""

from collections.abc import Iterator, Mapping
from itertools import combinations

import numpy as np

from fkrepro.core.estimator import Estimator
from fkrepro.core.paths import sample_paths
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.numerics.statistics import z_limit, z_score
from fkrepro.plugins.truths.riccati import solve_riccati
from fkrepro.results.table import Table
from fkrepro.runtime import seeds
from fkrepro.studies.claims.continuous import oscillator
from fkrepro.studies.claims.on_policy import BY_QUADRATURE, bias_and_variance
from fkrepro.studies.claims.one_step import NOISE, QuadratureStep, mean, variance
from fkrepro.studies.claims.verdicts import Evidence, Finding, claim, finding_of_identities

# This ‖D‖ is far enough off-policy for a wrong term in D to show.
_DISTANCE = 1.5
# The chance that a true lemma fails its test.
_FALSE_ALARM = 1e-3
# The curves of bias and variance go from ‖D‖ = 0 to 3, in steps of 1/20.
_CURVE_POINTS = 61
_POINTS_PER_UNIT = 20


@claim(
    "Ours: Lemma 3.1 holds if each D depends only on the past. Then W - D is standard normal "
    "noise under Girsanov's weights.",
    "We weight 50,000 off-policy paths, and test four things. The weights have mean 1. Each "
    "component of W - D has the first four moments of a standard normal. Any two components are "
    "uncorrelated, and so are their squares. The mean cost is the on-policy one. Each test gives a "
    "z-score, which must be below a limit that a true lemma would meet in all tests with "
    f"{1 - _FALSE_ALARM:.1%} probability. Without the weights, the cost must fail its test.",
)
def lemma_3_1(evidence: Evidence) -> Finding:
    """Test by Monte Carlo that W - D is standard normal noise under Girsanov's weights."""
    problem = oscillator(steps=10)
    truth = solve_riccati(problem)
    seed = seeds.derive_seed(evidence.seed, "girsanov")
    paths = sample_paths(problem, truth.policy, drift="suboptimal", samples=50_000, seed=seed)
    weights = paths.girsanov_weights()[-1]  # those of the whole paths
    costs = paths.costs.sum(axis=0)
    optimum = truth.value(0, problem.x0)
    shifted_noise = paths.noise - paths.corrections  # (steps, paths, n)
    # W^Q has one row for each step and component, and one column for each path.
    paths_last = np.swapaxes(shifted_noise, 1, 2)  # (steps, n, paths)
    w_q = np.concatenate(paths_last)

    # If the lemma holds, each weighted quantity has the mean 0. A z-score is the distance of its
    # sample mean from 0, in standard errors.
    scores = {
        "z of the weights": [z_score(weights - 1)],
        "largest z of any moment": [z_score(weights * m) for m in _centred_moments(w_q)],
        "largest z of any pair": [z_score(weights * p) for p in _centred_pairs(w_q)],
        "z of the cost": [z_score(weights * costs - optimum)],
    }
    test_count = sum(len(z) for z in scores.values())
    limit = z_limit(test_count, _FALSE_ALARM)
    largest = {name: max(z) for name, z in scores.items()}
    unweighted = z_score(costs - optimum)
    measured = {**largest, "limit": limit, "z of the unweighted cost": unweighted}
    all_pass = max(largest.values()) < limit
    fails_without_weights = unweighted > limit  # which shows that the test can fail
    return Finding(measured, [all_pass and fails_without_weights])


@claim(
    "Lemma 3.1: the discrete Girsanov theorem holds if each drift correction D is independent of "
    "the noise W of the same step.",
    "We take two steps, with D₀ = 0 and D₁ = sign(W₀W₁). This meets the hypothesis, because D₁ is "
    "±1 and has mean zero given W₁. By the lemma, W₀ then has mean zero under Girsanov's weights. "
    f"We compute that mean by quadrature, and it must be at most {ROUND_OFF:g}.",
)
def lemma_3_1_as_printed(evidence: Evidence) -> Finding:
    """Test Lemma 3.1 on a counterexample of two steps, with D₀ = 0 and D₁ = sign(W₀W₁).

    The lemma says that W₀ has the mean 0 under Girsanov's weights, if D₁ is independent of W₁.
    """
    nodes, masses = _normal_rule_split_at_zero()
    # Rows go by W₀ and columns by W₁. So `masses @` takes the mean over W₀, and `@ masses` over W₁.
    w0, w1 = np.meshgrid(nodes, nodes, indexing="ij")
    d1 = np.sign(w0 * w1)
    weights = np.exp(d1 * w1 - d1**2 / 2)  # Girsanov's, to which step 0 adds nothing
    # D₁ is ±1, so it is independent of W₁ if its mean over W₀ is zero at every W₁.
    dependence = np.abs(masses @ d1).max()
    weighted_mean = masses @ (weights * w0) @ masses
    measured = {"largest mean of D₁ given W₁": dependence, "weighted mean of W₀": weighted_mean}

    meets_hypothesis = dependence <= ROUND_OFF
    holds = abs(weighted_mean) <= ROUND_OFF
    remedy = (
        "We found a counterexample with two steps. The lemma does hold if each D depends only on "
        "the past, as it does in every experiment."
    )
    part = holds if meets_hypothesis else None  # an example outside the hypothesis decides nothing
    return Finding(measured, [part], remark="" if holds else remedy)


@claim(
    "Lemma 3.2: off-policy, the Taylor backward difference has the stated residual.",
    BY_QUADRATURE + f" Here ‖D‖ = {_DISTANCE}. The stated residual is δ less its mean under the "
    "policy's own drift.",
)
def lemma_3_2(evidence: Evidence) -> Finding:
    """Compare the residual ΔY - ΔŶ of Taylor re-estimate with δ - E_Q δ, at every node."""
    step = QuadratureStep(evidence.seed, _DISTANCE)
    noise_under_q = NOISE + step.correction  # under Q, W is normal with the mean D
    stated = step.total_error(NOISE) - mean(step.total_error(noise_under_q))
    residual = step.residual(evidence.estimators["taylor_reestimate"])
    return finding_of_identities({"residual gap": np.abs(residual - stated).max()})


@claim(
    "Theorem 3.3: off-policy, the two Taylor targets have the stated bias and variance.",
    BY_QUADRATURE + f" Here Ṽ is a quintic, V is not a polynomial, and ‖D‖ = {_DISTANCE}.",
)
def theorem_3_3(evidence: Evidence) -> Finding:
    """Compare the Taylor targets' bias and variance with their formulas, off-policy."""
    return bias_and_variance(QuadratureStep(evidence.seed, _DISTANCE), evidence)


@claim(
    "Proposition 3.3: the bias is at most exp(‖D‖²/2) times the root mean square of δ.",
    "We compute the bias of Taylor noiseless by quadrature, for ‖D‖ from 0 to 3, and it must stay "
    "within the bound. A bound that is too large would pass that test too. So we also take for δ "
    "Girsanov's likelihood ratio, for which the bound should be exact. The gap between the bias "
    f"and the bound must then be at most {ROUND_OFF:g} of the bound.",
)
def proposition_3_3(evidence: Evidence) -> Finding:
    """Check that the bound on the bias holds for Taylor noiseless, and that one δ attains it."""
    ratios = []
    gaps = []
    for distance in np.linspace(0, 3, 7):  # ‖D‖, the size of the drift correction
        step = QuadratureStep(evidence.seed, distance)
        bias = step.bias(evidence.estimators["taylor_noiseless"])
        ratios.append(abs(bias) / _bias_bound(step, step.total_error(NOISE)))

        # The bound is Cauchy and Schwarz's inequality, so it is tight for δ = dQ/dP.
        d = step.correction
        tight_bias = mean(_likelihood_ratio(NOISE + d, d))  # E_Q δ, as W has the mean D under Q
        tight_bound = _bias_bound(step, _likelihood_ratio(NOISE, d))
        gaps.append(abs(tight_bias / tight_bound - 1))
    measured = {"largest bias over bound": max(ratios), "gap for the likelihood ratio": max(gaps)}
    return Finding(measured, [max(ratios) <= 1 and max(gaps) <= ROUND_OFF])


@claim(
    "Ours: for a quadratic Ṽ, the targets of EM noisy are too low by tr(M̄) on average. "
    "Off-policy, those of both EM estimators are too low by a further DᵀM̄D/2.",
    BY_QUADRATURE + f" Here ‖D‖ = {_DISTANCE}.",
)
def em_bias_formula(evidence: Evidence) -> Finding:
    """Compare the biases of the two Euler-Maruyama targets with our formulas, for a quadratic Ṽ.

    EM noiseless has the bias E_Q δ^Ṽ + DᵀM̄D/2, and EM noisy has tr(M̄) more.
    """
    step = QuadratureStep(evidence.seed, _DISTANCE, degree=2)
    m_bar = step.expansion.m_bar
    d = step.correction
    shared_bias = mean(step.fit_error(NOISE + d)) + d @ m_bar @ d / 2
    stated = {"em_noiseless": shared_bias, "em_noisy": shared_bias + np.trace(m_bar)}
    gaps = {
        f"{name} gap": abs(step.bias(evidence.estimators[name]) - stated_bias)
        for name, stated_bias in stated.items()
    }
    return finding_of_identities(gaps)


def bias_variance_table(estimators: Mapping[str, Estimator], seed: int) -> Table:
    """Tabulate each target's exact bias and variance against ‖D‖, with Proposition 3.3's bound.

    Every estimator's bias includes the mean, under Q, of the error of the next step's fit Ṽ. The
    column ``bias_with_exact_fit`` subtracts that, and so is the bias that the estimator itself
    causes.
    """
    rows = []
    for point in range(_CURVE_POINTS):
        step = QuadratureStep(seed, distance=point / _POINTS_PER_UNIT)
        bound = _bias_bound(step, step.total_error(NOISE))
        mean_fit_error = mean(step.fit_error(NOISE + step.correction))
        for name, estimator in estimators.items():
            bias = step.bias(estimator)
            target_variance = variance(step.targets(estimator))
            rows.append(
                (name, point, step.distance, bias, target_variance, bound, bias - mean_fit_error)
            )
    columns = ("estimator", "point", "distance", "bias", "variance", "bound", "bias_with_exact_fit")
    return Table(columns, rows)


def _bias_bound(step: QuadratureStep, error: Array) -> float:
    """Return Proposition 3.3's bound on |E_Q δ|, exp(‖D‖²/2)·√(E_P δ²), from δ at the nodes."""
    return float(np.exp(step.distance**2 / 2) * mean(error**2) ** 0.5)


def _likelihood_ratio(w: Array, d: Array) -> Array:
    """Return Girsanov's weight dQ/dP = exp(Dᵀw - ‖D‖²/2) for each row of ``w``."""
    ratio: Array = np.exp(w @ d - d @ d / 2)
    return ratio


def _centred_moments(variables: Array) -> Iterator[Array]:
    """Yield w, w², w³ and w⁴ for each row w, less a standard normal's moments 0, 1, 0 and 3."""
    for w in variables:
        square = w**2
        yield w
        yield square - 1
        yield square * w
        yield square**2 - 3


def _centred_pairs(variables: Array) -> Iterator[Array]:
    """Yield ab and (a² - 1)(b² - 1) for each pair of rows a and b of ``variables``.

    Both have the mean zero if a and b are independent standard normals.
    """
    for a, b in combinations(variables, 2):
        yield a * b
        yield (a**2 - 1) * (b**2 - 1)


def _normal_rule_split_at_zero() -> tuple[Array, Array]:
    """Return nodes and masses for a standard normal, which stay accurate for a jump at zero.

    They are those of one Gauss-Legendre rule on [-12, 0] and one on [0, 12], times the density.
    """
    half_length = 6  # of each of the two intervals
    unit_nodes, unit_weights = np.polynomial.legendre.leggauss(60)  # on [-1, 1]
    nodes = half_length * np.concatenate([unit_nodes - 1, unit_nodes + 1])
    weights = half_length * np.tile(unit_weights, 2)
    masses = weights * np.exp(-(nodes**2) / 2) / np.sqrt(2 * np.pi)
    return nodes, masses
