"""The built-in problems take their default options from ``conf/problem``."""

from collections.abc import Callable
from functools import cache, partial, update_wrapper
from importlib.resources import files

import yaml

from fkrepro.core.problem import Problem


@cache  # every registry asks again, and YAML is slow to parse
def with_defaults(factory: Callable[..., Problem]) -> Callable[..., Problem]:
    """``factory`` with the options of the config file that has its name."""
    path = files("fkrepro.conf") / "problem" / f"{factory.__name__}.yaml"
    options = yaml.safe_load(path.read_text(encoding="utf-8"))
    del options["name"]
    bound = update_wrapper(partial(factory, **options), factory)
    del bound.__wrapped__  # or inspect.signature would hide the defaults
    return bound
