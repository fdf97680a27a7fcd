"""A ranking as terminal text, as HTML and as LaTeX."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from fkrepro.core.problem import ON_POLICY
from fkrepro.report.latex import latex_label, latex_text
from fkrepro.report.text import aligned, html_table, number
from fkrepro.results.table import DIVERGED, OVERFLOWED, Table, has_rollouts, noise_floor

_CELL = ("drift", "basis", "basis_size", "samples")
_NOTE = (
    "RAE is the geometric mean over trials. Estimators share a rank when a paired test\n"
    f"on the shared paths cannot tell them apart. Diverged means an RAE above {DIVERGED:g}."
)
_ABOUT_CENTRED = "Centred is the RAE without each step's constant offset, which no policy feels."
_ABOUT_FLOOR = (
    "The reference is the mean of rollouts, with a noise floor of {}. Errors that differ\n"
    "by less share a rank. Four times as many rollouts halve the floor. The intervals include\n"
    "the reference's own error, which more region_paths reduce."
)


def cell_title(cell: Mapping[str, Any], functions: str = "functions") -> str:
    """As in ``radial, 5 functions, 256 samples``, for those of the three that ``cell`` has."""
    forms = {"basis": "{}", "basis_size": f"{{}} {functions}", "samples": "{} samples"}
    return ", ".join(form.format(cell[key]) for key, form in forms.items() if cell.get(key))


def ranking_as_text(ranking: Table, labels: Mapping[str, str], trials: int) -> str:
    """One block for each cell of a comparison."""
    header = ("rank", "estimator", "label", "RAE", "95% interval", "diverged", *_centred(ranking))
    blocks = []
    for cell, rows in ranking.groups(*_CELL):
        lines = [(k, name, labels.get(name, name), *rest) for k, name, *rest in _rows(rows, trials)]
        title = f"{_drift(ranking, cell, 'drift={}')}, {cell_title(cell, 'basis functions')}"
        blocks.append(f"{title}\n{aligned([header, *lines])}")
    return "\n\n".join([*blocks, _note(ranking)])


def ranking_as_html(ranking: Table, labels: Mapping[str, str], trials: int) -> str:
    """One line for each cell of a comparison, and one column for each estimator."""
    cells = [column for column in _CELL if column in ranking.columns]
    found = set(ranking.levels("estimator"))
    names = [name for name in {**labels, **dict.fromkeys(sorted(found))} if name in found]
    lines = []
    for cell, rows in ranking.groups(*cells):
        shown = {name: f"{rae} ({rank})" for rank, name, rae, *_ in _rows(rows, trials)}
        cell["drift"] = _drift(ranking, cell, "{}")
        lines.append([*map(str, cell.values()), *(shown.get(name, "") for name in names)])
    header = [*(c.replace("_", " ") for c in cells), *(labels.get(name, name) for name in names)]
    floor = noise_floor(ranking)
    about_floor = f" The reference's noise floor is {number(floor, 2)}." if floor else ""
    note = f"The RAE over {trials} trials, and its rank. print() adds the intervals.{about_floor}"
    return html_table(header, lines, note)


def seconds_as_text(title: str, seconds: Mapping[str, float]) -> str:
    """Times differ from run to run, so they are printed and never stored."""
    return f"{title}\n{aligned([(name, f'{number(time)} s') for name, time in seconds.items()])}"


def ranking_as_latex(ranking: Table, labels: Mapping[str, str], trials: int) -> str:
    """One tabular for each cell, so that pages can break between them. It needs no package."""
    titles = ["Rank", "Estimator", "RAE", r"95\% interval", "Diverged"]
    titles += map(str.title, _centred(ranking))
    header, layout = " & ".join(titles) + r" \\", "llrl"[: len(titles) - 2]
    blocks = ["".join(f"% {line}\n" for line in _note(ranking).splitlines())]
    for cell, rows in ranking.groups(*_CELL):
        title = latex_text(
            f"{_drift(ranking, cell, '{} drift')}, {cell_title(cell, 'basis functions')}"
        )
        lines = [
            rf"{k} & \raggedright {latex_label(labels.get(name, name))} & "
            rf"{' & '.join(map(_latex_numbers, numbers))} \\"
            for k, name, *numbers in _rows(rows, trials)
        ]
        start = r"\noindent{\small\begin{tabular}{@{}rp{0.2\linewidth}" + layout + "@{}}"
        heading = rf"\multicolumn{{{len(titles)}}}{{@{{}}p{{0.8\linewidth}}@{{}}}}{{{title}}} \\"
        end = r"\end{tabular}}\par\bigskip"
        rule = r"\hline"
        blocks.append("\n".join([start, heading, rule, header, rule, *lines, rule, end, ""]))
    return "\n".join(blocks)


def _drift(ranking: Table, cell: Mapping[str, Any], form: str) -> str:
    """A user's own policy is not called optimal."""
    is_theirs = cell["drift"] == ON_POLICY and has_rollouts(ranking)
    return "On-policy" if is_theirs else form.format(cell["drift"])


def _centred(ranking: Table) -> list[str]:
    """The title of that column. Data from before release 0.3 has none."""
    return ["centred"] if "centred_rae" in ranking.columns else []


def _note(ranking: Table) -> str:
    about_centred = [_ABOUT_CENTRED] if _centred(ranking) else []
    floor = noise_floor(ranking)
    about_floor = [_ABOUT_FLOOR.format(number(floor, 2))] if floor else []
    return "\n".join([_NOTE, *about_centred, *about_floor])


def _rows(cell: Table, trials: int) -> Iterator[tuple[str, ...]]:
    columns = ["rank", "estimator", "rae", "low", "high", "diverged"]
    columns += ["centred_rae"] if _centred(cell) else []
    for rank, name, mean, low, high, diverged, *centred in cell.select(columns):
        interval = f"{number(low)} to {number(high)}" if trials > 1 and mean <= DIVERGED else "-"
        shown = [number(error) if error < OVERFLOWED else "inf" for error in (mean, *centred)]
        yield str(rank), name, shown[0], interval, f"{diverged}/{trials}", *shown[1:]


def _latex_numbers(text: str) -> str:
    powers = re.sub(r"([\d.]+)e([-+]\d+)", lambda m: rf"${m[1]}{{\cdot}}10^{{{int(m[2])}}}$", text)
    return "--" if text == "-" else powers.replace("inf", r"$\infty$")
