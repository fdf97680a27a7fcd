"""Lets the copies of a user's object share each large array for as long as it is unchanged.

A *table* here is such an array, as a user's problem may hold one to look values up in.
"""

import weakref
from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple, TypeGuard

import numpy as np
from numpy.typing import NDArray

Table = NDArray[Any]

# A smaller array costs little to copy each time.
_FEWEST_BYTES = 2**20
# Arrays are compared in blocks of this many bytes, so that the comparison takes no memory itself.
_BLOCK_BYTES = 2**20


class _Pair(NamedTuple):
    """A user's array and our copy of it. Neither is kept alive by this record."""

    original: weakref.ref[Table]
    copy: weakref.ref[Table]


class TableCopies:
    """The latest copies of one object's large arrays, while any result still holds them."""

    def __init__(self) -> None:
        """Start with no array on record."""
        self._pairs: list[_Pair] = []

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Make a pickle or a deep copy of this record start empty.

        The record is about particular arrays in memory, which a copy of their owner does not hold.
        """
        return TableCopies, ()

    def unchanged(self) -> dict[int, Table]:
        """Return our copies of the large arrays that still equal them, keyed by each original's id.

        The result can serve as a memo for ``deepcopy``, which then reuses these copies.
        """
        living = [(pair.original(), pair.copy()) for pair in self._pairs]
        return {
            id(original): copy
            for original, copy in living
            if original is not None and copy is not None and _are_identical(original, copy)
        }

    def remember(self, originals: Iterable[object], copies: Mapping[int, Any]) -> None:
        """Note the latest copy of each large array, so that `unchanged` can offer it next time.

        Args:
            originals: The objects that were just copied. Only the large arrays among them count.
            copies: The copy of each original, by its id. An array that was noted earlier stays
                only if it is in here too.
        """
        on_record = [pair.original() for pair in self._pairs]  # None for one that has been freed
        arrays = {id(array): array for array in (*on_record, *originals) if _is_large_table(array)}
        self._pairs = [
            _Pair(original=weakref.ref(array), copy=weakref.ref(copies[array_id]))
            for array_id, array in arrays.items()
            if array_id in copies
        ]


def _is_large_table(value: object) -> TypeGuard[Table]:
    """Return whether ``value`` is an array of a megabyte or more that can be compared by its bytes.

    That rules out a subclass of ``ndarray``, and an array of Python objects.
    """
    return type(value) is np.ndarray and value.nbytes >= _FEWEST_BYTES and not value.dtype.hasobject


def _are_identical(first: Table, second: Table) -> bool:
    """Return whether two arrays have the same shape, type and bytes. So NaN equals NaN here."""
    if first.shape != second.shape or first.dtype != second.dtype:
        return False
    # Flattening an array in the order in which it lies in memory needs no copy.
    order: Literal["C", "F"] = "F" if first.flags.f_contiguous else "C"
    first_bytes = first.ravel(order).view(np.uint8)
    second_bytes = second.ravel(order).view(np.uint8)
    # A comparison of the whole would make a temporary array as large as each of these.
    blocks = [slice(start, start + _BLOCK_BYTES) for start in range(0, first.nbytes, _BLOCK_BYTES)]
    return all(np.array_equal(first_bytes[block], second_bytes[block]) for block in blocks)
