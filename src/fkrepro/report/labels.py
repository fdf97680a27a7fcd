"""What tables and figures call an estimator."""

import re
from collections.abc import Mapping
from typing import Self

from fkrepro.errors import FkreproError


class Label(str):
    """Plain text. ``math`` is the same label with ``$…$`` in it, for figures and LaTeX."""

    math: str | None

    def __new__(cls, text: str, math: str | None = None) -> Self:
        label = super().__new__(cls, text)
        label.math = math
        return label


def labels_of(
    estimators: Mapping[str, object], chosen: Mapping[str, str] | None = None
) -> dict[str, str]:
    """Each estimator's own label, unless one is ``chosen``. Two that share one show their names."""
    texts = {name: str(getattr(e, "label", None) or name) for name, e in estimators.items()}
    texts |= chosen or {}
    maths = {name: _math_label(name, estimator) for name, estimator in estimators.items()}
    labels: dict[str, str] = {}
    for name, text in texts.items():
        if not _is_unique(text, texts):  # of a name such as mine(scale=2), the options are enough
            text += " (" + re.sub(r"^\w+\((.+)\)$", r"\1", name) + ")"
        labels[name] = Label(text, maths[name] if _is_unique(maths[name], maths) else None)
    return labels


def _is_unique(label: str | None, labels: Mapping[str, str | None]) -> bool:
    return list(labels.values()).count(label) == 1


def _math_label(name: str, estimator: object) -> str | None:
    """Parsed now, so that a slip in it does not surface after a long sweep."""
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
