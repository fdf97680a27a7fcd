"""The function `leaderboard`, and the planning of a run, which the command shares with it."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fkrepro import validation
from fkrepro.core.estimator import AnyEstimator
from fkrepro.core.fitting.basis import is_regressor
from fkrepro.core.interfaces import plain_signature
from fkrepro.core.problem import Problem
from fkrepro.errors import FkreproError
from fkrepro.execution.engine import Engine
from fkrepro.files import PathLike
from fkrepro.registry.active import active_registry
from fkrepro.registry.catalogue import built
from fkrepro.registry.description import Description
from fkrepro.registry.problem_files import problem_of
from fkrepro.registry.schema import ByName, Choice, is_by_name
from fkrepro.registry.yaml_files import SUFFIXES
from fkrepro.report.labels import labels_of
from fkrepro.report.leaderboard.standings import marked_as_added
from fkrepro.results import provenance
from fkrepro.results.columns import BEST_FIT
from fkrepro.results.models import NamedModel
from fkrepro.studies import arguments
from fkrepro.studies.arguments import Estimators, Options
from fkrepro.studies.leaderboard.contest import Programme
from fkrepro.studies.leaderboard.edition import SIZE_KEYS, Edition
from fkrepro.studies.leaderboard.entries import entries_of
from fkrepro.studies.leaderboard.overrides import changed_rules
from fkrepro.studies.leaderboard.result import Leaderboard
from fkrepro.studies.leaderboard.run import run_contests
from fkrepro.studies.leaderboard.stored import key_of, stored_rows
from fkrepro.studies.naming import checked_label, with_options

_Problems = Sequence[ByName | PathLike] | Mapping[str, Problem | ByName | PathLike]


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
        edition: The suite and its rules. Edition 1 is that of release 0.2. Edition 3 adds problems
            with many states whose values are no sum over the axes.
        reuse: Whether a run with ``estimators`` may take the built-ins' rows from those that ship
            with the package. It does so for the same seed and version, in each unchanged contest.

    Returns:
        The scores, the errors, the ranking and the policies' gaps, which can be plotted and saved.

    Example:
        >>> mine = fk.make_estimator("taylor_lambda", lam=0.3)
        >>> short = {"short": fk.make_problem("cartpole_lqr", steps=2, horizon=0.04)}
        >>> board = fk.leaderboard({"mine": mine}, short, trials=2, workers=1)
        >>> "mine" in board.ranking["estimator"]
        True
    """
    changes: dict[str, object] = {
        "trials": trials,
        "region_paths": region_paths,
        "rollouts": rollouts,
        "suite": suite,
        "trends": trends,
    }
    plan = plan_leaderboard(
        changed_rules(edition, changes),
        estimators=estimators,
        options=estimator,
        problems=problems,
        seed=seed,
        reuse=reuse,
    )
    models = recorded_models(plan)
    with Engine(workers, scheduler) as engine:
        tables, seconds = run_contests(plan, engine)

    # The record of provenance says what was asked for. None stands for the edition's default.
    settings = changes | recorded_rules(plan)
    settings["estimators"] = {
        name: Description(plan.entrants[name]).as_record() for name in plan.added
    }
    settings["problems"] = None
    if problems is not None:
        scored = [entry for entry in plan.entries if entry.is_scored]
        settings["problems"] = {
            entry.name: Description(entry.problem).as_record() for entry in scored
        }
    plugins = active_registry().records()
    record = provenance.record(
        "leaderboard", settings, plugins, plan.labels, engine.environments, models=models
    )
    return Leaderboard(tables, seconds, plan.labels, plan.rules, record)


def plan_leaderboard(
    rules: Edition,
    *,
    estimators: Estimators | None,
    options: Options | None,
    problems: _Problems | None,
    seed: int,
    reuse: bool,
) -> Programme:
    """Check the arguments of a run under ``rules``, and build its estimators and problems.

    ``estimators`` are the user's, which join the edition's, and ``options`` holds options for those
    that are given by name. ``problems`` replaces the suite, unless it is ``None``. With ``reuse``,
    the plan also holds the stored results of the built-in estimators, if they apply to this run.
    """
    added: dict[str, AnyEstimator] = {}
    chosen_labels: dict[str, str] = {}
    if estimators or options:
        added, chosen_labels = arguments.estimators(estimators or [], options)
    if BEST_FIT in added:
        raise FkreproError(f"The leaderboard has its own {BEST_FIT}. Rename your estimator.")
    built_in = _built_in_estimators(rules)
    entrants = built_in | added
    labels = labels_of(entrants, chosen_labels)
    for name, estimator in added.items():
        # Reports mark the user's estimators as added. One that is a built-in estimator with other
        # options is not marked, unless the edition sets options for it: readers would assume those.
        is_built_in = name in built_in and type(estimator) is type(built_in[name])
        if not is_built_in or name in rules.estimator_options:
            labels[name] = marked_as_added(labels[name])

    entries = entries_of(rules, None if problems is None else _problems_by_name(problems))
    seed = validation.count("seed", seed, minimum=0)
    reuse = validation.flag("reuse", reuse)
    # Stored results are checked by running one built-in estimator again, so the user must not have
    # replaced them all. A run that adds no estimator always computes everything.
    has_unchanged_built_in = any(name not in added for name in built_in)
    may_reuse = reuse and bool(added) and has_unchanged_built_in
    stored = stored_rows(rules, seed) if may_reuse else None
    return Programme(
        entries=entries,
        entrants=entrants,
        added=tuple(added),
        rules=rules,
        seed=seed,
        labels=labels,
        stored=stored,
    )


def recorded_models(plan: Programme) -> list[NamedModel]:
    """Return every estimator of the run, and any regressor that is a problem's basis.

    provenance.json names the libraries that they come from, and the tolerances that they declare.
    """
    models = [NamedModel("estimator", name, model) for name, model in plan.entrants.items()]
    for entry in plan.entries:
        basis = built("basis", entry.setting.basis)
        if is_regressor(basis):
            models.append(NamedModel("problem", entry.name, basis))
    return models


def recorded_rules(plan: Programme) -> dict[str, Any]:
    """Return a run's seed, edition, sizes and digest of its rules, for provenance.json.

    The key ``outside`` lists the user's problems that are not from the edition's suite.
    """
    sizes = {key: getattr(plan.rules, key) for key in SIZE_KEYS}
    scored = [entry for entry in plan.entries if entry.is_scored]
    return {
        "seed": plan.seed,
        "edition": plan.rules.edition,
        **sizes,
        "rules_sha256": key_of(plan.rules, plan.seed),
        "outside": [entry.name for entry in scored if not entry.is_from_suite],
    }


def _built_in_estimators(rules: Edition) -> dict[str, AnyEstimator]:
    """Build the estimators that the edition's ``rules`` list, each with the options set there.

    We look only among fkrepro's own, so that a plugin of the same name cannot take one's place.
    """
    ours = {item.name: item for item in active_registry().built_in if item.kind == "estimator"}
    options = rules.estimator_options
    return {name: ours[name].build(options.get(name, {})) for name in rules.estimators}


def _problems_by_name(problems: _Problems) -> dict[str, Problem | str]:
    """Build the user's ``problems``, and return them by the names that the tables will give them.

    A problem that is given by its name alone is not built, and stays a string. That is because
    `entries_of` first looks for that name in the edition's suite.
    """
    if isinstance(problems, Mapping):
        sources = list(problems.values())
        names = [checked_label("problems", key) for key in problems]
    else:
        sources = arguments.listed(problems)
        names = [_name_of(source) for source in sources]
    by_name: dict[str, Problem | str] = {}
    for name, source in zip(arguments.distinct("problems", names), sources, strict=True):
        # A bare name has no options and no other label. The command line gives it as a `Choice`.
        is_bare_name = source in (name, Choice(name, options={}))
        by_name[name] = name if is_bare_name else problem_of(source)
    return by_name


def _name_of(source: object) -> str:
    """Return what the tables call one item of the list ``problems``, as in ``funnel(steps=4)``.

    A file is called by its name without the suffix. Raise for a problem that is already built,
    since it has no name.
    """
    if isinstance(source, os.PathLike):
        return Path(source).stem
    if not is_by_name(source):
        raise FkreproError(
            f"problems holds {source!r}, which has no name. Pass problems={{'name': problem}}."
        )
    choice = Choice.of("problems", source)
    is_file = choice.name.lower().endswith(SUFFIXES)
    name = Path(choice.name).stem if is_file else choice.name
    return with_options(name, choice.options)
