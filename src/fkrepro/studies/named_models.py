"""Lists the estimators and regressors of a run, under the names that its tables give them."""

from fkrepro.core.fitting.basis import is_regressor
from fkrepro.results.models import NamedModel
from fkrepro.studies.sweep import Sweep


def models_of_sweep(sweep: Sweep) -> list[NamedModel]:
    """Return the sweep's estimators and regressors, each with the name that the tables give it.

    Making a `NamedModel` raises if the model has a ``check_tolerance`` that is not valid.
    """
    models = [NamedModel("estimator", name, model) for name, model in sweep.estimators.items()]
    for position, basis in enumerate(sweep.bases):
        if is_regressor(basis):
            name = str(sweep.basis_columns["basis"][position])
            models.append(NamedModel("basis", name, basis))
    return models
