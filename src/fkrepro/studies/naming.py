"""Names a study's estimators and bases in its tables.

The kind of an estimator or a basis is the name of its plugin or class, such as "radial". Its
settings are its options, such as ``width=3``.
"""

from collections import Counter
from collections.abc import Mapping, Sequence

from fkrepro.core.fitting.basis import Basis, is_regressor
from fkrepro.errors import FkreproError
from fkrepro.registry.description import Description
from fkrepro.registry.schema import Choice, is_by_name

# Only settings of these types are short enough to stand in a name.
_SHORT_TYPES = (int, float, str, tuple)


def kind_of(group: str, entry: object) -> str:
    """Return the plugin's name for an estimator or a basis, or its class's if it is no plugin.

    ``group`` is ``"estimator"`` or ``"basis"``, and ``entry`` is an object or a choice by name.
    """
    if is_by_name(entry):
        return Choice.of(group, entry).name
    return Description(entry).name


def checked_label(key: str, label: object) -> str:
    """Return ``label`` as text on one line, with single spaces. Raise if it is blank.

    ``key`` is the argument that it came from, for the message.
    """
    if not str(label).strip():
        raise FkreproError(f"{key} has the blank label {label!r}. Give each entry a label.")
    return " ".join(str(label).split())


def with_options(name: str, options: Mapping[str, object]) -> str:
    """Return ``name`` followed by any ``options`` in brackets, as in ``radial(width=3)``."""
    if not options:
        return name
    assignments = [
        f"{key}={value:.12g}" if isinstance(value, float) else f"{key}={value}"
        for key, value in options.items()
    ]
    return f"{name}({', '.join(assignments)})"


def name_estimators(kinds: Sequence[str], estimators: Sequence[object]) -> list[str]:
    """Return a name for each estimator, such as ``taylor_lambda(lam=0.3)``.

    ``kinds`` has the name of each estimator's plugin or class. Where several share that name, the
    settings in which they differ follow in brackets.
    """
    return _told_apart(kinds, [_settings_for_name(estimator) for estimator in estimators])


def name_bases(kinds: Sequence[str], bases: Sequence[Basis], sizes: Sequence[int]) -> list[str]:
    """Return a name for each basis, such as ``radial`` or ``radial(width=3)``.

    ``kinds`` has what each basis is called without its settings, and ``sizes`` its number of
    functions. Where several share a kind, the settings in which they differ follow in brackets. The
    degree is left out, since a table shows the sizes too. Bases that would still share both a name
    and a size are numbered, as in ``radial 2``.
    """
    settings = [_settings_for_name(basis) for basis in bases]
    for basis, basis_settings in zip(bases, settings, strict=True):
        if not is_regressor(basis):  # a regressor has no size that would show its degree
            basis_settings.pop("degree", None)

    names = []
    uses: Counter[tuple[str, int]] = Counter()
    for name, size in zip(_told_apart(kinds, settings), sizes, strict=True):
        uses[name, size] += 1
        number = uses[name, size]
        names.append(name if number == 1 else f"{name} {number}")
    return names


def _told_apart(kinds: Sequence[str], settings: Sequence[Mapping[str, object]]) -> list[str]:
    """Return a name such as ``radial(width=3)`` for each of several estimators or bases.

    Each has a name such as "radial" in ``kinds``, and its options in ``settings``. The brackets
    show only the options that differ among those of the same kind.
    """
    settings_by_kind: dict[str, list[Mapping[str, object]]] = {}
    for kind, options in zip(kinds, settings, strict=True):
        settings_by_kind.setdefault(kind, []).append(options)

    names = []
    for kind, options in zip(kinds, settings, strict=True):
        # Options are compared as text, since that is how a name would show them.
        varying = {
            key: value
            for key, value in options.items()
            if any(repr(other.get(key)) != repr(value) for other in settings_by_kind[kind])
        }
        names.append(with_options(kind, varying))
    return names


def _settings_for_name(component: object) -> dict[str, object]:
    """Return those settings of an estimator or a basis that are short enough to stand in its name.

    A setting that is itself an estimator is replaced by its label.
    """
    short_settings: dict[str, object] = {}
    for key, setting in Description(component).settings.items():
        value = setting
        is_estimator = hasattr(setting, "targets")
        if is_estimator:
            value = getattr(setting, "label", type(setting).__name__)
        if isinstance(value, _SHORT_TYPES):
            short_settings[key] = value
    return short_settings
