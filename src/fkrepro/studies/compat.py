"""The rules of a study's arguments that exist only for programs of earlier releases."""

from collections.abc import Sequence

from fkrepro.registry.active import active_registry
from fkrepro.results.columns import BEST_FIT


def plugin_is_named_best_fit() -> bool:
    """Return whether a plugin has an estimator called ``best_fit``, which then keeps that name.

    Up to release 0.3.0, a comparison had no best fit of its own, and the name was free.
    """
    return active_registry().has("estimator", BEST_FIT)


def keeps_degree_of_plugin(entry: object, degrees: Sequence[int] | None) -> bool:
    """Return whether this entry of ``bases`` gets its plugin's default degree, not the problem's.

    In release 0.2.0, a bare name among ``bases`` meant ``make_basis(name)``. It
    still does, unless ``degrees`` are given.
    """
    return isinstance(entry, str) and not degrees
