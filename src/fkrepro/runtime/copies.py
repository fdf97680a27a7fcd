"""The three ways to copy a user's object. Each isolates more than the one before it.

- `copy_data` copies the data in its attributes, and shares whatever can be called.
- `copy_object` also copies its callable parts, such as a model, and shares classes and globals.
- `copy_object_and_code` also copies the user's classes and functions, and the globals they read.

A *part* is an attribute or an item of the object, at any depth. It is *shared* if the copy holds
the very same object as the original. A *memo* is the dictionary in which ``copy.deepcopy`` maps
the id of each original to its copy. ``deepcopy`` does not copy an object that the memo has already.
"""

import pickle
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import deepcopy
from typing import Any, TypeVar

import numpy as np

from fkrepro.runtime import pickling
from fkrepro.runtime.parts import Attributes, attributes_of, children_of, parts_of
from fkrepro.runtime.rebinding import Memo, rebind_functions
from fkrepro.runtime.tables import TableCopies

T = TypeVar("T")

# No object has this id, so as a key it marks the memos of this module.
_OUR_MARK = 0


def copy_data(original: T, tables: TableCopies | None = None) -> T:
    """Return a copy of an object with its own data, and with functions that refer to the copy.

    A method, or a lambda that reads ``self``, is rebuilt to read the copy in place of the original.
    Any other callable is shared, since it may be compiled or hold a large array. So are read-only
    arrays, and what cannot be copied, such as a file or a lock.

    Copies that are made with the same ``tables`` share a large array with each other, though not
    with the original, for as long as it is unchanged.
    """
    if tables is None:
        tables = TableCopies()
    memo = _new_memo() | tables.unchanged()  # an array that is in the memo is not copied again
    duplicate = _copy_by_attributes(original, memo, _copy_dictionary)
    # Under the memo's own id, deepcopy keeps a list of all the originals that it has copied.
    originals = memo.get(id(memo), [])
    tables.remember(originals, copies=memo)
    return duplicate


def copy_object(original: T, keep: Sequence[object] = ()) -> T:
    """Return a deep copy, in which a lambda that reads ``self`` reads the copy, not the original.

    A part that cannot be copied, such as a file or a lock, is shared, but the model that holds it
    is still copied. If no way of copying works, ``original`` itself is returned.

    The parts in ``keep`` are not copied. The copy takes them over, and their lambdas then read the
    copy too.
    """
    # A user's object may fail to copy with any error, so we try three ways, from the most thorough.
    with suppress(Exception):  # copy everything
        return _deepcopy_and_rebind(original, _new_memo(), keep)
    with suppress(Exception):  # copy all but the parts that deepcopy refuses
        memo = _memo_of_refused_parts(original)
        if id(original) in memo:  # deepcopy refuses the object itself, but may take its attributes
            return _copy_by_attributes(original, memo, deepcopy)
        return _deepcopy_and_rebind(original, memo, keep)
    with suppress(Exception):  # copy the data, and share whatever can be called
        return copy_data(original)
    return original


def copy_object_and_code(original: T) -> T:
    """Return a copy that also has its own copy of the user's code, and of that code's globals.

    Trial calls on it therefore leave the user's global lists or random generators untouched. If
    the user wrote the object's class, the copy is no instance of the original class. An object
    that cannot be pickled is copied by `copy_object` instead, and shares its code.
    """
    try:
        duplicate: T = pickle.loads(pickling.dumps(original))
    except pickling.UnknownCloudpickleError:
        raise
    except Exception:
        return copy_object(original)
    return duplicate


def shared_parts(original: object) -> list[object]:
    """Return the parts of an object that cannot be copied, such as a file or a lock.

    `copy_object` shares these between the original and its copy.
    """
    # A tensor that deepcopy refuses is not shared, since `copy_object` clones it.
    return [part for part in _refused_parts(original) if not _is_tensor(part)]


def is_our_copy(memo: Memo) -> bool:
    """Return whether the ``deepcopy`` that uses this ``memo`` was started by this module.

    With it, a ``__deepcopy__`` method can tell our internal copies from those that a user makes.
    """
    return _OUR_MARK in memo


def _new_memo() -> Memo:
    """Return an empty memo for ``deepcopy``, marked so that `is_our_copy` recognises it."""
    return {_OUR_MARK: None}


def _deepcopy_and_rebind(original: T, memo: Memo, keep: Sequence[object]) -> T:
    """Return the ``deepcopy`` of ``original``, with its closures rebuilt to refer to the copy.

    The parts in ``keep`` are not copied, so the copy holds those very objects.
    """
    memo |= {id(part): part for part in keep}  # deepcopy takes each for its own finished copy
    duplicate = deepcopy(original, memo)
    rebind_functions(memo, handed_over=keep)
    return duplicate


def _copy_by_attributes(
    original: T, memo: Memo, copy_attributes: Callable[[Attributes, Memo], Attributes]
) -> T:
    """Return a copy of ``original`` that is built without its constructor or any copying hook.

    ``copy_attributes`` copies the dictionary of its attributes, and ``memo`` records the copies.
    Functions among them that refer to the original are rebuilt to refer to the copy.
    """
    duplicate: T = object.__new__(type(original))
    memo[id(original)] = duplicate
    # The memo will hold this dictionary's id. The variable keeps it alive, so no other gets the id.
    originals = attributes_of(original)
    attributes = copy_attributes(originals, memo)
    rebind_functions(memo)
    for name, value in attributes.items():
        object.__setattr__(duplicate, name, value)
    return duplicate


def _refused_parts(original: object) -> list[Any]:
    """Return the parts of an object on which ``deepcopy`` fails, such as a lock.

    A part that fails only because it holds such a part is not listed.
    """
    refused = []
    for part in parts_of(original):
        # A memo that maps each child to itself makes deepcopy skip them, and try this part alone.
        children = {id(child): child for child in children_of(part.value).values()}
        try:
            deepcopy(part.value, _new_memo() | children)
        except Exception:
            refused.append(part.value)
    return refused


def _is_tensor(part: object) -> bool:
    """Return whether ``part`` is a tensor of PyTorch, without importing PyTorch."""
    return hasattr(type(part), "grad_fn")


def _memo_of_refused_parts(original: object) -> Memo:
    """Return a memo with which ``deepcopy`` skips the parts of ``original`` that it cannot copy.

    Each such part is mapped to itself, so the copy will share it. The exception is a PyTorch tensor
    that was computed from parameters, such as the last loss. It is mapped to a detached clone.
    """
    memo = _new_memo()
    for part in _refused_parts(original):
        memo[id(part)] = part.detach().clone() if _is_tensor(part) else part
    return memo


def _copy_dictionary(attributes: Attributes, memo: Memo) -> Attributes:
    """Return a new dictionary, with each value copied by `_copy_unless_shared`.

    So callables, read-only arrays and what cannot be copied are shared with the original. ``memo``
    records the copies, as in ``deepcopy``.
    """
    duplicate: Attributes = {}
    memo[id(attributes)] = duplicate  # the dictionary may hold itself
    for key, value in attributes.items():
        duplicate[key] = _copy_unless_shared(value, memo)
    return duplicate


def _copy_unless_shared(value: object, memo: Memo) -> object:
    """Return a deep copy of ``value``, or itself if it is callable, read-only or cannot be copied.

    The same choice is made for each item of a dictionary or a tuple.
    """
    if id(value) in memo:
        return memo[id(value)]
    if type(value) is dict:
        return _copy_dictionary(value, memo)
    if type(value) is tuple:
        return tuple(_copy_unless_shared(part, memo) for part in value)
    if _needs_no_copy(value):
        return value
    return _deepcopy_if_possible(value, memo)


def _needs_no_copy(value: object) -> bool:
    """Return whether ``value`` is a callable, a read-only array, or a sentinel ``object()``."""
    is_read_only = isinstance(value, np.ndarray) and not value.flags.writeable
    return callable(value) or is_read_only or type(value) is object


def _deepcopy_if_possible(value: object, memo: Memo) -> object:
    """Return a deep copy of ``value``, or ``value`` itself if it cannot be copied.

    Of a list, only the items that cannot be copied are shared.
    """
    scratch_memo = memo.copy()  # a failure would leave half-made copies in ``memo`` itself
    try:
        duplicate = deepcopy(value, scratch_memo)
    except Exception:
        if type(value) is not list:
            return value
        items: list[object] = []
        memo[id(value)] = items  # noted before it is filled, since the list may hold itself
        items.extend(_deepcopy_if_possible(item, memo) for item in value)
        return items
    # The copy worked, so its entries go into ``memo``. Under the memo's own id, deepcopy also keeps
    # a list of the originals, so that they stay alive. That list must move to the id of ``memo``.
    kept_alive = scratch_memo.pop(id(scratch_memo), [])
    memo.setdefault(id(memo), []).extend(kept_alive)
    memo.update(scratch_memo)
    return duplicate
