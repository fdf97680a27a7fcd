"""Copies of a user's objects, which later changes to the original do not reach."""

import pickle
from contextlib import suppress
from copy import deepcopy
from functools import partial
from types import CellType, FunctionType, MethodType
from typing import Any, TypeVar

import numpy as np

from fkrepro.runtime import pickling

Thing = TypeVar("Thing")
Copies = dict[int, Any]
"""What stands for each object in the copy, by the object's id."""


def copy_object(thing: Thing) -> Thing:
    """A deep copy whose functions read the copy. Only a file or a lock in it is shared."""
    copies: Copies = {}
    with suppress(Exception):
        twin = deepcopy(thing, copies)
        if twin is not thing and type(attributes := getattr(twin, "__dict__", None)) is dict:
            _rebound(attributes, copies)
        return twin
    with suppress(Exception):
        return copy_data(thing)
    return thing


def copy_data(thing: Thing) -> Thing:
    """Its data is copied, and its functions that read it or that data read the copy.

    Any other function is shared, since it may be compiled or hold a large table.
    """
    twin: Thing = object.__new__(type(thing))
    state = object.__getstate__(thing)
    attributes: Any = (state[0] or {}) | state[1] if isinstance(state, tuple) else state  # slots
    copies: Copies = {id(thing): twin}
    for name, value in _rebound(_copied(attributes or {}, copies), copies).items():
        object.__setattr__(twin, name, value)
    return twin


def copy_object_and_code(thing: Thing) -> Thing:
    """A copy to try calls on, so that they reach none of the user's logs or generators."""
    try:
        copied: Thing = pickle.loads(pickling.dumps(thing))
    except Exception:  # it holds a file or a lock
        return copy_object(thing)
    return copied


def _copied(value: Any, copies: Copies) -> Any:
    if id(value) in copies:
        return copies[id(value)]
    if type(value) is dict:
        twin = copies[id(value)] = {}
        twin.update({key: _copied(part, copies) for key, part in value.items()})
        return twin
    if type(value) is tuple:
        return tuple(_copied(part, copies) for part in value)
    is_fixed = isinstance(value, np.ndarray) and not value.flags.writeable
    if callable(value) or is_fixed or type(value) is object:  # a marker is known by its identity
        return value
    trial = copies.copy()  # a failure leaves half-made copies in it
    with suppress(Exception):  # a file or a lock
        value = deepcopy(value, trial)
        copies.update(trial)
    return value


def _rebound(attributes: dict[Any, Any], copies: Copies) -> dict[Any, Any]:
    """Changes ``attributes``, which is a copy already, and the dictionaries in it."""
    copies[id(attributes)] = attributes
    for key, value in attributes.items():
        if type(value) is dict and id(value) not in copies:
            _rebound(value, copies)
        elif callable(value):
            attributes[key] = _reading_copies(value, copies)
    return attributes


def _reading_copies(value: Any, copies: Copies) -> Any:
    """As for ``lambda x: self.weight * x``. A function that reads no original stays itself."""
    if id(value) in copies or type(value) not in (MethodType, partial, FunctionType):
        return copies.get(id(value), value)
    copies[id(value)] = value  # it may call itself
    parts = _parts(value)
    own = {key: _reading_copies(part, copies) for key, part in parts.items()}
    if any(own[key] is not part for key, part in parts.items()):
        copies[id(value)] = _rebuilt(value, own)
    return copies[id(value)]


def _parts(function: Any) -> dict[tuple[str, Any], Any]:
    """What it holds on to, by the kind of place and the position or name."""
    if type(function) is MethodType:
        return {("self", 0): function.__self__}
    held: dict[str, dict[Any, Any]]
    if type(function) is partial:
        held = {"func": {0: function.func}, "args": dict(enumerate(function.args))}
        held["named"] = function.keywords
    else:
        held = {"args": dict(enumerate(function.__defaults__ or ())), "cells": {}}
        held["named"] = function.__kwdefaults__ or {}
        for k, cell in enumerate(function.__closure__ or ()):
            with suppress(ValueError):  # it is still empty
                held["cells"][k] = cell.cell_contents
    return {(kind, key): part for kind, own in held.items() for key, part in own.items()}


def _rebuilt(function: Any, parts: dict[tuple[str, Any], Any]) -> Any:
    if type(function) is MethodType:
        return MethodType(function.__func__, parts["self", 0])
    arguments = tuple(part for (kind, _), part in parts.items() if kind == "args")
    named = {key: part for (kind, key), part in parts.items() if kind == "named"}
    if type(function) is partial:
        return partial(parts["func", 0], *arguments, **named)
    cells = list(function.__closure__ or ())
    for (kind, k), part in parts.items():
        if kind == "cells" and part is not cells[k].cell_contents:
            cells[k] = CellType(part)
    twin = FunctionType(function.__code__, function.__globals__, None, arguments, tuple(cells))
    twin.__kwdefaults__, twin.__dict__ = named, function.__dict__
    return twin
