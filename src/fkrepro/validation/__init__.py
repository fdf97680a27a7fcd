"""Checks that turn what a user passes into clean values, or say what is wrong with it.

Most take the ``key`` by which the user knows the argument, so that the error can name it.
"""

from fkrepro.validation.arrays import array, names, states
from fkrepro.validation.boxes import box
from fkrepro.validation.scalars import (
    count,
    flag,
    function,
    hint_about_quotes,
    not_negative,
    number,
    one_of,
    positive,
    step_index,
)

__all__ = [
    "array",
    "box",
    "count",
    "flag",
    "function",
    "hint_about_quotes",
    "names",
    "not_negative",
    "number",
    "one_of",
    "positive",
    "states",
    "step_index",
]
