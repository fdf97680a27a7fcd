"""What a figure is called. In a redraw, the stored data's record knows better than the config."""

from collections.abc import Mapping, Sequence
from operator import itemgetter
from pathlib import Path
from typing import Any

from fkrepro.cli.job import Job
from fkrepro.files import read_bytes
from fkrepro.results import provenance
from fkrepro.results.names import BEST_FIT
from fkrepro.results.reader import read_csv
from fkrepro.results.table import Table
from fkrepro.studies.leaderboard.edition import rules_of
from fkrepro.studies.leaderboard.result import SECONDS_FILE, Leaderboard
from fkrepro.studies.leaderboard.run import COLUMNS


def labels(job: Job, configured: Mapping[str, str]) -> dict[str, str]:
    """Put the estimators' labels on record. Call it after ``job.data``.

    A label on record wins, and needs no plugin to be loaded.
    """
    found = dict(configured)
    if job.drawn_from:
        drawn = set(job.tables[Path(job.drawn_from).stem].levels("estimator")) - set(found)
        for entry in job.registry.entries:
            if entry.kind == "estimator" and entry.name in drawn:
                found[entry.name] = str(getattr(entry.specimen(), "label", None) or entry.name)
        recorded = stored_record(job).get("labels", {})
        found |= {name: text for name, text in recorded.items() if found.get(name) != text}
    job.labels |= found
    return found


def leaderboard(job: Job) -> Leaderboard:
    """The one that ``out`` holds. A folder from release 0.2 has no edition, and no times."""

    def read(file: str) -> Table:
        return read_csv(read_bytes(job.out / file), str(job.out / file))

    tables = {name: _in_order(read(f"data/{name}.csv"), order) for name, order in COLUMNS.items()}
    job.drawn_from, job.tables["leaderboard"] = "data/leaderboard.csv", tables["leaderboard"]
    known = labels(job, {})
    drawn = {n: known.get(n, n) for n in tables["leaderboard"].levels("estimator") if n != BEST_FIT}
    seconds: dict[str, dict[str, float]] = {}
    if (job.out / SECONDS_FILE).exists():
        for problem, name, time in read(SECONDS_FILE).select(["problem", "estimator", "seconds"]):
            seconds.setdefault(problem, {})[name] = time
    rules = rules_of(stored_record(job).get("config", {}).get("edition", 1))
    return Leaderboard(tables, seconds, drawn, rules)


def _in_order(table: Table, columns: Sequence[str]) -> Table:
    """With the columns as we write them, and the trials ascending. Only the floor may be absent."""
    present = [c for c in columns if c != "noise_floor" or c in table.columns]
    rows = table.select(present)
    if "trial" in present:
        rows.sort(key=itemgetter(present.index("trial")))
    return Table(tuple(present), rows)


def problem_name(job: Job, configured: str) -> str:
    """The problem that the data is of."""
    settings = stored_record(job).get("config", {})
    recorded = settings.get(job.command, settings).get("problem", {})
    return str(recorded.get("name", configured))


def stored_record(job: Job) -> dict[str, Any]:
    """That of the data which is being redrawn, if there is one."""
    return next((run for run in provenance.runs(job.out) if job.drawn_from in run["files"]), {})
