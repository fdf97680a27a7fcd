"""The record of all that is shown of a comparison, and the titles of its cells.

A cell of a comparison is one combination of drift, basis, basis size, sample count and time steps.
The estimators are ranked within each cell.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from fkrepro.core.measures import CENTRED_RAE, RAE, Measure
from fkrepro.core.problem import ON_POLICY
from fkrepro.results.table import Row, Table, has_rollouts

CELL_COLUMNS = ("drift", "basis", "basis_size", "samples", "steps")
"""The columns that name a cell."""

# Any two points lie on a line, so they cannot show whether the error follows a power law.
_SAMPLE_COUNTS_FOR_A_STUDY = 3


@dataclass(frozen=True)
class Ranked:
    """All that is shown of a comparison.

    Attributes:
        ranking: Each estimator's rank, mean error and interval in each cell.
        rates: The fitted orders of convergence of those errors.
        convergence: The errors at each number of steps or samples, and the orders between them.
        seconds: The time of each estimator's backward pass.
        labels: The label of every estimator by its name, in the order in which they were passed.
        trials: The number of trials.
        measure: The error measure that ``ranking`` and ``rates`` follow.
    """

    ranking: Table
    rates: Table
    convergence: Table
    seconds: Table
    labels: Mapping[str, str]
    trials: int
    measure: Measure

    @property
    def varied(self) -> list[str]:
        """Those of ``"samples"`` and ``"steps"`` that have several values, in that order."""
        # The table of rates has orders of convergence in each of them, and names it in "varied".
        return [column for column in ("samples", "steps") if column in self.rates.levels("varied")]

    @property
    def main_varied(self) -> str:
        """The column whose values make the rows of a study's main table.

        It is ``"steps"`` if the comparison has several numbers of steps, and else ``"samples"``.
        """
        return "steps" if "steps" in self.varied else "samples"

    @property
    def is_study(self) -> bool:
        """Whether this is a study of convergence: it varies the steps, or has many sample counts.

        The orders of convergence are then shown without being asked for.
        """
        has_many_sample_counts = len(self.ranking.levels("samples")) >= _SAMPLE_COUNTS_FOR_A_STUDY
        return "steps" in self.varied or has_many_sample_counts

    @property
    def shows_centred_rae(self) -> bool:
        """Whether the tables show the centred RAE, which ignores a constant offset, beside the RAE.

        They do if the estimators are ranked by the RAE, unless the data are from before release 0.3
        and so lack that column.
        """
        return self.measure == RAE and CENTRED_RAE.name in self.ranking.columns

    def drift_text(self, cell: Row, template: str = "{}") -> str:
        """Return the name of the ``cell``'s drift in ``template``, as in "drift=kick".

        If the user's own policy is evaluated, the drift ``optimal`` follows that policy. It need
        not be optimal then, so the result is just "On-policy".
        """
        evaluates_users_policy = has_rollouts(self.ranking)
        if cell["drift"] == ON_POLICY and evaluates_users_policy:
            return "On-policy"
        return template.format(cell["drift"])

    def table_title(self, cell: Row, drift_template: str = "drift={}") -> str:
        """Return a table's title, as in "drift=kick, 5 basis functions, 256 samples".

        ``cell`` holds the drift and the sizes that all rows of the table share.
        """
        return f"{self.drift_text(cell, drift_template)}, {cell_title(cell, 'basis functions')}"


def cell_title(cell: Row, word_for_functions: str = "functions") -> str:
    """Describe the basis and the sizes in ``cell``, as in "radial, 5 functions, 256 samples".

    A key that ``cell`` lacks is left out. So is a basis size of 0, which stands for a regressor.
    """
    templates = {
        "basis": "{}",
        "basis_size": "{} " + word_for_functions,
        "samples": "{} samples",
        "steps": "{} steps",
    }
    columns = [column for column in templates if cell.get(column)]
    return ", ".join(templates[column].format(cell[column]) for column in columns)
