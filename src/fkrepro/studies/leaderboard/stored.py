"""The rows of an edition's own estimators, which ship with the package and spare a newcomer's time.

``python -m fkrepro.studies.leaderboard.stored FOLDER`` takes them from the results of a whole run.
"""

import json
import shutil
import sys
from dataclasses import asdict
from importlib import metadata
from pathlib import Path

from fkrepro.errors import FkreproError
from fkrepro.results import provenance
from fkrepro.results.reader import read_csv
from fkrepro.results.table import Table
from fkrepro.studies.leaderboard.edition import EDITIONS, FOLDER, Edition, Entry, rules_of

ROWS = FOLDER / "rows"
_DATA = ("leaderboard", "leaderboard_trends", "leaderboard_gaps")
_FILES = (*(f"data/{name}.csv" for name in _DATA), "leaderboard_seconds.csv")
_KEY = "key.txt"


def key_of(rules: Edition, seed: int) -> str:
    """A digest of all that the rows depend on."""
    inputs = [metadata.version("fkrepro"), seed, asdict(rules)]
    return provenance.digest(json.dumps(inputs).encode())


def stored_rows(rules: Edition, seed: int) -> dict[str, Table] | None:
    """The tables of a whole run, unless they come from another seed, other rules or version."""
    key_file = ROWS / _KEY
    if not key_file.is_file() or key_file.read_text("ascii").strip() != key_of(rules, seed):
        return None
    return {file.stem: read_csv(file.read_bytes(), file.name) for file in ROWS.glob("*.csv")}


def rows_of(entry: Entry, tables: dict[str, Table] | None) -> dict[str, Table] | None:
    """The part of each table that belongs to ``entry``, if it is one of the suite."""
    if not (tables and entry.is_from_suite):
        return None
    own = {name: table.where(problem=entry.name) for name, table in tables.items()}
    trends, problem = own.pop("leaderboard_trends"), entry.problem
    point = trends.where(study=entry.study, dim=problem.state_dim, steps=problem.steps)
    return {"leaderboard_trends": point} if entry.study else own


def store(folder: Path) -> None:
    """Keep the rows of ``folder``, if a run of the newest edition with no arguments made it."""
    key, runs = key_of(rules_of(EDITIONS[-1]), seed=0), provenance.runs(folder)
    config = runs[0]["config"] if runs else {}
    if config.get("rules_sha256") != key or config["problems"] or config["estimators"]:
        raise FkreproError(f"{folder} does not hold a run of 'fkrepro leaderboard' as it ships.")
    ROWS.mkdir(exist_ok=True)
    for file in _FILES:
        shutil.copyfile(folder / file, ROWS / Path(file).name)
    (ROWS / _KEY).write_bytes(f"{key}\n".encode())


if __name__ == "__main__":
    store(Path(sys.argv[1]))
