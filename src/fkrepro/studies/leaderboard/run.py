"""Runs the contests, and gathers their rows into the leaderboard's tables."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from fkrepro.core.estimator import AnyEstimator
from fkrepro.execution.checkpoints import Checkpoints
from fkrepro.execution.engine import Engine
from fkrepro.results.changes import changes
from fkrepro.results.columns import BEST_FIT, LEADERBOARD, YARDSTICK
from fkrepro.results.table import Table
from fkrepro.studies.leaderboard.contest import Contest
from fkrepro.studies.leaderboard.edition import Edition, Entry
from fkrepro.studies.leaderboard.stored import StoredRows

_ERRORS = LEADERBOARD["leaderboard"].columns[2:]  # after the problem and its dimension
COLUMNS = {name: layout.columns for name, layout in LEADERBOARD.items()}
"""Of each table, by the name of its file in data/."""

Tables = dict[str, Table]
Seconds = dict[str, dict[str, float]]


@dataclass(frozen=True)
class Programme:
    """All that a run will do.

    Attributes:
        entrants: The edition's estimators, and then the user's.
        given: The entrants that the user named. Stored rows are never used for those.
        labels: What figures call each entrant.
        stored: Rows of the edition's estimators, if they may be used.
    """

    entries: Sequence[Entry]
    entrants: Mapping[str, AnyEstimator]
    given: tuple[str, ...]
    rules: Edition
    seed: int
    labels: dict[str, str]
    stored: StoredRows | None


def run_contests(
    programme: Programme, engine: Engine, checkpoints: Checkpoints | None = None
) -> tuple[Tables, Seconds]:
    """One contest at a time, so that the workers hold one problem's reference."""
    shared = (programme.entrants, programme.rules, programme.seed, engine, checkpoints)
    pending = [Contest(entry, *shared) for entry in programme.entries]
    engine.start()
    for contest in pending:
        contest.prepare()
    tables, seconds = {name: Table(columns, []) for name, columns in COLUMNS.items()}, {}
    while pending:
        contest = pending.pop(0)  # so that its reference is freed
        everyone = [BEST_FIT, *contest.entrants]
        found = _with_stored_rows(contest, programme) or _rows(contest, everyone)
        for name, table in found.items():
            tables[name].rows.extend(table.rows)
        if not contest.entry.study:
            failed = found["leaderboard_failures"].levels("estimator")
            seconds[contest.entry.name] = contest.seconds(contest.entrants.keys() - failed)
    return tables, seconds


def _rows(contest: Contest, names: Sequence[str], *witness: str) -> Tables:
    """This contest's part of each table, for these estimators. A ``witness`` needs no gap."""
    entry, problem = contest.entry, contest.entry.problem
    errors = contest.errors([*witness, *names])
    found = {name: Table(columns, []) for name, columns in COLUMNS.items()}
    causes = [(name, why) for name, why in errors.select(["estimator", "cause"]) if why]
    if entry.study:
        key = (entry.study, entry.name, problem.state_dim, problem.steps, problem.dt)
        found["leaderboard_trends"].rows.extend((*key, *row) for row in errors.select(_ERRORS))
    else:
        rows = ((entry.name, problem.state_dim, *row) for row in errors.select(_ERRORS))
        found["leaderboard"].rows.extend(rows)
        for drift, name, *numbers, cause in contest.gaps(names, errors):
            found["leaderboard_gaps"].rows.append((entry.name, drift, name, *numbers))
            causes += [(name, cause)] if cause else []
    for name in dict(causes):
        first = next(cause for failed, cause in causes if failed == name)
        found["leaderboard_failures"].rows.append((entry.name, name, first))
    return found


def _with_stored_rows(contest: Contest, programme: Programme) -> Tables | None:
    """Only the user's estimators run, and one of ours that shows whether the stored rows hold."""
    stored = programme.stored.of(contest.entry) if programme.stored else None
    if stored is None:
        return None
    witness = next(name for name in (YARDSTICK, *contest.entrants) if name not in programme.given)
    found = _rows(contest, programme.given, witness)
    name = "leaderboard_trends" if contest.entry.study else "leaderboard"
    now, before = (tables[name].where(estimator=witness) for tables in (found, stored))
    if len(now.rows) != len(before.rows) or changes({name: now}, {name: before}).moved:
        warnings.warn(
            f"{witness} does not give its stored errors on {contest.entry}, so all estimators run "
            "there. A plugin may have replaced that problem, its basis or its ground truth.",
            stacklevel=2,
        )
        return None
    return {
        name: _joined(table, stored.get(name), [BEST_FIT, *contest.entrants], programme.given)
        for name, table in found.items()
    }


def _joined(found: Table, stored: Table | None, order: list[str], given: Sequence[str]) -> Table:
    """The ``given`` estimators' rows from ``found`` and the others' from ``stored``, in order."""
    sources = {name: found if name in given or stored is None else stored for name in order}
    rows = [row for name, source in sources.items() for row in source.where(estimator=name).rows]
    joined = Table(found.columns, rows)
    return Table(found.columns, [row for _, part in joined.groups("drift") for row in part.rows])
