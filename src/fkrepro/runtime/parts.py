"""Looks inside a user's object: at its attributes and items, and at theirs in turn.

An object's own attributes and items are its *children*. Its *parts* are those at any depth.
"""

import sys
from collections import deque
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

Attributes = dict[Any, Any]

# These never change, or are code, which no copy duplicates.
_ATOMS = (int, float, complex, str, bytes, type(None), type, FunctionType)


@dataclass(frozen=True, eq=False)
class Part:
    """An object that lies within another.

    Attributes:
        value: The object.
        path: The keys of `children_of` that lead to it from the outermost object.
        holders: The objects on that path, from the outermost to the one that holds it.
    """

    value: object
    path: tuple[Hashable, ...] = ()
    holders: tuple[object, ...] = ()


def parts_of(whole: object) -> Iterator[Part]:
    """Yield ``whole`` and every object within it, depth first, but no numbers, text or code.

    An object that occurs twice is yielded twice, but we look inside it only the first time.
    """
    # The objects that we have looked inside. Holding them keeps Python from reusing their ids.
    opened: dict[int, object] = {}
    waiting = [Part(whole)]
    while waiting:
        part = waiting.pop()
        yield part
        if id(part.value) in opened:
            continue
        opened[id(part.value)] = part.value
        holders = (*part.holders, part.value)
        for key, child in reversed(children_of(part.value).items()):  # so the first is popped first
            waiting.append(Part(child, (*part.path, key), holders))


def part_at(whole: object, path: tuple[Hashable, ...]) -> object:
    """Return the object within ``whole`` that ``path`` leads to, or ``None`` if there is none.

    ``path`` lists an attribute's name or an item's key for each level, as `Part.path` does.
    """
    for key in path:
        whole = children_of(whole).get(key)
    return whole


def children_of(holder: object) -> dict[Hashable, object]:
    """Return the items or attributes of an object, by key or name, without numbers, text and code.

    We do not look inside a module, or inside an object of the standard library such as a queue or a
    logger. The exceptions are plain containers, partial functions and bound methods.
    """
    children: Attributes
    if isinstance(holder, dict):
        children = holder
    elif isinstance(holder, list | tuple | deque):
        children = dict(enumerate(holder))
    elif isinstance(holder, partial):
        children = {"func": holder.func, "args": holder.args, "keywords": holder.keywords}
    elif isinstance(holder, MethodType):
        children = {"__self__": holder.__self__}
    elif isinstance(holder, SimpleNamespace):
        children = attributes_of(holder)
    elif is_standard(holder) or isinstance(holder, ModuleType):
        return {}
    else:
        children = attributes_of(holder)
    return {key: child for key, child in children.items() if not isinstance(child, _ATOMS)}


def attributes_of(holder: object) -> Attributes:
    """Return an object's attributes by name, both from its ``__dict__`` and from its slots."""
    # The state is the __dict__, or None if that is empty. If any slot is filled, the state is a
    # pair of that and a dictionary of the slots. We bypass any __getstate__ of the object's class.
    state: Any = object.__getstate__(holder)
    if isinstance(state, tuple):
        in_dict, in_slots = state
        return {**(in_dict or {}), **in_slots}
    return state or {}


def package_of(instance: object) -> str:
    """Return the name of the top-level package that defines the class of ``instance``."""
    return str(type(instance).__module__).partition(".")[0]


def is_standard(instance: object) -> bool:
    """Return whether the class of ``instance`` comes from Python's own library."""
    return package_of(instance) in sys.stdlib_module_names
