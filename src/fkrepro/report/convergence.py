"""Writes a study of convergence as terminal text, as HTML and as LaTeX.

Its main table is the one that papers on BSDEs print. For each estimator and time grid, it has Y₀
with its standard deviation, the errors of Y and Z with their orders, and the time. If only the
samples vary, they take the place of the grids. A second table has the fitted orders.

A ``rate`` is one row of the table of rates. It has one estimator's fitted ``order``, the ends
``low`` and ``high`` of that order's 95% interval, and a ``note`` if the order is in doubt.
"""

import math
from dataclasses import dataclass

from fkrepro.core.measures import GRADIENT_RAE, RAE, START_VALUE, Measure
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.report.latex import latex_label, latex_text
from fkrepro.report.ranked import CELL_COLUMNS, Ranked
from fkrepro.report.text import (
    aligned,
    capitalised,
    html_table,
    latex_numbers,
    tabular,
)
from fkrepro.results.table import DIVERGED, Row, Table, records

ABOUT_MAIN_TABLE = (
    "Y0 is the fitted value at x0: its mean over the trials, and its standard deviation (s.d.).\n"
    "The errors of Y and Z are relative, and the order beside each is from the row before."
)
"""The sentences that explain the columns of the main table."""

_NAME_OF_VARIED = {"samples": "sample count", "steps": "time steps"}
_ORDERS_HEADER = ("estimator", "order", "95% interval", "note")
# A tabular cannot break across pages, and a page of an article holds this many of its lines.
_MOST_LATEX_LINES = 42
# So many errors with powers of ten fit across that page, between a label and an order.
_MOST_LATEX_COUNTS = 4


@dataclass(frozen=True)
class _MainTable:
    """The main table of one drift and basis, as text.

    Attributes:
        cell: The drift and the sizes that all of its rows share.
        header: The title of each column of numbers.
        lines: The rows of numbers of each estimator, by its label.
    """

    cell: Row
    header: list[str]
    lines: dict[str, list[list[str]]]

    @property
    def labelled_lines(self) -> list[list[str]]:
        """All rows, with a new first column that has each estimator's label in its first row."""
        return [
            [label if position == 0 else "", *line]
            for label, lines in self.lines.items()
            for position, line in enumerate(lines)
        ]


def study_as_text(ranked: Ranked) -> list[str]:
    """Return a study of convergence as text: its tables of errors, then those of fitted orders.

    The times are left out, so that a rerun prints the same.
    """
    blocks = []
    for table in _main_tables(ranked, with_times=False):
        lines = aligned([["estimator", *table.header], *table.labelled_lines])
        blocks.append(f"Convergence: {ranked.table_title(table.cell)}\n{lines}")
    for title, orders in _tables_of_orders(ranked).items():
        blocks.append(f"{title}\n{aligned([_ORDERS_HEADER, *orders])}")
    return blocks


def study_as_html(ranked: Ranked) -> list[str]:
    """Return a study of convergence as HTML: its tables of errors, then those of fitted orders."""
    blocks = []
    for table in _main_tables(ranked, with_times=True):
        caption = f"{ranked.table_title(table.cell)}. {ABOUT_MAIN_TABLE}"
        blocks.append(html_table(["estimator", *table.header], table.labelled_lines, caption))
    for title, orders in _tables_of_orders(ranked).items():
        blocks.append(html_table(_ORDERS_HEADER, orders, title))
    return blocks


def main_tables_as_latex(ranked: Ranked) -> list[str]:
    """Return a study's tables of errors in LaTeX that needs no package.

    A table that is too long for a page is split between estimators, into several tabulars.
    """
    tabulars = []
    for table in _main_tables(ranked, with_times=True):
        title = latex_text(ranked.table_title(table.cell, "{} drift"))
        labels = list(table.lines)
        lines_per_estimator = 1 + max(map(len, table.lines.values()))  # one line is its label
        per_page = max(1, _MOST_LATEX_LINES // lines_per_estimator)
        for first in range(0, len(labels), per_page):
            tabulars.append(_main_tabular(table, title, labels[first : first + per_page]))
    return tabulars


def _main_tables(ranked: Ranked, *, with_times: bool) -> list[_MainTable]:
    """Return for each drift and basis a table of Y₀, and of the errors with their orders.

    Each estimator has a row for each number of steps or, if those do not vary, of samples. Y is the
    value, Y₀ its estimate at the start, and Z its gradient term. ``with_times`` adds a column of
    seconds.
    """
    varied = ranked.main_varied
    # An error of the value Y always comes first, even if the estimators are ranked by that of Z.
    measure_of_value = RAE if ranked.measure == GRADIENT_RAE else ranked.measure
    measures = [measure_of_value]
    if GRADIENT_RAE.name in ranked.convergence.columns:
        measures.append(GRADIENT_RAE)
    header = [varied, "Y0", "s.d."]
    for measure in measures:
        header += ["error of Y" if measure == RAE else measure.label, "order"]
    if with_times:
        header.append("time (s)")

    tables = []
    shared_columns = [column for column in CELL_COLUMNS if column != varied]
    for cell, points in ranked.convergence.where(varied=varied).groups(*shared_columns):
        lines = {
            label: _lines_of_curve(points.where(estimator=name), measures, with_times=with_times)
            for name, label in ranked.labels.items()
        }
        tables.append(_MainTable(cell=cell, header=header, lines=lines))
    return tables


def _lines_of_curve(points: Table, measures: list[Measure], *, with_times: bool) -> list[list[str]]:
    """Return one estimator's rows of text in a table of convergence, one for each of ``points``.

    A row has the number of steps or samples, Y₀ and its deviation, and each error with its order.
    An order is shown only between two errors that are neither round-off nor diverged.
    """
    lines = []
    for position, point in enumerate(records(points)):
        previous_position = max(position - 1, 0)
        count = point["value"]  # of steps or of samples
        start_value = point[START_VALUE.name]
        line = [
            str(count),
            _formatted(start_value, "#.6g"),
            _deviation_text(point["start_deviation"], mean=start_value),
        ]
        for measure in measures:
            # These are the errors of this row and of the row before, if there is one.
            last_two = points[measure.name][previous_position : position + 1]
            has_order = last_two.min() >= ROUND_OFF and last_two.max() <= DIVERGED
            order = point[f"{measure.name}_order"] if has_order else math.nan
            line += [_error_text(point[measure.name]), _formatted(order, "z.2f")]
        if with_times:
            line.append(_formatted(point["seconds"], ".3f"))
        lines.append(line)
    return lines


def _deviation_text(deviation: float, mean: float) -> str:
    """Return a standard deviation with two digits, or 0 if it is only round-off of the ``mean``."""
    is_round_off = deviation <= ROUND_OFF * abs(mean)
    return "0" if is_round_off else _formatted(deviation, ".1e")


def _error_text(error: float) -> str:
    """Return an error with three digits and an exponent, or a word where digits mean nothing."""
    if error > DIVERGED:
        return "diverged"
    return "exact" if error < ROUND_OFF else _formatted(error, ".2e")


def _formatted(value: float, specification: str) -> str:
    """Return ``value`` in the format of this ``specification``, or a dash if it is not finite."""
    return format(value, specification) if math.isfinite(value) else "-"


def _main_tabular(table: _MainTable, title: str, labels: list[str]) -> str:
    """Return the LaTeX of the part of a main table that holds the estimators with these labels.

    Below the title and the header, each estimator has a rule, its label, and its rows of numbers.
    """

    def across(text: str) -> str:
        """Return a row of text that runs across the table, and widens none of its columns."""
        paragraph = rf"\parbox[t]{{\linewidth}}{{\raggedright {text}\strut}}"
        # \rlap gives the paragraph no width, and @{} removes the padding beside it.
        return rf"\multicolumn{{{len(table.header)}}}{{@{{}}l@{{}}}}{{\rlap{{{paragraph}}}}} \\"

    header = [_column_title_as_latex(column) for column in table.header]
    # The columns are aligned on the right, and spread out to fill the line.
    layout = r"@{\extracolsep{\fill}}" + "r" * len(header) + "@{}"
    rule = r"\hline\noalign{\smallskip}"
    # The table is in small print with narrow gaps between columns, and is as wide as the text.
    rows = [rf"\noindent{{\small\tabcolsep=2pt\begin{{tabular*}}{{\linewidth}}{{{layout}}}"]
    rows += [across(title), rule, " & ".join(header) + r" \\"]
    for label in labels:
        rows += [rule, across(latex_label(label))]
        rows += [" & ".join(map(latex_numbers, line)) + r" \\" for line in table.lines[label]]
    rows += [r"\hline", r"\end{tabular*}}\par\bigskip", ""]
    return "\n".join(rows)


def _column_title_as_latex(title: str) -> str:
    """Return the title of a column of the main table in LaTeX, with Y and Z as mathematics."""
    with_symbols = {
        "Y0": "$Y_0$",
        "s.d.": "s.d.",
        "error of Y": "Error of $Y$",
        GRADIENT_RAE.label: "Error of $Z$",
    }
    return with_symbols.get(title, capitalised(title))


def _tables_of_orders(ranked: Ranked) -> dict[str, list[list[str]]]:
    """Return tables of the estimators' fitted orders of convergence, as rows of text by title.

    Each drift and basis has a table for the order in the steps, if they vary, and likewise one for
    the samples. A row holds the estimator's name, its order, that order's interval, and any note.
    """
    tables = {}
    for cell, rates in ranked.rates.groups("varied", *CELL_COLUMNS):
        title = f"Order in the {cell['varied']}: {ranked.table_title(cell)}"
        tables[title] = [
            [rate["estimator"], _order(rate), _interval_of_order(rate), rate["note"]]
            for rate in records(rates)
        ]
    return tables


def orders_as_latex(ranked: Ranked, varied: str) -> list[str]:
    """Return a LaTeX table of the fitted orders of convergence for each drift and basis.

    ``varied`` says whether the orders are in the ``"steps"`` or the ``"samples"``. The other of the
    two is held at its largest. An estimator's row has its error at each count, if those fit across
    a page, and then its order. Notes on doubtful orders stand below the table.
    """
    points = ranked.convergence.where(varied=varied)
    counts = sorted(points.levels("value"))  # the numbers of steps or of samples
    if len(counts) > _MOST_LATEX_COUNTS:
        counts = []  # the errors would not fit, so only the orders are shown
    header = ["Estimator", *map(str, counts), "Order"]

    tabulars = []
    shared_columns = [column for column in CELL_COLUMNS if column != varied]
    for cell, rows in points.groups(*shared_columns):
        # The table of rates has no column for the count that is held at its largest.
        cell_of_rates = {key: value for key, value in cell.items() if key in ranked.rates.columns}
        lines = []
        notes = ""
        for rate in records(ranked.rates.where(varied=varied, **cell_of_rates)):
            label = latex_label(ranked.labels[rate["estimator"]])
            error_at = dict(rows.where(estimator=rate["estimator"]).select(["value", "error"]))
            errors = [_error_text(error_at.get(count, math.nan)) for count in counts]
            lines.append([label, *map(latex_numbers, [*errors, order_text(rate)])])
            if rate["note"]:
                note = f"{_footnote_mark(rate)}{label} {latex_text(rate['note'])}."
                notes += f"\\noindent {note}\\par\n"
        title_start = f"{capitalised(ranked.measure.label)} by {_NAME_OF_VARIED[varied]}"
        title = latex_text(f"{title_start}: {ranked.table_title(cell, '{} drift')}")
        table = tabular(header, lines, {title: len(lines)})
        if notes:  # they stand in small print, pulled up close to their table
            table += f"\\vspace{{-\\medskipamount}}{{\\footnotesize\n{notes}}}\\bigskip\n"
        tabulars.append(table)
    return tabulars


def order_text(rate: Row) -> str:
    """Return an order of convergence with its interval, as in ``1.02 (0.98 to 1.06)*``.

    An asterisk marks an order that has a note of doubt. An unknown interval is left out.
    """
    interval = f" ({_interval_of_order(rate)})" if math.isfinite(rate["high"]) else ""
    return _order(rate) + interval + _footnote_mark(rate)


def _footnote_mark(rate: Row) -> str:
    """Return "*" if ``rate`` has a fitted order and a note that puts it in doubt, and else ""."""
    return "*" if rate["note"] and math.isfinite(rate["order"]) else ""


def _order(rate: Row) -> str:
    """Return the fitted order of convergence with two decimals, or a dash if there is none."""
    return _formatted(rate["order"], ".2f")


def _interval_of_order(rate: Row) -> str:
    """Return the interval of an order as text, or a dash if there is none."""
    return f"{rate['low']:.2f} to {rate['high']:.2f}" if math.isfinite(rate["high"]) else "-"
