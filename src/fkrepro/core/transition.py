"""One step of the forward pass: X' = X + K + ΣW."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array, frozen, transform

# Past this condition number, D = Σ⁻¹(F - K) has almost no correct digits.
_SINGULAR = 1e14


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
    control: Array | None = None

    @cached_property
    def x_mean(self) -> Array:
        """X̄ = X + K."""
        return frozen(self.x + self.sampling_drift)

    @cached_property
    def correction(self) -> Array:
        """D = Σ⁻¹(F - K). On-policy it is zero, and Σ may be singular."""
        if self.on_policy:
            return frozen(np.zeros_like(self.x))
        gap = self.policy_drift - self.sampling_drift
        inverse = self._inverse_sigma()
        if inverse.ndim == 2:
            return frozen(transform(inverse, gap))
        return frozen((inverse @ gap[..., None])[..., 0])

    def _inverse_sigma(self) -> Array:
        try:
            inverse: Array = np.linalg.inv(self.sigma).astype(float, copy=False)
            # Rows are compared at unit size, so that the states' units do not matter.
            row_size = np.abs(self.sigma).max(axis=-1)[..., None, :]
            if np.abs(inverse * row_size).max() < _SINGULAR:
                return inverse
        except np.linalg.LinAlgError:
            pass
        raise FkreproError(
            f"The diffusion sigma is singular at step {self.index}, and off-policy sampling needs "
            "its inverse for D = Σ⁻¹(F - K). Give every state some noise, sample on-policy, "
            "or use an estimator that does not read step.correction."
        )
