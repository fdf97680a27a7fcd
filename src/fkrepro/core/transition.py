"""One step of the forward pass: X' = X + K + ΣW."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import ROUND_OFF, SINGULAR, Array, frozen, matvec, transform


@dataclass(frozen=True, eq=False)
class Transition:
    """The samples of step ``index``, named as in `Step`. ``sigma`` is ``(n, n)`` if constant."""

    index: int
    x: Array
    x_next: Array
    policy_drift: Array
    sampling_drift: Array
    sigma: Array
    noise: Array
    cost: Array
    on_policy: bool
    control: Array

    def of_trial(self, trial: int) -> "Transition":
        """For a batch of that trial alone."""
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{k: v[trial, None] for k, v in parts.items() if np.ndim(v) > 2})

    @cached_property
    def x_mean(self) -> Array:
        """X̄ = X + K."""
        return frozen(self.x + self.sampling_drift)

    @cached_property
    def correction(self) -> Array:
        """D = Σ⁻¹(F - K). Σ may be singular, if F - K lies in its range."""
        if self.on_policy:
            return frozen(np.zeros_like(self.x))
        gap = self.policy_drift - self.sampling_drift
        inverse = self._inverse_sigma()
        if inverse is None:
            return frozen(self._least_correction(gap))
        if inverse.ndim == 2:
            return frozen(transform(inverse, gap))
        return frozen((inverse @ gap[..., None])[..., 0])

    def _inverse_sigma(self) -> Array | None:
        try:
            inverse: Array = np.linalg.inv(self.sigma).astype(float, copy=False)
        except np.linalg.LinAlgError:
            return None
        condition = np.abs(inverse * self._row_sizes.swapaxes(-1, -2)).max()
        return inverse if condition < SINGULAR else None

    def _least_correction(self, gap: Array) -> Array:
        """The shortest D with ΣD = F - K, which is all that Girsanov's theorem asks of D."""
        sizes = np.where(self._row_sizes > 0, self._row_sizes, 1)
        inverse = np.linalg.pinv(self.sigma / sizes, rcond=10 / SINGULAR) / sizes.swapaxes(-1, -2)
        correction = matvec(inverse, gap)
        scale = np.abs(self.policy_drift) + np.abs(self.sampling_drift)
        scale += self._row_sizes[..., 0] * np.abs(correction).max(axis=-1, keepdims=True)
        missed = np.abs(matvec(self.sigma, correction) - gap) > ROUND_OFF * scale
        if missed.any():
            raise FkreproError(
                f"The diffusion sigma is singular at step {self.index}, and the sampling drift "
                f"departs from the policy's along state {np.argwhere(missed)[0, -1]} in a way that "
                "no noise can, so D = Σ⁻¹(F - K) does not exist. Give every state some noise, "
                "sample on-policy, or use an estimator that needs no D, such as exact_expectation."
            )
        return correction

    @cached_property
    def _row_sizes(self) -> Array:
        """Rows are compared at unit size, so that the states' units do not matter."""
        sizes: Array = np.abs(self.sigma).max(axis=-1, keepdims=True)
        return sizes
