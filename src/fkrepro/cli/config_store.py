"""Puts configs and plugins into Hydra's ``ConfigStore``, which is what *to store* means here.

That is a table of configs in memory. Every launcher passes it on to its jobs.
"""

import re

from hydra.core.config_store import ConfigStore

from fkrepro.registry.active import active_registry
from fkrepro.registry.resolver import ROOT_GROUP, packaged_file
from fkrepro.registry.schema import Settings

PRIMARY = "fkrepro_run"
"""The name of the stored config from which Hydra starts to compose."""


def store(group: str, name: str, content: Settings, package: str | None = None) -> str:
    """Store a config for Hydra, and return its stored name, which needs no quotes in an override.

    ``package`` is where its keys go in the composed config, which is under ``group`` by default.
    """
    # A leading digit, and each character that no identifier has, becomes _ and its code in hex.
    stored_name = re.sub(r"\W|^\d", lambda match: f"_{ord(match[0]):x}", name, flags=re.ASCII)
    hydra_group = None if group == ROOT_GROUP else group
    ConfigStore.instance().store(stored_name, content, group=hydra_group, package=package)
    return stored_name


def store_plugin(group: str, name: str) -> str:
    """Return the name under which Hydra finds the problem or basis ``name``, storing it if need be.

    An unknown name is stored too. The run then refuses it, and offers the known ones.
    """
    if packaged_file(group, name):  # Hydra finds a built-in's YAML file by itself
        return name
    # If a user's plugin replaces a built-in of the same name, we store it under another name.
    # Otherwise Hydra would find the built-in's YAML file, with the built-in's options.
    stored_name = f"plugin_{name}" if active_registry().replaces_built_in(group, name) else name
    return store(group, stored_name, {"name": name})


def store_all_plugins(group: str) -> list[str]:
    """Store every problem or every basis that needs no options, and return their names."""
    names = [entry.name for entry in active_registry().of_kind(group) if not entry.required]
    for name in names:
        store_plugin(group, name)
    return names
