"""What `check` does only so that it can compare today's results with those of earlier releases."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

from fkrepro.core.measures import MEASURES, START_VALUE, Needs
from fkrepro.core.region import MAX_START_NOISE
from fkrepro.numerics.limits import TINY
from fkrepro.results.columns import LIMITS
from fkrepro.results.models import DeclaredTolerances
from fkrepro.results.table import Row, Table, records

# Release 0.1.0 ran the policy study at degree 4, or at degree 2 above two dimensions.
_DEGREES_OF_0_1 = (4, 2)

# Release 0.4.0 let the rows of `network` move by this share.
_NETWORK_TOLERANCE_OF_0_4 = 0.05

_FONT_COMMANDS = re.compile(
    r"\\providecommand\{.*?\}\{.*?\}+|\\(math[a-z]+|boldsymbol|operatorname|text|mbox|d?frac)\b"
)


def with_earlier_labels(
    file: str, new: Mapping[str, Row], old: Mapping[str, Row]
) -> dict[str, Row]:
    """Return the ``new`` rows, with those of the policy study relabelled as release 0.1.0 had them.

    That release ran each method at one degree, and did not say which. Later releases add the degree
    to the method's name. So the row ``problem=P method=M (degree 4)`` is returned as ``problem=P
    method=M``, if ``old`` has that label. The rows of any other ``file`` are unchanged.
    """
    rows = dict(new)
    if not file.startswith("data/policy_study"):
        return rows
    for label in old:
        for degree in _DEGREES_OF_0_1:
            later_label = f"{label} (degree {degree})"
            if label not in rows and later_label in rows:
                rows[label] = rows.pop(later_label)
    return rows


def is_study_of_0_4(errors: Table) -> bool:
    """Return whether ``errors`` is a study of several time grids that release 0.4.0 made.

    We know that release by its lack of the column ``start_value``. It matters because it averaged
    each grid's errors over that grid's own times, which biased the orders.
    """
    has_several_grids = "reference_steps" in errors.columns
    return has_several_grids and START_VALUE.name not in errors.columns


@dataclass(frozen=True)
class Comparable:
    """Two versions of a table whose numbers mean the same, and ``notes`` on what that took."""

    new: Table
    old: Table
    notes: list[str]


def on_equal_terms(new: Table, old: Table) -> Comparable:
    """Return two versions of a table in a form that can be compared, with a note on each change.

    Two kinds of error were corrected after release 0.4.0, and so differ in an ``old`` table of that
    release. Where that applies, we rescale ``start_error`` in both tables, and blank the means over
    time. Any other tables are returned as they are.
    """
    notes = []
    if _has_start_within_noise(old):
        new = _with_start_in_units_of_noise(new)
        old = _with_start_in_units_of_noise(old)
        notes.append(
            "start_error is compared in units of start_noise. Release 0.4.0 divided both by a "
            "value at x0 that is as good as 0, and they now have another scale."
        )
    if grids := _grids_measured_at_other_times(new, old):
        new = _without_means_over_time(new, grids)
        old = _without_means_over_time(old, grids)
        notes.append(
            f"on the grids steps={grids}, only the error at the start is compared. Release 0.4.0 "
            "averaged the other errors over each grid's own times, which biased their orders. "
            "They are now taken at the times that all grids share, so store the results again."
        )
    return Comparable(new=new, old=old, notes=notes)


def _grids_measured_at_other_times(new: Table, old: Table) -> list[int]:
    """Return the numbers of steps at which ``old`` and ``new`` average errors over different times.

    Release 0.4.0 averaged over each grid's own times, and later releases use the times that all
    grids share. So the list is empty unless only ``old`` is from 0.4.0. The two ways also agree for
    a grid that has only the shared times, and for all grids if they share only the start.
    """
    if not is_study_of_0_4(old) or is_study_of_0_4(new):
        return []
    grids = old.levels("steps")
    # Counting the start but not the end, a grid of N steps has N times, and those of 20 and 30
    # steps share 10.
    shared_time_count = math.gcd(*grids)
    return [steps for steps in grids if 1 < shared_time_count < steps]


def _without_means_over_time(errors: Table, grids: list[int]) -> Table:
    """Return ``errors`` with NaN for each error that is a mean over time, on the given ``grids``.

    A grid is a value in the column ``steps``. The rows of other grids are unchanged.
    """
    # Every measure is such a mean, except one that is taken at the start alone.
    measures = [name for name, measure in MEASURES.items() if measure.needs is not Needs.START]
    errors_of_best_fit = [LIMITS[name] for name in measures]
    averaged_columns = {*measures, *errors_of_best_fit, "noise_floor", "reference_error"}
    blanks = dict.fromkeys(averaged_columns.intersection(errors.columns), math.nan)
    rows = [row | blanks if row["steps"] in grids else row for row in records(errors)]
    return Table(errors.columns, [tuple(row.values()) for row in rows])


def _has_start_within_noise(old: Table) -> bool:
    """Return whether ``old`` is from release 0.4.0, with a V₀(x₀) that noise could not tell from 0.

    That release divided ``start_error`` by this value all the same, and later ones do not.
    """
    has_start_error = {"start_error", "start_noise"} <= set(old.columns)
    is_from_later_release = START_VALUE.name in old.columns
    if not has_start_error or is_from_later_release:
        return False
    # start_noise is the uncertainty of V₀(x₀), as a share of that value.
    return bool(old["start_noise"].max(initial=0) > MAX_START_NOISE)


def _with_start_in_units_of_noise(errors: Table) -> Table:
    """Return ``errors`` with ``start_error`` as a multiple of ``start_noise``, which becomes 1.

    Both columns were divided by the same number, so their ratio does not depend on that number.
    """
    ratios = errors["start_error"] / (errors["start_noise"] + TINY)
    return errors.with_column("start_error", ratios.tolist()).with_column("start_noise", 1.0)


def tolerances_by_name(table: Table) -> DeclaredTolerances:
    """Return the tolerances that release 0.4.0 applied to ``table``, which it did not record.

    It gave a wider one only to the estimator ``network``, also where options follow that name in
    brackets. The result is like ``{"estimator": {"network": 0.05}}``.
    """
    names = table.levels("estimator") if "estimator" in table.columns else []
    networks = [name for name in names if str(name).partition("(")[0] == "network"]
    return {"estimator": dict.fromkeys(networks, _NETWORK_TOLERANCE_OF_0_4)}


def latex_common_to_all_releases(lines: list[str]) -> list[str]:
    """Return the lines of Table 1 in LaTeX, without the parts that differ between releases.

    Release 0.1.0 did not translate Unicode, so lines that hold any are dropped. Releases up to
    0.4.0 also differ in their font commands, so those are removed. A changed formula is still
    noticed, because the table's Markdown form is checked in full.
    """
    return [_FONT_COMMANDS.sub("", line) for line in lines if line.isascii()]
