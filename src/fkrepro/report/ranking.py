"""A ranking as terminal text, as HTML and as LaTeX."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from fkrepro.core.measures import CENTRED_RAE, RAE, Measure
from fkrepro.core.problem import ON_POLICY
from fkrepro.report.latex import latex_label, latex_text
from fkrepro.report.text import aligned, error_number, html_table, latex_numbers, number, tabular
from fkrepro.results.table import DIVERGED, Row, Table, has_rollouts, noise_floor, records

_CELL = ("drift", "basis", "basis_size", "samples", "steps")
_VARIED = {"samples": "sample count", "steps": "time steps"}
_NOTE = (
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
    """What is shown of a comparison. Its ``ranking`` and its ``rates`` follow the ``measure``.

    ``labels`` has every estimator, in order.
    """

    ranking: Table
    rates: Table
    seconds: Table
    labels: Mapping[str, str]
    trials: int
    measure: Measure

    @property
    def is_study(self) -> bool:
        """Whether it has enough steps or sample counts for its orders to be shown unasked."""
        return "steps" in self.rates.levels("varied") or len(self.ranking.levels("samples")) > 2

    def drift(self, cell: Row, form: str = "{}") -> str:
        """A user's own policy is not called optimal."""
        is_theirs = cell["drift"] == ON_POLICY and has_rollouts(self.ranking)
        return "On-policy" if is_theirs else form.format(cell["drift"])

    def title(self, cell: Row, form: str = "drift={}") -> str:
        """That of a cell's table, with its drift in this ``form``."""
        return f"{self.drift(cell, form)}, {cell_title(cell, 'basis functions')}"


def cell_title(cell: Row, functions: str = "functions") -> str:
    """As in ``radial, 5 functions, 256 samples``, for those parts that ``cell`` has."""
    forms = {"basis": "{}", "basis_size": f"{{}} {functions}", "samples": "{} samples"}
    forms["steps"] = "{} steps"
    return ", ".join(form.format(cell[key]) for key, form in forms.items() if cell.get(key))


def ranking_as_text(shown: Ranked) -> str:
    """One block for each cell of a comparison, and then the orders."""
    header = ["rank", "estimator", "label", shown.measure.label, "95% interval", "diverged"]
    header += _centred(shown)
    blocks = []
    for cell, rows in shown.ranking.groups(*_CELL):
        lines = [(k, name, shown.labels[name], *rest) for k, name, *rest in _rows(shown, rows)]
        blocks.append(f"{shown.title(cell)}\n{aligned([header, *lines])}")
    for cell, rows in shown.rates.groups("varied", *_CELL) if shown.is_study else ():
        lines = [(row["estimator"], *_order(row), row["note"]) for row in records(rows)]
        table = aligned([("estimator", "order", "95% interval", "note"), *lines])
        blocks.append(f"Order in the {cell['varied']}: {shown.title(cell)}\n{table}")
    return "\n\n".join([*blocks, _note(shown)])


def ranking_as_html(shown: Ranked) -> str:
    """One line for each cell of a comparison, and one column for each estimator."""
    cells, lines = [column for column in _CELL if column in shown.ranking.columns], []
    for cell, rows in shown.ranking.groups(*cells):
        errors = {name: f"{rae} ({rank})" for rank, name, rae, *_ in _rows(shown, rows)}
        cell["drift"] = shown.drift(cell)
        lines.append([*map(str, cell.values()), *(errors.get(name, "") for name in shown.labels)])
    header = [*(column.replace("_", " ") for column in cells), *shown.labels.values()]
    floor = noise_floor(shown.ranking)
    about_floor = f" The reference's noise floor is {number(floor, 2)}." if floor else ""
    label = shown.measure.label
    note = f"The {label} over {shown.trials} trials, and its rank. print() adds the intervals."
    return html_table(header, lines, note + about_floor)


def seconds_as_text(seconds: Table) -> str:
    """Those of the largest cell."""
    for column in (c for c in ("steps", "samples", "basis_size") if c in seconds.columns):
        seconds = seconds.where(**{column: max(seconds.levels(column), default=0)})
    times = dict(seconds.select(["estimator", "seconds"]))
    lines = aligned([(name, f"{number(time)} s") for name, time in times.items()])
    return f"time of one backward pass in the largest cell\n{lines}"


def ranking_as_latex(shown: Ranked) -> str:
    """One tabular for each cell, so that pages can break between them. It needs no package."""
    header = ["Rank", "Estimator", _capital(shown.measure.label), r"95\% interval", "Diverged"]
    header += map(str.title, _centred(shown))
    blocks = ["".join(f"% {line}\n" for line in _note(shown).splitlines())]
    for cell, rows in shown.ranking.groups(*_CELL):
        title = shown.title(cell, "{} drift")
        lines = [
            [k, latex_label(shown.labels[name]), *map(latex_numbers, numbers)]
            for k, name, *numbers in _rows(shown, rows)
        ]
        blocks.append(tabular(header, lines, {latex_text(title): len(lines)}, label=1))
    return "\n".join([*blocks, *_orders_as_latex(shown)])


def _orders_as_latex(shown: Ranked) -> Iterator[str]:
    """A table of estimators by sample count, and one by steps. What it holds fixed is largest."""
    for varied in shown.rates.levels("varied")[::-1]:
        fixed = "steps" if varied == "samples" else "samples"
        ranking, counts = shown.ranking, sorted(shown.ranking.levels(varied))
        if fixed in ranking.columns:
            ranking = ranking.where(**{fixed: max(ranking.levels(fixed))})
        lines, sections, notes = [], {}, ""
        for cell, rows in ranking.groups(*(c for c in _CELL if c != varied)):
            rates = shown.rates.where(varied=varied, **{c: cell[c] for c in cell if c != fixed})
            title = shown.title(cell, "{} drift")
            for rate in records(rates):
                errors = dict(
                    rows.where(estimator=rate["estimator"]).select([varied, shown.measure.name])
                )
                numbers = [
                    *(error_number(errors.get(n, math.nan)) for n in counts),
                    order_text(rate),
                ]
                label = latex_label(shown.labels[rate["estimator"]])
                lines.append([label, *map(latex_numbers, numbers)])
                if mark(rate):
                    notes += f"* {label} ({latex_text(title)}) {latex_text(rate['note'])}.\\par\n"
            sections[latex_text(f"{shown.measure.label} by {_VARIED[varied]}: {title}")] = len(
                rates.rows
            )
        yield tabular(["Estimator", *map(str, counts), "Order"], lines, sections) + notes


def _centred(shown: Ranked) -> list[str]:
    """The title of that column. Data from before release 0.3 has none."""
    is_shown = shown.measure == RAE and CENTRED_RAE.name in shown.ranking.columns
    return ["centred"] if is_shown else []


def _note(shown: Ranked) -> str:
    floor, notes = noise_floor(shown.ranking), [_capital(_NOTE.format(shown.measure.label))]
    notes += [_ABOUT_CENTRED] if _centred(shown) else []
    notes += [_ABOUT_FLOOR.format(number(floor, 2))] if floor else []
    return "\n".join(notes)


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]


def _rows(shown: Ranked, cell: Table) -> Iterator[tuple[str, ...]]:
    for row in records(cell):
        has_interval = shown.trials > 1 and row[shown.measure.name] <= DIVERGED
        interval = f"{number(row['low'])} to {number(row['high'])}" if has_interval else "-"
        centred = [error_number(row[CENTRED_RAE.name]) for _ in _centred(shown)]
        rank, diverged = str(row["rank"] or "-"), f"{row['diverged']}/{shown.trials}"
        yield (
            rank,
            row["estimator"],
            error_number(row[shown.measure.name]),
            interval,
            diverged,
            *centred,
        )


def order_text(rate: Row) -> str:
    """As in 1.02 (0.98 to 1.06)."""
    order, interval = _order(rate)
    return (order if interval == "-" else f"{order} ({interval})") + mark(rate)


def mark(rate: Row) -> str:
    """An asterisk for an order that has a note, where there is no room for the note itself."""
    return "*" if rate["note"] and math.isfinite(rate["order"]) else ""


def _order(rate: Row) -> tuple[str, str]:
    interval = f"{rate['low']:.2f} to {rate['high']:.2f}" if math.isfinite(rate["high"]) else "-"
    return "-" if math.isnan(rate["order"]) else f"{rate['order']:.2f}", interval
