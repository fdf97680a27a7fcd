"""Copies of a user's objects, which later changes to the original do not reach."""

from contextlib import suppress
from copy import copy, deepcopy
from functools import partial
from types import CellType, FunctionType, MethodType
from typing import Any, TypeVar

import numpy as np

Thing = TypeVar("Thing")


def own_copy(thing: Thing) -> Thing:
    """A deep copy or, of something that holds a file or a lock, a shallow one."""
    for copier in (deepcopy, copy):
        with suppress(Exception):
            return copier(thing)
    return thing


def rebound_copy(thing: Thing) -> Thing:
    """Its data is copied, and its functions that read it or that data read the copy.

    Any other function is shared, since it may be compiled or hold a large table.
    """
    twin: Thing = object.__new__(type(thing))
    state = object.__getstate__(thing)
    attributes: Any = state[0] | state[1] if isinstance(state, tuple) else state  # with __slots__
    copies: dict[int, Any] = {id(thing): twin}
    data = {name: _copied(value, copies) for name, value in attributes.items()}
    for name, value in data.items():
        object.__setattr__(twin, name, _rebound(value, copies))
    return twin


def _copied(value: Any, copies: dict[int, Any]) -> Any:
    if type(value) in (tuple, dict):
        parts = value.values() if isinstance(value, dict) else value
        copied = [_copied(part, copies) for part in parts]
        twin = dict(zip(value, copied, strict=True)) if isinstance(value, dict) else tuple(copied)
        return copies.setdefault(id(value), twin)
    if callable(value) or (isinstance(value, np.ndarray) and not value.flags.writeable):
        return value
    try:
        return deepcopy(value, copies)
    except Exception:  # a file or a lock
        return value


def _rebound(value: Any, copies: dict[int, Any]) -> Any:
    def copy_of(part: Any) -> Any:
        return copies.get(id(part), part)

    if type(value) is dict:
        value.update({key: _rebound(part, copies) for key, part in value.items()})
    elif isinstance(value, MethodType):
        return MethodType(value.__func__, copy_of(value.__self__))
    elif type(value) is partial and any(id(part) in copies for part in value.args):
        return partial(value.func, *map(copy_of, value.args), **value.keywords)
    elif isinstance(value, FunctionType):
        return _with_copied_cells(value, copies)
    return value


def _with_copied_cells(function: FunctionType, copies: dict[int, Any]) -> FunctionType:
    """As for ``lambda x: self.weight * x``, which holds ``self`` in a cell."""
    cells = list(function.__closure__ or ())
    for k, cell in enumerate(cells):
        with suppress(KeyError, ValueError):  # it holds something else, or nothing
            cells[k] = CellType(copies[id(cell.cell_contents)])
    if all(new is old for new, old in zip(cells, function.__closure__ or (), strict=True)):
        return function
    twin = FunctionType(function.__code__, function.__globals__, None, None, tuple(cells))
    twin.__defaults__, twin.__kwdefaults__ = function.__defaults__, function.__kwdefaults__
    twin.__dict__ = function.__dict__
    return twin
