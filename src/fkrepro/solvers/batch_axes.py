"""The two leading axes of the arrays in `fkrepro.core.fitting`, which the solver does not need.

Those arrays serve a batch of fits, one for each trial and basis size. The solver makes one fit at a
time, so both axes have the length 1.
"""

from fkrepro.numerics.arrays import Array


def with_batch_axes(array: Array) -> Array:
    """Return ``array`` with two leading axes, as a batch of one trial and one basis size."""
    return array[None, None]


def without_batch_axes(array: Array) -> Array:
    """Return the only member of a batch of one trial and one basis size, without those two axes."""
    member: Array = array[0, 0]
    return member
