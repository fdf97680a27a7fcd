"""Reads a leaderboard back from its folder, and refuses files that contradict each other."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from fkrepro.cli import compat, redraw
from fkrepro.cli.job import Job
from fkrepro.errors import FkreproError
from fkrepro.results import provenance
from fkrepro.results.columns import BEST_FIT, LABELS, LEADERBOARD, NO_TRACK, TRACKS, layout_of
from fkrepro.results.reader import REMEDY, describe_row
from fkrepro.results.table import RECOMPUTE, Table, records
from fkrepro.studies.leaderboard.edition import rules_of
from fkrepro.studies.leaderboard.result import SECONDS_FILE, LeaderboardRun

_POLICIES = "leaderboard_policies"
"""The one table that is not about estimators."""


@dataclass(frozen=True)
class _Roster:
    """The estimators that a file must have rows for, and the (problem, estimator) that failed."""

    estimators: list[str]
    failures: set[tuple[object, ...]]


def stored_leaderboard(job: Job) -> LeaderboardRun:
    """Return the leaderboard that the job's folder holds, and note that the job redraws it."""
    job.drawn_from = "data/leaderboard.csv"
    tables = {name: _read(job, f"data/{name}.csv") for name in LEADERBOARD}
    record = redraw.stored_record(job)
    if not record:
        raise FkreproError(
            f"{job.out / provenance.FILE} is missing or has no record of this leaderboard, so its "
            "edition is unknown. Restore that file, or compute the leaderboard again."
        )
    job.tables["leaderboard"] = tables["leaderboard"]

    entrants = [name for name in tables["leaderboard"].levels("estimator") if name != BEST_FIT]
    failures = set(tables["leaderboard_failures"].select(["problem", "estimator"]))
    # The entrants are the estimators that compete. BEST_FIT is a baseline beside them, which has
    # rows in the tables of results, and none in the table of times.
    with_best_fit = _Roster([BEST_FIT, *entrants], failures)
    for name, table in tables.items():
        if name != _POLICIES:  # the one table that has no rows for estimators
            _require_agreement(job.out / f"data/{name}.csv", table, with_best_fit)
    seconds = _read_seconds(job, _Roster(entrants, failures))

    labels = redraw.record_labels(job, configured={})
    return LeaderboardRun(
        tables=tables,
        seconds=seconds,
        labels={name: labels.get(name, name) for name in entrants},
        rules=rules_of(compat.edition_of(redraw.stored_settings(job))),
        record=record,
    )


def _read_seconds(job: Job, roster: _Roster) -> dict[str, dict[str, float]]:
    """Return the stored run times, as ``seconds[problem][estimator]``.

    The file is refused if its rows do not match the estimators that ``roster`` expects.
    """
    table = _read(job, SECONDS_FILE)
    _require_agreement(job.out / SECONDS_FILE, table, roster)
    seconds: dict[str, dict[str, float]] = {}
    for problem, entrant, time in table.select(["problem", "estimator", "seconds"]):
        seconds.setdefault(problem, {})[entrant] = time
    return seconds


def _read(job: Job, file: str) -> Table:
    """Return the table in the job's ``file``, with the columns that we write and in our order.

    Columns that a user has added are dropped. A table is refused if it has lost all its rows since
    it was written. If the folder is from a release that had no such file, the table is empty.
    """
    our_columns = layout_of(file).columns
    if compat.predates(job.out, file):
        return Table(our_columns, [])
    stored = job.read(file)
    columns = tuple(column for column in our_columns if column in stored.columns)
    table = Table(columns, stored.select(columns))

    # A run may write an empty table, as when nothing failed. It then has the digest that
    # provenance.json lists for the file.
    digests = redraw.stored_record(job).get("files", {})
    if not table.rows and file in digests and digests[file] != provenance.digest(table.to_csv()):
        raise FkreproError(f"{job.out / file} has a header and no rows. {RECOMPUTE}")
    return table


def _require_agreement(path: Path, table: Table, roster: _Roster) -> None:
    """Refuse a stored table that has a faulty row, or lacks a row for an estimator of ``roster``.

    ``roster`` lists the expected estimators, and the (problem, estimator) pairs that failed. Such a
    pair needs no numbers.
    """
    layout = layout_of(path.name)
    # Labels are the columns that say what a row is about, such as the problem and the estimator.
    label_columns = [column for column in table.columns if column in LABELS]
    for row in records(table):
        if fault := _fault_of_row(path, row, roster):
            where = describe_row(label_columns, [row[column] for column in label_columns])
            raise FkreproError(f"{path}, the row {where}: {fault}. {REMEDY}")
    if layout.may_repeat:  # it lists events, such as failures, so no row is required
        return

    # A contest is a problem with a drift and sizes, on which all estimators are compared.
    contest_columns = [column for column in label_columns if column not in ("estimator", "trial")]
    # A "crossed" table has a row for every combination of labels, even where an estimator failed.
    has_rows_for_failures = bool(layout.crossed)
    for contest, rows in table.groups(*contest_columns):
        present = rows.levels("estimator")
        for name in roster.estimators:
            is_excused = not has_rows_for_failures and (contest["problem"], name) in roster.failures
            if name not in present and not is_excused:
                where = describe_row([*contest, "estimator"], [*contest.values(), name])
                raise FkreproError(f"{path} lacks the row {where}. {REMEDY}")


def _fault_of_row(path: Path, row: Mapping[str, object], roster: _Roster) -> str | None:
    """Return what is wrong with one row of the file ``path``, or ``None`` if nothing is.

    ``roster`` lists the expected estimators, and the (problem, estimator) pairs that failed. Only
    the row of such a pair may lack numbers that the file's layout needs.
    """
    if row["estimator"] not in roster.estimators:
        return "its estimator is no entrant of leaderboard.csv"
    has_failed = (row["problem"], row["estimator"]) in roster.failures
    # A track is a class of estimators that are ranked together. One that failed may have none.
    tracks = (*TRACKS, NO_TRACK) if has_failed else TRACKS
    if "track" in row and row["track"] not in tracks:
        return f"its track is not one of {', '.join(tracks)}"
    if has_failed:
        return None
    for column in layout_of(path.name).needed:
        value = row[column]
        if isinstance(value, float) and math.isnan(value):
            return f"{column} is blank or NaN, and leaderboard_failures.csv gives no cause"
    return None
