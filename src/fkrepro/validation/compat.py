"""Guesses about a user's arguments, which the programs of earlier releases make necessary.

Release 0.1.0 reads two pairs of bounds as ``(low, high)``, so every later one must. SciPy would
read them as one pair for each axis, and we can only guess whether a user meant that.
"""

import warnings

from fkrepro.numerics.arrays import Array


def warn_if_meant_as_in_scipy(
    key: str, two_pairs: object, corners: tuple[Array, Array], hint: str
) -> None:
    """Warn if a user's two pairs of bounds were probably meant as one pair for each axis.

    That is SciPy's layout. We have read them as the ``corners`` (low, high) instead.
    """
    low, high = corners
    if _looks_transposed(two_pairs, low, high):
        reading = " and ".join(f"axis {j} in [{low[j]:g}, {high[j]:g}]" for j in (0, 1))
        message = f"{key}={two_pairs!r} is read as (low, high): {reading}. {hint}"
        # The level skips this function, `box` and the problem's method that called it.
        warnings.warn(message, stacklevel=4)


def _looks_transposed(two_pairs: object, low: Array, high: Array) -> bool:
    """Return whether ``two_pairs`` were more likely meant in SciPy's layout than in ours.

    Let them be ``(low, high) = ((a, b), (c, d))``. Our layout gives the box [a, c] × [b, d], and
    SciPy's gives [a, b] × [c, d]. A box is unlikely if one of its axes is pinned to a single value,
    and likely if it contains the origin.
    """
    scipys_pins_an_axis = low[0] == low[1] or high[0] == high[1]
    if scipys_pins_an_axis:
        return False
    ours_pins_an_axis = (low == high).any()
    if ours_pins_an_axis:
        return True
    ours_holds_zero = (low <= 0).all() and (high >= 0).all()
    if ours_holds_zero:
        return False
    # SciPy's manual writes bounds as a list of tuples.
    is_written_as_in_scipy = isinstance(two_pairs, list) and isinstance(two_pairs[0], tuple)
    scipys_holds_zero = max(low[0], high[0]) <= 0 <= min(low[1], high[1])
    return bool(is_written_as_in_scipy or scipys_holds_zero)
