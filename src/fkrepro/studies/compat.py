"""The rules of a study that exist only for the programs and results of earlier releases."""

from collections.abc import Sequence

from fkrepro.core.measures import RAE, Measure, Needs
from fkrepro.registry.active import active_registry
from fkrepro.results.columns import BEST_FIT, LIMITS
from fkrepro.results.table import Table


def plugin_is_named_best_fit() -> bool:
    """Return whether a plugin has an estimator called ``best_fit``, which then keeps that name.

    Up to release 0.3.0, a comparison had no best fit of its own, and the name was free.
    """
    return active_registry().has("estimator", BEST_FIT)


def keeps_degree_of_plugin(entry: object, degrees: Sequence[int] | None) -> bool:
    """Return whether this entry of ``bases`` gets its plugin's default degree, not the problem's.

    In release 0.2.0, a bare name among ``bases`` meant ``make_basis(name)``. It still does, unless
    ``degrees`` are given.
    """
    return isinstance(entry, str) and not degrees


def measure_with_limit(errors: Table, measure: Measure) -> Measure:
    """Return ``measure``, or the RAE if ``errors`` lacks the best fit's error in ``measure``.

    The caller compares an estimator with the best fit in the returned measure, to see whether the
    basis limits its error. Release 0.4.0 stored only the best fit's RAE, which then stands in for
    the other means over the time steps. The error at x₀ is no such mean, and is always returned as
    it is.
    """
    has_best_fit_column = LIMITS[measure.name] in errors.columns
    is_mean_over_time = measure.needs is not Needs.START
    if is_mean_over_time and not has_best_fit_column:
        return RAE
    return measure
