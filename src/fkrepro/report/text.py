"""Tables as Markdown, LaTeX, HTML and terminal text. A user's text stays text in each."""

import html
import re
from collections.abc import Iterable, Mapping, Sequence

from fkrepro.report.latex import latex_label, latex_math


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
