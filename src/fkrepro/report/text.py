"""Numbers and tables as Markdown, LaTeX, HTML and terminal text. A user's text stays text."""

import html
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice

from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.report.latex import latex_label, latex_math
from fkrepro.results.table import DIVERGED, OVERFLOWED

_EXPONENT_FROM = 1e6
"""From this size on, an exponent is easier to read than all the digits."""

ZERO_ERROR = 1e-25
"""No round-off is this small. Only errors of 0, clipped for their logarithm, give such a mean."""


def number(value: float, digits: int = 3) -> str:
    """Write ``value`` with so many significant digits, as in 0.0500, 1.23 and 3.10e-06.

    Below a million, a whole number or one with that many digits before the point has no decimals.
    """
    rounded = float(f"{value:.{digits}g}")
    needs_no_decimals = float(value).is_integer() or abs(rounded) >= 10 ** (digits - 1)
    if needs_no_decimals and abs(value) < _EXPONENT_FROM:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}"


def error_number(error: float) -> str:
    """Write a mean error with three digits, or as "0", "inf" or "-" if it is zero, huge or NaN."""
    if math.isnan(error):
        return "-"
    if error < ZERO_ERROR:  # a geometric mean of zeros comes out tiny, since they are clipped
        return "0"
    return number(error) if error < OVERFLOWED else "inf"


def error_text(rae: float, digits: int = 2) -> str:
    """Write an RAE, or "diverged" or "exact" where its digits would mean nothing."""
    if rae > DIVERGED:
        return "diverged"
    return "exact" if rae < ROUND_OFF else number(rae, digits)


def with_error(mean: float, standard_error: float, digits: int = 4) -> str:
    """Write a mean with its standard error, both to the same decimal, as in 25.342 ± 0.012.

    The error gets two significant digits. If it is 0, the mean stands alone. Then, and also if the
    error needs an exponent, the mean gets so many significant ``digits``.
    """
    if not standard_error:
        return number(mean, digits)
    error = number(standard_error, 2)
    # An error such as "1.2e-07" or "inf" has no decimals for the mean to match.
    if "e" in error or not math.isfinite(standard_error):
        return f"{number(mean, digits)} ± {error}"
    _, _, decimals = error.partition(".")
    return f"{mean:.{len(decimals)}f} ± {error}"


def magnitude(error: float) -> str:
    """Write an error that diverged as in 3e12, since its other digits mean nothing."""
    if error < OVERFLOWED:
        return f"{error:.0e}".replace("e+0", "e").replace("e+", "e")  # 3e+05 becomes 3e5
    return "inf"


def capitalised(text: str) -> str:
    """Return ``text`` with a capital first letter. Unlike ``str.capitalize``, keep the others."""
    return text[0].upper() + text[1:]


def listed(items: Iterable[str]) -> str:
    """Join the items as in "a, b and c"."""
    words = list(items)
    if len(words) <= 1:
        return "".join(words)
    return f"{', '.join(words[:-1])} and {words[-1]}"


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Return the rows as indented lines for a terminal, with their columns aligned on the left."""
    printable_rows = [[_printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*printable_rows, strict=True)]
    lines = []
    for row in printable_rows:
        padded = [cell.ljust(width) for cell, width in zip(row, widths, strict=True)]
        lines.append("  " + "  ".join(padded).rstrip())
    return "\n".join(lines)


def _printable(text: str) -> str:
    """Replace each character that a terminal would act on, such as a line break, by a space."""
    return "".join(character if character.isprintable() else " " for character in text)


def html_table(header: Sequence[str], rows: Iterable[Sequence[str]], caption: str = "") -> str:
    """Return an HTML table for a notebook, whose cells and ``caption`` are plain text.

    The table's CSS classes keep MathJax from typesetting any $ signs in that text.
    """
    parts = []
    if caption:
        parts.append(f'<caption style="caption-side: bottom">{html.escape(caption)}</caption>')
    if header:
        parts.append(f"<thead>{_html_row(header, 'th')}</thead>")
    body = "".join(_html_row(row, "td") for row in rows)
    parts.append(f"<tbody>{body}</tbody>")
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</table>'


def _html_row(cells: Sequence[str], tag: str) -> str:
    """Return one row of an HTML table, with each cell escaped and wrapped in ``tag``."""
    tagged = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)
    return f"<tr>{tagged}</tr>"


def markdown_text(text: str) -> str:
    """Return ``text`` on one line, with nothing that Markdown or HTML would act on."""
    escaped = re.sub(r"([\\`*_\[\]|$~])", r"\\\1", " ".join(text.split()))
    return html.escape(escaped, quote=False)


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Return a Markdown table of cells that are Markdown already."""
    rule = ["---"] * len(header)
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, rule, *rows])


def folded(title: str, body: str) -> str:
    """Return HTML that shows ``title``, and opens to the Markdown ``body`` when it is clicked."""
    return f"<details><summary>{title}</summary>\n\n{body}\n</details>\n"


def formulas_as_markdown(formulas: Mapping[str, str | None]) -> str:
    """Return the paper's Table 1 in Markdown, from each estimator's LaTeX formula by its label."""
    rows = [(markdown_text(label), _markdown_math(formula)) for label, formula in formulas.items()]
    return markdown_table(("Estimator", r"Target $`\hat{Y}_i`$"), rows)


def _markdown_math(formula: str | None) -> str:
    """Return a LaTeX ``formula`` as mathematics for a cell of a Markdown table, or "not given".

    A bar would end the cell and a backtick the formula, so we spell out bars and drop backticks.
    """
    if formula is None:
        return "not given"
    one_line = " ".join(_without_dollars(formula).split())
    safe = one_line.replace(r"\|", r"\Vert ").replace("|", r"\vert ").replace("`", "")
    return f"$`{safe}`$"


def formulas_as_latex(formulas: Mapping[str, str | None]) -> str:
    """Return the paper's Table 1 in LaTeX, from each estimator's formula by its label.

    The tabular needs no package, and wraps its cells.
    """

    def row(label: str, target: str) -> str:
        """Return one row of the tabular, from two cells of LaTeX."""
        return rf"\raggedright {label} & \raggedright {target} \tabularnewline[3pt]"

    # The widths add up to 93% of the line, which leaves room for a paragraph's indent even on a
    # page of two columns.
    columns = r"@{}p{0.27\linewidth}@{\hspace{0.02\linewidth}}p{0.64\linewidth}@{}"
    rule = r"\hline\noalign{\smallskip}"
    header = row("Estimator", r"Target $\hat{Y}_i$")
    lines = [rf"\begin{{tabular}}{{{columns}}}", rule, header, rule]
    for label, formula in formulas.items():
        target = f"${latex_math(_without_dollars(formula))}$" if formula else "not given"
        lines.append(row(latex_label(label), target))
    lines += [r"\hline", r"\end{tabular}", ""]
    return "\n".join(lines)


def _without_dollars(formula: str) -> str:
    """Return a LaTeX formula without the spaces and $ signs around it."""
    return formula.strip().strip("$")


def tabular(
    header: Sequence[str],
    rows: Iterable[Sequence[str]],
    sections: dict[str, int],
    label_column: int = 0,
) -> str:
    """Return a LaTeX tabular in titled sections, each of which repeats the header.

    Args:
        header: The title of each column, in LaTeX.
        rows: The cells of all sections in order, in LaTeX.
        sections: How many of the rows stand under each title.
        label_column: The index of the column of labels, whose text may wrap.
    """

    def latex_row(cells: Sequence[str]) -> str:
        """Return one row of the tabular, in which the label is not justified."""
        cells = list(cells)
        cells[label_column] = rf"\raggedright {cells[label_column]}"
        return " & ".join(cells) + r" \\"

    columns_after_label = len(header) - label_column - 1
    # Columns before the labels are aligned on the right, and those after them on the left.
    layout = "r" * label_column + r"p{0.2\linewidth}" + "l" * columns_after_label
    across_all_columns = rf"\multicolumn{{{len(header)}}}{{@{{}}p{{0.8\linewidth}}@{{}}}}"
    lines = [rf"\noindent{{\small\tabcolsep=4pt\begin{{tabular}}{{@{{}}{layout}@{{}}}}"]
    remaining_rows = iter(rows)
    for title, count in sections.items():
        lines.append(rf"{across_all_columns}{{{title}}} \\")
        lines += [r"\hline", latex_row(header), r"\hline"]
        lines += [latex_row(row) for row in islice(remaining_rows, count)]
        lines.append(r"\hline")
    lines += [r"\end{tabular}}\par\bigskip", ""]
    return "\n".join(lines)


def latex_numbers(text: str) -> str:
    """Typeset the powers of ten, the minus signs and "inf" in text that `number` wrote."""
    if text == "-":  # it stands for a missing number, and is no minus
        return "--"
    text = re.sub(r"(?P<digits>[\d.]+)e(?P<exponent>[-+]\d+)", _with_power_of_ten, text)
    text = re.sub(r"(^|[ (])-", r"\1$-$", text)  # a hyphen that starts a number is a minus
    return text.replace("inf", r"$\infty$")


def _with_power_of_ten(match: re.Match[str]) -> str:
    """Return LaTeX for a matched number in scientific notation, as 3.1·10⁻⁶ for 3.1e-06."""
    return rf"${match['digits']}{{\cdot}}10^{{{int(match['exponent'])}}}$"
