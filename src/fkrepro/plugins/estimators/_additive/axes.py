"""Two ways to find the axes aⱼ of Ṽ(x) = h(Σⱼ sⱼ(aⱼᵀx)), for ``additive_model``.

Projection pursuit (Friedman and Stuetzle, 1981) fits them to the targets, but from a poor start
it fails beyond about a dozen states. The policy's drift gives n numbers for each sample where a
target gives one, and so offers a start in many more. Axes are the rows of a matrix.
"""

from __future__ import annotations

import numpy as np

from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import ROUND_OFF, TINY
from fkrepro.numerics.piecewise import PiecewiseFamily
from fkrepro.plugins.estimators._additive.regression import (
    AdditiveFit,
    LinearSmoother,
    Samples,
    design_and_penalty,
    fit_additive,
)

# The penalty on a move of the axes, as a multiple of the squared error that is left. With much
# less the steps overshoot, and with much more they crawl.
_DAMPING = 0.05
# A pursuit ends once this many rounds in a row have not cut the error to this share.
_PATIENCE = 6
_PROGRESS = 0.9

# With fewer samples for each state, chance hides the drift's axes.
_SAMPLES_PER_STATE = 15
# The drift's axes are kept orthogonal for at most this many rounds, so that no two merge.
_ORTHOGONAL_ROUNDS = 25
# Those rounds end early once the cosine of every axis's turn exceeds this.
_SETTLED_COSINE = 0.999
# The samples' covariance is inexact, and so is their orthogonality. These rounds do without it.
_FREE_ROUNDS = 6


def pursue_axes(samples: Samples, axes: Array, family: PiecewiseFamily, rounds: int) -> Array:
    """Turn ``axes`` by at most ``rounds`` Gauss-Newton steps, and return those that fitted best.

    We go on even after a step that raises the error. A large turn of the axes spoils the fit of the
    targets' quadratic part, and the next step mends that. We stop once several steps in a row have
    made little progress.
    """
    fit = fit_additive(samples, axes, family)
    best = fit
    rounds_without_progress = 0
    for _ in range(rounds):
        fit = fit_additive(samples, _gauss_newton_axes(samples, fit), family)
        rounds_without_progress += 1
        if fit.error < _PROGRESS * best.error:
            rounds_without_progress = 0
        if fit.error < best.error:
            best = fit
        if rounds_without_progress == _PATIENCE:
            break
    return best.function.coordinates.axes


def _gauss_newton_axes(samples: Samples, fit: AdditiveFit) -> Array:
    """Return the axes of ``fit`` after one damped Gauss-Newton step.

    Let u be the coordinates, standardised. If uⱼ becomes uⱼ + Σₖ Mⱼₖuₖ, the index Σⱼ sⱼ changes by
    Σⱼₖ Mⱼₖuₖ·∂sⱼ/∂uⱼ. To find M, we regress the fit's residuals on the products uₖ·∂sⱼ/∂uⱼ and on
    the terms' own design. We then multiply the axes by exp(M), which unlike I + M is a rotation if
    M is antisymmetric.
    """
    from scipy.linalg import block_diag, expm  # slow to import

    function = fit.function
    z = function.coordinates(samples.x)  # (terms, samples)
    spreads = z.std(axis=1, keepdims=True)
    u = (z - z.mean(axis=1, keepdims=True)) / spreads
    # The index is measured in deviations, so that its slopes are on the scale of the design.
    scale = fit.response.std()
    residuals = (fit.response - function.index(z)) / scale
    slopes = function.terms.derivatives(z, order=1) * spreads / scale
    slopes -= slopes.mean(axis=1, keepdims=True)  # the terms' linear parts absorb a constant slope
    j, k = np.nonzero(1 - np.eye(len(z)))  # all j ≠ k, since Mⱼⱼ would only rescale an axis
    jacobian = (slopes[j] * u[k]).T

    design, penalty = design_and_penalty(z, function.terms.family)
    damping = _DAMPING * np.mean(samples.weights * residuals**2) * np.eye(len(j))
    smoother = LinearSmoother(
        np.hstack([design, jacobian]), samples.weights, block_diag(penalty, damping)
    )
    move = np.zeros((len(z), len(z)))  # M, whose entries follow the design's coefficients
    move[j, k] = smoother.coefficients(residuals)[design.shape[1] :]
    return np.asarray(expm(move) @ (function.coordinates.axes / spreads))


def axes_of_drift(x: Array, drift: Array) -> Array | None:
    """Return a matrix A whose rows are axes along which the ``drift`` acts independently.

    ``x`` and ``drift`` are ``(samples, n)``. In the coordinates z = Ax, the component j of A·drift
    should be a function fⱼ(zⱼ), apart from linear terms. We fit those functions and A in turn. As
    in Hyvärinen's FastICA (1999), the states are whitened first, which makes A nearly orthogonal.

    The result is ``None`` if the drift is linear or not finite, or if the samples are too few or
    do not fill every direction.
    """
    count, dim = x.shape
    if count < _SAMPLES_PER_STATE * dim or not np.isfinite(drift).all():
        return None
    centred = x - x.mean(axis=0)
    variances, directions = np.linalg.eigh(centred.T @ centred / count)
    if variances.min() <= ROUND_OFF * variances.max():
        return None
    whitening = (directions / np.sqrt(variances)) @ directions.T
    states = centred @ whitening
    nonlinear_drift = _nonlinear_part(drift @ whitening, states)
    if np.abs(nonlinear_drift).max() <= ROUND_OFF * np.abs(drift @ whitening).max():
        return None

    # The right axes satisfy A = (Eᵀ)⁻¹, for the directions E in which the fⱼ move the states. The
    # first rounds take the orthogonal matrix nearest to E instead, so that no two axes merge.
    axes = np.eye(dim)
    for _ in range(_ORTHOGONAL_ROUNDS):
        left, _, right = np.linalg.svd(_move_directions(states, nonlinear_drift, axes))
        nearest_orthogonal = left @ right
        cosines = np.abs(np.sum(nearest_orthogonal * axes, axis=1))
        axes = nearest_orthogonal
        if cosines.min() > _SETTLED_COSINE:
            break
    for _ in range(_FREE_ROUNDS):
        moves = _move_directions(states, nonlinear_drift, axes)
        if np.linalg.cond(moves) > 1 / ROUND_OFF:  # the drift is linear along some axis
            break
        axes = np.linalg.inv(moves.T).astype(float, copy=False)
    return np.asarray(axes @ whitening)


def _nonlinear_part(columns: Array, states: Array) -> Array:
    """Return the residuals of ``columns`` after a linear regression on the ``states``.

    The states must be whitened, to the mean 0 and the covariance I, so that no matrix is inverted.
    """
    centred: Array = columns - columns.mean(axis=0)
    return centred - states @ (states.T @ centred / len(states))


def _move_directions(states: Array, drift: Array, axes: Array) -> Array:
    """Return unit vectors eⱼ, as rows, such that the ``drift`` is about a sum of fⱼ(zⱼ)·eⱼ.

    zⱼ is the coordinate of the whitened ``states`` along axis j. Each fⱼ is a quartic, fitted to
    the drift's component along that axis. The eⱼ then come from a regression of the whole drift on
    all the fⱼ. The drift must have had its linear part removed, and we remove that of each fⱼ.
    """
    z = states @ axes.T
    z /= z.std(axis=0)
    squares = z * z
    by_degree = [_nonlinear_part(power, states) for power in (squares, squares * z, squares**2)]
    powers = np.array(by_degree).transpose(2, 0, 1)  # (axes, degrees, samples)
    along_axes = (axes @ drift.T)[:, :, None]  # (axes, samples, 1)
    coefficients = np.linalg.pinv(powers @ powers.swapaxes(1, 2)) @ (powers @ along_axes)
    f = np.sum(coefficients * powers, axis=1)  # (axes, samples)
    f /= np.linalg.norm(f, axis=1, keepdims=True) + TINY  # so that `pinv` drops no fⱼ as small
    moves = np.linalg.pinv(f @ f.T, hermitian=True) @ (f @ drift)  # (axes, n)
    return np.asarray(moves / (np.linalg.norm(moves, axis=1, keepdims=True) + TINY))
