"""The labels under which tables and figures show estimators."""

import re
from collections.abc import Mapping
from typing import Self

from fkrepro.errors import FkreproError


class Label(str):
    """A label as plain text. ``math`` is the same label with ``$…$``, for figures and LaTeX."""

    math: str | None

    def __new__(cls, text: str, math: str | None = None) -> Self:
        """Return the label ``text``, which may have a second form with formulas."""
        label = super().__new__(cls, text)
        label.math = math
        return label


def labels_of(
    estimators: Mapping[str, object], chosen: Mapping[str, str] | None = None
) -> dict[str, str]:
    """Return a distinct label for each estimator, by its name.

    The label is the one in ``chosen``, or else the estimator's attribute ``label``, or else its
    name. If two labels would be equal, each gains its estimator's name in brackets, or just the
    options of a name such as ``mine(scale=2)``. A label also carries the estimator's
    ``math_label``, unless another estimator has the same one.
    """
    texts = {}
    math_labels = {}
    for name, estimator in estimators.items():
        texts[name] = str(getattr(estimator, "label", None) or name)
        math_labels[name] = _math_label(name, estimator)
    texts |= chosen or {}

    labels: dict[str, str] = {}
    for name, text in texts.items():
        distinct_text = text if _occurs_once(text, texts) else f"{text} ({_options_in(name)})"
        math = math_labels[name]
        labels[name] = Label(distinct_text, math if _occurs_once(math, math_labels) else None)
    return labels


def _occurs_once(label: str | None, labels: Mapping[str, str | None]) -> bool:
    """Return whether exactly one estimator has this ``label``, among the ``labels`` by name."""
    return list(labels.values()).count(label) == 1


def _options_in(name: str) -> str:
    """Return ``scale=2`` for a name such as ``mine(scale=2)``, and any other name as it is."""
    return re.sub(r"^\w+\((.+)\)$", r"\1", name)


def _math_label(name: str, estimator: object) -> str | None:
    """Return the estimator's attribute ``math_label`` on one line, if it has one.

    Raise if matplotlib cannot draw it, so that a slip does not surface only after a long sweep.
    """
    label = getattr(estimator, "math_label", None)
    if not label:
        return None
    from matplotlib.mathtext import MathTextParser  # slow to import, and seldom needed

    text = " ".join(str(label).split())
    try:
        MathTextParser("path").parse(text)
    except ValueError as error:
        raise FkreproError(
            f"The math_label of {name}, {label!r}, cannot be drawn: {str(error).splitlines()[-1]}. "
            "Write it as a raw string, with matplotlib's mathematics between pairs of $."
        ) from None
    return text
