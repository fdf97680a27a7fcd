"""Numbers and tables as Markdown, LaTeX, HTML and terminal text. A user's text stays text."""

import html
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice

from fkrepro.numerics.arrays import ROUND_OFF
from fkrepro.report.latex import latex_label, latex_math
from fkrepro.results.table import DIVERGED, OVERFLOWED

# From here on, an exponent is easier to read than the digits.
_LARGE = 1e6


def number(value: float, digits: int = 3) -> str:
    """With this many significant digits, as in 0.0500, 1.23 and 3.10e-06. A count is whole."""
    is_whole = float(value).is_integer() or abs(float(f"{value:.{digits}g}")) >= 10 ** (digits - 1)
    return f"{value:.0f}" if is_whole and abs(value) < _LARGE else f"{value:#.{digits}g}"


def error_number(error: float) -> str:
    """An error with its digits, whatever its size. One that is missing is a dash."""
    return "-" if math.isnan(error) else number(error) if error < OVERFLOWED else "inf"


def error_text(rae: float, digits: int = 2) -> str:
    """An RAE, or a word where its digits would mean nothing."""
    if rae > DIVERGED:
        return "diverged"
    return "exact" if rae < ROUND_OFF else number(rae, digits)


def with_error(mean: float, standard_error: float, digits: int = 4) -> str:
    """As in 25.34 ± 0.012."""
    text = number(mean, digits)
    return f"{text} ± {number(standard_error, 2)}" if standard_error else text


def magnitude(error: float) -> str:
    """Of an error that diverged, only the first digit and the power of ten mean anything."""
    return f"{error:.0e}".replace("e+0", "e").replace("e+", "e") if error < OVERFLOWED else "inf"


def markdown_text(text: str) -> str:
    """``text`` on one line, with nothing that Markdown or HTML would act on."""
    escaped = re.sub(r"([\\`*_\[\]|$~])", r"\\\1", " ".join(text.split()))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A table of cells that are Markdown already."""
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def formulas_as_markdown(formulas: Mapping[str, str | None]) -> str:
    """Table 1, from each label's formula in LaTeX."""

    def cell(formula: str | None) -> str:
        if formula is None:
            return "not given"
        safe = " ".join(_bare(formula).split()).replace(r"\|", r"\Vert ").replace("|", r"\vert ")
        return f"$`{safe.replace('`', '')}`$"

    rows = [(markdown_text(label), cell(formula)) for label, formula in formulas.items()]
    return markdown_table(("Estimator", r"Target $`\hat{Y}_i`$"), rows)


def formulas_as_latex(formulas: Mapping[str, str | None]) -> str:
    """Table 1 as a tabular that needs no package, and wraps its cells to fit the line."""

    def row(label: str, target: str) -> str:
        return rf"\raggedright {label} & \raggedright {target} \tabularnewline[3pt]"

    rows = [
        row(latex_label(label), f"${latex_math(_bare(formula))}$" if formula else "not given")
        for label, formula in formulas.items()
    ]
    # Narrow enough to fit beside a paragraph's indent, in one column of two as well.
    columns = r"@{}p{0.27\linewidth}@{\hspace{0.02\linewidth}}p{0.64\linewidth}@{}"
    rule = r"\hline\noalign{\smallskip}"
    head = [rf"\begin{{tabular}}{{{columns}}}", rule, row("Estimator", r"Target $\hat{Y}_i$"), rule]
    return "\n".join([*head, *rows, r"\hline", r"\end{tabular}", ""])


def tabular(
    header: Sequence[str], rows: Iterable[Sequence[str]], sections: dict[str, int], label: int = 0
) -> str:
    """Cells of LaTeX, under ``{title: number of rows}``. The column ``label`` wraps its text."""

    def line(cells: Sequence[str]) -> str:
        wrapped = (rf"\raggedright {cell}" if k == label else cell for k, cell in enumerate(cells))
        return " & ".join(wrapped) + r" \\"

    layout = "r" * label + r"p{0.2\linewidth}" + "l" * (len(header) - label - 1)
    start = rf"\noindent{{\small\tabcolsep=4pt\begin{{tabular}}{{@{{}}{layout}@{{}}}}"
    lines, left = [start], iter(rows)
    for title, count in sections.items():
        lines += [rf"\multicolumn{{{len(header)}}}{{@{{}}p{{0.8\linewidth}}@{{}}}}{{{title}}} \\"]
        lines += [r"\hline", line(header), r"\hline", *map(line, islice(left, count)), r"\hline"]
    return "\n".join([*lines, r"\end{tabular}}\par\bigskip", ""])


def latex_numbers(text: str) -> str:
    """Numbers as `number` writes them, with their powers of ten typeset."""
    powers = re.sub(r"([\d.]+)e([-+]\d+)", lambda m: rf"${m[1]}{{\cdot}}10^{{{int(m[2])}}}$", text)
    return "--" if text == "-" else re.sub(r"^-", "$-$", powers).replace("inf", r"$\infty$")


def _bare(formula: str) -> str:
    return formula.strip().strip("$")


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Columns for a terminal."""
    rows = [["".join(c if c.isprintable() else " " for c in cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def html_table(header: Sequence[str], rows: Iterable[Sequence[str]], caption: str = "") -> str:
    """For a notebook. Every cell is text, so MathJax is told to leave its dollar signs alone."""

    def line(cells: Sequence[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    head = f"<thead>{line(header, 'th')}</thead>" if header else ""
    body = "".join(line(row, "td") for row in rows)
    note = f'<caption style="caption-side: bottom">{html.escape(caption)}</caption>' * bool(caption)
    return f'<table class="tex2jax_ignore mathjax_ignore">{note}{head}<tbody>{body}</tbody></table>'


def listed(items: Iterable[str]) -> str:
    """The items joined as in "a, b and c"."""
    words = list(items)
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
