"""What `check` does only so that it can compare today's results with those of earlier releases."""

import re
from collections.abc import Mapping

from fkrepro.results.table import Row

# Release 0.1.0 ran the policy study at degree 4, or at degree 2 above two dimensions.
_DEGREES_OF_0_1 = (4, 2)

_FONT_COMMANDS = re.compile(
    r"\\providecommand\{.*?\}\{.*?\}+|\\(math[a-z]+|boldsymbol|operatorname|text|mbox|d?frac)\b"
)


def with_earlier_labels(
    file: str, new: Mapping[str, Row], old: Mapping[str, Row]
) -> dict[str, Row]:
    """Return the ``new`` rows of ``file`` by label, each under the label that it has in ``old``.

    Release 0.1.0 ran each method of the policy study at one degree, and did not say which. Later
    releases add the degree to the method's name.
    """
    rows = dict(new)
    if not file.startswith("data/policy_study"):
        return rows
    for label in old:
        for degree in _DEGREES_OF_0_1:
            later_label = f"{label} (degree {degree})"
            if label not in rows and later_label in rows:
                rows[label] = rows.pop(later_label)
    return rows


def latex_common_to_all_releases(lines: list[str]) -> list[str]:
    """Return the lines of Table 1 in LaTeX, without what releases write in different ways.

    Release 0.1.0 left Unicode as it was, so lines that hold any are dropped. Releases up to 0.4.0
    also differ in the commands that stand for a font, so those are removed. Nothing escapes the
    check, since the table's Markdown form has every formula as the user wrote it.
    """
    return [_FONT_COMMANDS.sub("", line) for line in lines if line.isascii()]
