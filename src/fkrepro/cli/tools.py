"""``fkrepro check`` and ``fkrepro list``: the two commands that have no config."""

import argparse
import inspect
import sys
import textwrap
from pathlib import Path

from fkrepro.cli.overrides import split_list
from fkrepro.errors import FkreproError
from fkrepro.registry.discovery import FACTORY_HOOKS
from fkrepro.registry.entry import Registered
from fkrepro.registry.plugins import Registry
from fkrepro.report.console import encoding_of, legible, say
from fkrepro.results import provenance
from fkrepro.results.changes import changes
from fkrepro.results.contents import read_folder
from fkrepro.results.table import Table

_SHOWN_PER_FILE = 40


def check_folders(arguments: list[str]) -> None:
    """Print what moved, and exit with the status 1 if anything did."""
    parser = argparse.ArgumentParser("fkrepro check", description="Compare two result folders.")
    parser.add_argument("new", type=Path, metavar="NEW", help="the results to check")
    parser.add_argument("old", type=Path, metavar="OLD", help="the results that they should match")
    parser.add_argument("--all", action="store_true", help="list every change, however many")
    options = parser.parse_args(arguments)
    new, old = _tables(options.new.expanduser()), _tables(options.old.expanduser())
    found = changes(new, old)
    limit = None if options.all else _SHOWN_PER_FILE
    for line in [*(f"note: {line}" for line in found.added[:limit]), *found.listing(limit)]:
        say(line)
    if not found.moved:
        say(f"Nothing moved: {sum(len(t.rows) for t in old.values())} rows in {len(old)} files.")
        return
    hidden = " (--all lists every one)" if found.listing(limit) != found.listing(None) else ""
    say(f"Changes from {options.old} to {options.new}: {len(found.moved)}{hidden}")
    raise SystemExit(1)


def _tables(folder: Path) -> dict[str, Table]:
    if not folder.is_dir():
        raise FkreproError(f"{folder} is not a folder. Give the folder that out= named.")
    provenance.runs(folder)  # refuses a format that is too new
    if not (tables := read_folder(folder)):
        raise FkreproError(f"{folder} holds no data/*.csv. Give the folder that out= named.")
    return tables


def list_plugins(arguments: list[str]) -> None:
    """Print each plugin with its options and origin. A name that is taken twice is an error."""
    parser = argparse.ArgumentParser("fkrepro list", description="Show every plugin.")
    parser.add_argument("plugins", nargs="?", metavar="plugins=[FILE,...]", help="loose plugins")
    key, _, files = (parser.parse_args(arguments).plugins or "plugins=").partition("=")
    if key != "plugins":
        raise FkreproError(f"fkrepro list does not take {key!r}. Its one key is plugins=[FILE].")
    registry = Registry(split_list(files))
    for kind, hook in FACTORY_HOOKS.items():
        say(hook.removeprefix("fkrepro_").capitalize())
        for entry in registry.entries:
            if entry.kind == kind:
                say(_describe(entry))
        say("")
    say("Ground truths, in the order of asking")
    for name in registry.ground_truth_plugins():
        say(f"  {name}  ({registry.origins[name]})")
    for entry in registry.entries:
        registry.find(entry.kind, entry.name)


def _describe(entry: Registered) -> str:
    options = [
        f"{key}=<required>" if default is inspect.Parameter.empty else f"{key}={default!r}"
        for key, default in entry.options.items()
    ]
    summary = (entry.factory.__doc__ or "").strip().partition("\n")[0]
    details = [summary, f"options: {' '.join(o.replace(' ', '') for o in options) or 'none'}"]
    details = [legible(text, encoding_of(sys.stdout)) for text in details]
    lines = [line for text in details for line in textwrap.wrap(text, 94, break_on_hyphens=False)]
    return "\n      ".join([f"  {entry.name}  ({entry.origin})", *lines])
