"""What to call the several settings of one estimator or basis."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from fkrepro.core.interfaces import Basis

_PLAIN = (int, float, str, tuple)


def with_options(name: str, options: Mapping[str, Any]) -> str:
    """As in ``radial(width=3)``."""
    shown = (f"{k}={v:.12g}" if isinstance(v, float) else f"{k}={v}" for k, v in options.items())
    return f"{name}({', '.join(shown)})" if options else name


def settings_of(part: object) -> dict[str, Any]:
    """Those arguments of its class that ``part`` keeps under their own names."""
    arguments = inspect.signature(type(part).__init__).parameters
    return {key: getattr(part, key) for key in arguments if hasattr(part, key)}


def tell_apart(kinds: Sequence[str], parts: Sequence[object], but: str = "") -> list[str]:
    """Each part's kind, with the options in which it differs from others of that kind."""
    settings = [
        {k: v for k, v in settings_of(part).items() if k != but and isinstance(v, _PLAIN)}
        for part in parts
    ]
    names = []
    for kind, own in zip(kinds, settings, strict=True):
        kin = [other for k, other in zip(kinds, settings, strict=True) if k == kind]
        telling = {k: v for k, v in own.items() if any(repr(o.get(k)) != repr(v) for o in kin)}
        names.append(with_options(kind, telling))
    return names


def name_bases(kinds: Sequence[str], bases: Sequence[Basis], sizes: Sequence[int]) -> list[str]:
    """Bases that differ in their degree alone share a name, but none share a name and a size."""
    pairs = list(zip(tell_apart(kinds, bases, but="degree"), sizes, strict=True))
    repeats = [pairs[: k + 1].count(pair) for k, pair in enumerate(pairs)]
    return [name if k == 1 else f"{name} {k}" for (name, _), k in zip(pairs, repeats, strict=True)]
