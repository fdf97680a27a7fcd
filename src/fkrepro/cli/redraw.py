"""What a redraw reads. The stored data's record knows better than the config."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fkrepro.cli.job import Job
from fkrepro.errors import FkreproError
from fkrepro.results import provenance
from fkrepro.results.columns import BASIS, BEST_FIT, LABELS, LEADERBOARD, TRACKS, layout_of
from fkrepro.results.reader import REMEDY, describe_row
from fkrepro.results.table import RECOMPUTE, Table, records
from fkrepro.studies.leaderboard.edition import rules_of
from fkrepro.studies.leaderboard.result import SECONDS_FILE, Leaderboard

_POLICIES = "leaderboard_policies"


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
    job.drawn_from = "data/leaderboard.csv"
    tables = {name: _read(job, f"data/{name}.csv") for name in LEADERBOARD if name != _POLICIES}
    if not (record := stored_record(job)):
        raise FkreproError(
            f"{job.out / provenance.FILE} is missing or has no record of this leaderboard, so its "
            "edition is unknown. Restore that file, or compute the leaderboard again."
        )
    errors = job.tables["leaderboard"] = tables["leaderboard"]
    drawn = [name for name in errors.levels("estimator") if name != BEST_FIT]
    failed = set(tables["leaderboard_failures"].select(["problem", "estimator"]))
    for name, table in tables.items():
        _require_agreement(job.out / f"data/{name}.csv", table, [BEST_FIT, *drawn], failed)
    has_policies = (job.out / f"data/{_POLICIES}.csv").exists()  # since release 0.4
    empty = Table(LEADERBOARD[_POLICIES].columns, [])
    tables[_POLICIES] = _read(job, f"data/{_POLICIES}.csv") if has_policies else empty
    by_problem: dict[str, dict[str, float]] = {}
    if (job.out / SECONDS_FILE).exists():
        times = _read(job, SECONDS_FILE)
        _require_agreement(job.out / SECONDS_FILE, times, drawn, failed)
        for problem, name, time in times.select(["problem", "estimator", "seconds"]):
            by_problem.setdefault(problem, {})[name] = time
    known, rules = labels(job, {}), rules_of(record.get("config", {}).get("edition", 1))
    names = {name: known.get(name, name) for name in drawn}
    return Leaderboard(tables, by_problem, names, rules, record)


def _read(job: Job, file: str) -> Table:
    """With our columns only, in our order. The record tells whether an empty file was born so."""
    path, found = job.out / file, job.read(file)
    present = tuple(column for column in layout_of(file).columns if column in found.columns)
    table, written = Table(present, found.select(present)), stored_record(job).get("files", {})
    if not table.rows and file in written and written[file] != provenance.digest(table.to_csv()):
        raise FkreproError(f"{path} has a header and no rows. {RECOMPUTE}")
    return table


def _require_agreement(
    path: Path, table: Table, entrants: list[str], failed: set[tuple[Any, ...]]
) -> None:
    """Each cell of a file has numbers for just these entrants, unless one has failed there."""
    layout = layout_of(path.name)
    names = [column for column in table.columns if column in LABELS]
    for row in records(table):
        unknown = [c for c in layout.needed if isinstance(row[c], float) and math.isnan(row[c])]
        if row["estimator"] not in entrants:
            fault = "its estimator is no entrant of leaderboard.csv"
        elif row.get("track", BASIS) not in TRACKS:
            fault = f"its track is not one of {', '.join(TRACKS)}"
        elif unknown and (row["problem"], row["estimator"]) not in failed:
            fault = f"{unknown[0]} is blank or NaN, and leaderboard_failures.csv gives no cause"
        else:
            continue
        where = describe_row(names, [row[name] for name in names])
        raise FkreproError(f"{path}, the row {where}: {fault}. {REMEDY}")
    if layout.may_repeat:  # a list of events, and no table of cells
        return
    for cell, part in table.groups(*(name for name in names if name not in ("estimator", "trial"))):
        for name in (name for name in entrants if name not in part.levels("estimator")):
            if layout.crossed or (cell["problem"], name) not in failed:
                where = describe_row([*cell, "estimator"], [*cell.values(), name])
                raise FkreproError(f"{path} lacks the row {where}. {REMEDY}")


def problem_name(job: Job, configured: str) -> str:
    """The problem that the data is of."""
    settings = stored_record(job).get("config", {})
    recorded = settings.get(job.command, settings).get("problem", {})
    return str(recorded.get("name", configured))


def stored_record(job: Job) -> dict[str, Any]:
    """That of the data which is being redrawn, if there is one."""
    return next((run for run in provenance.runs(job.out) if job.drawn_from in run["files"]), {})
