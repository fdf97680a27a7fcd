"""Fills typed settings from dictionaries and lists, and names the first thing that is wrong."""

import dataclasses
import types
import typing
from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

from fkrepro import validation
from fkrepro.errors import FkreproError, invalid, unknown_name

Config = TypeVar("Config")

Count = Annotated[int, 1]
Natural = Annotated[int, 0]
"""Whole numbers, annotated with their minimum."""


@dataclasses.dataclass(frozen=True)
class Choice:
    """A plugin's name and options. In a config they stand side by side."""

    name: str
    options: dict[str, Any]

    @classmethod
    def of(cls, key: str, value: Any) -> "Choice":
        """From a name, or from ``{"name": NAME, OPTION: VALUE}``."""
        if isinstance(value, Choice):
            return value
        options = {"name": value} if isinstance(value, str) else dict(_mapping(key, value))
        if "name" not in options:
            raise FkreproError(f"{key} has no name. Add the line 'name: NAME' to choose a plugin.")
        return cls(_scalar(f"{key}.name", str, options.pop("name")), options)

    def as_config(self) -> dict[str, Any]:
        """The inverse of `of`."""
        return {"name": self.name, **self.options}


ByName = str | Mapping[str, Any] | Choice
"""The ways to name a plugin."""


def is_by_name(value: object) -> bool:
    """Whether ``value`` names a plugin, and is not the thing itself."""
    return isinstance(value, str | Mapping | Choice)


def keys_of(schema: type) -> list[str]:
    """The top-level keys of a config class."""
    return [field.name for field in dataclasses.fields(schema)]


def fill(schema: type[Config], values: Any, prefix: str = "") -> Config:
    """An instance of the dataclass ``schema``."""
    hints = typing.get_type_hints(schema, include_extras=True)
    for key in _mapping(prefix.rstrip("."), values):
        if key not in hints:
            raise unknown_name("key", f"{prefix}{key}", (prefix + known for known in hints))
    return schema(**{k: _convert(prefix + k, hint, values.get(k)) for k, hint in hints.items()})


def _convert(key: str, hint: Any, value: Any) -> Any:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (types.UnionType, typing.Union):
        return None if value is None else _convert(key, arguments[0], value)
    if origin is Annotated:
        return validation.count(key, value, minimum=arguments[1])
    if origin is tuple:
        return _sequence(key, arguments[0], value)
    if origin is dict:
        entries = _mapping(key, value or {}).items()
        return {name: _convert(f"{key}.{name}", arguments[1], item) for name, item in entries}
    if hint is Choice:
        return Choice.of(key, value)
    if dataclasses.is_dataclass(hint):
        return fill(typing.cast(type, hint), value, f"{key}.")
    return value if hint is Any else _scalar(key, hint, value)


def _scalar(key: str, kind: type, value: Any) -> Any:
    if not isinstance(value, kind) or value == "":
        wanted = {bool: "true or false", str: "a name or path, as text"}[kind]
        raise invalid(key, value, f"Use {wanted}.")
    return value


def _sequence(key: str, hint: Any, value: Any) -> tuple[Any, ...]:
    listed = value if isinstance(value, list | tuple) else [value]
    items = tuple(_convert(key, hint, item) for item in listed)
    if any(item in items[:position] for position, item in enumerate(items)):
        raise FkreproError(f"{key}={listed} repeats an entry. Give each one once.")
    if not items and key != "plugins":
        raise FkreproError(f"{key}=[] is empty. Give at least one entry.")
    return items


def _mapping(key: str, value: Any) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        hint = " To choose estimators, use estimators=[a,b]." if key == "estimator" else ""
        raise invalid(key, value, f"Set {key}.NAME=VALUE instead.{hint}")
    return value
