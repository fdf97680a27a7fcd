"""Samples that follow a policy's paths, and a weighted regression on them, for any basis."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from fkrepro.core.control.probes import Probes
from fkrepro.core.control.scales import extent
from fkrepro.core.fitting.features import Frame
from fkrepro.core.fitting.fit import Fit
from fkrepro.core.fitting.space import Space
from fkrepro.core.rollout import roll_out
from fkrepro.errors import DivergenceError
from fkrepro.numerics.arrays import HUGE, Array, matvec
from fkrepro.solvers.guarded.trusted_fit import TrustedFit, frame_of, states, trusted
from fkrepro.solvers.task import Rule

_FILLING = 0.4
# The share of the samples in the ball. Further out they are too sparse to hold a high degree.
_INSIDE = 0.92
_WEIGHT_FLOOR = 0.6


@dataclass(frozen=True)
class CloudSettings:
    """All are ratios, so none belongs to a particular problem.

    Attributes:
        noise: Multiplies Σ along the paths.
        control_noise: The deviation of a noise on the controls, as a share of their reach.
        jitter: The size of one more kick to each sample, in multiples of Σ.
        scatter: The size of a last kick, as a share of each state's range along the paths. It
            reaches the directions that Σ does not.
        focus: Samples are weighted by their target, above the lowest, to the power -focus.
        extra_curvature: What is added outside the samples, in units of the median target.
    """

    noise: float = 1
    control_noise: float = 0
    jitter: float = 1.5
    scatter: float = 0.003
    focus: float = 2
    extra_curvature: float = 3


@dataclass(frozen=True, eq=False)
class Cloud:
    """Samples ``x`` in the unit ball of ``frame``. Low values weigh most, as paths seek them."""

    space: Space
    frame: Frame
    x: Array
    settings: CloudSettings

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
            weights = usable * (_WEIGHT_FLOOR + level / typical) ** -self.settings.focus
            regress = _weighted_regression(table, weights, self.space.penalty_matrix)
            coefficients = regress(excess)
            level = np.clip(coefficients[0, 0] @ table, 0, excess)
        z = self.frame.local(self.x)[0, 0].T
        fit = trusted(Fit(self.space, self.frame, coefficients), z, weights, is_box=False)
        return replace(fit, extra_curvature=self.settings.extra_curvature * typical), regress


def _weighted_regression(table: Array, weights: Array, penalty: Array) -> Callable[[Array], Array]:
    """By the normal equations, at half the cost of `LeastSquares`: a policy needs few digits."""
    roots = np.sqrt(weights)
    rows = table * roots
    gram = rows @ rows.T + weights.sum() * penalty
    gram += np.diag(1e-12 * gram.diagonal() + (gram.diagonal() == 0))
    factor = cho_factor(gram, check_finite=False)
    return lambda targets: cho_solve(factor, rows @ (targets * roots), check_finite=False)[
        None, None
    ]


def clouds(
    probes: Probes,
    rule: Rule,
    space: Space,
    count: int,
    settings: CloudSettings,
    rng: np.random.Generator,
) -> Callable[[int], Cloud]:
    """For each step, about ``count`` samples around the paths of ``rule``."""
    problem, filling = probes.problem, int(_FILLING * count)
    paths = surviving_paths(probes, rule, settings, count - filling, rng)
    scatter = settings.scatter * extent(paths)

    def at(i: int) -> Cloud:
        kicks = rng.standard_normal((2, *paths[i].T.shape)).swapaxes(1, 2)
        jitter = matvec(problem.noise_matrix(i - 1, paths[i - 1]), kicks[0])
        x = paths[i] + settings.jitter * jitter + scatter * kicks[1]
        x = np.hstack([x.T, _fill(x, filling, rng).T]).T
        frame = _whitening(x)
        inside = np.square(frame.local(x)[0, 0]).sum(axis=1) <= 1
        return Cloud(space, frame, x.T.compress(inside, axis=1).T, settings)

    return at


def surviving_paths(
    probes: Probes, rule: Rule, settings: CloudSettings, count: int, rng: np.random.Generator
) -> Array:
    """Paths under extra noise, less the dearest few. The noise is calmed until most survive."""
    problem = probes.problem
    for calm in (1, 0.5, 0.1, 0):
        sizes = calm * settings.control_noise * probes.width * rng.random((count, 1))

        def noisy(i: int, x: Array, sizes: Array = sizes) -> Array:
            u = rule(i, x) + sizes * rng.standard_normal(sizes.T.shape).T
            return np.clip(u, *problem.control_bounds)

        seed, policy = int(rng.integers(2**62)), noisy if sizes.any() else rule
        paths = roll_out(problem, policy, count, seed, keep=count, noise=calm * settings.noise)
        kept = min(int(0.98 * count), np.isfinite(paths.costs).sum())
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
        correlation = covariance * scale * scale[:, None] + 1e-10 * np.eye(len(scale))
        matrix = np.linalg.inv(np.linalg.cholesky(correlation)) * scale
        squares = np.square(matrix @ offsets).sum(axis=0)
        rank = int(_INSIDE * (len(x) - 1))
        limit = float(np.partition(squares, rank)[rank])
        if not limit > 0:
            raise DivergenceError("The samples coincide or overflow.")
        near = squares <= limit
    return frame_of(center, matrix / limit**0.5)


def _fill(x: Array, count: int, rng: np.random.Generator) -> Array:
    """Points all over the ellipsoid of ``x``, of which a curved cloud leaves parts empty."""
    z = rng.standard_normal((x.shape[1], count))
    z *= rng.random(count) ** (1 / len(z)) / np.sqrt((z * z).sum(axis=0))
    return states(_whitening(x), z)
