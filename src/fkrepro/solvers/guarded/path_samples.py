"""Samples around a policy's paths, and a weighted regression on them that works for any basis."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from fkrepro.core.fitting.features import Frame
from fkrepro.core.fitting.fit import Fit
from fkrepro.core.fitting.space import Space
from fkrepro.core.probing.scales import extent
from fkrepro.core.problem import Problem, has_controlled_noise
from fkrepro.core.rollout import roll_out
from fkrepro.errors import DivergenceError
from fkrepro.numerics.arrays import Array, matvec
from fkrepro.numerics.limits import HUGE
from fkrepro.solvers.batch_axes import with_batch_axes, without_batch_axes
from fkrepro.solvers.guarded.trusted_fit import (
    RIDGE,
    Regress,
    TrustedFit,
    frame_of,
    states_at,
    typical_excess,
    with_convex_continuation,
)
from fkrepro.solvers.merit import TYPICAL_SHARE
from fkrepro.solvers.task import UncheckedPolicy, draw_seed

# This share of the samples fills the paths' ellipsoid, of which curved paths leave parts empty.
_FILLING_SHARE = 0.4
# The share of the samples in the ball. Further out they are too sparse to hold a high degree.
_SHARE_IN_BALL = 0.92
# A better policy leaves the old one's paths, so each sample gets this many Σ of further noise.
_EXTRA_NOISE = 1.5
# Noise of this share of each state's range reaches the directions that Σ does not.
_SCATTER = 0.003
# A sample has the weight (this + its target in units of the median)⁻², as paths seek low values.
_WEIGHT_FLOOR = 0.6
# This much curvature, in units of the median target, keeps the policy inside the ball.
_EXTRA_CURVATURE = 3
# If most paths escape, we try again with less noise: these shares of it, in turn.
_NOISE_SHARES = (1, 0.5, 0.1, 0)


@dataclass(frozen=True, eq=False)
class Ball:
    """The samples of one time step: states ``x (count, n)`` in the unit ball of ``frame``."""

    space: Space
    frame: Frame
    x: Array

    def fit(self, targets: Array) -> tuple[TrustedFit, Regress]:
        """Fit the basis to ``targets`` less their minimum, and return the fit and its regression.

        The regression is a function that fits other targets with the same samples and weights.

        Subtracting a constant changes no policy. Low targets weigh most, since a good policy goes
        where the value is low. A sample is left out if its target or a basis function is not finite
        there. If fewer samples remain than there are functions, this raises `DivergenceError`.
        """
        features = self.space.at(self.frame, with_batch_axes(self.x))
        table = without_batch_axes(features.table)  # (function, sample)
        usable = np.isfinite(table).all(axis=0)
        table = np.where(usable, table, 0)
        usable &= np.abs(targets) < HUGE
        if usable.sum() < self.space.size:
            raise DivergenceError("Too few samples have a finite target.")
        excess = np.where(usable, targets - targets[usable].min(), 0)
        typical = typical_excess(median=np.median(excess[usable]), mean=excess.mean())
        # A fit that is low where the target is high would lure the policy there, so a second
        # round weights each sample by the lower of its target and its fitted value.
        weighting_values = excess
        for _ in range(2):
            weights = np.where(usable, (_WEIGHT_FLOOR + weighting_values / typical) ** -2, 0)
            regress = _weighted_regression(table, weights, self.space.penalty_matrix)
            coefficients = regress(excess)
            weighting_values = np.clip(without_batch_axes(coefficients) @ table, 0, excess)
        z = without_batch_axes(self.frame.local(self.x)).T
        inner = Fit(self.space, self.frame, coefficients)
        fit = with_convex_continuation(inner, z, weights, is_box=False)
        return replace(fit, extra_curvature=_EXTRA_CURVATURE * typical), regress


def _weighted_regression(table: Array, weights: Array, penalty: Array) -> Regress:
    """Return penalised, weighted least squares on the features ``table (size, count)``.

    It solves the normal equations, at half the cost of `LeastSquares`: a policy needs few digits.
    """
    roots = np.sqrt(weights)
    rows = table * roots
    gram = rows @ rows.T + weights.sum() * penalty
    diagonal = gram.diagonal()
    # A function that is 0 at every sample gets a 1, which sets its coefficient to 0.
    gram += np.diag(np.where(diagonal == 0, 1, RIDGE * diagonal))
    factor = cho_factor(gram, check_finite=False)

    def regress(targets: Array) -> Array:
        """Return the coefficients that fit ``targets (count,)``, by the stored factorisation."""
        return with_batch_axes(cho_solve(factor, rows @ (targets * roots), check_finite=False))

    return regress


def samples_around_paths(
    problem: Problem, policy: UncheckedPolicy, space: Space, count: int, rng: np.random.Generator
) -> Callable[[int], Ball]:
    """Return a function that, given a step, draws about ``count`` states near the policy's paths.

    Most are the paths' own states at that step, with further noise. The rest are spread uniformly
    over the ellipsoid that holds those.
    """
    filling_count = int(_FILLING_SHARE * count)
    paths = typical_paths(problem, policy, count - filling_count, rng)
    jitter = _SCATTER * extent(paths)  # (n,), which reaches the directions that Σ does not

    def ball_of_step(i: int) -> Ball:
        """Draw samples around the paths' states at step i, and keep those in their unit ball."""
        previous_states = paths[i - 1]
        # Here and below, the transposes keep the samples adjacent in memory, as the bases expect.
        noise_draws = rng.standard_normal((problem.state_dim, len(previous_states))).T
        jitter_draws = rng.standard_normal((problem.state_dim, len(previous_states))).T
        u = policy(i - 1, previous_states) if has_controlled_noise(problem) else None
        noise = matvec(problem.noise_matrix(i - 1, previous_states, u), noise_draws)
        x = paths[i] + _EXTRA_NOISE * noise + jitter * jitter_draws
        filling = _uniform_in_ellipsoid(x, filling_count, rng)
        x = np.hstack([x.T, filling.T]).T
        frame = _whitening_frame(x)
        z = without_batch_axes(frame.local(x))
        is_inside = np.square(z).sum(axis=1) <= 1
        return Ball(space, frame, x.T.compress(is_inside, axis=1).T)

    return ball_of_step


def typical_paths(
    problem: Problem, policy: UncheckedPolicy, count: int, rng: np.random.Generator
) -> Array:
    """Return states ``(N + 1, count, n)`` under ``policy``, without the few paths that cost most.

    Other paths are repeated in their place. If half the paths or more have an infinite cost, we try
    again with less noise. If that happens even without noise, this raises `DivergenceError`.
    """
    for noise_share in _NOISE_SHARES:
        seed = draw_seed(rng)
        paths = roll_out(problem, policy, count, seed, keep=count, noise=noise_share)
        kept_count = min(int(TYPICAL_SHARE * count), np.isfinite(paths.costs).sum())
        if kept_count > count / 2:
            cheapest = np.sort(paths.costs.argsort()[:kept_count])
            chosen = np.resize(cheapest, count)  # repeats them in turn, up to `count`
            # This is states[:, chosen], but it keeps the paths adjacent in memory.
            return paths.states.swapaxes(1, 2).take(chosen, axis=2).swapaxes(1, 2)
    raise DivergenceError("The paths escape even without noise.")


def _whitening_frame(x: Array) -> Frame:
    """Return local coordinates z = matrix·(x - center) that whiten the states ``x (count, n)``.

    They are scaled so that a fixed, large share of the states lie in the unit ball |z| ≤ 1. If the
    states coincide or overflow, this raises `DivergenceError`.
    """
    is_inside = np.ones(len(x), dtype=bool)
    edge_rank = int(_SHARE_IN_BALL * (len(x) - 1))  # of the state that will lie on the ball's edge
    for _ in range(2):  # the second round leaves out the outliers that the first one finds
        center = x[is_inside].mean(axis=0)
        offsets = (x - center).T  # (n, count)
        covariance = (offsets * is_inside) @ offsets.T / is_inside.sum()
        # We whiten by the Cholesky factor of the correlation, whose ridge is free of units.
        scale = 1 / np.sqrt(covariance.diagonal())
        correlation = covariance * scale * scale[:, None] + RIDGE * np.eye(len(scale))
        matrix = np.linalg.inv(np.linalg.cholesky(correlation)) * scale
        squared_norms = np.square(matrix @ offsets).sum(axis=0)
        squared_radius = float(np.partition(squared_norms, edge_rank)[edge_rank])
        if not squared_radius > 0:  # true of NaN too
            raise DivergenceError("The samples coincide or overflow.")
        is_inside = squared_norms <= squared_radius
    return frame_of(center, matrix / squared_radius**0.5)


def _uniform_in_ellipsoid(x: Array, count: int, rng: np.random.Generator) -> Array:
    """Return ``count`` states drawn uniformly from the ellipsoid that holds most of ``x``."""
    n = x.shape[1]
    z = rng.standard_normal((n, count))
    radii = rng.random(count) ** (1 / n)  # the volume within a radius r grows as rⁿ
    z *= radii / np.sqrt((z * z).sum(axis=0))
    return states_at(_whitening_frame(x), z)
