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


def constant(key: str, value: ArrayLike, n: int) -> Array:
    """Return the n × n matrix for a constant σ in any form, or raise an error about ``key``."""
    try:
        axes = min(np.ndim(value), 2)
    except ValueError:  # rows of unequal length, which `validation.array` reports
        axes = 2
    sigma = validation.array(key, value, (None,) * axes)
    if not _is_form(sigma.shape, n):
        raise FkreproError(
            f"{key}={sigma.tolist()} has the shape {sigma.shape}. Give it {_describe_forms(n)}."
        )
    return frozen(_as_square(sigma, sigma.shape, n))


def at_states(diffusion: UserFunction, i: int, t: float, x: Array, *u: Array) -> NoiseMatrix:
    """Return σ(t, x) or σ(t, x, u) as ``(..., n, n)``, or ``(n, n)`` if all states share it.

    Deviations that differ between the states stay a `Diagonal`.
    """
    leading = x.shape[:-1]
    n = x.shape[-1]
    arguments = (t, x, *u)
    sigma = calls.evaluate("diffusion", i, diffusion, arguments, copy=False)
    may_be_constant = _is_form(sigma.shape, n)
    if may_be_constant:
        # With n states in the batch, a matrix looks like n vectors. One state alone tells.
        sigma = sigma.copy()
        if not leading or calls.is_constant("diffusion", i, diffusion, arguments, sigma):
            return _as_square(sigma, sigma.shape, n)

    form = sigma.shape[len(leading) :]
    if sigma.shape[: len(leading)] != leading or not _is_form(form, n):
        raise FkreproError(
            f"diffusion returned the shape {sigma.shape} at step {i}, for x of the shape "
            f"{x.shape}. Keep the leading axes of x, and give each state {_describe_forms(n)}. "
            "Index with x[..., 0], and sum with axis=-1."
        )
    is_broadcast_over_states = not any(sigma.strides[: len(leading)])
    if sigma.size > 0 and is_broadcast_over_states:
        return _as_square(sigma[(0,) * len(leading)], form, n)
    is_deviations = len(form) < 2
    if is_deviations:
        return _diagonal(sigma, form, n)
    return _as_square(sigma, form, n)


def _is_form(shape: tuple[int, ...], n: int) -> bool:
    """Return whether σ at one state may have this shape: one or n deviations, or n × k."""
    return shape in ((), (1,), (n,)) or (len(shape) == 2 and shape[0] == n)


def _describe_forms(n: int) -> str:
    """Return the words that list the forms of σ in an error."""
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
    if sources < n:
        padding = np.zeros((*sigma.shape[:-1], n - sources))
        return np.concatenate([sigma, padding], axis=-1)
    # σᵀ = QR gives σσᵀ = RᵀR with no squaring. A positive diagonal keeps R continuous in x.
    upper = np.linalg.qr(sigma.swapaxes(-1, -2), mode="r")
    signs = np.where(np.diagonal(upper, axis1=-2, axis2=-1) < 0, -1.0, 1.0)
    lower: Array = (signs[..., None] * upper).swapaxes(-1, -2)
    return lower


def _diagonal(deviations: Array, form: tuple[int, ...], n: int) -> Diagonal:
    """Return diagonal n × n matrices, from ``deviations`` with the shape ``form`` at each state.

    That is ``(n,)``, or ``()`` or ``(1,)`` for one deviation that serves all n components.
    """
    if len(form) == 0:
        deviations = deviations[..., None]
    return Diagonal(np.broadcast_to(deviations, (*deviations.shape[:-1], n)))
