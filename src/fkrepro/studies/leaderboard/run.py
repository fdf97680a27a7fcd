"""Runs the contests, and gathers their rows into the leaderboard's tables."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from fkrepro.core.estimator import AnyEstimator, main_method
from fkrepro.execution.checkpoints import Checkpoints
from fkrepro.execution.engine import Engine
from fkrepro.results.changes import changes
from fkrepro.results.columns import BASIS, BEST_FIT, LEADERBOARD, OPEN, YARDSTICK
from fkrepro.results.table import Table
from fkrepro.studies.leaderboard.contest import Contest
from fkrepro.studies.leaderboard.edition import Edition, Entry
from fkrepro.studies.leaderboard.stored import StoredRows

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
        found, times = _with_stored_rows(contest, programme) or _rows(contest, everyone)
        for name, table in found.items():
            tables[name].rows.extend(table.rows)
        if not contest.entry.study:
            seconds[contest.entry.name] = times
            tables["leaderboard_policies"].rows.append(
                (contest.entry.name, *contest.policy_costs())
            )
    return tables, seconds


def _rows(contest: Contest, names: Sequence[str], *witness: str) -> tuple[Tables, dict[str, float]]:
    """This contest's part of each table, and the times. A ``witness`` needs no gap."""
    entry, problem = contest.entry, contest.entry.problem
    errors = contest.errors([*witness, *names])
    found = {name: Table(columns, []) for name, columns in COLUMNS.items()}
    causes, times = errors.select(["estimator", "cause"]), {}
    if not entry.study:
        costs = contest.costs([*witness, *names])
        errors = _with_tracks(errors, costs, contest.entrants)
        times = {
            key["estimator"]: own["seconds"].mean().item() for key, own in costs.groups("estimator")
        }
        causes += costs.select(["estimator", "cause"])
        for drift, name, *numbers, cause in contest.gaps(names, errors):
            found["leaderboard_gaps"].rows.append((entry.name, drift, name, *numbers))
            causes.append((name, cause))
    key = {"study": entry.study, "problem": entry.name, "dim": problem.state_dim}
    for column, value in (key | {"steps": problem.steps, "dt": problem.dt}).items():
        errors = errors.with_column(column, value)
    table = found["leaderboard_trends" if entry.study else "leaderboard"]
    table.rows.extend(errors.select(table.columns))
    first_causes = {name: cause for name, cause in reversed(causes) if cause}
    found["leaderboard_failures"].rows.extend(
        (entry.name, *each) for each in sorted(first_causes.items())
    )
    return found, {name: time for name, time in times.items() if time > 0}


def _with_tracks(errors: Table, costs: Table, entrants: Mapping[str, AnyEstimator]) -> Table:
    """Each row gains its ``model_calls``, and the ``track`` that follows from what it did."""
    calls = {
        (drift, name): n for drift, name, n in costs.select(["drift", "estimator", "model_calls"])
    }
    counts = [calls.get(cell, 0.0) for cell in errors.select(["drift", "estimator"])]
    has_function = {name for name, estimator in entrants.items() if main_method(estimator) == "fit"}
    pairs = zip(counts, errors["estimator"], strict=True)
    tracks = [OPEN if count > 0 or name in has_function else BASIS for count, name in pairs]
    return errors.with_column("model_calls", counts).with_column("track", tracks)


def _with_stored_rows(
    contest: Contest, programme: Programme
) -> tuple[Tables, dict[str, float]] | None:
    """Only the user's estimators run, and one of ours that shows whether the stored rows hold.

    That witness also shows how much faster this machine is than the one that stored the times.
    """
    stored = programme.stored.of(contest.entry) if programme.stored else None
    if stored is None:
        return None
    witness = next(name for name in (YARDSTICK, *contest.entrants) if name not in programme.given)
    found, times = _rows(contest, programme.given, witness)
    name = "leaderboard_trends" if contest.entry.study else "leaderboard"
    now, before = (tables[name].where(estimator=witness) for tables in (found, stored))
    if len(now.rows) != len(before.rows) or changes({name: now}, {name: before}).moved:
        warnings.warn(
            f"{witness} does not give its stored errors on {contest.entry}, so all estimators run "
            "there. A plugin may have replaced that problem, its basis or its ground truth.",
            stacklevel=2,
        )
        return None
    if witness in times:
        then = dict(stored["leaderboard_seconds"].select(["estimator", "seconds"]))
        speed = times[witness] / then[witness]
        times = {n: speed * time for n, time in then.items() if n not in programme.given} | times
    order = [BEST_FIT, *contest.entrants]
    found |= {n: _joined(found[n], stored[n], order, programme.given) for n in found if n in stored}
    return found, times


def _joined(found: Table, stored: Table, order: list[str], given: Sequence[str]) -> Table:
    """The ``given`` estimators' rows from ``found`` and the others' from ``stored``, in order."""
    sources = {name: found if name in given else stored for name in order}
    rows = [row for name, source in sources.items() for row in source.where(estimator=name).rows]
    joined = Table(found.columns, rows)
    return Table(found.columns, [row for _, part in joined.groups("drift") for row in part.rows])
