"""What provenance.json says of the estimators and regressors of a run, beyond their settings."""

from collections.abc import Iterable
from dataclasses import dataclass

from fkrepro.errors import invalid
from fkrepro.validation.scalars import is_number

DeclaredTolerances = dict[str, dict[str, float]]
"""The declared tolerances by a column and a name in it, as ``{"estimator": {"network": 0.05}}``."""


@dataclass(frozen=True)
class NamedModel:
    """An estimator or a regressor, whose rows in the results have ``name`` in ``column``.

    Making one raises if the ``model`` declares a ``check_tolerance`` that is not valid.
    """

    column: str
    name: str
    model: object

    def __post_init__(self) -> None:
        """Raise if the model declares a ``check_tolerance`` that is not valid."""
        check_tolerance_of(self.name, self.model)


def declared_tolerances(models: Iterable[NamedModel]) -> DeclaredTolerances:
    """Return how far `check` may let the results of each of ``models`` move, where it says so.

    These are their attributes ``check_tolerance``, as in ``{"estimator": {"network": 0.05}}``.
    """
    declared: DeclaredTolerances = {}
    for named in models:
        tolerance = check_tolerance_of(named.name, named.model)
        if tolerance is not None:
            declared.setdefault(named.column, {})[named.name] = tolerance
    return declared


def check_tolerance_of(name: str, model: object) -> float | None:
    """Return the checked ``check_tolerance`` of the model ``name``, or ``None`` if it has none."""
    tolerance = getattr(model, "check_tolerance", None)
    # A model written for release 0.4.0 or earlier may have an unrelated method of this name.
    if tolerance is None or callable(tolerance):
        return None
    return valid_tolerance(f"{name}.check_tolerance", tolerance)


def valid_tolerance(key: str, value: object) -> float:
    """Return ``value`` as a float, or raise unless it is a share from 0 up to, but not, 1.

    With a tolerance of 1, any two errors would agree.
    """
    if is_number(value) and 0 <= value < 1:
        return float(value)
    raise invalid(key, value, "Use a number that is at least 0 and below 1, such as 0.05 for 5%.")
