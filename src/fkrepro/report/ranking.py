"""Writes a comparison's ranking and its orders as terminal text, as HTML and as LaTeX.

A cell of a comparison is one combination of drift, basis, basis size, sample count and time steps.
The estimators are ranked within each cell.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from fkrepro.core.measures import CENTRED_RAE, RAE, Measure
from fkrepro.core.problem import ON_POLICY
from fkrepro.report.latex import latex_label, latex_text
from fkrepro.report.text import aligned, error_number, html_table, latex_numbers, number, tabular
from fkrepro.results.table import DIVERGED, Row, Table, has_rollouts, noise_floor, records

_CELL_COLUMNS = ("drift", "basis", "basis_size", "samples", "steps")
_NAME_OF_VARIED = {"samples": "sample count", "steps": "time steps"}
# Any two points lie on a line, so they cannot show whether the error follows a power law.
_SAMPLE_COUNTS_FOR_A_STUDY = 3

_ABOUT_RANKS = (
    "{0} is the geometric mean over trials. Estimators share a rank when a paired test\n"
    f"on the shared paths cannot tell them apart. Diverged means an {{0}} above {DIVERGED:g}."
)
_ABOUT_CENTRED = "Centred is the RAE without each step's constant offset, which no policy feels."
_ABOUT_FLOOR = (
    "The reference is the mean of rollouts, with a noise floor of {}. Errors that differ\n"
    "by less share a rank. Four times as many rollouts halve the floor. The intervals include\n"
    "the reference's own error, which more region_paths reduce."
)


@dataclass(frozen=True)
class Ranked:
    """All that is shown of a comparison.

    Attributes:
        ranking: Each estimator's rank, mean error and interval in each cell.
        rates: The orders of convergence of those errors.
        seconds: The time of each estimator's backward pass.
        labels: The label of every estimator by its name, in the order in which they were passed.
        trials: The number of trials.
        measure: The error measure that ``ranking`` and ``rates`` follow.
    """

    ranking: Table
    rates: Table
    seconds: Table
    labels: Mapping[str, str]
    trials: int
    measure: Measure

    @property
    def varied(self) -> list[str]:
        """Those of ``"steps"`` and ``"samples"`` that have several values, in that order."""
        return self.rates.levels("varied")[::-1]

    @property
    def is_study(self) -> bool:
        """Whether there are enough steps or sample counts to show the orders unasked."""
        sample_counts = len(self.ranking.levels("samples"))
        return "steps" in self.varied or sample_counts >= _SAMPLE_COUNTS_FOR_A_STUDY

    @property
    def shows_centred_rae(self) -> bool:
        """Whether the centred RAE stands beside the RAE. Data from before release 0.3 has none."""
        return self.measure == RAE and CENTRED_RAE.name in self.ranking.columns

    def drift_text(self, cell: Row, template: str = "{}") -> str:
        """Return the name of the cell's drift, put into ``template``.

        The drift ``optimal`` is called "On-policy" where it follows a policy that the user passed.
        """
        if cell["drift"] == ON_POLICY and has_rollouts(self.ranking):
            return "On-policy"
        return template.format(cell["drift"])

    def table_title(self, cell: Row, drift_template: str = "drift={}") -> str:
        """Return the title of a cell's table, which names its drift and then its sizes."""
        return f"{self.drift_text(cell, drift_template)}, {cell_title(cell, 'basis functions')}"


def cell_title(cell: Row, word_for_functions: str = "functions") -> str:
    """Return those sizes that ``cell`` has, as in ``radial, 5 functions, 256 samples``."""
    templates = {
        "basis": "{}",
        "basis_size": "{} " + word_for_functions,
        "samples": "{} samples",
        "steps": "{} steps",
    }
    return ", ".join(
        template.format(cell[column]) for column, template in templates.items() if cell.get(column)
    )


def ranking_as_text(shown: Ranked) -> str:
    """Return a table of the ranks in each cell, any tables of orders, and a note on the numbers."""
    header = ["rank", "estimator", "label", shown.measure.label, "95% interval", "diverged"]
    if shown.shows_centred_rae:
        header.append("centred")

    blocks = []
    for cell, rows in shown.ranking.groups(*_CELL_COLUMNS):
        lines = [
            [_rank(row), row["estimator"], shown.labels[row["estimator"]], *_errors(shown, row)]
            for row in records(rows)
        ]
        blocks.append(f"{shown.table_title(cell)}\n{aligned([header, *lines])}")
    if shown.is_study:
        blocks += _orders_as_text(shown)
    return "\n\n".join([*blocks, _footnote(shown)])


def _orders_as_text(shown: Ranked) -> list[str]:
    """Return a table of the estimators' orders for each cell, and for each thing that varies."""
    header = ["estimator", "order", "95% interval", "note"]
    tables = []
    for cell, rates in shown.rates.groups("varied", *_CELL_COLUMNS):
        lines = [
            [rate["estimator"], _order(rate), _interval_of_order(rate), rate["note"]]
            for rate in records(rates)
        ]
        title = f"Order in the {cell['varied']}: {shown.table_title(cell)}"
        tables.append(f"{title}\n{aligned([header, *lines])}")
    return tables


def ranking_as_html(shown: Ranked) -> str:
    """Return one HTML table, with a row for each cell and a column for each estimator."""
    columns = [column for column in _CELL_COLUMNS if column in shown.ranking.columns]
    header = [column.replace("_", " ") for column in columns] + list(shown.labels.values())

    lines = []
    for cell, rows in shown.ranking.groups(*columns):
        titles = cell | {"drift": shown.drift_text(cell)}
        entries = {
            row["estimator"]: f"{error_number(row[shown.measure.name])} ({_rank(row)})"
            for row in records(rows)
        }
        lines.append(
            [*map(str, titles.values()), *(entries.get(name, "") for name in shown.labels)]
        )

    label = shown.measure.label
    caption = f"The {label} over {shown.trials} trials, and its rank. print() adds the intervals."
    if floor := noise_floor(shown.ranking):
        caption += f" The reference's noise floor is {number(floor, 2)}."
    return html_table(header, lines, caption)


def seconds_as_text(seconds: Table) -> str:
    """Return a table of each estimator's time for one backward pass, in the largest cell."""
    for column in ("steps", "samples", "basis_size"):
        if column in seconds.columns:
            seconds = seconds.where(**{column: max(seconds.levels(column), default=0)})
    times = dict(seconds.select(["estimator", "seconds"]))
    lines = aligned([(name, f"{number(time)} s") for name, time in times.items()])
    return f"time of one backward pass in the largest cell\n{lines}"


def ranking_as_latex(shown: Ranked) -> str:
    """Return the ranking and the orders as LaTeX that needs no package.

    Each cell has a tabular of its own, so that pages can break between them.
    """
    header = ["Rank", "Estimator", _capitalised(shown.measure.label), r"95\% interval", "Diverged"]
    if shown.shows_centred_rae:
        header.append("Centred")

    comment = "".join(f"% {line}\n" for line in _footnote(shown).splitlines())
    rankings = []
    for cell, rows in shown.ranking.groups(*_CELL_COLUMNS):
        lines = []
        for row in records(rows):
            label = latex_label(shown.labels[row["estimator"]])
            lines.append([_rank(row), label, *map(latex_numbers, _errors(shown, row))])
        title = latex_text(shown.table_title(cell, "{} drift"))
        rankings.append(tabular(header, lines, {title: len(lines)}, label=1))
    orders = [_orders_as_latex(shown, varied) for varied in shown.varied]
    return "\n".join([comment, *rankings, *orders])


def _orders_as_latex(shown: Ranked, varied: str) -> str:
    """Return a tabular of each estimator's error at each value of ``varied``, and of its order.

    ``varied`` is ``"steps"`` or ``"samples"``, and the other of the two is at its largest value.
    """
    counts = sorted(shown.ranking.levels(varied))
    fixed = "steps" if varied == "samples" else "samples"
    ranking = shown.ranking
    if fixed in ranking.columns:
        ranking = ranking.where(**{fixed: max(ranking.levels(fixed))})

    lines = []
    section_lengths = {}
    footnotes = ""
    for cell, rows in ranking.groups(*(column for column in _CELL_COLUMNS if column != varied)):
        cell_of_rates = {column: value for column, value in cell.items() if column != fixed}
        rates = records(shown.rates.where(varied=varied, **cell_of_rates))
        title = shown.table_title(cell, "{} drift")
        heading = f"{shown.measure.label} by {_NAME_OF_VARIED[varied]}: {title}"
        section_lengths[latex_text(heading)] = len(rates)

        for rate in rates:
            label = latex_label(shown.labels[rate["estimator"]])
            curve = rows.where(estimator=rate["estimator"])
            error_at = dict(curve.select([varied, shown.measure.name]))
            errors = [error_number(error_at.get(count, math.nan)) for count in counts]
            lines.append([label, *map(latex_numbers, [*errors, order_text(rate)])])
            if footnote_mark(rate):
                footnotes += f"* {label} ({latex_text(title)}) {latex_text(rate['note'])}.\\par\n"
    return tabular(["Estimator", *map(str, counts), "Order"], lines, section_lengths) + footnotes


def _footnote(shown: Ranked) -> str:
    """Return the sentences that explain a ranking's numbers."""
    paragraphs = [_capitalised(_ABOUT_RANKS.format(shown.measure.label))]
    if shown.shows_centred_rae:
        paragraphs.append(_ABOUT_CENTRED)
    if floor := noise_floor(shown.ranking):
        paragraphs.append(_ABOUT_FLOOR.format(number(floor, 2)))
    return "\n".join(paragraphs)


def _capitalised(text: str) -> str:
    """Return ``text`` with a capital first letter. Unlike ``str.capitalize``, keep the others."""
    return text[0].upper() + text[1:]


def _rank(row: Row) -> str:
    """Return the rank in a row of a ranking as text, or a dash if that estimator has none."""
    return str(row["rank"] or "-")


def _errors(shown: Ranked, row: Row) -> list[str]:
    """Return the texts of a row's error, its interval, its diverged trials and any centred RAE."""
    error = row[shown.measure.name]
    has_interval = shown.trials > 1 and error <= DIVERGED
    interval = f"{number(row['low'])} to {number(row['high'])}" if has_interval else "-"
    texts = [error_number(error), interval, f"{row['diverged']}/{shown.trials}"]
    if shown.shows_centred_rae:
        texts.append(error_number(row[CENTRED_RAE.name]))
    return texts


def order_text(rate: Row) -> str:
    """Return an order with its interval and any mark for a note, as in ``1.02 (0.98 to 1.06)*``."""
    interval = f" ({_interval_of_order(rate)})" if math.isfinite(rate["high"]) else ""
    return _order(rate) + interval + footnote_mark(rate)


def footnote_mark(rate: Row) -> str:
    """Return an asterisk if this row of the rates has an order with a note, and else nothing."""
    return "*" if rate["note"] and math.isfinite(rate["order"]) else ""


def _order(rate: Row) -> str:
    """Return the order in a row of the rates as text, or a dash if there is none."""
    return "-" if math.isnan(rate["order"]) else f"{rate['order']:.2f}"


def _interval_of_order(rate: Row) -> str:
    """Return the interval of an order as text, or a dash if there is none."""
    return f"{rate['low']:.2f} to {rate['high']:.2f}" if math.isfinite(rate["high"]) else "-"
