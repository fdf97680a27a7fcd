"""The core's backward pass, with a weighted regression and the least Q as its target."""

from dataclasses import dataclass

import numpy as np

from fkrepro.core.backward import backward_steps
from fkrepro.core.fitting.fit import Fit
from fkrepro.core.fitting.regression import Regression
from fkrepro.core.fitting.space import Features, Frame, Space
from fkrepro.core.improvement import noise_term
from fkrepro.core.paths import PathBatch
from fkrepro.core.problem import Problem
from fkrepro.core.step import Step
from fkrepro.core.transition import Transition
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.least_squares import LeastSquares
from fkrepro.solvers.guarded.greedy import GreedyPolicy, Minimiser
from fkrepro.solvers.guarded.trusted_fit import TrustedFit, nearest_inside, whitening

_WEIGHT_FLOOR = 0.6


@dataclass(frozen=True)
class Emphasis:
    """How a fit treats high values and remote states, in units of the median target.

    Attributes:
        focus: Samples are weighted by their target, above the lowest, to the power -focus.
        wall: The curvature that is added outside the samples.
    """

    focus: float
    wall: float


def value_iteration(
    minimiser: Minimiser, clouds: Array, space: Space, emphasis: Emphasis
) -> GreedyPolicy:
    """Fit the optimal value backward in time on the samples ``clouds (N + 1, count, n)``."""
    problem = minimiser.probes.problem
    batch = _as_paths(problem, clouds)
    covariances = [_mean(_covariance(step.sigma)) for step in batch.transitions]
    estimator = LeastQ(minimiser, covariances)

    def regress(space: Space, i: int, x: Array) -> Regression:
        return WeightedRegression(space, x, covariances[i - 1], emphasis)

    for i, (fit,) in backward_steps(batch, {"LeastQ": estimator}, space, regress):
        assert isinstance(fit, TrustedFit)
        estimator.fits.append(fit)
        if i == 1:  # no control depends on Ṽ₀
            break
    return GreedyPolicy(minimiser, estimator.fits[::-1])


class LeastQ:
    """The estimator whose target is the least value of the Taylor Q-function.

    The fits already hold the noise term for ``covariances``, the mean ΣΣᵀ of each step.
    """

    def __init__(self, minimiser: Minimiser, covariances: list[Array]) -> None:
        self._minimiser = minimiser
        self._covariances = covariances
        self.fits: list[TrustedFit] = []

    def targets(self, step: Step) -> Array:
        problem, fit = self._minimiser.probes.problem, self.fits[-1]
        i, x = step.index, step.x[0, 0]
        u = self._minimiser(fit, i, x)
        z = fit.local((x + problem.displacement(i, x, u)).T)
        q = problem.step_cost(i, x, u) + fit.value_and_gradient(z)[0]
        sigma = problem.noise_matrix(i, x)
        if sigma.ndim > 2:
            hessian = fit.hessian(Features(fit.space, nearest_inside(z).T[None, None]))[0, 0]
            q += noise_term(_covariance(sigma) - self._covariances[i], hessian)
        return q[None, None]


class WeightedRegression(Regression):
    """Weighted least squares on whitened samples, with the noise term ½tr(M̄) added to the fit.

    Constants do not move a policy, so the fit is of the targets' excess over the lowest.
    """

    def __init__(self, space: Space, x: Array, covariance: Array, emphasis: Emphasis) -> None:
        self.frame = whitening(x[0, 0])
        z = self.frame.local(x)[0, 0].T
        self.features = Features(space, nearest_inside(z).T[None, None])
        self._inside = (z * z).sum(axis=0) <= 1
        self._covariance = self.frame.matrix[0, 0] @ covariance @ self.frame.matrix[0, 0].T
        self._emphasis = emphasis

    def fit(self, targets: Array) -> TrustedFit:
        space, table = self.features.space, self.features.table[:, 0]
        usable = self._inside & (np.abs(targets[0, 0]) < 1e100)
        if usable.sum() < space.size:
            raise FloatingPointError("too few samples have a finite target")
        excess = np.where(usable, targets[0, 0] - targets[0, 0, usable].min(), 0)
        typical = float(np.median(excess[usable])) or float(excess.mean()) or 1.0
        level = excess
        # A fit that is low where the target is high would lure the policy there, so a second
        # round weights each sample by the lower of the two.
        for _ in range(2 if self._emphasis.focus else 1):
            roots = usable * (_WEIGHT_FLOOR + level / typical) ** (-self._emphasis.focus / 2)
            solver = LeastSquares(table * roots, space.sizes)
            coefficients = solver.solve((excess * roots)[None, None])
            level = np.clip(coefficients[0, 0] @ table[0], 0, excess)
        local = Fit(space, _unit_frame(space.dim), coefficients)
        hessians = local.hessian(self.features)[0, 0]
        noise = noise_term(self._covariance, hessians)
        # A ripple at the edge of the fit would dig a hole that deepens with every step.
        noise = np.maximum(noise, min(0.0, 2 * np.sort(noise)[len(noise) // 4]))
        coefficients = coefficients + solver.solve((noise * roots)[None, None])
        weights = roots**2 / (roots**2).sum()
        curvatures, axes = np.linalg.eigh(np.einsum("p,pjk->jk", weights, hessians))
        curvature = (axes * np.abs(curvatures)) @ axes.T
        slope = weights @ (local.gradient(self.features) - self.features.z @ curvature)[0, 0]
        wall = self._emphasis.wall * typical
        return TrustedFit(space, self.frame, coefficients, slope, curvature, wall)


def _as_paths(problem: Problem, clouds: Array) -> PathBatch:
    """The clouds as off-policy paths, whose drift K is all of each move. No policy made them."""
    x = clouds[:, None, None]
    zero = np.broadcast_to(0.0, x[0].shape)
    steps = [
        Transition(
            index=i,
            x=x[i],
            x_next=x[i + 1],
            policy_drift=zero,
            sampling_drift=x[i + 1] - x[i],
            sigma=problem.noise_matrix(i, x[i]),
            noise=zero,
            cost=zero[..., 0],
            on_policy=False,
        )
        for i in range(problem.steps)
    ]
    return PathBatch(problem, tuple(steps))


def _unit_frame(dim: int) -> Frame:
    return Frame(np.zeros((1, 1, 1, dim)), np.eye(dim)[None, None])


def _covariance(sigma: Array) -> Array:
    return sigma @ sigma.swapaxes(-1, -2)


def _mean(matrices: Array) -> Array:
    """The mean of those that are finite."""
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    finite = flat[np.isfinite(flat).all(axis=(1, 2))]
    mean: Array = finite.sum(axis=0) / len(finite)
    return mean
