"""A run's settings with every plugin option spelt out, since defaults change between versions."""

from collections.abc import Mapping
from typing import Any

from fkrepro.registry.plugins import Registry

_LISTED = {"estimators": "estimator", "bases": "basis", "problems": "problem"}
_SETS_DEGREE = {"degrees", "basis_sizes", "method"}


def with_defaults(settings: Mapping[str, Any], registry: Registry) -> dict[str, Any]:
    """A copy of ``settings`` that also holds the options that were left at their defaults.

    Those of the names in a list such as ``estimators`` go under ``estimator.NAME``, where a
    config would set them. For other lists they go under ``options.KIND.NAME``.
    """
    full = dict(settings)
    sized = bool(_SETS_DEGREE & settings.keys())
    for key, value in settings.items():
        if key in ("problem", "basis"):
            full[key] = _complete(registry, key, value, sized)
        elif (kind := _LISTED.get(key)) and value:
            listed = value if isinstance(value, list) else [value]
            full[key] = [_complete(registry, kind, choice, sized) for choice in listed]
            given = (settings.get("estimator") or {}) if kind == "estimator" else {}
            names = (name for name in listed if isinstance(name, str))
            found = {n: _options(registry, kind, n, given.get(n) or {}, sized) for n in names}
            found = {name: values for name, values in found.items() if values}
            if kind == "estimator" and "estimator" in settings:
                full["estimator"] = {**given, **found}
            elif found:
                full.setdefault("options", {})[kind] = found
        elif isinstance(value, Mapping) and key != "estimator":
            full[key] = with_defaults(value, registry)
    return full


def _complete(registry: Registry, kind: str, choice: Any, sized: bool) -> Any:
    if not isinstance(choice, Mapping):
        return choice
    return {**choice, **_options(registry, kind, choice.get("name"), choice, sized)}


def _options(
    registry: Registry, kind: str, name: object, given: Mapping[str, Any], sized: bool
) -> dict[str, Any]:
    entries = (entry for entry in registry.entries if (entry.kind, entry.name) == (kind, name))
    values = next((entry.settings(given) for entry in entries), dict(given))
    if kind == "basis" and sized and "degree" not in given:
        values.pop("degree", None)  # the run chooses it, and the default would mislead
    return values
