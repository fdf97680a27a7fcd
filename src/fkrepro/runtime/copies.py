"""The three ways to copy a user's object. Each isolates more than the one before it.

- `copy_data` copies the data in its attributes, and shares whatever can be called.
- `copy_object` also copies its callable parts, such as a model, and shares classes and globals.
- `copy_object_and_code` also copies the user's classes and functions, and the globals they read.
"""

import pickle
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from functools import partial
from types import CellType, FunctionType, MethodType
from typing import Any, TypeVar

import numpy as np

from fkrepro.runtime import pickling

T = TypeVar("T")

Memo = dict[int, Any]
"""The copy of each object that has been copied so far, by the original's id, as in ``deepcopy``."""

Attributes = dict[Any, Any]


def copy_data(original: T) -> T:
    """Return a copy with its own data, whose functions read the copy in place of the original.

    Any other callable is shared, since it may be compiled or hold a large table. So are read-only
    arrays, and what cannot be copied, such as a file or a lock.
    """
    duplicate: T = object.__new__(type(original))
    memo: Memo = {id(original): duplicate}
    originals = _attributes_of(original)  # the memo knows it by its id, so it must stay alive
    attributes = _copy_attributes(originals, memo)
    _rebind_functions_in(attributes, memo)
    for name, value in attributes.items():
        object.__setattr__(duplicate, name, value)
    return duplicate


def copy_object(original: T) -> T:
    """Return a deep copy, whose functions read the copy in place of the original.

    An object that ``deepcopy`` refuses, as for a file or a lock in it, gets `copy_data`. If that
    fails too, the result is the original itself.
    """
    with suppress(Exception):
        memo: Memo = {}
        duplicate = deepcopy(original, memo)
        attributes = getattr(duplicate, "__dict__", None)
        if duplicate is not original and type(attributes) is dict:
            _rebind_functions_in(attributes, memo)
        return duplicate
    with suppress(Exception):
        return copy_data(original)
    return original


def copy_object_and_code(original: T) -> T:
    """Return a copy to try calls on, which reach none of the user's global logs or generators.

    If the user wrote its class, that is a copy too, and so ``isinstance`` does not know it. An
    object that cannot be pickled gets `copy_object`.
    """
    try:
        duplicate: T = pickle.loads(pickling.dumps(original))
    except pickling.UnknownCloudpickleError:
        raise
    except Exception:
        return copy_object(original)
    return duplicate


def _attributes_of(original: object) -> Attributes:
    """Return an object's attributes by name, both from its ``__dict__`` and from its slots."""
    state: Any = object.__getstate__(original)
    if isinstance(state, tuple):
        in_dict, in_slots = state
        return {**(in_dict or {}), **in_slots}
    return state or {}


def _copy_attributes(attributes: Attributes, memo: Memo) -> Attributes:
    """Return a deep copy of a dictionary, except for the parts that `copy_data` shares."""
    duplicate: Attributes = {}
    memo[id(attributes)] = duplicate  # the dictionary may hold itself
    for key, value in attributes.items():
        duplicate[key] = _copy_unless_shared(value, memo)
    return duplicate


def _copy_unless_shared(value: object, memo: Memo) -> object:
    """Return a deep copy of ``value``, except for the parts that `copy_data` shares."""
    if id(value) in memo:
        return memo[id(value)]
    if type(value) is dict:
        return _copy_attributes(value, memo)
    if type(value) is tuple:
        return tuple(_copy_unless_shared(part, memo) for part in value)
    if _is_shared(value):
        return value
    return _deepcopy_if_possible(value, memo)


def _is_shared(value: object) -> bool:
    """Return whether ``value`` is a callable, a read-only array, or a sentinel ``object()``."""
    is_read_only = isinstance(value, np.ndarray) and not value.flags.writeable
    return callable(value) or is_read_only or type(value) is object


def _deepcopy_if_possible(value: T, memo: Memo) -> T:
    """Return a deep copy of ``value``, or ``value`` itself if it cannot be copied."""
    scratch_memo = memo.copy()  # a failure leaves half-made copies in it
    try:
        duplicate = deepcopy(value, scratch_memo)
    except Exception:
        return value
    memo.update(scratch_memo)
    return duplicate


def _rebind_functions_in(attributes: Attributes, memo: Memo) -> None:
    """Apply `_rebind` in place to each function in a copied dictionary, and in those within it."""
    memo[id(attributes)] = attributes  # the dictionary may hold itself
    for key, value in attributes.items():
        if type(value) is dict and id(value) not in memo:
            _rebind_functions_in(value, memo)
        elif callable(value):
            attributes[key] = _rebind(value, memo)


def _rebind(value: object, memo: Memo) -> object:
    """Return what stands for ``value`` in the copy, which is ``value`` if it holds no original.

    A function such as ``lambda x: self.weight * x`` is rebuilt, so that it reads the copy of
    ``self``. The same holds for bound methods and for partial functions.
    """
    if id(value) in memo:
        return memo[id(value)]
    rebuild = _REBUILDERS.get(type(value))
    if rebuild is None:
        return value
    memo[id(value)] = value  # the function may call itself
    memo[id(value)] = rebuild(value, memo)
    return memo[id(value)]


def _rebind_method(method: MethodType, memo: Memo) -> MethodType:
    """Return the method bound to the copy of its object, or itself if that was not copied."""
    owner = _rebind(method.__self__, memo)
    return method if owner is method.__self__ else MethodType(method.__func__, owner)


def _rebind_partial(function: partial[object], memo: Memo) -> partial[object]:
    """Return the partial function with copies of its parts, or itself if none was copied."""
    inner: Any = _rebind(function.func, memo)
    arguments = [_rebind(argument, memo) for argument in function.args]
    keywords = {name: _rebind(value, memo) for name, value in function.keywords.items()}
    before = [function.func, *function.args, *function.keywords.values()]
    if _are_identical(before, [inner, *arguments, *keywords.values()]):
        return function
    return partial(inner, *arguments, **keywords)


def _rebind_function(function: FunctionType, memo: Memo) -> FunctionType:
    """Return the function with copies in its defaults and closure, or itself if there are none."""
    old_defaults = function.__defaults__ or ()
    old_cells = function.__closure__ or ()
    old_keywords = function.__kwdefaults__ or {}
    defaults = tuple(_rebind(default, memo) for default in old_defaults)
    cells = tuple(_rebind_cell(cell, memo) for cell in old_cells)
    keywords = {name: _rebind(default, memo) for name, default in old_keywords.items()}
    before = [*old_defaults, *old_cells, *old_keywords.values()]
    if _are_identical(before, [*defaults, *cells, *keywords.values()]):
        return function
    rebuilt = FunctionType(function.__code__, function.__globals__, argdefs=defaults, closure=cells)
    rebuilt.__kwdefaults__ = keywords
    rebuilt.__dict__ = function.__dict__
    return rebuilt


def _rebind_cell(cell: CellType, memo: Memo) -> CellType:
    """Return a closure's cell with the copy of its contents, or itself if there is no copy."""
    try:
        contents = cell.cell_contents
    except ValueError:  # the variable has no value yet
        return cell
    replacement = _rebind(contents, memo)
    return cell if replacement is contents else CellType(replacement)


def _are_identical(before: list[object], after: list[object]) -> bool:
    """Return whether two lists hold the very same objects, in the same order."""
    return all(old is new for old, new in zip(before, after, strict=True))


_REBUILDERS: dict[type, Callable[[Any, Memo], object]] = {
    MethodType: _rebind_method,
    partial: _rebind_partial,
    FunctionType: _rebind_function,
}
