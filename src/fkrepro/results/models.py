"""What provenance.json says of the estimators and regressors of a run, beyond their settings.

Both are called models here. A model may have the attribute ``check_tolerance``, which is the share
by which its results may move before `check` fails.
"""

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
    """Return the ``check_tolerance`` of each of the ``models`` that has this attribute.

    That is the share by which its results may move before `check` fails. The result goes by the
    column that names the model and then by its name, as in ``{"estimator": {"network": 0.05}}``.
    """
    declared: DeclaredTolerances = {}
    for named in models:
        tolerance = check_tolerance_of(named.name, named.model)
        if tolerance is not None:
            declared.setdefault(named.column, {})[named.name] = tolerance
    return declared


def check_tolerance_of(name: str, model: object) -> float | None:
    """Return the attribute ``check_tolerance`` of ``model``, or ``None`` if it has none.

    Raise if the value is not a valid tolerance. ``name`` is what the message calls the model.
    """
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
