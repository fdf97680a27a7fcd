"""What an estimator is: the methods that it may have, and what it may declare about itself."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from numpy.typing import ArrayLike

from fkrepro.core import compat
from fkrepro.core.fitting.basis import is_regressor
from fkrepro.core.fitting.scikit_learn import weight_keyword
from fkrepro.core.fitting.space import Space
from fkrepro.core.step import Step, no_design_message
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array
from fkrepro.runtime.factories import specimen_of


class Estimator(Protocol):
    """A rule for the regression targets Ŷᵢ.

    The method ``weights(step)`` is optional, and gives each sample's weight in the regression.
    So are the attributes ``label`` (text), ``math_label`` (text with $mathematics$, for figures)
    and ``formula`` (LaTeX).

    An estimator that runs its own regression defines one of two methods in place of ``targets``,
    which is called for one fit at a time. ``coefficients(step)`` returns the K coefficients of Ṽᵢ.
    ``fit(step)`` returns Ṽᵢ itself, as any function of states ``(points, n)``.

    Beside ``fit``, the optional method ``fit_terminal(step)`` returns Ṽ_N in the same form, in
    place of our regression of g. It is called first, with step N - 1, where ``later_targets`` is
    g(X_N). It may return ``step.problem.terminal_cost``. ``fit_terminal = None`` switches it off.

    An estimator may declare how it is to be called and checked, by these optional attributes.

    Attributes:
        main_method: Which of ``"targets"``, ``"coefficients"`` and ``"fit"`` to call.
        has_weights: Whether to call ``weights(step)`` after ``targets(step)``.
        needs_rng: Whether ``targets`` or ``weights`` reads ``step.rng``. If so, they are called
            for one fit at a time.
        needs_design: Whether it needs basis functions, and so cannot run on a regressor.
        uses_curvature: Whether its targets use second derivatives of Ṽᵢ₊₁. If so, ``network``
            keeps the function that it fits to them smooth on the scale of the noise.
        check_tolerance: The share by which ``fkrepro check`` lets its errors move, such as 0.05.

    Example:
        >>> class Plain:
        ...     def targets(self, step):
        ...         return step.cost + step.y_next
        >>> from fkrepro.testing import check_estimator
        >>> check_estimator(Plain())
    """

    def targets(self, step: Step) -> ArrayLike:
        """Return one target for each sample, in the shape of ``step.cost``."""


class RegressingEstimator(Protocol):
    """An estimator that runs its own regression."""

    def coefficients(self, step: Step) -> ArrayLike:
        """Return one coefficient for each column of ``step.design``."""


class FittingEstimator(Protocol):
    """An estimator that brings its own kind of function."""

    def fit(self, step: Step) -> Callable[[Array], ArrayLike]:
        """Return Ṽᵢ. It may have ``gradient(x)``, ``hessian(x)`` and ``expectation(x, sigma)``.

        It may also have ``z(x)``, its own estimate of σᵀ∇V, which ``gradient_rae`` then measures.
        """


AnyEstimator = Estimator | RegressingEstimator | FittingEstimator


@dataclass(frozen=True, kw_only=True)
class Declarations:
    """The attributes that `Estimator` lists, checked, and filled in where they are missing.

    ``uses_curvature`` is ``None`` if it is missing, since only a call can then tell.
    """

    main_method: str
    has_fit_terminal: bool
    has_weights: bool
    needs_rng: bool
    needs_design: bool
    uses_curvature: bool | None


def declarations_of(estimator: object) -> Declarations:
    """Return which methods ``estimator`` has and what it needs. Raise if it is no estimator.

    What it does not declare by an attribute is guessed from its methods.
    """
    estimator = specimen_of(estimator)  # in place of a factory, an estimator that it has built
    method = main_method(estimator)
    has_weights = _declared_flag(estimator, "has_weights")
    if has_weights is None:
        has_weights = compat.guess_has_weights(estimator)
    return Declarations(
        main_method=method,
        has_fit_terminal=_has_fit_terminal(estimator, method),
        has_weights=has_weights,
        needs_rng=bool(_declared_flag(estimator, "needs_rng")),
        needs_design=method == "coefficients" or bool(getattr(estimator, "needs_design", False)),
        uses_curvature=_declared_flag(estimator, "uses_curvature"),
    )


def main_method(estimator: object) -> str:
    """Return "targets", "coefficients" or "fit": the method of ``estimator`` that a pass calls.

    Raise if it is no estimator.
    """
    estimator = specimen_of(estimator)  # in place of a factory, an estimator that it has built
    method = compat.declaration(estimator, "main_method") or compat.guess_main_method(estimator)
    if method is None or isinstance(estimator, type):
        hint = " A regressor goes in place of the basis." if is_regressor(estimator) else ""
        raise FkreproError(
            f"estimator={estimator!r} is not an estimator. Use make_estimator(name), or an "
            "instance of a class with the method targets(self, step), coefficients(self, step) or "
            f"fit(self, step), or a function that builds one.{hint}"
        )
    return str(method)


def require_estimator(estimator: object, space: Space | None = None, name: str = "") -> None:
    """Raise if ``estimator`` is no estimator, or needs something that a regressor lacks.

    If ``space`` holds a regressor, that has no basis functions, and may take no weights. We also
    warn of any ``coefficients`` or ``fit_terminal`` that a pass will not call. Errors call the
    estimator ``name``, or by its class if that is empty.
    """
    estimator = specimen_of(estimator)  # in place of a factory, an estimator that it has built
    declarations = declarations_of(estimator)
    compat.warn_of_unused_coefficients(estimator)
    if declarations.main_method == "fit":
        compat.warn_of_unused_fit_terminal(estimator)
    if space is None or not space.is_regressor:  # a real basis suits every estimator
        return
    name = name or type(estimator).__name__
    if declarations.needs_design:
        raise FkreproError(f"The estimator {name} cannot run here. {no_design_message(space)}")
    is_weighted = declarations.main_method == "targets" and declarations.has_weights
    if not is_weighted or compat.weights_may_be_helper(estimator):
        return
    if not weight_keyword(specimen_of(space.basis)):
        raise FkreproError(
            f"The estimator {name} has weights, and {space.name}.fit takes no "
            "sample_weight. Use a regressor that does, or an estimator without weights."
        )


def _has_fit_terminal(estimator: object, method: str) -> bool:
    """Return whether the estimator has a method ``fit_terminal``, by which it fits Ṽ_N itself.

    Raise if it has one although its main ``method`` is not ``fit``.
    """
    has_fit_terminal = compat.guess_has_fit_terminal(estimator, main_method=method)
    if has_fit_terminal and method != "fit":
        raise FkreproError(
            f"{type(estimator).__name__} has fit_terminal(step), which works only beside "
            f"fit(step), but it is run by its method {method}. Give it fit(step) and declare "
            "main_method = 'fit', or remove fit_terminal. To start from g on a basis, use "
            "'additive' with terminal_cost=True."
        )
    return has_fit_terminal


def _declared_flag(estimator: object, name: str) -> bool | None:
    """Return the True or False that the estimator declares as ``name``, or ``None`` for neither."""
    value = compat.declaration(estimator, name)
    return None if value is None else bool(value)
