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
        """One object that ``build()`` has made, for reading its label or settings only."""
        with seeded_globally(0):  # any seed will do: this only leaves the user's generators unmoved
            return self._built()

    def new(self) -> Product:
        """Return a new object from ``build()``, with copies of any data that the first one has too.

        Its other parts are not copied, since a closure may hold an optimiser that trains them.
        """
        product = self._built()
        data = _data_in(product)
        # The specimen is the first object built. Data that it has too would be trained by both.
        shared = data.keys() & _data_in(self.specimen).keys()
        if not shared:
            return product
        to_copy = _with_holders(shared, product)  # the ids of that data, and of all that holds it
        return copy_object(product, keep=[data[key] for key in data.keys() - to_copy])

    def __getattr__(self, name: str) -> Product:
        """Return the public attribute ``name`` of an object that ``build()`` has made."""
        if name.startswith("_") or name == "specimen":  # looking for the specimen must not recur
            raise AttributeError(name)
        return getattr(self.specimen, name)

    def __repr__(self) -> str:
        return repr(self.specimen)

    def __getstate__(self) -> dict[str, object]:
        """Leave the specimen out of a pickle, since it may hold a file or a lock."""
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
    """Return a `Factory` for a function or class that needs no arguments, and all else as it is.

    A function that has the methods of an estimator or a model is returned as it is too.
    """
    if not isinstance(candidate, type | FunctionType | MethodType | partial):
        return candidate
    # A function may itself serve as an estimator or a model, if it has been given their methods.
    has_methods = any(hasattr(candidate, name) for name in ("targets", "coefficients", "fit"))
    if has_methods and not isinstance(candidate, type):
        return candidate
    try:
        inspect.signature(candidate).bind()  # raises if it needs arguments, or has no signature
    except (TypeError, ValueError):
        return candidate
    return cast(T, Factory(candidate))


def specimen_of(candidate: T) -> T:
    """Return an object that ``candidate`` has built if it is a `Factory`, and else itself."""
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
    """Return these ``ids`` of parts of ``product``, and those of all parts that lead to one."""
    holders_of = defaultdict(list)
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
