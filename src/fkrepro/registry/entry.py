"""A plugin's factory, and the checks on the options that it is given."""

import inspect
import math
import sys
from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any

from fkrepro import validation
from fkrepro.core.problem import Problem
from fkrepro.errors import FkreproError, describe, unknown_name

_SPREAD = "x0_spread"


@dataclass(frozen=True)
class Registered:
    """One named factory, and the package or file that it came from."""

    kind: str
    name: str
    factory: Callable[..., Any]
    origin: str

    @property
    def options(self) -> dict[str, Any]:
        """Each option's default, or ``inspect.Parameter.empty`` if it is required."""
        named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
        own = {p.name: p.default for p in self._parameters() if p.kind in named}
        return own | {_SPREAD: None} if self._adds_spread else own

    @property
    def required(self) -> list[str]:
        """The options that have no default."""
        return [key for key, default in self.options.items() if default is inspect.Parameter.empty]

    def build(self, options: Mapping[str, Any]) -> Any:
        """Call the factory, after a check of the options' names and types."""
        self._check(options)
        if self._adds_spread and _SPREAD in options:
            problem = copy(self.build({k: v for k, v in options.items() if k != _SPREAD}))
            if options[_SPREAD] is not None and isinstance(problem, Problem):
                problem.x0_spread = options[_SPREAD]
            return problem
        try:
            made = self.factory(**{key: self._typed(key, value) for key, value in options.items()})
        except FkreproError:
            raise
        except Exception as error:
            raise FkreproError(
                f"The {self.kind} {self.name!r} from {self.origin} cannot be built with the "
                f"options {dict(options)}: {describe(error)}"
            ) from error
        if isinstance(made, Problem):
            made.bookkeeping.spent_options = tuple(
                key for key in self.options if not hasattr(made, key)
            )
        return made

    def specimen(self) -> Any:
        """Something to read a label from. With required options, the class itself must do."""
        return self.factory if self.required else self.build({})

    def settings(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """The value of every option: the given one, or else its default."""
        defaults = {key: value for key, value in self.options.items() if key not in self.required}
        return {**defaults, **options}

    @property
    def _adds_spread(self) -> bool:
        """Every problem can have a random start, whether or not its factory has heard of one."""
        return self.kind == "problem" and all(p.name != _SPREAD for p in self._parameters())

    def _parameters(self) -> Iterable[inspect.Parameter]:
        if sys.version_info >= (3, 14):  # annotations are lazy there, and may not resolve
            from annotationlib import Format

            signature = inspect.signature(self.factory, annotation_format=Format.FORWARDREF)
            return signature.parameters.values()
        return inspect.signature(self.factory).parameters.values()

    def _check(self, given: Mapping[str, Any]) -> None:
        known = self.options
        takes_any = any(p.kind is p.VAR_KEYWORD for p in self._parameters())
        for key in given:
            if key not in known and not takes_any:
                raise unknown_name(f"option of the {self.kind} {self.name}:", key, known)
        if missing := [key for key in self.required if key not in given]:
            raise FkreproError(
                f"The {self.kind} {self.name!r} lacks options. Give it: {', '.join(missing)}."
            )

    def _typed(self, key: str, value: Any) -> Any:
        """Few factories check their options, so a default stands for its option's type."""
        default = self.options.get(key)
        whole = any(p.name == key and p.annotation in (int, "int") for p in self._parameters())
        if (whole or type(default) is int) and isinstance(value, float) and value.is_integer():
            return int(value)
        if isinstance(value, float) and (whole or math.isnan(value)):
            wanted = "a whole number" if whole else "a number"
        elif type(default) in (int, float) and isinstance(value, str | bool):
            wanted = f"a number{validation.unquoted(value)}"
        elif type(default) is bool and not isinstance(value, bool):
            wanted = "true or false"
        else:
            return value
        raise FkreproError(
            f"{key}={value!r} is not valid for the {self.kind} {self.name!r}. Use {wanted}."
        )
