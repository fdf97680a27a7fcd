"""One entry of the registry: a plugin's factory, and the checks on the options that it gets."""

import inspect
import math
import sys
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any, TypeAlias

from fkrepro import validation
from fkrepro.core.problem import Problem, bookkeeping_of
from fkrepro.errors import FkreproError, describe, unknown_name

PluginObject: TypeAlias = Any
"""What a factory returns: an estimator, basis or problem, which is vetted where it is used."""

_SPREAD = "x0_spread"
"""The option for a random start, which every problem has whether or not its factory takes it."""


@dataclass(frozen=True)
class Registered:
    """One named factory, and the package or file that it came from."""

    kind: str
    name: str
    factory: Callable[..., PluginObject]
    origin: str

    @property
    def options(self) -> dict[str, object]:
        """The default of each option, which is ``inspect.Parameter.empty`` if it is required."""
        defaults = {
            name: parameter.default
            for name, parameter in self._parameters().items()
            if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        }
        if self._lacks_spread():  # every problem has this option, whatever its factory takes
            defaults[_SPREAD] = None
        return defaults

    @property
    def required(self) -> list[str]:
        """The names of the options that have no default."""
        return [key for key, default in self.options.items() if default is inspect.Parameter.empty]

    def build(self, options: Mapping[str, object]) -> PluginObject:
        """Check the names and types of the options, and return what the factory makes of them.

        Every problem has the option ``x0_spread``, the spread of its initial state. If the factory
        does not take that option, we set it on a copy of the problem that the factory returns.
        """
        self._check_names(options)
        must_set_spread = _SPREAD in options and self._lacks_spread()
        if not must_set_spread:
            return self._call_factory(options)
        factory_options = dict(options)
        spread: PluginObject = factory_options.pop(_SPREAD)
        problem = copy(self._call_factory(factory_options))  # the factory may reuse its object
        if spread is not None and isinstance(problem, Problem):
            problem.x0_spread = spread
        return problem

    def specimen(self) -> PluginObject:
        """Return an object built with the default options, from which to read a label or formula.

        If an option has no default, none can be built. The factory is returned instead, since a
        class may have its label and formula as class attributes.
        """
        return self.factory if self.required else self.build({})

    def with_defaults(self, options: Mapping[str, object]) -> dict[str, object]:
        """Return ``options`` together with the default of each option that it leaves out."""
        required = self.required
        defaults = {key: value for key, value in self.options.items() if key not in required}
        return {**defaults, **options}

    def _call_factory(self, options: Mapping[str, object]) -> PluginObject:
        """Check the values of the ``options``, call the factory with them, and return its result.

        If the factory fails, the error names its plugin.
        """
        try:
            arguments = {key: self._checked_value(key, value) for key, value in options.items()}
            product = self.factory(**arguments)
        except FkreproError:
            raise
        except Exception as error:
            raise FkreproError(
                f"The {self.kind} {self.name!r} from {self.origin} cannot be built with the "
                f"options {dict(options)}: {describe(error)}"
            ) from error
        if isinstance(product, Problem):
            # Assigning problem.OPTION = value later has no effect if the problem does not keep
            # that option as an attribute. With this list, the problem can warn the user of it.
            not_kept = [key for key in self.options if not hasattr(product, key)]
            bookkeeping_of(product).spent_options = tuple(not_kept)
        return product

    def _lacks_spread(self) -> bool:
        """Return whether this is a problem whose factory does not take the option ``x0_spread``."""
        return self.kind == "problem" and _SPREAD not in self._parameters()

    def _parameters(self) -> Mapping[str, inspect.Parameter]:
        """Return the parameters of the factory, by name."""
        if sys.version_info >= (3, 14):  # annotations are lazy there, and may not resolve
            from annotationlib import Format

            return inspect.signature(self.factory, annotation_format=Format.FORWARDREF).parameters
        return inspect.signature(self.factory).parameters

    def _check_names(self, options: Mapping[str, object]) -> None:
        """Refuse an option that the factory does not take, and the lack of a required one."""
        known = self.options
        kinds = [parameter.kind for parameter in self._parameters().values()]
        takes_any_keyword = inspect.Parameter.VAR_KEYWORD in kinds
        for key in options:
            if key not in known and not takes_any_keyword:
                raise unknown_name(f"option of the {self.kind} {self.name}:", key, known)
        missing = [key for key in self.required if key not in options]
        if missing:
            raise FkreproError(
                f"The {self.kind} {self.name!r} lacks options. Give it: {', '.join(missing)}."
            )

    def _checked_value(self, key: str, value: object) -> object:
        """Return the value for an option, with 1e3 made 1000 where a whole number is expected.

        Few factories check their options, so we refuse a value that does not suit the option's
        annotation or the type of its default.
        """
        default_type = type(self.options.get(key))
        parameter = self._parameters().get(key)
        # A default of 1 may stand for a float, so only an annotation rules out a value of 1.5.
        must_be_whole = parameter is not None and parameter.annotation in (int, "int")
        expects_int = must_be_whole or default_type is int
        if isinstance(value, float) and expects_int and value.is_integer():
            return int(value)
        if isinstance(value, float) and must_be_whole:
            wanted = "a whole number"
        elif isinstance(value, float) and math.isnan(value):
            wanted = "a number"
        elif default_type in (int, float) and isinstance(value, str | bool):
            wanted = f"a number{validation.hint_about_quotes(value)}"
        elif default_type is bool and not isinstance(value, bool):
            wanted = "true or false"
        else:
            return value
        raise FkreproError(
            f"{key}={value!r} is not valid for the {self.kind} {self.name!r}. Use {wanted}."
        )
