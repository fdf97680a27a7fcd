"""What the core asks of an estimator."""

import inspect
import warnings
from typing import Any, Protocol

from numpy.typing import ArrayLike

from fkrepro.core.step import Step
from fkrepro.errors import FkreproError


class Estimator(Protocol):
    """A rule for the regression targets Ŷᵢ.

    The method ``weights(step)`` is optional, and gives each sample's weight in the regression.
    So are the attributes ``label`` (text), ``math_label`` (text with $mathematics$, for figures)
    and ``formula`` (LaTeX).

    An estimator that runs its own regression defines ``coefficients(step)`` in place of
    ``targets``. That method returns the K coefficients of Ṽᵢ, for one fit at a time.
    """

    def targets(self, step: Step) -> ArrayLike:
        """One target for each sample."""


class RegressingEstimator(Protocol):
    """An estimator that runs its own regression."""

    def coefficients(self, step: Step) -> ArrayLike:
        """One coefficient for each column of ``step.design``."""


AnyEstimator = Estimator | RegressingEstimator


def main_method(estimator: Any) -> str:
    """``"targets"`` or ``"coefficients"``. Anything that has neither is refused."""
    methods = [m for m in ("targets", "coefficients") if callable(getattr(estimator, m, None))]
    if isinstance(estimator, type) or not methods:
        raise FkreproError(
            f"estimator={estimator!r} is not an estimator. Use make_estimator(name), or an "
            "instance of a class with the method targets(self, step) or coefficients(self, step)."
        )
    return methods[0]


def require_estimator(estimator: Any) -> None:
    """Refuse anything that is not an estimator, and warn if one of its methods would go unused."""
    # Up to release 0.2 the name coefficients was free for a helper, so targets comes first.
    if main_method(estimator) == "targets" and only_argument(estimator, "coefficients") == "step":
        warnings.warn(
            f"{type(estimator).__name__} has both targets and coefficients, and only targets is "
            "used. To run your own regression, give targets another name.",
            stacklevel=3,
        )


def only_argument(estimator: Any, method: str) -> str | None:
    """The name under which that method takes one argument, if it can be called so."""
    try:
        return next(iter(inspect.signature(getattr(estimator, method)).bind(None).arguments))
    except (AttributeError, TypeError, ValueError):
        return None
