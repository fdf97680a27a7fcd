"""Spells out the options that a command's settings leave at their defaults, for the record."""

from collections.abc import Mapping, Sequence

from fkrepro.registry.active import active_registry
from fkrepro.registry.schema import Settings, Value

_KIND_OF_LIST = {"estimators": "estimator", "bases": "basis", "problems": "problem"}
"""The keys of a config that list several plugins, and the kind of plugin that each lists."""

_KEYS_THAT_SET_DEGREE = {"degrees", "basis_sizes", "method"}
"""Beside one of these keys, the run chooses the degree of a basis, and its default is not used."""


def with_default_options(settings: Mapping[str, Value]) -> Settings:
    """Return a copy of a command's settings that also holds the options left at their defaults.

    Defaults may change between versions, so a record needs them. They are added for each problem,
    basis and estimator, also within a nested config such as ``fig2``.
    """
    full = dict(settings)
    # A key such as degrees overrides the default degree of a basis, which is then not recorded.
    run_sets_degree = not _KEYS_THAT_SET_DEGREE.isdisjoint(settings)
    for key, value in settings.items():
        if key in ("problem", "basis"):
            full[key] = _choice_with_defaults(key, value, run_sets_degree)
        elif key in _KIND_OF_LIST and value:
            kind = _KIND_OF_LIST[key]  # "estimator" for the list estimators, and so on
            choices = value if isinstance(value, list) else [value]
            full[key] = [_choice_with_defaults(kind, choice, run_sets_degree) for choice in choices]
            # A bare name in the list has no place for options, so those go under another key.
            bare_names = [choice for choice in choices if isinstance(choice, str)]
            _add_options_of_names(full, kind, bare_names, run_sets_degree)
        elif isinstance(value, Mapping) and key != "estimator":
            # It is a nested config. The mapping under "estimator" holds only estimators' options.
            full[key] = with_default_options(value)
    return full


def _add_options_of_names(
    settings: Settings, kind: str, names: Sequence[str], run_sets_degree: bool
) -> None:
    """Write the options of the plugins ``names``, with their defaults, into ``settings``.

    The names come from a list such as ``estimators=[a,b]``, which has no place for options. An
    estimator's go under ``estimator.NAME``, where a user would set them, if the config has the key
    ``estimator``. All others go under ``options.KIND.NAME``. If ``run_sets_degree``, a basis gets
    no default degree, since the run does not use that.
    """
    has_estimator_key = kind == "estimator" and "estimator" in settings
    configured = (settings["estimator"] or {}) if has_estimator_key else {}
    options_by_name = {}
    for name in names:
        options = _all_options(kind, name, configured.get(name) or {}, run_sets_degree)
        if options:
            options_by_name[name] = options
    if has_estimator_key:
        settings["estimator"] = {**configured, **options_by_name}
    elif options_by_name:
        settings.setdefault("options", {})[kind] = options_by_name


def _choice_with_defaults(kind: str, choice: object, run_sets_degree: bool) -> object:
    """Return a choice ``{name: NAME, ...}`` with its plugin's defaults added, or a name as it is.

    If ``run_sets_degree``, a basis gets no default degree, since the run does not use that.
    """
    if not isinstance(choice, Mapping):
        return choice
    return {**choice, **_all_options(kind, choice.get("name"), choice, run_sets_degree)}


def _all_options(
    kind: str, name: object, options: Mapping[str, object], run_sets_degree: bool
) -> dict[str, object]:
    """Return ``options`` together with the defaults of the plugin ``name`` for all the others.

    An unknown plugin adds no defaults. If ``run_sets_degree``, the run tries degrees of its own, so
    the default degree of a basis is left out.
    """
    entries = [entry for entry in active_registry().of_kind(kind) if entry.name == name]
    values = entries[0].with_defaults(options) if entries else dict(options)
    if kind == "basis" and run_sets_degree and "degree" not in options:
        values.pop("degree", None)
    return values
