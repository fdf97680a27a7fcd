"""Runs a leaderboard's contests in turn, and gathers their results into its tables.

An entry is one problem with its basis, sample counts and drifts, and a `Contest` measures the
estimators on it. Stored rows are the results of the built-in estimators that ship with the package.
"""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from fkrepro.core.estimator import AnyEstimator, main_method
from fkrepro.errors import FkreproError
from fkrepro.execution.engine import Engine
from fkrepro.results.changes import changes
from fkrepro.results.columns import BASIS, BEST_FIT, LEADERBOARD, NO_TRACK, OPEN, YARDSTICK
from fkrepro.results.table import Cell, Table
from fkrepro.studies.leaderboard.contest import Contest, EstimatorGap, Programme, Tables
from fkrepro.studies.leaderboard.entries import Entry
from fkrepro.studies.leaderboard.stored import rows_of

Seconds = dict[str, dict[str, float]]
"""The time of one backward pass, by problem and then by estimator."""


@dataclass(frozen=True)
class _EntryResults:
    """One entry's rows of each table, and the ``seconds`` of each estimator's pass on it."""

    tables: Tables
    seconds: dict[str, float]


def run_contests(programme: Programme, engine: Engine) -> tuple[Tables, Seconds]:
    """Run all contests of ``programme``, and return the leaderboard's tables and times.

    Where stored results of the built-in estimators apply, only the user's estimators run. Contests
    run one at a time, so that only one problem's true values are in memory.
    """
    pending = [Contest(entry, programme, engine) for entry in programme.entries]
    # We check all contests before we run any, so that an error does not come after long work.
    for contest in pending:
        with _errors_naming(contest.entry):
            contest.require_size()
    engine.start()
    for contest in pending:
        with _errors_naming(contest.entry):
            contest.prepare()
    tables = _empty_tables()
    seconds = {}
    while pending:
        contest = pending.pop(0)  # off the list, so that its memory is freed once it has run
        results = _results_with_stored_rows(contest)
        if results is None:
            results = _measure(contest, [BEST_FIT, *programme.entrants])
        for name, table in results.tables.items():
            tables[name].rows.extend(table.rows)
        if contest.entry.is_scored:
            problem = contest.entry.name
            seconds[problem] = results.seconds
            tables["leaderboard_policies"].rows.append((problem, *contest.policy_costs()))
    return tables, seconds


@contextmanager
def _errors_naming(entry: Entry) -> Iterator[None]:
    """Add the name of ``entry`` to an error that arises within this block."""
    try:
        yield
    except FkreproError as error:
        raise FkreproError(f"{error} (In {entry}.)") from error


def _empty_tables() -> Tables:
    """Return each of the leaderboard's tables, with its columns and no rows."""
    return {name: Table(layout.columns, []) for name, layout in LEADERBOARD.items()}


def _table_of_errors(entry: Entry) -> str:
    """Return the name of the table that holds the errors on ``entry``."""
    return "leaderboard" if entry.is_scored else "leaderboard_trends"


def _measure(
    contest: Contest, names: Sequence[str], spot_check: str | None = None
) -> _EntryResults:
    """Run the estimators ``names`` in ``contest``, and return their rows of each table.

    Those hold their errors and failures. If the entry counts towards the score, we also measure
    their times, and what their policies cost above the optimum (their gaps). ``spot_check`` names
    one more estimator to run, so that the caller can compare its errors with stored ones. Its gap
    is not measured.
    """
    entry = contest.entry
    all_names = list(names) if spot_check is None else [spot_check, *names]
    tables = _empty_tables()
    seconds = {}
    scores = contest.scores(all_names)
    errors = scores.errors
    causes = errors.select(["estimator", "cause"])  # why each fit failed, or "" if it did not
    if entry.is_scored:
        times = contest.pass_times(all_names, scores)
        errors = _with_tracks(errors, contest.programme.entrants)
        seconds = _mean_seconds(times)
        causes += times.select(["estimator", "cause"])
        for result in contest.gaps(names, errors):
            tables["leaderboard_gaps"].rows.append(_row_of_gap(entry, result))
            causes.append((result.estimator, result.cause))

    error_table = tables[_table_of_errors(entry)]
    error_table.rows.extend(_with_entry_columns(errors, entry).select(error_table.columns))
    for name, cause in _first_failures(causes):
        tables["leaderboard_failures"].rows.append((entry.name, name, cause))
    return _EntryResults(tables, seconds)


def _first_failures(causes: Iterable[tuple[str, str]]) -> list[tuple[str, str]]:
    """Return each failed estimator's name with the first cause of its failure, sorted by name.

    ``causes`` has a name and a cause for each attempt. The cause of a success is empty.
    """
    first_causes: dict[str, str] = {}
    for name, cause in causes:
        if cause:
            first_causes.setdefault(name, cause)
    return sorted(first_causes.items())


def _mean_seconds(times: Table) -> dict[str, float]:
    """Return each estimator's time for a pass, averaged over the drifts, by its name.

    An estimator that failed under any drift is left out.
    """
    means = {
        key["estimator"]: rows["seconds"].mean().item() for key, rows in times.groups("estimator")
    }
    # A failure's time is NaN, and so is not above zero.
    return {name: mean for name, mean in means.items() if mean > 0}


def _row_of_gap(entry: Entry, result: EstimatorGap) -> tuple[Cell, ...]:
    """Return one estimator's gap on ``entry`` as a row of data/leaderboard_gaps.csv."""
    cells = {
        "problem": entry.name,
        "drift": result.drift,
        "estimator": result.estimator,
        "gap": result.gap.mean,
        "standard_error": result.gap.standard_error,
        "optimum": result.optimum,
        "left": result.gap.left,
    }
    return tuple(cells[column] for column in LEADERBOARD["leaderboard_gaps"].columns)


def _with_entry_columns(errors: Table, entry: Entry) -> Table:
    """Return ``errors`` with the columns that say which entry they were measured on."""
    return (
        errors.with_column("study", entry.study)
        .with_column("problem", entry.name)
        .with_column("dim", entry.problem.state_dim)
        .with_column("steps", entry.problem.steps)
        .with_column("dt", entry.problem.dt)
    )


def _with_tracks(errors: Table, entrants: Mapping[str, AnyEstimator]) -> Table:
    """Return ``errors`` with the column ``track``, the group within which an estimator is ranked.

    An estimator is on the open track if it called the problem's functions or the policy, or if it
    fits a function of its own. Otherwise it is on the basis track. One that failed in every trial
    has NaN for its calls, and is on no track.
    """
    fits_own_function = {
        name for name, estimator in entrants.items() if main_method(estimator) == "fit"
    }
    tracks = []
    for name, calls in errors.select(["estimator", "model_calls"]):
        if math.isnan(calls):
            tracks.append(NO_TRACK)
        else:
            tracks.append(OPEN if calls > 0 or name in fits_own_function else BASIS)
    return errors.with_column("track", tracks)


def _results_with_stored_rows(contest: Contest) -> _EntryResults | None:
    """Run only the user's estimators, and add the others' results that ship with the package.

    One built-in estimator runs too, as a spot check. If it does not give its stored errors, warn
    and return ``None``. Return ``None`` also if nothing is stored for this contest. The stored
    times are scaled to this machine's speed.
    """
    programme = contest.programme
    stored = rows_of(contest.entry, programme.stored)
    if not stored:
        return None
    # The spot check is the `YARDSTICK`, against which times are reported. If one of the user's
    # estimators has replaced that, it is another built-in one. `plan_leaderboard` saw to it that
    # there is one.
    unchanged = [name for name in (YARDSTICK, *programme.entrants) if name not in programme.added]
    spot_check = unchanged[0]
    fresh = _measure(contest, programme.added, spot_check)

    if not _gives_stored_errors(spot_check, contest.entry, fresh.tables, stored):
        warnings.warn(
            f"{spot_check} does not give its stored errors on {contest.entry}, so all estimators "
            "run there. A plugin may have replaced that problem, its basis or its ground truth.",
            stacklevel=2,
        )
        return None

    tables = {
        name: _merged(table, stored[name], programme) if name in stored else table
        for name, table in fresh.tables.items()
    }
    seconds = fresh.seconds
    if spot_check in fresh.seconds:  # only the entries that count towards the score are timed
        stored_seconds = dict(stored["leaderboard_seconds"].select(["estimator", "seconds"]))
        # The spot check shows how much longer a pass takes here than where the times were stored.
        slowdown = fresh.seconds[spot_check] / stored_seconds[spot_check]
        rescaled = {
            name: slowdown * time
            for name, time in stored_seconds.items()
            if name not in programme.added
        }
        seconds = rescaled | fresh.seconds
    return _EntryResults(tables, seconds)


def _gives_stored_errors(estimator: str, entry: Entry, fresh: Tables, stored: Tables) -> bool:
    """Return whether an estimator's ``fresh`` errors on ``entry`` match its ``stored`` ones."""
    table_name = _table_of_errors(entry)
    now = fresh[table_name].where(estimator=estimator)
    before = stored[table_name].where(estimator=estimator)
    if len(now.rows) != len(before.rows):
        return False
    differences = changes({table_name: now}, {table_name: before})  # as in 'fkrepro check'
    return not differences.moved


def _merged(fresh: Table, stored: Table, programme: Programme) -> Table:
    """Return the ``fresh`` rows of the user's estimators, and the ``stored`` rows of the others.

    The others include the best fit. The rows are ordered by drift and then by estimator, as if all
    had run.
    """
    rows = []
    for name in [BEST_FIT, *programme.entrants]:
        source = fresh if name in programme.added else stored
        rows += source.where(estimator=name).rows
    by_drift = Table(fresh.columns, rows).groups("drift")
    return Table(fresh.columns, [row for _, group in by_drift for row in group.rows])
