"""Fills typed settings from dictionaries and lists, and names the first thing that is wrong."""

import dataclasses
import types
import typing
from collections.abc import Mapping
from typing import Annotated, Any, TypeAlias, TypeVar

from fkrepro import validation
from fkrepro.errors import FkreproError, invalid, unknown_name

Value: TypeAlias = Any
"""A setting as a user wrote it: a number, a text, or a list or mapping of further settings."""

Settings: TypeAlias = dict[str, Value]

Count = Annotated[int, 1]
"""A whole number, 1 or more. The annotation of an ``int`` is its minimum."""

Natural = Annotated[int, 0]
"""A whole number, 0 or more."""

Config = TypeVar("Config")
Scalar = TypeVar("Scalar", bool, str)


@dataclasses.dataclass(frozen=True)
class Choice:
    """A plugin's name and options. In a config they stand side by side."""

    name: str
    options: Settings

    @classmethod
    def of(cls, key: str, value: object) -> "Choice":
        """Return the choice that a name or ``{name: NAME, OPTION: VALUE}`` makes for ``key``."""
        if isinstance(value, Choice):
            return value
        options = {"name": value} if isinstance(value, str) else dict(_mapping(key, value))
        if "name" not in options:
            raise FkreproError(f"{key} has no name. Add the line 'name: NAME' to choose a plugin.")
        name = _scalar(f"{key}.name", str, options.pop("name"))
        return cls(name, options)

    def as_config(self) -> Settings:
        """Return ``{name: NAME, OPTION: VALUE}``, as a config would hold it."""
        return {"name": self.name, **self.options}


ByName = str | Mapping[str, Value] | Choice
"""The ways to name a plugin."""


def is_by_name(value: object) -> bool:
    """Return whether ``value`` is a plugin's name, alone or with options, and no built object."""
    return isinstance(value, str | Mapping | Choice)


def keys_of(schema: type) -> list[str]:
    """Return the top-level keys of a config class."""
    return [field.name for field in dataclasses.fields(schema)]


def fill(schema: type[Config], values: object, prefix: str = "") -> Config:
    """Return an instance of the dataclass ``schema`` with ``values`` checked against its types.

    Errors name a key with ``prefix`` before it, which is where ``values`` stand in the config.
    """
    hints = typing.get_type_hints(schema, include_extras=True)
    settings = _mapping(prefix.rstrip("."), values)
    for key in settings:
        if key not in hints:
            raise unknown_name("key", f"{prefix}{key}", [prefix + known for known in hints])
    fields = {key: _convert(prefix + key, hint, settings.get(key)) for key, hint in hints.items()}
    return schema(**fields)


def _convert(key: str, hint: object, value: object) -> object:
    """Return the setting ``value`` converted to the type annotation ``hint``, or raise.

    An error names the setting as ``key``.
    """
    origin = typing.get_origin(hint)
    if origin in (types.UnionType, typing.Union):
        inner_hint, _ = typing.get_args(hint)  # the only unions are X | None
        return None if value is None else _convert(key, inner_hint, value)
    if origin is Annotated:  # Annotated[int, minimum]
        _, minimum = typing.get_args(hint)
        return validation.count(key, value, minimum=minimum)
    if origin is tuple:  # tuple[item, ...]
        item_hint, _ = typing.get_args(hint)
        return _sequence(key, item_hint, value)
    if origin is dict:  # dict[str, item], for which null stands for an empty one
        _, item_hint = typing.get_args(hint)
        items = _mapping(key, value or {}).items()
        return {name: _convert(f"{key}.{name}", item_hint, item) for name, item in items}
    if hint is Choice:
        return Choice.of(key, value)
    if dataclasses.is_dataclass(hint):
        return fill(typing.cast(type, hint), value, f"{key}.")
    if hint is Value:  # this is our name for Any
        return value
    return _scalar(key, typing.cast(type, hint), value)


def _scalar(key: str, expected: type[Scalar], value: object) -> Scalar:
    """Return ``value``, or raise unless it has the ``expected`` type, which is bool or str.

    An empty text is refused too.
    """
    if not isinstance(value, expected) or value == "":
        wanted = "true or false" if expected is bool else "a name or path, as text"
        raise invalid(key, value, f"Use {wanted}.")
    return value


def _sequence(key: str, item_hint: object, value: object) -> tuple[object, ...]:
    """Return a list's items as the type ``item_hint``. One value stands for a list of one.

    A repeated item is refused, and so is an empty list, except for the key ``plugins``.
    """
    listed = value if isinstance(value, list | tuple) else [value]
    items = tuple(_convert(key, item_hint, item) for item in listed)
    if any(items.count(item) > 1 for item in items):
        raise FkreproError(f"{key}={listed} repeats an entry. Give each one once.")
    if not items and key != "plugins":
        raise FkreproError(f"{key}=[] is empty. Give at least one entry.")
    return items


def _mapping(key: str, value: object) -> Mapping[str, Value]:
    """Return ``value`` if it is a mapping, or raise an error that says how to set ``key``."""
    if not isinstance(value, Mapping):
        hint = " To choose estimators, use estimators=[a,b]." if key == "estimator" else ""
        raise invalid(key, value, f"Set {key}.NAME=VALUE instead.{hint}")
    return value
