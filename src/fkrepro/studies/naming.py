"""Names a study's estimators and bases in its tables."""

from collections import Counter
from collections.abc import Mapping, Sequence

from fkrepro.core.fitting.basis import Basis, is_regressor
from fkrepro.errors import FkreproError
from fkrepro.registry.description import Description
from fkrepro.registry.schema import Choice, is_by_name

# Only settings of these types are short enough to stand in a name.
_SHOWN_TYPES = (int, float, str, tuple)


def kind_of(group: str, entry: object) -> str:
    """Return the plugin's name for an estimator or a basis, or its class's if it is no plugin.

    ``group`` is ``"estimator"`` or ``"basis"``, and ``entry`` is an object or a choice by name.
    """
    if is_by_name(entry):
        return Choice.of(group, entry).name
    return Description(entry).name


def checked_label(key: str, label: object) -> str:
    """Return a label from the argument ``key`` on one line, as a CSV file will give it back."""
    if not str(label).strip():
        raise FkreproError(f"{key} has the blank label {label!r}. Give each entry a label.")
    return " ".join(str(label).split())


def with_options(name: str, options: Mapping[str, object]) -> str:
    """Return ``name`` followed by any ``options`` in brackets, as in ``radial(width=3)``."""
    if not options:
        return name
    shown = [
        f"{key}={value:.12g}" if isinstance(value, float) else f"{key}={value}"
        for key, value in options.items()
    ]
    return f"{name}({', '.join(shown)})"


def name_estimators(kinds: Sequence[str], estimators: Sequence[object]) -> list[str]:
    """Return each estimator's kind, with the settings in which those of its kind differ."""
    return _told_apart(kinds, [_shown_settings(estimator) for estimator in estimators])


def name_bases(kinds: Sequence[str], bases: Sequence[Basis], sizes: Sequence[int]) -> list[str]:
    """Return each basis's kind, with the settings in which those of its kind differ.

    Bases that differ only in their degree share a name, since a table has their sizes too. Any
    that would share both a name and a size are numbered, as in ``radial 2``.
    """
    settings = [_shown_settings(basis) for basis in bases]
    for basis, shown in zip(bases, settings, strict=True):
        if not is_regressor(basis):  # a regressor has no size that would show its degree
            shown.pop("degree", None)

    names = []
    uses: Counter[tuple[str, int]] = Counter()
    for name, size in zip(_told_apart(kinds, settings), sizes, strict=True):
        uses[name, size] += 1
        number = uses[name, size]
        names.append(name if number == 1 else f"{name} {number}")
    return names


def _told_apart(kinds: Sequence[str], settings: Sequence[Mapping[str, object]]) -> list[str]:
    """Return each of ``kinds``, with those of its ``settings`` that vary within that kind."""
    settings_by_kind: dict[str, list[Mapping[str, object]]] = {}
    for kind, options in zip(kinds, settings, strict=True):
        settings_by_kind.setdefault(kind, []).append(options)

    names = []
    for kind, options in zip(kinds, settings, strict=True):
        varying = {
            key: value
            for key, value in options.items()
            if any(repr(other.get(key)) != repr(value) for other in settings_by_kind[kind])
        }
        names.append(with_options(kind, varying))
    return names


def _shown_settings(component: object) -> dict[str, object]:
    """Return the settings that a name can show. An estimator among them goes by its label."""
    shown: dict[str, object] = {}
    for key, setting in Description(component).settings.items():
        value = setting
        if hasattr(setting, "targets"):
            value = getattr(setting, "label", type(setting).__name__)
        if isinstance(value, _SHOWN_TYPES):
            shown[key] = value
    return shown
