"""The claims and their verdicts, as the replication report lists them."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from html import escape

from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.report.text import capitalised, listed, markdown_text, number
from fkrepro.results.table import Row, Table, records

OURS = "Ours"
"""What the column ``section`` holds for a claim that the paper does not make."""

_MARKS = {"reproduced": "✓", "partly": "◐", "refuted": "✗", "inconclusive": "?", "untestable": "○"}

# A claim that passes needs no words beside its mark.
_VERDICT_WORDS = {
    "partly": "True in part.",
    "refuted": "Refuted.",
    "inconclusive": "Inconclusive.",
    "untestable": "Untestable.",
}


def verdict_counts(claims: Table) -> str:
    """Say how many claims have each verdict, as in "22 reproduced, 3 partly and 2 refuted"."""
    counts = Counter(claims["verdict"].tolist())
    return listed([f"{counts[verdict]} {verdict}" for verdict in _MARKS if counts[verdict]])


def refuted_list(claims: Table) -> str:
    """Return a Markdown list of the refuted claims, each in italics and followed by its remark."""
    items = [
        f"- *{markdown_text(claim['statement'])}* {markdown_text(_text_in(claim, 'remark'))}"
        for claim in records(claims.where(verdict="refuted"))
    ]
    if not items:
        return "None is refuted."
    return "\n".join(["The refuted claims are in italics here, each with what we found:\n", *items])


def claim_list(claims: Table, labels: Mapping[str, str]) -> str:
    """Return HTML with one line for each claim, which opens to its criterion and measurements.

    ``labels`` says what to call each estimator that a measurement names.
    """
    return "".join(
        f"<details><summary>{_headline(claim)}</summary>\n{_details(claim, labels)}</details>\n"
        for claim in records(claims)
    )


def _headline(claim: Row) -> str:
    """Return the HTML of a claim's one line: a mark such as ✓, its statement, and any remark.

    Unless the claim is reproduced, its verdict is also given in words.
    """
    # Our own claims stand under a heading that says so, and lose their prefix.
    statement = capitalised(claim["statement"].removeprefix(f"{OURS}: "))
    verdict = claim["verdict"]
    headline = f"{_MARKS[verdict]} {escape(statement, quote=False)}"
    if verdict in _VERDICT_WORDS:
        headline += f" <b>{_VERDICT_WORDS[verdict]}</b>"
    if remark := _text_in(claim, "remark"):
        headline += f" <i>{escape(remark, quote=False)}</i>"
    return headline


def _details(claim: Row, labels: Mapping[str, str]) -> str:
    """Return HTML with a claim's criterion, a list of its measurements, and its id."""
    # A measurement's stored name cannot change, since `fkrepro check` matches it between runs. So
    # we reword it only here, with each estimator's label for its name and "settings" for "cells".
    wording = {"cells": "settings", **labels}
    items = ""
    # The column "measured" reads "name = value; name = value", and may be empty.
    for measurement in filter(None, _text_in(claim, "measured").split("; ")):
        stored_name, _, value = measurement.rpartition(" = ")
        name = re.sub(r"\w+", lambda word: wording.get(word[0], word[0]), stored_name)
        items += f"<li>{escape(name, quote=False)}: {_measurement_html(float(value))}</li>\n"
    measurements = f"<ul>\n{items}</ul>\n" if items else ""
    return (
        f"<blockquote>\n<p>{escape(claim['criterion'], quote=False)}</p>\n{measurements}"
        f"<p>In claims.csv: <code>{claim['id']}</code></p>\n</blockquote>\n"
    )


def _measurement_html(value: float) -> str:
    """Write a measurement in HTML with three digits, or as "diverged" if it is not finite.

    A tiny value is round-off and a huge one a divergence, so each gets only its power of ten.
    """
    if not math.isfinite(value):
        return "diverged"
    has_meaningful_digits = ROUND_OFF <= abs(value) < 1 / ROUND_OFF
    if value == 0 or has_meaningful_digits:
        return number(value)
    return f"about 10<sup>{round(math.log10(abs(value)))}</sup>"


def _text_in(row: Row, column: str) -> str:
    """Return the text in a cell, or "" for an empty one, which may have been read as NaN."""
    cell = row[column]
    return cell if isinstance(cell, str) else ""
