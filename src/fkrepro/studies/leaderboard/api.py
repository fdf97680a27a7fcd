"""From the arguments of the leaderboard to its programme, for Python and for the command."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fkrepro import validation
from fkrepro.core.estimator import AnyEstimator
from fkrepro.core.interfaces import plain_signature
from fkrepro.core.problem import Problem
from fkrepro.errors import FkreproError
from fkrepro.execution.engine import Engine
from fkrepro.files import PathLike
from fkrepro.registry.catalogue import default_registry
from fkrepro.registry.problem_files import problem_of
from fkrepro.registry.schema import ByName, Choice, is_by_name
from fkrepro.registry.yaml_files import SUFFIXES
from fkrepro.report.labels import labels_of
from fkrepro.report.leaderboard.tables import marked
from fkrepro.results import provenance
from fkrepro.results.columns import BEST_FIT
from fkrepro.studies import arguments
from fkrepro.studies.arguments import Estimators, Options, with_options
from fkrepro.studies.leaderboard.contest import Programme, run_contests
from fkrepro.studies.leaderboard.edition import Edition
from fkrepro.studies.leaderboard.entries import entries_of
from fkrepro.studies.leaderboard.overrides import changed_rules
from fkrepro.studies.leaderboard.result import Leaderboard
from fkrepro.studies.leaderboard.stored import key_of, stored_rows


@plain_signature
def leaderboard(
    estimators: Estimators | None = None,
    problems: Sequence[ByName | PathLike] | Mapping[str, Problem | ByName | PathLike] | None = None,
    trials: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    *,
    estimator: Options | None = None,
    region_paths: int | None = None,
    rollouts: int | None = None,
    suite: Options | None = None,
    trends: Sequence[Mapping[str, Any]] | None = None,
    scheduler: str | None = None,
    edition: int = 2,
    reuse: bool = True,
) -> Leaderboard:
    """Score every built-in estimator, and yours, on a suite of contests in 1 to 100 dimensions.

    The numbers are those of ``fkrepro leaderboard``. Entering an estimator takes a few minutes.

    Args:
        estimators: Names or estimators, or ``{label: estimator}``, to join the built-in ones.
        problems: Names or YAML files, or ``{name: problem}``. By default, the whole suite. A
            name picks the suite's contests on that problem. Any other needs a ground truth.
        trials: Independent repeats of each fit. By default, the edition's number.
        seed: Fixes every random number.
        workers: Local processes. By default, one for each core.
        estimator: Options for the estimators that are given by name, as ``{NAME: options}``.
        region_paths: Fresh optimal paths on which errors are measured.
        rollouts: Paths on which a policy's gap is measured.
        suite: Changes to a problem's ``basis`` or ``samples``, laid out as the command's key is.
        trends: The curves against Δt and the dimension, likewise. An empty list leaves them out.
        scheduler: The address of a Dask scheduler, to use in place of local workers.
        edition: The suite and its rules. Edition 1 is that of release 0.2.
        reuse: Whether a run with ``estimators`` may take the built-ins' rows from those that ship
            with the package. It does so only for the same seed, rules and version.

    Returns:
        The scores, the errors, the ranking and the policies' gaps, which can be plotted and saved.

    Example:
        >>> mine = fk.make_estimator("taylor_lambda", lam=0.3)
        >>> short = {"short": fk.make_problem("cartpole_lqr", steps=2, horizon=0.04)}
        >>> board = fk.leaderboard({"mine": mine}, short, trials=2, workers=1)
        >>> "mine" in board.ranking["estimator"]
        True
    """
    changes: dict[str, Any] = {"trials": trials, "region_paths": region_paths, "rollouts": rollouts}
    changes |= {"suite": suite, "trends": trends}
    rules = changed_rules(edition, changes)
    programme = plan_leaderboard(estimators, estimator, problems, rules, seed, reuse)
    with Engine(workers, scheduler) as engine:
        tables, seconds = run_contests(programme, engine)
    main = (entry for entry in programme.entries if not entry.study)
    settings = {
        **changes,
        **on_record(programme),
        "estimators": {n: arguments.described(programme.entrants[n]) for n in programme.given},
        "problems": problems and {entry.name: arguments.described(entry.problem) for entry in main},
    }
    plugins, labels = default_registry().records(), programme.labels
    record = provenance.record("leaderboard", settings, plugins, labels, engine.environments)
    return Leaderboard(tables, seconds, labels, rules, record)


def plan_leaderboard(
    estimators: Any, options: Options | None, problems: Any, rules: Edition, seed: int, reuse: bool
) -> Programme:
    """The arguments are those of `leaderboard`."""
    given: dict[str, AnyEstimator] = {}
    chosen: dict[str, str] = {}
    if estimators or options:
        given, chosen = arguments.estimators(estimators or [], options)
    if BEST_FIT in given:
        raise FkreproError(f"The leaderboard has its own {BEST_FIT}. Rename your estimator.")
    built_in = {e.name: e for e in default_registry().built_in if e.kind == "estimator"}
    ours = {name: built_in[name].build({}) for name in rules.estimators}
    entrants = {**ours, **given}
    labels = labels_of(entrants, chosen)
    labels |= {n: marked(labels[n]) for n, e in given.items() if type(e) is not type(ours.get(n))}
    entries = entries_of(rules, None if problems is None else _problems(problems))
    seed = validation.count("seed", seed, minimum=0)
    may_reuse = validation.flag("reuse", reuse) and given and ours.keys() - given.keys()
    stored = stored_rows(rules, seed) if may_reuse else None
    return Programme(entries, entrants, tuple(given), rules, seed, labels, stored)


def on_record(programme: Programme) -> dict[str, Any]:
    """What provenance.json says of the rules, with the edition's defaults spelt out."""
    rules, seed = programme.rules, programme.seed
    keys = ("edition", "trials", "region_paths", "rollouts")
    spelt_out = {key: getattr(rules, key) for key in keys}
    outside = [e.name for e in programme.entries if not (e.is_from_suite or e.study)]
    return {"seed": seed, **spelt_out, "rules_sha256": key_of(rules, seed), "outside": outside}


def _problems(given: Any) -> dict[str, Problem | str]:
    """A bare name stays one, since the suite may list it."""
    if isinstance(given, Mapping):
        names, entries = [arguments.label("problems", key) for key in given], list(given.values())
    else:
        entries = arguments.listed(given)
        names = [_name_of(entry) for entry in entries]
    return {
        name: name if entry in (name, Choice(name, {})) else problem_of(entry)
        for name, entry in zip(arguments.distinct("problems", names), entries, strict=True)
    }


def _name_of(entry: object) -> str:
    if isinstance(entry, os.PathLike):
        return Path(entry).stem
    if not is_by_name(entry):
        raise FkreproError(
            f"problems holds {entry!r}, which has no name. Pass problems={{'name': problem}}."
        )
    choice = Choice.of("problems", entry)
    is_file = choice.name.lower().endswith(SUFFIXES)
    return with_options(Path(choice.name).stem if is_file else choice.name, choice.options)
