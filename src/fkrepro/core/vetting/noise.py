"""The forms in which a user may give σ, and the square matrix that stands for each.

A form is the shape of σ at one state: ``()`` or ``(1,)`` for one deviation, ``(n,)`` for a
deviation for each state, and ``(n, k)`` for k sources of noise.
"""

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core.vetting import calls
from fkrepro.core.vetting.advice import UserFunction
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array, frozen
from fkrepro.numerics.diagonal import Diagonal, NoiseMatrix


def constant_matrix(key: str, value: ArrayLike, n: int) -> Array:
    """Turn a user's constant σ into an n × n matrix, or raise an error about the argument ``key``.

    The ``value`` may be one standard deviation, n of them, or a matrix ``(n, k)`` for k noises.
    """
    any_matrix = (None, None)  # None allows an axis any length
    try:
        axis_count = np.ndim(value)
    except ValueError:  # rows of unequal length, which `validation.array` reports
        axis_count = 2
    any_number_or_vector = (None,) * axis_count
    sigma = validation.array(key, value, any_number_or_vector if axis_count < 2 else any_matrix)
    if not _is_shape_of_sigma(sigma.shape, n):
        raise FkreproError(
            f"{key}={sigma.tolist()} has the shape {sigma.shape}. Give it {_describe_shapes(n)}."
        )
    return frozen(_as_square(sigma, sigma.shape, n))


def at_states(diffusion: UserFunction, i: int, t: float, x: Array, *u: Array) -> NoiseMatrix:
    """Return σ(t, x) or σ(t, x, u) as ``(..., n, n)``, or ``(n, n)`` if all states share it.

    If ``diffusion`` gives standard deviations that differ between the states, the result is a
    `Diagonal`. Raise if it gives a shape that σ cannot have.
    """
    leading = x.shape[:-1]
    n = x.shape[-1]
    arguments = (t, x, *u)
    sigma = calls.evaluate("diffusion", i, diffusion, arguments, copy=False)
    may_be_constant = _is_shape_of_sigma(sigma.shape, n)
    if may_be_constant:
        # In a batch of n states, a shared matrix has the same shape as a vector for each state.
        # A second call, on one state alone, tells them apart. We copy first, since that call may
        # overwrite the array.
        sigma = sigma.copy()
        if not leading or calls.is_constant("diffusion", i, diffusion, arguments, sigma):
            return _as_square(sigma, sigma.shape, n)

    shape_at_state = sigma.shape[len(leading) :]
    if sigma.shape[: len(leading)] != leading or not _is_shape_of_sigma(shape_at_state, n):
        raise FkreproError(
            f"diffusion returned the shape {sigma.shape} at step {i}, for x of the shape "
            f"{x.shape}. Keep the leading axes of x, and give each state {_describe_shapes(n)}. "
            "Index with x[..., 0], and sum with axis=-1."
        )
    # After np.broadcast_to, the strides along the states are 0, and all states share one σ.
    is_broadcast_over_states = not any(sigma.strides[: len(leading)])
    if sigma.size > 0 and is_broadcast_over_states:
        first_state = (0,) * len(leading)
        return _as_square(sigma[first_state], shape_at_state, n)
    is_deviations = len(shape_at_state) < 2
    if is_deviations:
        return _diagonal(sigma, shape_at_state, n)
    return _as_square(sigma, shape_at_state, n)


def _is_shape_of_sigma(shape: tuple[int, ...], n: int) -> bool:
    """Return whether σ at one state may have this shape: one or n deviations, or n × k."""
    return shape in ((), (1,), (n,)) or (len(shape) == 2 and shape[0] == n)


def _describe_shapes(n: int) -> str:
    """Return the words that list, for an error message, the shapes that σ may have."""
    return f"the shape ({n}, k) for k sources of noise, or ({n},) or () for independent deviations"


def _as_square(sigma: Array, form: tuple[int, ...], n: int) -> Array:
    """Return n × n matrices with the same σσᵀ as ``sigma``.

    ``form`` is the shape of σ at one state: ``()``, ``(1,)`` or ``(n,)`` for the deviations of
    independent noise, or ``(n, k)`` for k sources of noise.
    """
    if len(form) < 2:
        return np.asarray(_diagonal(sigma, form, n))
    _, sources = form
    if sources == n:
        return sigma
    if sources < n:  # columns of zeros leave σσᵀ as it is
        padding = np.zeros((*sigma.shape[:-1], n - sources))
        return np.concatenate([sigma, padding], axis=-1)
    # There are more sources than states. σᵀ = QR gives σσᵀ = RᵀR, so the n × n matrix Rᵀ serves.
    # The sign of each row of R is arbitrary. We make the diagonal positive, so that R is continuous
    # in x.
    upper = np.linalg.qr(sigma.swapaxes(-1, -2), mode="r")
    signs = np.where(np.diagonal(upper, axis1=-2, axis2=-1) < 0, -1.0, 1.0)
    lower: Array = (signs[..., None] * upper).swapaxes(-1, -2)
    return lower


def _diagonal(deviations: Array, form: tuple[int, ...], n: int) -> Diagonal:
    """Return diagonal n × n matrices, from ``deviations`` with the shape ``form`` at each state.

    The form is ``(n,)``, or else ``()`` or ``(1,)`` for one deviation that all n components share.
    """
    if len(form) == 0:
        deviations = deviations[..., None]
    return Diagonal(np.broadcast_to(deviations, (*deviations.shape[:-1], n)))
