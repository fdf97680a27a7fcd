"""The results of an edition's own estimators, which ship in its folder ``rows/``.

A run that enters a new estimator reuses them, and so need not run the built-in ones.
``python -m fkrepro.studies.leaderboard.stored FOLDER`` takes them from the results of a whole run.
"""

import json
import sys
from dataclasses import asdict, replace
from importlib import metadata
from pathlib import Path

from fkrepro.errors import FkreproError
from fkrepro.files import read_bytes, write_together
from fkrepro.results import provenance
from fkrepro.results.reader import read_csv
from fkrepro.results.table import Table
from fkrepro.studies.leaderboard.edition import Edition, editions, rules_of
from fkrepro.studies.leaderboard.entries import EXACTNESS, Entry

_ROWS_FOLDER = "rows"
_KEY_FILE = "key.txt"
# The one table with rows for entries that are not scored, such as the points of a trend.
_UNSCORED = "leaderboard_trends"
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
    """Return the results that ship with the edition, as far as they apply under ``rules``.

    The tables go by the stems of their files. They leave out any problem whose setting the user has
    changed, and all trends if the user has changed or added one. Return ``None`` if the edition
    ships no results, if they come from another seed or version, or if the user has changed a rule
    for all problems, such as the number of trials.
    """
    shipped = rules_of(rules.edition)
    has_general_change = replace(rules, suite=shipped.suite, trends=shipped.trends) != shipped
    if has_general_change:
        return None
    folder = rules.folder / _ROWS_FOLDER
    key_file = folder / _KEY_FILE
    if not key_file.is_file() or key_file.read_text("ascii").strip() != key_of(shipped, seed):
        return None
    tables = {file.stem: read_csv(file.read_bytes(), file.name) for file in folder.glob("*.csv")}
    for name, setting in rules.suite.items():
        if setting != shipped.suite.get(name):
            tables = {stem: table.without(problem=name) for stem, table in tables.items()}
    shipped_trends = shipped.trends or ()
    has_new_trend = any(trend not in shipped_trends for trend in rules.trends or ())
    if has_new_trend:  # that table holds the trends and the tests of exactness
        tables[_UNSCORED] = tables[_UNSCORED].where(study=EXACTNESS)
    return tables


def rows_of(entry: Entry, tables: dict[str, Table] | None) -> dict[str, Table] | None:
    """Return the rows of the stored ``tables`` that belong to ``entry``, or ``None`` if none do.

    An entry that is not scored, such as one point of a trend, has its rows in the table
    `_UNSCORED`. A scored entry has its rows in the other tables. A user's own problem has none.
    """
    if not tables or not entry.is_from_suite:
        return None
    parts = {name: table.where(problem=entry.name) for name, table in tables.items()}
    unscored = parts.pop(_UNSCORED)
    if not entry.is_scored:
        problem = entry.problem
        rows = unscored.where(study=entry.study, dim=problem.state_dim, steps=problem.steps)
        parts = {_UNSCORED: rows}
    return parts if any(table.rows for table in parts.values()) else None


def store(results: Path) -> None:
    """Copy a leaderboard's tables from the folder ``results`` into the package, to ship with it.

    They go to the folder of the edition that was run. Raise unless the latest run in ``results``
    was of a whole edition, with the seed 0 and no other change.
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
