"""The verdicts as Markdown: one line for each claim, with its evidence folded under it."""

import math
import re
from collections import Counter
from html import escape

from fkrepro.numerics.arrays import ROUND_OFF
from fkrepro.report.numbers import number
from fkrepro.report.text import listed
from fkrepro.results.table import Table

OURS = "Ours"
_MARKS = {"reproduced": "✓", "partly": "◐", "refuted": "✗", "inconclusive": "?", "untestable": "○"}
_TITLES = {
    "Section 2": "Section 2: continuous time",
    "Section 3": "Section 3: the estimators",
    "Section 4": "Section 4: policy improvement",
    "Section 5": "Section 5: the experiments",
}


def of_the_paper(claims: Table) -> Table:
    """The claims that are not ours."""
    cited = zip(claims.rows, claims["section"], strict=True)
    return Table(claims.columns, [row for row, section in cited if section != OURS])


def counts(claims: Table) -> str:
    """How many claims have each verdict, as in "22 reproduced, 3 partly and 2 refuted"."""
    counted = Counter(claims["verdict"].tolist())
    return listed([f"{counted[verdict]} {verdict}" for verdict in _MARKS if counted[verdict]])


def by_section(claims: Table) -> str:
    """The paper's claims, under a heading for each section."""
    return "\n".join(
        f"### {_TITLES.get(section, section)}\n\n{folded(claims.where(section=section))}"
        for section in claims.levels("section")
    )


def folded(claims: Table) -> str:
    """One line for each claim, which opens to its criterion and measurements."""
    return "".join(_claim(dict(zip(claims.columns, row, strict=True))) for row in claims.rows)


def _measurement(value: float) -> str:
    """Of round-off, and of what has diverged, only the order of magnitude means anything."""
    if not math.isfinite(value):
        return "diverged"
    if value == 0 or ROUND_OFF <= abs(value) < 1 / ROUND_OFF:
        return number(value)
    return f"about 10<sup>{round(math.log10(abs(value)))}</sup>"


def _claim(claim: dict[str, str]) -> str:
    statement = re.sub(f"^{OURS}: (.)", lambda first: first[1].upper(), claim["statement"])
    verdict = claim["verdict"]
    line = f"{_MARKS[verdict]} {escape(statement, quote=False)}"
    if verdict != "reproduced":
        line += f" <b>{verdict.capitalize()}.</b>"
    if isinstance(claim["remark"], str) and claim["remark"]:  # an empty cell may read as NaN
        line += f" <i>{escape(claim['remark'], quote=False)}</i>"
    measured = claim["measured"] if isinstance(claim["measured"], str) else ""
    pairs = (pair.rpartition(" = ") for pair in measured.split("; ") if pair)
    items = "".join(
        f"<li>{escape(name, quote=False)}: {_measurement(float(value))}</li>\n"
        for name, _, value in pairs
    )
    return (
        f"<details><summary>{line}</summary>\n<blockquote>\n"
        f"<p><code>{claim['id']}</code>: {escape(claim['criterion'], quote=False)}</p>\n"
        f"<ul>\n{items}</ul>\n</blockquote>\n</details>\n"
    )
