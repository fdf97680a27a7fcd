"""Rebuilds the functions within a copy, so that they read the copy and not the original.

``deepcopy`` does not copy a function. So in the copy of an object, ``lambda x: self.weight * x``
still reads the original ``self``. To *rebind* the function is to build one with the same code that
reads the copy of ``self``. A *memo* maps the id of each copied object to its copy.
"""

from collections.abc import Callable, Sequence
from functools import partial
from types import CellType, FunctionType, MethodType
from typing import Any

from fkrepro.runtime.parts import Attributes, attributes_of, is_standard

Memo = dict[int, Any]
"""The copy of each object that has been copied so far, by the original's id, as in ``deepcopy``."""


def rebind_functions(memo: Memo, handed_over: Sequence[object] = ()) -> None:
    """Make the functions within the copies in ``memo`` refer to copies, and not to originals.

    ``deepcopy`` shares a function such as ``lambda x: self.weight * x``, which would go on reading
    the original. Each such function that is an item or an attribute of a copy is replaced in place.

    Args:
        memo: That of a finished ``deepcopy``, which maps each original's id to its copy.
        handed_over: Objects that were moved into the copy without being copied. Their functions are
            replaced too.
    """
    copies = _copies_in(memo)
    copies.extend(handed_over)
    # An attribute is an item of its object's __dict__, or else lies in one of its __slots__.
    attribute_dicts = [getattr(duplicate, "__dict__", None) for duplicate in copies]
    containers = [part for part in copies + attribute_dicts if isinstance(part, list | dict)]
    for container in containers:
        memo[id(container)] = container  # so `_rebind` keeps it, and we can change it in place
    for container in containers:
        _rebind_items(container, memo)
    for duplicate in copies:
        if hasattr(type(duplicate), "__slots__") and not is_standard(duplicate):
            _rebind_slots(duplicate, memo)


def _copies_in(memo: Memo) -> list[object]:
    """Return the copies in a memo of ``deepcopy``, which maps each original's id to its copy."""
    copies = []
    for original_id, value in memo.items():
        is_shared_with_original = original_id == id(value)
        is_list_of_originals = original_id == id(memo)  # deepcopy's own entry, which is no copy
        if not is_shared_with_original and not is_list_of_originals:
            copies.append(value)
    return copies


def _rebind_items(container: list[object] | Attributes, memo: Memo) -> None:
    """Rebuild in place the functions in a list or dictionary, so that they refer to copies."""
    entries = container.items() if isinstance(container, dict) else enumerate(container)
    for key, value in list(entries):
        rebound = _rebind_if_function(value, memo)
        if rebound is not value:
            container[key] = rebound


def _rebind_slots(duplicate: object, memo: Memo) -> None:
    """Make the functions in the attributes of ``duplicate`` refer to the copies in ``memo``.

    ``duplicate`` is a copy whose class has ``__slots__``. It is changed in place.
    """
    for name, value in attributes_of(duplicate).items():
        rebound = _rebind_if_function(value, memo)
        if rebound is not value:
            object.__setattr__(duplicate, name, rebound)  # this works on a frozen class too


def _rebind_if_function(value: object, memo: Memo) -> object:
    """Return a function, or a container of some, rebuilt to refer to the copies in ``memo``.

    Any other ``value`` is returned as it is.
    """
    may_hold_function = callable(value) or _rebuilder_of(value) is not None
    return _rebind(value, memo) if may_hold_function else value


def _rebind(value: object, memo: Memo) -> object:
    """Return the version of ``value`` that refers to the copies in ``memo``, and to no original.

    That is its copy if it has one, and ``value`` itself if it refers to nothing that was copied.
    A function such as ``lambda x: self.weight * x`` is rebuilt, so that it reads the copy of
    ``self``. The same holds for bound methods, partial functions, and containers of functions.
    """
    if id(value) in memo:
        duplicate = memo[id(value)]
        if duplicate is value:  # it needs no change, or is being rebuilt further up the recursion
            return value
        # The deep copy of a tuple or of a partial function still holds the original's functions.
        return _rebind(duplicate, memo)
    rebuild = _rebuilder_of(value)
    if rebuild is None:
        return value
    memo[id(value)] = value  # for now, which ends the recursion if a function refers to itself
    memo[id(value)] = rebuild(value, memo)
    return memo[id(value)]


def _rebuilder_of(value: object) -> Callable[[Any, Memo], object] | None:
    """Return the `_rebind_...` function for the type of ``value``, or ``None`` if it has none.

    There is one for functions, methods, partial functions, lists, tuples and dictionaries.
    """
    is_named_tuple = isinstance(value, tuple) and hasattr(value, "_make")
    return _rebind_sequence if is_named_tuple else _REBUILDERS.get(type(value))


def _rebind_method(method: MethodType, memo: Memo) -> MethodType:
    """Return ``method`` bound to the copy of its ``self``, or unchanged if ``memo`` has no copy."""
    owner = _rebind(method.__self__, memo)
    return method if owner is method.__self__ else MethodType(method.__func__, owner)


def _rebind_partial(function: partial[object], memo: Memo) -> partial[object]:
    """Return ``function`` rebuilt, so that what it wraps and its arguments refer to the copies.

    It is ``function`` itself if none of them refers to an object that ``memo`` has a copy of.
    """
    inner: Any = _rebind(function.func, memo)
    arguments = [_rebind(argument, memo) for argument in function.args]
    keywords = {name: _rebind(value, memo) for name, value in function.keywords.items()}
    before = [function.func, *function.args, *function.keywords.values()]
    if _are_identical(before, [inner, *arguments, *keywords.values()]):
        return function
    return partial(inner, *arguments, **keywords)


def _rebind_function(function: FunctionType, memo: Memo) -> FunctionType:
    """Return ``function`` rebuilt, so that its defaults and closure hold the copies in ``memo``.

    It is ``function`` itself if they hold no object that was copied.
    """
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
    """Return a cell that holds the copy of what ``cell`` holds, or ``cell`` if there is no copy.

    A cell is where a closure keeps one variable of the enclosing function.
    """
    try:
        contents = cell.cell_contents
    except ValueError:  # the variable has no value yet
        return cell
    replacement = _rebind(contents, memo)
    return cell if replacement is contents else CellType(replacement)


def _rebind_sequence(items: list[object] | tuple[object, ...], memo: Memo) -> object:
    """Return a list or tuple whose functions refer to the copies in ``memo``.

    It is ``items`` itself if none of them refers to an object that was copied.
    """
    rebound = [_rebind_if_function(item, memo) for item in items]
    if _are_identical(list(items), rebound):
        return items
    # A named tuple is built from a list by its _make, and a plain list or tuple by its class.
    build_from_list = getattr(type(items), "_make", type(items))
    return build_from_list(rebound)


def _rebind_dictionary(entries: Attributes, memo: Memo) -> Attributes:
    """Return a dictionary whose functions refer to the copies in ``memo``.

    It is ``entries`` itself if none of them refers to an object that was copied.
    """
    rebound = {key: _rebind_if_function(value, memo) for key, value in entries.items()}
    return entries if _are_identical(list(entries.values()), list(rebound.values())) else rebound


def _are_identical(before: list[object], after: list[object]) -> bool:
    """Return whether two lists hold the very same objects, in the same order."""
    return all(old is new for old, new in zip(before, after, strict=True))


_REBUILDERS: dict[type, Callable[[Any, Memo], object]] = {
    MethodType: _rebind_method,
    partial: _rebind_partial,
    FunctionType: _rebind_function,
    list: _rebind_sequence,
    tuple: _rebind_sequence,
    dict: _rebind_dictionary,
}
