"""``fkrepro check NEW OLD``."""

import argparse
from pathlib import Path

from fkrepro.errors import FkreproError
from fkrepro.files import decode, read_bytes
from fkrepro.report.console import say
from fkrepro.results import provenance
from fkrepro.results.changes import changes
from fkrepro.results.table import Table, read_csv

_SHOWN_PER_FILE = 40
_FORMULAS = ("table1_estimators.md", "table1_estimators.tex")


def check_folders(arguments: list[str]) -> None:
    """Print what moved, and exit with the status 1 if anything did."""
    parser = argparse.ArgumentParser("fkrepro check", description="Compare two result folders.")
    parser.add_argument("new", type=Path, metavar="NEW", help="the results to check")
    parser.add_argument("old", type=Path, metavar="OLD", help="the results that they should match")
    parser.add_argument("--all", action="store_true", help="list every change, however many")
    options = parser.parse_args(arguments)
    new, old = _tables(options.new), _tables(options.old)
    found = changes(new, old)
    if not found:
        say(f"Nothing moved: {sum(len(t.rows) for t in old.values())} rows in {len(old)} files.")
        return
    by_file: dict[str, list[str]] = {}
    for line in sorted(found, key=lambda line: "verdict moved" not in line):
        by_file.setdefault(line.partition(": ")[0], []).append(line)
    for file, lines in by_file.items():
        shown = lines if options.all else lines[:_SHOWN_PER_FILE]
        say("\n".join(shown))
        if len(shown) < len(lines):
            say(f"{file}: {len(lines) - len(shown)} more; --all lists them")
    say(f"Changes from {options.old} to {options.new}: {len(found)}")
    raise SystemExit(1)


def _tables(folder: Path) -> dict[str, Table]:
    if not folder.is_dir():
        raise FkreproError(f"{folder} is not a folder. Give the folder that out= named.")
    provenance.read(folder)  # refuses a format that is too new
    tables = {
        path.relative_to(folder).as_posix(): read_csv(read_bytes(path), str(path))
        for path in sorted(folder.glob("data/*.csv"))
    }
    for name in (name for name in _FORMULAS if (folder / name).is_file()):
        lines = decode(read_bytes(folder / name)).splitlines()
        tables[name] = Table(("line",), [(line,) for line in lines])
    if not tables:
        raise FkreproError(f"{folder} holds no data/*.csv. Give the folder that out= named.")
    return tables
