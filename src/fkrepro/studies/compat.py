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
    """Return the measure by which to judge whether ``measure`` has reached the basis's limit.

    That is the measure itself. But release 0.4.0 stored only the limit of the RAE, which then
    stands for the other means over time.

    The basis's limit is the error of the best fit, the regression of the true value on that basis.
    """
    has_own_limit = LIMITS[measure.name] in errors.columns
    is_mean_over_time = measure.needs is not Needs.START
    if is_mean_over_time and not has_own_limit:
        return RAE
    return measure
