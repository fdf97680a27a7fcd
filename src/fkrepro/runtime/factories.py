"""A user's function that builds a new estimator or regressor, for a model that no copy isolates."""

import inspect
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property, partial
from types import FunctionType, MethodType
from typing import Any, Self, TypeVar, cast

from fkrepro.errors import FkreproError, describe
from fkrepro.runtime.copies import copy_object
from fkrepro.runtime.global_generators import seeded_globally
from fkrepro.runtime.parts import is_standard, parts_of

T = TypeVar("T")

Product = Any
"""What a factory builds: an estimator or a regressor, which is vetted where it is used."""


@dataclass(frozen=True, eq=False, repr=False)
class Factory:
    """Stands for the object that ``build()`` returns, and has all of its public attributes.

    Attributes:
        build: The user's function or class.
        starts_warm: Whether a regressor is built only for step N, so that each earlier step goes
            on from a copy of the later model.
    """

    build: Callable[[], object]
    starts_warm: bool = False

    @cached_property
    def specimen(self) -> Product:
        """An object from ``build()``, made once, which only serves to read labels and settings."""
        # Building may draw from the global random generators, which this block puts back.
        with seeded_globally(0):
            return self._built()

    def new(self) -> Product:
        """Return a new object from ``build()``, with its own copy of any data that calls share.

        ``build()`` may put the same array or model into each object, and training one would then
        change them all. Only such data are copied. Copying the rest could separate a model from an
        optimiser that a closure holds.
        """
        product = self._built()
        data_by_id = _data_in(product)
        # The specimen comes from another call of build(), so what both hold is reused by each call.
        shared_ids = data_by_id.keys() & _data_in(self.specimen).keys()
        if not shared_ids:
            return product
        ids_to_copy = _with_holders(shared_ids, product)
        ids_to_keep = data_by_id.keys() - ids_to_copy
        return copy_object(product, keep=[data_by_id[key] for key in ids_to_keep])

    def __getattr__(self, name: str) -> Product:
        """Return the public attribute ``name`` of an object that ``build()`` has made."""
        # Python also comes here if `specimen` raises an AttributeError, which must not recurse.
        if name.startswith("_") or name == "specimen":
            raise AttributeError(name)
        return getattr(self.specimen, name)

    def __repr__(self) -> str:
        """Return the repr of an object that ``build()`` has made."""
        return repr(self.specimen)

    def __getstate__(self) -> dict[str, object]:
        """Return the fields to pickle. The cached `specimen` is left out, as it may hold a lock."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __deepcopy__(self, _: object) -> Self:
        """Return the factory itself, which never changes, and so needs no copy."""
        return self

    def _built(self) -> Product:
        """Return the result of ``build()``. If that fails, the error names the function."""
        try:
            return self.build()
        except FkreproError:
            raise
        except Exception as error:
            name = getattr(self.build, "__name__", self.build)
            raise FkreproError(f"The factory {name} failed with {describe(error)}") from error


def with_factory(candidate: T) -> T:
    """Wrap ``candidate`` in a `Factory` if it is a function or class that takes no arguments.

    Anything else is returned as it is. So is a function that itself has the methods of an estimator
    or a model.
    """
    if not isinstance(candidate, type | FunctionType | MethodType | partial):
        return candidate
    has_methods = any(hasattr(candidate, name) for name in ("targets", "coefficients", "fit"))
    if has_methods and not isinstance(candidate, type):
        return candidate
    try:
        inspect.signature(candidate).bind()  # raises if it needs arguments, or has no signature
    except (TypeError, ValueError):
        return candidate
    return cast(T, Factory(candidate))  # it has the attributes of what it builds, and stands for it


def specimen_of(candidate: T) -> T:
    """Return the object from which to read the class, label and settings of ``candidate``.

    That is ``candidate`` itself, unless it is a `Factory`. Then it is an object that it has built.
    """
    return cast(T, candidate.specimen) if isinstance(candidate, Factory) else candidate


def _data_in(product: object) -> dict[int, object]:
    """Return, by their ids, the parts of ``product`` that training could change.

    Those are its lists, dictionaries and sets, and all objects whose class is not from Python's own
    library, such as arrays and models.
    """
    values = (part.value for part in parts_of(product))
    return {
        id(value): value
        for value in values
        if isinstance(value, list | dict | set) or not is_standard(value)
    }


def _with_holders(ids: set[int], product: object) -> set[int]:
    """Return the ``ids`` of some parts of ``product``, with the ids of all that contain them.

    If an array lies in a list within a model, the array's id brings those of the list and model.
    """
    holders_of = defaultdict(list)  # from a part's id to the ids of those that directly contain it
    for part in parts_of(product):
        if part.holders:
            holders_of[id(part.value)].append(id(part.holders[-1]))
    reached = set(ids)
    waiting = list(ids)
    while waiting:
        new_holders = set(holders_of[waiting.pop()]) - reached
        reached |= new_holders
        waiting.extend(new_holders)
    return reached
