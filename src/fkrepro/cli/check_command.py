"""``fkrepro check NEW OLD``."""

import argparse
from pathlib import Path

from fkrepro.errors import FkreproError
from fkrepro.report.console import say
from fkrepro.results import provenance
from fkrepro.results.changes import changes, read_folder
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
