"""Reads the lists and the estimators among a study's arguments. `bases.py` reads the bases.

An entry is one item of the argument ``estimators``: an estimator, or the name of a plugin that
builds one. A `Choice` is such a name together with options for the plugin.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from fkrepro import validation
from fkrepro.core.estimator import AnyEstimator, main_method
from fkrepro.core.fitting.basis import is_regressor
from fkrepro.core.vetting.policy import is_built_in
from fkrepro.errors import FkreproError, unknown_name
from fkrepro.registry.active import active_registry
from fkrepro.registry.schema import ByName, Choice, is_by_name
from fkrepro.results.columns import BEST_FIT
from fkrepro.runtime.copies import shared_parts
from fkrepro.runtime.factories import Factory, with_factory
from fkrepro.studies import compat
from fkrepro.studies.naming import checked_label, kind_of, name_estimators, with_options
from fkrepro.studies.reference import BestFit

Estimators = Sequence[ByName | AnyEstimator] | Mapping[str, ByName | AnyEstimator]
Options = Mapping[str, Mapping[str, Any]]

_Item = TypeVar("_Item")


def listed(value: object) -> list[Any]:
    """Return the items of any iterable as a list, and anything else as a list of one.

    A string or a regressor counts as one item, even though it can be iterated.
    """
    if isinstance(value, np.ndarray):
        value = value.tolist()
    is_single = isinstance(value, str) or is_regressor(value)  # a forest would list its trees
    if isinstance(value, Iterable) and not is_single:
        return list(value)
    return [value]


def distinct(key: str, items: Sequence[_Item], hint: str = "") -> tuple[_Item, ...]:
    """Return the ``items`` of the argument ``key``. Raise if there are none, or if one repeats.

    ``hint`` is added to the message about a repeat.
    """
    if not items:
        raise FkreproError(f"{key} is empty. Give at least one entry.")
    for item in items:
        if items.count(item) > 1:
            raise FkreproError(f"{key} repeats {item!r}. Give each one once.{hint}")
    return tuple(items)


def counts(key: str, value: object, minimum: int = 1) -> tuple[int, ...]:
    """Return the argument ``key``, one whole number or several distinct ones, as a tuple."""
    return distinct(key, [validation.count(key, count, minimum) for count in listed(value)])


def estimators(
    chosen: Estimators, options: Options | None
) -> tuple[dict[str, AnyEstimator], dict[str, str]]:
    """Build the estimators that a user has chosen.

    Args:
        chosen: Names, choices with options, or estimators, in a list or as ``{label: entry}``.
        options: ``{NAME: options}``, for every entry that is chosen by that name.

    Returns:
        Two dictionaries, whose keys are the names that tables give the estimators. The first holds
        the estimators. The second holds a label for each estimator to which the user gave one.
    """
    options = options or {}
    entries = listed(chosen.values() if isinstance(chosen, Mapping) else chosen)
    # From here on an entry is a bare name, a `Choice` with options, or an estimator.
    entries = [
        Choice.of("estimators", entry) if isinstance(entry, Mapping) else with_factory(entry)
        for entry in entries
    ]
    _require_options_used(options, entries)
    built = [_build(entry, options) if is_by_name(entry) else entry for entry in entries]

    plugin_names = [kind_of("estimator", entry) for entry in entries]
    # Every entry gets a title: the user's label for it, or else its plugin's name with its options.
    if isinstance(chosen, Mapping):
        titles = [checked_label("estimators", key) for key in chosen]
        # A key that only repeats its plugin's name is no label.
        users_labels = {
            title for title, plugin in zip(titles, plugin_names, strict=True) if title != plugin
        }
    else:
        titles = [
            _title_of(entry) if isinstance(entry, Choice) else name
            for entry, name in zip(entries, name_estimators(plugin_names, built), strict=True)
        ]
        users_labels = {_label_of(entry) for entry in entries if isinstance(entry, Choice)}

    # A title is also the name in tables. But other code looks for the best fit's rows under the
    # name BEST_FIT, so it keeps that name whatever its label.
    names = [
        BEST_FIT if isinstance(estimator, BestFit) else title
        for title, estimator in zip(titles, built, strict=True)
    ]
    # This raises if two estimators would share a name.
    distinct("estimators", names, " To compare settings of one estimator, give each a label.")
    labels = {
        name: title for name, title in zip(names, titles, strict=True) if title in users_labels
    }
    return dict(zip(names, built, strict=True)), labels


def _require_options_used(options: Options, entries: Sequence[object]) -> None:
    """Raise if a key of ``options`` is not the name of an estimator among the ``entries``.

    An estimator that is already built can take no options, so only entries given by name count.
    """
    names = [kind_of("estimator", entry) for entry in entries if is_by_name(entry)]
    for name in options:
        if name not in names:
            hint = "To set its options, add it to estimators=[...]."
            raise unknown_name("key estimator.NAME:", name, names, hint)


def _build(entry: ByName, shared_options: Options) -> AnyEstimator:
    """Build the estimator that ``entry`` names, or a `Factory` for it if each fit needs a new one.

    ``shared_options`` holds options by the estimator's name. The entry's own options override them.
    """
    choice = Choice.of("estimators", entry)
    if _is_best_fit(choice):  # it is no plugin, so the registry cannot build it
        return BestFit()
    options = {**shared_options.get(choice.name, {}), **_plugin_options(choice)}
    plugin = active_registry().find("estimator", choice.name)
    factory = Factory(partial(plugin.build, options))
    estimator: AnyEstimator = factory.specimen  # the first estimator that the factory builds
    if _needs_factory(estimator):
        return factory  # it has the estimator's attributes, and so can be used in its place
    return estimator


def _needs_factory(estimator: object) -> bool:
    """Return whether each fit needs a newly built ``estimator``, because a copy would not do.

    Copies of a user's estimator could share a trained model. That can happen if it runs its own
    regression in place of giving targets, or if it has parts that cannot be copied.
    """
    if is_built_in(estimator):
        return False
    runs_own_regression = main_method(estimator) != "targets"
    if runs_own_regression:
        return True
    uncopyable_parts = shared_parts(estimator)
    return bool(uncopyable_parts)


def _is_best_fit(choice: Choice) -> bool:
    """Return whether ``choice`` names our ``best_fit``, and not a plugin that has that name."""
    return choice.name == BEST_FIT and not compat.plugin_is_named_best_fit()


def _plugin_options(choice: Choice) -> dict[str, object]:
    """Return the options of ``choice`` that are passed to the plugin which builds the estimator.

    That leaves out ``label``, which only names the estimator in tables and figures, unless the
    plugin has an option of that name.
    """
    options = dict(choice.options)
    takes_label = False
    if not _is_best_fit(choice):  # the best fit has no plugin to ask
        takes_label = "label" in active_registry().find("estimator", choice.name).options
    if not takes_label:
        options.pop("label", None)
    return options


def _label_of(choice: Choice) -> str:
    """Return the option ``label`` of ``choice`` with single spaces, or "" if it has none."""
    label = choice.options.get("label")
    return "" if label is None else " ".join(str(label).split())


def _title_of(choice: Choice) -> str:
    """Return a choice's label or, if it has none, its name with its options."""
    return _label_of(choice) or with_options(choice.name, _plugin_options(choice))
