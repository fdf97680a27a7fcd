"""Samples that follow a policy's paths, and a weighted regression on them, for any basis."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from fkrepro.core.fitting.features import Frame
from fkrepro.core.fitting.fit import Fit
from fkrepro.core.fitting.space import Space
from fkrepro.core.probing.scales import extent
from fkrepro.core.problem import Problem
from fkrepro.core.rollout import roll_out
from fkrepro.errors import DivergenceError
from fkrepro.numerics.arrays import Array, matvec
from fkrepro.numerics.limits import HUGE
from fkrepro.solvers.guarded.trusted_fit import RIDGE, TrustedFit, frame_of, states, trusted
from fkrepro.solvers.merit import KEPT
from fkrepro.solvers.task import Rule

# The share of the samples that fill the paths' ellipsoid, of which curved paths leave parts empty.
_FILLING = 0.4
# The share of the samples in the ball. Further out they are too sparse to hold a high degree.
_INSIDE = 0.92
# A better policy leaves the old one's paths, so each sample gets one more kick of this many Σ.
# A last kick, of this share of each state's range, reaches the directions that Σ does not.
_JITTER, _SCATTER = 1.5, 0.003
# A sample's weight is (`_WEIGHT_FLOOR` + its target in units of the median)⁻².
_WEIGHT_FLOOR = 0.6
# What is added to the curvature outside the ball, in those units, to keep the policy inside.
_EXTRA_CURVATURE = 3
# If most paths escape, we try again with these shares of the noise.
_CALMING = (1, 0.5, 0.1, 0)


@dataclass(frozen=True, eq=False)
class Ball:
    """Samples ``x`` in the unit ball of ``frame``. Low values weigh most, as paths seek them."""

    space: Space
    frame: Frame
    x: Array

    def fit(self, targets: Array) -> tuple[TrustedFit, Callable[[Array], Array]]:
        """Constants do not move a policy, so the fit is of the excess over the lowest target."""
        table = self.space.at(self.frame, self.x[None, None]).table[0, 0]
        usable = np.isfinite(table).all(axis=0)
        table = np.where(usable, table, 0)
        usable &= np.abs(targets) < HUGE
        if usable.sum() < self.space.size:
            raise DivergenceError("Too few samples have a finite target.")
        level = excess = np.where(usable, targets - targets[usable].min(), 0)
        typical = float(np.median(excess[usable])) or float(excess.mean()) or 1.0
        # A fit that is low where the target is high would lure the policy there, so a second
        # round weights each sample by the lower of the two.
        for _ in range(2):
            weights = usable * (_WEIGHT_FLOOR + level / typical) ** -2
            regress = _weighted_regression(table, weights, self.space.penalty_matrix)
            coefficients = regress(excess)
            level = np.clip(coefficients[0, 0] @ table, 0, excess)
        z = self.frame.local(self.x)[0, 0].T
        fit = trusted(Fit(self.space, self.frame, coefficients), z, weights, np.inf, is_box=False)
        return replace(fit, extra_curvature=_EXTRA_CURVATURE * typical), regress


def _weighted_regression(table: Array, weights: Array, penalty: Array) -> Callable[[Array], Array]:
    """By the normal equations, at half the cost of `LeastSquares`: a policy needs few digits."""
    roots = np.sqrt(weights)
    rows = table * roots
    gram = rows @ rows.T + weights.sum() * penalty
    gram += np.diag(RIDGE * gram.diagonal() + (gram.diagonal() == 0))
    factor = cho_factor(gram, check_finite=False)

    def regress(targets: Array) -> Array:
        return cho_solve(factor, rows @ (targets * roots), check_finite=False)[None, None]

    return regress


def around_paths(
    problem: Problem, rule: Rule, space: Space, count: int, rng: np.random.Generator
) -> Callable[[int], Ball]:
    """For each step, about ``count`` samples around the paths of ``rule``."""
    filling = int(_FILLING * count)
    paths = surviving_paths(problem, rule, count - filling, rng)
    scatter = _SCATTER * extent(paths)

    def at(i: int) -> Ball:
        kicks, before = rng.standard_normal((2, *paths[i].T.shape)).swapaxes(1, 2), paths[i - 1]
        u = rule(i - 1, before) if problem.has_controlled_noise else None
        jitter = matvec(problem.noise_matrix(i - 1, before, u), kicks[0])
        x = paths[i] + _JITTER * jitter + scatter * kicks[1]
        x = np.hstack([x.T, _fill(x, filling, rng).T]).T
        frame = _whitening(x)
        inside = np.square(frame.local(x)[0, 0]).sum(axis=1) <= 1
        return Ball(space, frame, x.T.compress(inside, axis=1).T)

    return at


def surviving_paths(problem: Problem, rule: Rule, count: int, rng: np.random.Generator) -> Array:
    """``(N + 1, count, n)``, less the dearest few. The noise is calmed until most survive."""
    for calm in _CALMING:
        paths = roll_out(problem, rule, count, int(rng.integers(2**62)), keep=count, noise=calm)
        kept = min(int(KEPT * count), np.isfinite(paths.costs).sum())
        if kept > count / 2:
            chosen = np.resize(np.sort(paths.costs.argsort()[:kept]), count)
            return paths.states.swapaxes(1, 2).take(chosen, axis=2).swapaxes(1, 2)
    raise DivergenceError("The paths escape even without noise.")


def _whitening(x: Array) -> Frame:
    """The frame in which samples ``(count, n)`` are uncorrelated, and nearly all in the ball."""
    near = np.ones(len(x), dtype=bool)
    for _ in range(2):  # the second round leaves out the outliers that the first one finds
        center = x[near].mean(axis=0)
        offsets = (x - center).T
        covariance = (offsets * near) @ offsets.T / near.sum()
        scale = 1 / np.sqrt(covariance.diagonal())
        correlation = covariance * scale * scale[:, None] + RIDGE * np.eye(len(scale))
        matrix = np.linalg.inv(np.linalg.cholesky(correlation)) * scale
        squares = np.square(matrix @ offsets).sum(axis=0)
        rank = int(_INSIDE * (len(x) - 1))
        limit = float(np.partition(squares, rank)[rank])
        if not limit > 0:
            raise DivergenceError("The samples coincide or overflow.")
        near = squares <= limit
    return frame_of(center, matrix / limit**0.5)


def _fill(x: Array, count: int, rng: np.random.Generator) -> Array:
    """Points all over the ellipsoid of ``x``, evenly spread."""
    z = rng.standard_normal((x.shape[1], count))
    z *= rng.random(count) ** (1 / len(z)) / np.sqrt((z * z).sum(axis=0))
    return states(_whitening(x), z)
