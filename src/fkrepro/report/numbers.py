"""How every table, sentence and figure writes a number."""

from fkrepro.numerics.arrays import ROUND_OFF
from fkrepro.results.table import DIVERGED, OVERFLOWED

# From here on, an exponent is easier to read than the digits.
_LARGE = 1e6


def number(value: float, digits: int = 3) -> str:
    """With this many significant digits, as in 0.0500, 1.23 and 3.10e-06. A count is whole."""
    is_count = float(value).is_integer()
    if abs(value) < _LARGE and (
        is_count or abs(float(f"{value:.{digits}g}")) >= 10 ** (digits - 1)
    ):
        return f"{value:.0f}"
    return f"{value:#.{digits}g}"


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
