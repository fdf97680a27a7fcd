"""The results of an edition's own estimators, which ship in its folder ``rows/``.

A run that enters a new estimator reuses them, and so need not run the built-in ones.
``python -m fkrepro.studies.leaderboard.stored FOLDER`` takes them from the results of a whole run.
"""

import json
import sys
from dataclasses import asdict
from importlib import metadata
from pathlib import Path

from fkrepro.errors import FkreproError
from fkrepro.files import read_bytes, write_together
from fkrepro.results import provenance
from fkrepro.results.reader import read_csv
from fkrepro.results.table import Table
from fkrepro.studies.leaderboard.edition import Edition, editions, rules_of
from fkrepro.studies.leaderboard.entries import Entry

_ROWS_FOLDER = "rows"
_KEY_FILE = "key.txt"
_RESULT_FILES = (
    "data/leaderboard.csv",
    "data/leaderboard_trends.csv",
    "data/leaderboard_gaps.csv",
    "leaderboard_seconds.csv",
)


def key_of(rules: Edition, seed: int) -> str:
    """Return a digest of all that a run's rows depend on: our version, the seed and the rules."""
    fields = asdict(rules)
    if not rules.estimator_options:  # editions 1 and 2 had their digests before this field came
        del fields["estimator_options"]
    inputs = [metadata.version("fkrepro"), seed, fields]
    return provenance.digest(json.dumps(inputs).encode())


def stored_rows(rules: Edition, seed: int) -> dict[str, Table] | None:
    """Return the tables that ship with the edition of ``rules``, by the stems of their files.

    Return ``None`` if it has none, or if they come from another seed, version or rules.
    """
    folder = rules.folder / _ROWS_FOLDER
    key_file = folder / _KEY_FILE
    if not key_file.is_file() or key_file.read_text("ascii").strip() != key_of(rules, seed):
        return None
    return {file.stem: read_csv(file.read_bytes(), file.name) for file in folder.glob("*.csv")}


def rows_of(entry: Entry, tables: dict[str, Table] | None) -> dict[str, Table] | None:
    """Return the part of the stored ``tables`` that is about ``entry``.

    Return ``None`` if there are no tables, or if the entry is from outside the suite.
    """
    if not tables or not entry.is_from_suite:
        return None
    parts = {name: table.where(problem=entry.name) for name, table in tables.items()}
    # Entries that are not scored, such as the points of a trend, have rows only in the table of
    # trends. Scored entries have theirs in the other tables.
    trends = parts.pop("leaderboard_trends")
    if entry.is_scored:
        return parts
    point = trends.where(study=entry.study, dim=entry.problem.state_dim, steps=entry.problem.steps)
    return {"leaderboard_trends": point}


def store(results: Path) -> None:
    """Copy the rows of the result folder ``results`` into the folder of the edition that it ran.

    Raise unless its latest run was of a whole edition, with no other argument.
    """
    runs = provenance.runs(results)
    config = runs[0]["config"] if runs else {}  # the latest run is the first
    rules_by_key = {key_of(rules, seed=0): rules for rules in map(rules_of, editions())}
    key = config.get("rules_sha256", "")
    # The key is a digest of the run's version, seed and rules. It does not cover the user's
    # choice of problems and estimators, so both of those must be empty.
    is_as_shipped = key in rules_by_key and not config["problems"] and not config["estimators"]
    if not is_as_shipped:
        raise FkreproError(f"{results} does not hold a run of 'fkrepro leaderboard' as it ships.")
    folder = rules_by_key[key].folder / _ROWS_FOLDER
    contents = {folder / Path(file).name: read_bytes(results / file) for file in _RESULT_FILES}
    contents[folder / _KEY_FILE] = f"{key}\n".encode()
    write_together(contents)


if __name__ == "__main__":
    store(Path(sys.argv[1]))
