"""The drift correction D = Σ⁻¹(F - K) of equation (63), also where Σ is singular.

D is the shift of the noise that turns the sampling drift K into the policy's drift F. The paper
assumes that Σ has an inverse, but Girsanov's theorem asks only for some D with ΣD = F - K.
"""

import numpy as np

from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array, matvec
from fkrepro.numerics.diagonal import Diagonal, NoiseMatrix, stored_rows
from fkrepro.numerics.limits import ROUND_OFF, SINGULAR

# The pseudo-inverse drops singular values below this share of the largest. The factor 10 is a
# margin, so that a Σ which has just failed to count as invertible does lose a direction.
_NEGLIGIBLE_SINGULAR_VALUE = 10 / SINGULAR


def drift_correction(
    i: int, sigma: NoiseMatrix, policy_drift: Array, sampling_drift: Array
) -> Array:
    """Return D = Σ⁻¹(F - K), for the ``policy_drift`` F and the ``sampling_drift`` K of step i.

    If Σ is singular, return the shortest D with ΣD = F - K, or raise if there is none. The drifts
    and D are ``(..., n)``. ``sigma`` is ``(n, n)`` or ``(..., n, n)``.
    """
    inverse = _inverse(sigma)
    if inverse is None:
        return _correction_for_singular_noise(i, sigma, policy_drift, sampling_drift)
    difference = policy_drift - sampling_drift
    if isinstance(inverse, Diagonal) or inverse.ndim == 2:
        return matvec(inverse, difference)
    columns = difference[..., None]  # each sample has a full matrix of its own
    return (inverse @ columns).squeeze(axis=-1)


def _inverse(sigma: NoiseMatrix) -> NoiseMatrix | None:
    """Return Σ⁻¹, or ``None`` if Σ is singular or nearly so at any sample."""
    if isinstance(sigma, Diagonal):
        return _pseudo_inverse(sigma) if sigma.entries.all() else None  # without zeros, Σ⁺ = Σ⁻¹
    try:
        inverse: Array = np.linalg.inv(sigma).astype(float, copy=False)
    except np.linalg.LinAlgError:
        return None
    # We judge Σ with each row divided by its largest entry, so that units do not matter. That
    # multiplies the matching column of Σ⁻¹ by the same number. The scaled Σ has entries up to 1, so
    # the largest entry of its inverse is roughly its condition number.
    scaled_inverse = inverse * _row_sizes(sigma).swapaxes(-1, -2)
    condition = np.abs(scaled_inverse).max()
    return inverse if condition < SINGULAR else None


def _correction_for_singular_noise(
    i: int, sigma: NoiseMatrix, policy_drift: Array, sampling_drift: Array
) -> Array:
    """Return D = Σ⁺(F - K) with the pseudo-inverse. Raise if F - K is outside the range of Σ."""
    difference = policy_drift - sampling_drift
    correction = matvec(_pseudo_inverse(sigma), difference)

    # ΣD must give F - K back, up to the round-off of the terms in that equation.
    residual = np.abs(matvec(sigma, correction) - difference)
    size_of_terms = np.abs(policy_drift) + np.abs(sampling_drift)
    largest_correction = np.abs(correction).max(axis=-1, keepdims=True)
    # A term of ΣD is at most the largest entry in its row of Σ, times the largest entry of D.
    size_of_terms += _row_sizes(sigma).squeeze(axis=-1) * largest_correction
    is_unreachable = residual > ROUND_OFF * size_of_terms
    if is_unreachable.any():
        first_unreachable = np.argwhere(is_unreachable)[0]
        state = first_unreachable[-1]  # the last axis holds the components of the state
        raise FkreproError(
            f"The diffusion sigma is singular at step {i}, and the sampling drift "
            f"departs from the policy's along state {state} in a way that "
            "no noise can, so D = Σ⁻¹(F - K) does not exist. Give every state some noise, "
            "sample on-policy, or use an estimator that needs no D, such as exact_expectation."
        )
    return correction


def _pseudo_inverse(sigma: NoiseMatrix) -> NoiseMatrix:
    """Return Σ⁺, which inverts Σ along the directions that have noise and is 0 along the others."""
    if isinstance(sigma, Diagonal):
        return Diagonal(1 / np.where(sigma.entries != 0, sigma.entries, np.inf))  # 1/∞ is 0
    # Each row is first divided by its largest entry, so that a state in small units does not seem
    # to have no noise.
    row_sizes = _row_sizes(sigma)
    divisors = np.where(row_sizes > 0, row_sizes, 1)
    scaled_inverse = np.linalg.pinv(sigma / divisors, rcond=_NEGLIGIBLE_SINGULAR_VALUE)
    # To undo the scaling of the rows of Σ, we divide the columns of its inverse.
    return np.asarray(scaled_inverse / divisors.swapaxes(-1, -2), dtype=float)


def _row_sizes(sigma: NoiseMatrix) -> Array:
    """Return the largest magnitude in each row of Σ, as ``(..., n, 1)``.

    We divide the rows by it before we judge Σ, so that the units of the states do not matter.
    """
    sizes: Array = np.abs(stored_rows(sigma)).max(axis=-1, keepdims=True)
    return sizes
