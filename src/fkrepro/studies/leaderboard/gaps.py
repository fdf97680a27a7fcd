"""Measures a policy gap: how much more than the optimum the Taylor Q-function policy costs."""

from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fkrepro.core.fitting.value import ValueFunction
from fkrepro.core.improvement import taylor_q_policy
from fkrepro.core.interfaces import GroundTruth, Policy
from fkrepro.core.paths import Paths, draw_starts
from fkrepro.core.problem import Problem, compact_noise_matrix
from fkrepro.core.rollout import optimum, roll_out
from fkrepro.core.vetting.calls import control, true_value
from fkrepro.execution.checkpoints import Arrays
from fkrepro.numerics.arrays import Array, matvec
from fkrepro.runtime import seeds
from fkrepro.studies.leaderboard.confined import Confined
from fkrepro.studies.passes import Attempt, run_alone
from fkrepro.studies.reference import with_truth
from fkrepro.studies.sweep import Piece, Sweep

# A fit's policy may use controls this many times as large as any on optimal paths.
_CONTROL_HEADROOM = 2.0

# The number of optimal paths on which we look for the largest control.
_OPTIMAL_PATHS = 200


class Gap(NamedTuple):
    """What a policy costs above the optimum.

    Attributes:
        mean: The estimate of that cost.
        standard_error: The standard error of the estimate.
        left: The share of the policy's paths that left the samples of its fit at some step.
    """

    mean: float
    standard_error: float
    left: float


INFINITE_GAP = Gap(mean=np.inf, standard_error=np.inf, left=np.nan)
"""The gap of a policy that is too poor to measure."""

UNKNOWN_GAP = Gap(mean=np.nan, standard_error=np.nan, left=np.nan)
"""The gap of an estimator that failed."""


def mean_over_trials(gaps: Array) -> Gap:
    """Return the mean of several trials' ``gaps``, an array with a `Gap` in each row.

    The standard error includes the spread among the trials. If any trial's gap is NaN or infinite,
    so is the result.
    """
    means, standard_errors, shares_outside = np.transpose(gaps)  # the fields of `Gap`
    if len(means) == 1 or not np.isfinite(means).all():
        # There is no spread to estimate. Of one trial, max returns that trial's numbers. Of
        # several, it passes on the NaN or the infinity.
        return Gap(float(means.max()), float(standard_errors.max()), float(shares_outside.max()))
    variance_from_trials = means.var(ddof=1) / len(means)
    # All trials meet the same rollouts, so that part of the error does not average away.
    variance_from_rollouts = np.mean(standard_errors**2)
    standard_error = np.sqrt(variance_from_trials + variance_from_rollouts)
    return Gap(float(means.mean()), float(standard_error), float(shares_outside.mean()))


@dataclass(frozen=True)
class Gaps:
    """Measures the gaps of policies on one problem, all with the same noise.

    Attributes:
        problem: The problem.
        truth: Its optimal value and policy.
        rollouts: The number of paths on which a gap is measured.
        seed: Fixes their starts and their noise.
        confined: Whether a fit's policy is kept where that fit has samples, by `Confined`.
    """

    problem: Problem
    truth: GroundTruth
    rollouts: int
    seed: int
    confined: bool = False

    @property
    def optimum(self) -> float:
        """The least expected cost."""
        return optimum(self.problem, self.truth)

    def of_fits(self, sweep: Sweep, piece: Piece) -> Arrays:
        """Fit each estimator of ``sweep``, and measure what its policy costs above the optimum.

        The policy minimises the fit's Taylor Q-function. The sweep has one basis, and ``piece``
        gives the drift, the sample count and a single trial. The result has two arrays: ``gaps``
        has a `Gap` for each estimator, and ``causes`` says why each one failed, or holds "".
        """
        paths = sweep.paths(self.truth.policy, piece)
        states = list(Paths(paths).states)  # by step, without the axes of a batch
        space = sweep.space([0])  # the functions of the sweep's only basis
        limited_problem = self._with_limited_controls()
        gaps = []
        causes = []
        # `with_truth` gives the best fit its targets, and leaves the other estimators as they are.
        for name, estimator in with_truth(sweep.estimators, self.truth.value).items():
            gap = UNKNOWN_GAP
            with Attempt(piece) as attempt:  # it catches a failure, which leaves the gap unknown
                with np.errstate(all="ignore"):
                    fits = run_alone(sweep, name, estimator, paths, space).fits
                # `Confined` is the fit, made to rise outside the box of its samples. Even if the
                # policy uses the plain fit, we need those boxes to count the paths that leave them.
                with sweep.rules(), np.errstate(all="ignore"):
                    confined = Confined(fits, states)
                value = confined if self.confined else ValueFunction(fits)
                gap = self.of_policy(taylor_q_policy(limited_problem, value), confined)
            gaps.append(gap)
            causes.append(attempt.cause)
        return {"gaps": np.array(gaps), "causes": np.array(causes)}

    def of_policy(self, policy: Policy, fit: Confined | None = None) -> Gap:
        """Estimate how much more than the optimum ``policy`` costs, which is its gap.

        The gap is E Σᵢ [Q*ᵢ(Xᵢ, uᵢ) − Q*ᵢ(Xᵢ, π*ᵢ(Xᵢ))] along the policy's paths. That sum
        telescopes to the policy's cost less the optimum. Each term is of second order in the
        control's error, so a few paths do what thousands of paired costs would.

        Once the gap exceeds the size of the optimum, we stop and return it as infinite. Such paths
        can be chaotic, and their cost would differ between machines.

        ``fit`` is the fitted value that the policy comes from. If it is given, the result also has
        the share of paths that left the box around that fit's samples.
        """
        problem = self.problem
        rng = seeds.generator(self.seed, "gap")
        largest_gap = abs(self.optimum)
        x = np.array(draw_starts(problem, self.rollouts, self.seed))
        regret = np.zeros(self.rollouts)
        has_left = np.zeros(self.rollouts, dtype=bool)
        with np.errstate(all="ignore"):
            for i in range(problem.steps):
                u_policy = control("policy", policy, i, x, problem.control_dim)
                u_optimal = control("policy", self.truth.policy, i, x, problem.control_dim)
                # Both controls are tried at once, with the same draw. So u is (2, rollouts, m),
                # and noise and next_mean are (2, rollouts, n) or broadcast to it.
                u = np.stack([u_policy, u_optimal])
                sigma = compact_noise_matrix(problem, i, x, u)
                noise = matvec(sigma, rng.standard_normal(x.shape))
                next_mean = x + problem.displacement(i, x, u)
                if not np.isfinite(next_mean).all():
                    return INFINITE_GAP

                # Q* is the step's cost plus E V*(X'), which we estimate from the noise and its
                # negative.
                antithetic_pair = np.stack([next_mean + noise, next_mean - noise])
                next_value = true_value(self.truth.value, i + 1, antithetic_pair).mean(axis=0)
                q_policy, q_optimal = problem.step_cost(i, x, u) + next_value
                regret = regret + q_policy - q_optimal
                if not abs(regret.mean()) <= largest_gap:  # which also catches NaN
                    return INFINITE_GAP

                # Of the next states under the two controls, the paths take the policy's.
                x, _ = next_mean + noise
                if fit is not None:
                    has_left |= fit.is_outside(i + 1, x)
        return Gap(
            mean=float(regret.mean()),
            standard_error=float(regret.std(ddof=1) / self.rollouts**0.5),
            left=float(has_left.mean()),
        )

    def _with_limited_controls(self) -> Problem:
        """Return the problem with its controls bounded by twice the largest on optimal paths.

        A polynomial can fall without bound far from its samples. Without bounds on the control,
        even the best fit's Q-function might then have no minimum.
        """
        seed = seeds.derive_seed(self.seed, "reach")
        optimal = roll_out(
            self.problem, self.truth.policy, _OPTIMAL_PATHS, seed, keep=_OPTIMAL_PATHS
        )
        largest_control = np.nanmax(np.abs(optimal.controls))
        # It is rounded to two digits, so that round-off cannot move the bounds.
        limit = float(f"{_CONTROL_HEADROOM * largest_control:.2g}")
        if limit == 0:  # the optimal paths use no control, and so suggest no size
            limit = 1.0
        low, high = self.problem.control_bounds
        limited = copy(self.problem)
        limited.control_bounds = (np.maximum(low, -limit), np.minimum(high, limit))
        return limited
