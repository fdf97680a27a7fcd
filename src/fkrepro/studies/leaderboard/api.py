"""From the arguments of the leaderboard to its programme, for Python and for the command."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml

from fkrepro import validation
from fkrepro.core.estimator import AnyEstimator
from fkrepro.core.interfaces import plain_signature
from fkrepro.core.problem import Problem
from fkrepro.errors import FkreproError
from fkrepro.execution.engine import Engine
from fkrepro.files import PathLike
from fkrepro.registry.catalogue import default_registry
from fkrepro.registry.problem_files import problem_of
from fkrepro.registry.schema import ByName, Choice, fill, is_by_name, keys_of
from fkrepro.registry.yaml_files import SUFFIXES
from fkrepro.report.labels import labels_of
from fkrepro.results import provenance
from fkrepro.studies import arguments
from fkrepro.studies.arguments import Estimators, Options
from fkrepro.studies.leaderboard.result import Leaderboard
from fkrepro.studies.leaderboard.run import Entrants, Programme, run_contests
from fkrepro.studies.leaderboard.suite import Rules
from fkrepro.studies.names import with_options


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
) -> Leaderboard:
    """Run every built-in estimator, and yours, on a suite of problems from 1 to 100 dimensions.

    The numbers are those of ``fkrepro leaderboard``. The whole suite takes a few minutes.

    Args:
        estimators: Names or estimators, or ``{label: estimator}``, to join the built-in ones.
        problems: Names or YAML files, or ``{name: problem}``. By default, the whole suite. Each
            needs a ground truth. One that the suite does not list gets its basis by its rule.
        trials: Independent repeats of each fit. By default, as many as the command runs.
        seed: Fixes every random number.
        workers: Local processes. By default, one for each core.
        estimator: Options for the estimators that are given by name, as ``{NAME: options}``.
        region_paths: Fresh optimal paths on which errors are measured.
        rollouts: Paths on which a policy's gap is measured.
        suite: Changes to a problem's ``basis`` or ``samples``, laid out as the command's key is.
        trends: The curves against Δt and the dimension, likewise. An empty list leaves them out.
        scheduler: The address of a Dask scheduler, to use in place of local workers.

    Returns:
        The errors, the ranking and the policies' gaps, which can be plotted and saved.

    Example:
        >>> mine = fk.make_estimator("taylor_lambda", lam=0.3)
        >>> short = {"short": fk.make_problem("cartpole_lqr", steps=2, horizon=0.04)}
        >>> board = fk.leaderboard({"mine": mine}, short, trials=2, workers=1)
        >>> "mine" in board.ranking["estimator"]
        True
    """
    given = {"trials": trials, "region_paths": region_paths, "rollouts": rollouts, "trends": trends}
    settings = packaged_rules()
    settings |= {key: value for key, value in given.items() if value is not None}
    for name, changes in (suite or {}).items():
        settings["suite"][name] = {**settings["suite"].get(name, {}), **changes}
    rules = fill(Rules, settings | {"trends": settings["trends"] or None})
    programme = plan_leaderboard(estimators, estimator, problems, rules, seed)
    with Engine(workers, scheduler) as engine:
        results = run_contests(programme, engine)
    entrants, labels = programme.entrants, programme.labels
    settings |= {
        "seed": programme.seed,
        "estimators": {n: arguments.described(entrants.estimators[n]) for n in entrants.added},
        "problems": {
            c.name: arguments.described(c.problem) for c in programme.contests if not c.varies
        },
    }
    plugins = default_registry().records()
    record = provenance.record(
        "leaderboard", settings, plugins, labels=labels, workers=engine.environments
    )
    return Leaderboard(results, labels, entrants.added, record)


def plan_leaderboard(
    estimators: Any, estimator: Options | None, problems: Any, rules: Rules, seed: int
) -> Programme:
    """The arguments are those of `leaderboard`."""
    added: dict[str, AnyEstimator] = {}
    chosen: dict[str, str] = {}
    if estimators or estimator:
        added, chosen = arguments.estimators(estimators or [], estimator)
    entrants = Entrants.with_added(added)
    contests = rules.contests(None if problems is None else _problems(problems))
    seed = validation.count("seed", seed, minimum=0)
    return Programme(contests, entrants, rules, seed, labels_of(entrants.estimators, chosen))


def packaged_rules() -> dict[str, Any]:
    """What conf/leaderboard.yaml has of `Rules`."""
    config = yaml.safe_load((files("fkrepro.conf") / "leaderboard.yaml").read_text("utf-8"))
    return {key: config[key] for key in keys_of(Rules)}


def _problems(given: Any) -> dict[str, Problem]:
    if isinstance(given, Mapping):
        names, entries = [arguments.label("problems", key) for key in given], list(given.values())
    else:
        entries = arguments.listed(given)
        names = [_name_of(entry) for entry in entries]
    return dict(zip(arguments.distinct("problems", names), map(problem_of, entries), strict=True))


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
