"""Writes a comparison as terminal text, as HTML and as LaTeX.

The tables of ranks are made here, and those of a study of convergence in `report/convergence.py`.
The estimators are ranked within each cell, which is one combination of drift, basis, basis size,
sample count and time steps.
"""

from fkrepro.core.measures import CENTRED_RAE
from fkrepro.report import convergence
from fkrepro.report.latex import latex_label, latex_text
from fkrepro.report.ranked import CELL_COLUMNS, Ranked
from fkrepro.report.text import (
    ZERO_ERROR,
    aligned,
    capitalised,
    error_number,
    html_table,
    latex_numbers,
    number,
    tabular,
)
from fkrepro.results.table import DIVERGED, Row, Table, has_rollouts, noise_floor, records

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
_ABOUT_TRUTH_FLOOR = (
    "The ground truth's own error makes a noise floor of {}. Errors that differ\n"
    "by less share a rank."
)


def ranking_as_text(ranked: Ranked) -> str:
    """Return a table of ranks for each drift and set of sizes, and a note on the numbers.

    If the comparison is a study of convergence, the tables of that study stand before the note.
    """
    header = ["rank", "estimator", "label", ranked.measure.label, "95% interval", "diverged"]
    if ranked.shows_centred_rae:
        header.append("centred")

    blocks = []
    for cell, rows in ranked.ranking.groups(*CELL_COLUMNS):
        lines = [
            [
                _rank(row),
                row["estimator"],
                ranked.labels[row["estimator"]],
                *_error_cells(ranked, row),
            ]
            for row in records(rows)
        ]
        blocks.append(f"{ranked.table_title(cell)}\n{aligned([header, *lines])}")
    if ranked.is_study:
        blocks += convergence.study_as_text(ranked)
    return "\n\n".join([*blocks, _footnote(ranked)])


def ranking_as_html(ranked: Ranked) -> str:
    """Return an HTML table of errors and ranks, with a row for each drift and set of sizes.

    If the comparison is a study of convergence, the tables of that study come first. Each estimator
    has a column, whose entries read "error (rank)".
    """
    columns = [column for column in CELL_COLUMNS if column in ranked.ranking.columns]
    header = [column.replace("_", " ") for column in columns] + list(ranked.labels.values())

    lines = []
    for cell, rows in ranked.ranking.groups(*columns):
        settings = cell | {"drift": ranked.drift_text(cell)}
        entries = {
            row["estimator"]: f"{error_number(row[ranked.measure.name])} ({_rank(row)})"
            for row in records(rows)
        }
        setting_texts = [str(setting) for setting in settings.values()]
        estimator_texts = [entries.get(name, "") for name in ranked.labels]
        lines.append(setting_texts + estimator_texts)

    label = ranked.measure.label
    caption = f"The {label} over {ranked.trials} trials, and its rank. print() adds the intervals."
    # The floor is 0 if the errors were measured against an exact ground truth.
    if floor := noise_floor(ranked.ranking):
        caption += f" The reference's noise floor is {number(floor, 2)}."
    study = convergence.study_as_html(ranked) if ranked.is_study else []
    return "".join([*study, html_table(header, lines, caption)])


def seconds_as_text(seconds: Table) -> str:
    """Return a table of each estimator's time for one backward pass, at the largest sizes.

    Those are the most steps, then the most samples, and then the largest basis.
    """
    for column in ("steps", "samples", "basis_size"):
        if column in seconds.columns:
            largest = max(seconds.levels(column), default=0)  # the default is for an empty table
            seconds = seconds.where(**{column: largest})
    times = dict(seconds.select(["estimator", "seconds"]))
    lines = aligned([(name, f"{number(time)} s") for name, time in times.items()])
    return f"time of one backward pass at the largest sizes\n{lines}"


def ranking_as_latex(ranked: Ranked) -> str:
    """Return a comparison's tables as LaTeX that needs no package.

    A study of convergence has its tables of errors, its fitted orders, and the ranks at the most
    steps and samples. Any other comparison has the ranks at every size, and then any orders.
    """
    comment = "".join(f"% {line}\n" for line in _footnote(ranked).splitlines())
    orders = []
    for varied in reversed(ranked.varied):  # the steps come first
        orders += convergence.orders_as_latex(ranked, varied)
    if not ranked.is_study:
        return "\n".join([comment, *_ranks_as_latex(ranked, ranked.ranking), *orders])
    largest = {varied: max(ranked.ranking.levels(varied)) for varied in ranked.varied}
    ranks = _ranks_as_latex(ranked, ranked.ranking.where(**largest))
    return "\n".join([comment, *convergence.main_tables_as_latex(ranked), *orders, *ranks])


def _ranks_as_latex(ranked: Ranked, ranking: Table) -> list[str]:
    """Return a LaTeX table of ranks for each combination of drift, basis, samples and steps.

    ``ranking`` holds those rows of ``ranked.ranking`` that are to be shown. Each table has a row
    for each estimator, and is a tabular of its own, so that pages can break between them.
    """
    header = ["Rank", "Estimator", capitalised(ranked.measure.label), r"95\% interval", "Diverged"]
    if ranked.shows_centred_rae:
        header.append("Centred")

    tabulars = []
    for cell, rows in ranking.groups(*CELL_COLUMNS):
        lines = []
        for row in records(rows):
            label = latex_label(ranked.labels[row["estimator"]])
            # With a dash in place of "to", even an interval of two powers of ten fits the line.
            errors = [
                latex_numbers(text).replace(" to ", "--") for text in _error_cells(ranked, row)
            ]
            lines.append([_rank(row), label, *errors])
        title = latex_text(ranked.table_title(cell, "{} drift"))
        tabulars.append(tabular(header, lines, {title: len(lines)}, label_column=1))
    return tabulars


def _footnote(ranked: Ranked) -> str:
    """Return the note below a comparison's tables, which explains its errors and ranks.

    It also explains any centred RAE, tables of convergence and noise floor.
    """
    paragraphs = [capitalised(_ABOUT_RANKS.format(ranked.measure.label))]
    if ranked.shows_centred_rae:
        paragraphs.append(_ABOUT_CENTRED)
    if ranked.is_study:
        paragraphs.append(convergence.ABOUT_MAIN_TABLE)
    # The floor is 0 if the errors were measured against an exact ground truth.
    if floor := noise_floor(ranked.ranking):
        about_floor = _ABOUT_FLOOR if has_rollouts(ranked.ranking) else _ABOUT_TRUTH_FLOOR
        paragraphs.append(about_floor.format(number(floor, 2)))
    return "\n".join(paragraphs)


def _rank(row: Row) -> str:
    """Return the rank in a row of a ranking as text. The best fit's rank, 0, becomes a dash."""
    return str(row["rank"] or "-")


def _error_cells(ranked: Ranked, row: Row) -> list[str]:
    """Return the texts of a row's error, its interval, its diverged trials and any centred RAE.

    The interval is a dash if there is only one trial, or if the error is zero or has diverged.
    """
    error = row[ranked.measure.name]
    has_interval = ranked.trials > 1 and ZERO_ERROR <= error <= DIVERGED
    interval = f"{number(row['low'])} to {number(row['high'])}" if has_interval else "-"
    texts = [error_number(error), interval, f"{row['diverged']}/{ranked.trials}"]
    if ranked.shows_centred_rae:
        texts.append(error_number(row[CENTRED_RAE.name]))
    return texts
