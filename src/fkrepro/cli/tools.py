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
from fkrepro.results.models import valid_tolerance
from fkrepro.results.table import Table

_SHOWN_PER_FILE = 40
"""Without ``--all``, ``check`` lists at most this many changes of a file, which fill a screen."""

_INDENT = " " * 6
_LINE_WIDTH = 100


def check_folders(arguments: list[str]) -> None:
    """Print what moved between two result folders, and exit with the status 1 if anything did.

    A number has moved if it differs by more than its tolerance.
    """
    parser = argparse.ArgumentParser("fkrepro check", description="Compare two result folders.")
    parser.add_argument("new", type=Path, metavar="NEW", help="the results to check")
    parser.add_argument("old", type=Path, metavar="OLD", help="the results that they should match")
    parser.add_argument("--all", action="store_true", help="list every change, however many")
    parser.add_argument(
        "--tolerance",
        type=float,
        metavar="SHARE",
        help="how far every number may move, such as 0.05 for 5%%, in place of the usual shares",
    )
    options = parser.parse_args(arguments)
    if options.tolerance is not None:
        valid_tolerance("--tolerance", options.tolerance)
    new_tables = _tables_in(options.new.expanduser())
    old_tables = _tables_in(options.old.expanduser())
    old_runs = provenance.runs(options.old.expanduser())
    differences = changes(new_tables, old_tables, old_runs=old_runs, tolerance=options.tolerance)

    limit = None if options.all else _SHOWN_PER_FILE
    # What NEW has beyond OLD is no failure. Without --all, several such rows share one note.
    notes = map(str, differences.added) if options.all else differences.notes()
    for note in notes:
        say(f"note: {note}")
    listing = differences.listing(limit)
    for line in listing:
        say(line)

    if not differences.moved:
        row_count = sum(len(table.rows) for table in old_tables.values())
        say(f"Nothing moved: {row_count} rows in {len(old_tables)} files.")
        return
    is_complete = listing == differences.listing(None)
    hint = "" if is_complete else " (--all lists every one)"
    say(f"Changes from {options.old} to {options.new}: {len(differences.moved)}{hint}")
    raise SystemExit(1)


def _tables_in(folder: Path) -> dict[str, Table]:
    """Return the tables of a result folder by file, and refuse a folder that has none."""
    if not folder.is_dir():
        raise FkreproError(f"{folder} is not a folder. Give the folder that out= named.")
    provenance.runs(folder)  # called only to raise if the folder's format is too new
    tables = read_folder(folder)
    if not tables:
        raise FkreproError(f"{folder} holds no data/*.csv. Give the folder that out= named.")
    return tables


def list_plugins(arguments: list[str]) -> None:
    """Print each plugin with its options and origin. A name that is taken twice is an error."""
    parser = argparse.ArgumentParser("fkrepro list", description="Show every plugin.")
    parser.add_argument("plugins", nargs="?", metavar="plugins=[FILE,...]", help="loose plugins")
    argument = parser.parse_args(arguments).plugins or "plugins=[]"
    key, _, files = argument.partition("=")
    if key != "plugins":
        raise FkreproError(f"fkrepro list does not take {key!r}. Its one key is plugins=[FILE].")
    registry = Registry(split_list(files))

    for kind, hook in FACTORY_HOOKS.items():
        heading = hook.removeprefix("fkrepro_").capitalize()  # Estimators, Bases or Problems
        say(heading)
        for entry in registry.of_kind(kind):
            say(_entry_as_text(entry))
        say("")
    say("Ground truths, in the order of asking")
    for name in registry.ground_truth_plugins():
        say(f"  {name}  ({registry.origins[name]})")

    # A name that is taken twice is refused last, so that the list shows both of its owners.
    for entry in registry.entries:
        registry.find(entry.kind, entry.name)  # called only to raise for such a name


def _entry_as_text(entry: Registered) -> str:
    """Return the lines that show an entry's name and origin, its summary and its options."""
    summary = (entry.factory.__doc__ or "").strip().partition("\n")[0]
    options = []
    for key, default in entry.options.items():
        default_text = "<required>" if default is inspect.Parameter.empty else repr(default)
        # Without spaces, an option cannot be wrapped over two lines.
        options.append(f"{key}={default_text}".replace(" ", ""))

    lines = [f"  {entry.name}  ({entry.origin})"]
    for paragraph in (summary, f"options: {' '.join(options) or 'none'}"):
        lines += textwrap.wrap(
            legible(paragraph, encoding_of(sys.stdout)),
            width=_LINE_WIDTH,
            initial_indent=_INDENT,
            subsequent_indent=_INDENT,
            break_on_hyphens=False,
        )
    return "\n".join(lines)
