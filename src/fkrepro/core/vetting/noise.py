"""The forms in which a user may give σ, and the square matrix that stands for each."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fkrepro import validation
from fkrepro.core.vetting import calls
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array, frozen


def constant(key: str, value: Any, n: int) -> Array:
    """The n × n matrix for one deviation, n deviations, or an n × k matrix."""
    try:
        rank = min(np.ndim(value), 2)
    except ValueError:  # rows of unequal length, which the next line names
        rank = 2
    sigma = validation.array(key, value, (None,) * rank)
    if not _is_form(sigma.shape, n):
        raise FkreproError(
            f"{key}={sigma.tolist()} has the shape {sigma.shape}. Give it {_forms(n)}."
        )
    return frozen(_square(sigma, sigma.shape, n))


def takes_control(diffusion: Any) -> bool:
    """Whether it is a function that needs (t, x, u). One that (t, x) will do for gets no more."""
    if not callable(diffusion):
        return False
    return calls.accepts(diffusion, 3) and not calls.accepts(diffusion, 2)


def at_states(function: Callable[..., Any], i: int, t: float, x: Array, *u: Array) -> Array:
    """σ(t, x) or σ(t, x, u): ``(n, n)`` if it is the same for all states, else ``(..., n, n)``."""
    leading, n, arguments = x.shape[:-1], x.shape[-1], (t, x, *u)
    sigma = calls.evaluate("diffusion", i, function, arguments, copy=False)
    if _is_form(sigma.shape, n):
        # With n states in the batch, a matrix looks like n vectors. One state alone tells.
        sigma = sigma.copy()
        if not leading or calls.is_constant("diffusion", i, function, arguments, sigma):
            return _square(sigma, sigma.shape, n)
    form = sigma.shape[len(leading) :]
    if sigma.shape[: len(leading)] != leading or not _is_form(form, n):
        raise FkreproError(
            f"diffusion returned the shape {sigma.shape} at step {i}, for x of the shape "
            f"{x.shape}. Keep the leading axes of x, and give each state {_forms(n)}. Index with "
            "x[..., 0], and sum with axis=-1."
        )
    if sigma.size and not any(sigma.strides[: len(leading)]):
        sigma = sigma[(0,) * len(leading)]
    return _square(sigma, form, n)


def _is_form(shape: tuple[int, ...], n: int) -> bool:
    return shape in ((), (1,), (n,)) or (len(shape) == 2 and shape[0] == n)


def _forms(n: int) -> str:
    return f"the shape ({n}, k) for k sources of noise, or ({n},) or () for independent deviations"


def _square(sigma: Array, form: tuple[int, ...], n: int) -> Array:
    """n × n matrices with the same σσᵀ, from the last axes of ``sigma``, which have this form."""
    if len(form) < 2:
        deviations = sigma if form else sigma[..., None]
        # The states are adjacent in memory, which makes products with these matrices fast.
        square = np.moveaxis(np.zeros((n, n, *deviations.shape[:-1])), (0, 1), (-2, -1))
        np.einsum("...jj->...j", square)[:] = deviations
        return square
    if form[1] == n:
        return sigma
    if form[1] < n:
        return np.concatenate([sigma, np.zeros((*sigma.shape[:-1], n - form[1]))], axis=-1)
    # σᵀ = QR gives σσᵀ = RᵀR with no squaring. A positive diagonal keeps R continuous in x.
    upper = np.linalg.qr(sigma.swapaxes(-1, -2), mode="r")
    signs = np.where(np.diagonal(upper, axis1=-2, axis2=-1) < 0, -1.0, 1.0)
    lower: Array = (signs[..., None] * upper).swapaxes(-1, -2)
    return lower
