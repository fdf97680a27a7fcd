"""The leaderboard from Python, with the settings of the command's config file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any

import yaml

from fkrepro import validation
from fkrepro.core.interfaces import plain_signature
from fkrepro.core.problem import Problem
from fkrepro.errors import FkreproError
from fkrepro.execution.engine import Engine
from fkrepro.registry.catalogue import default_registry, make_problem
from fkrepro.report.labels import labels_of
from fkrepro.results import provenance
from fkrepro.studies import arguments
from fkrepro.studies.arguments import Estimators
from fkrepro.studies.leaderboard.result import Leaderboard
from fkrepro.studies.leaderboard.run import Effort, Field, run_contests
from fkrepro.studies.leaderboard.suite import Suite, Trend


@plain_signature
def leaderboard(
    estimators: Estimators | None = None,
    problems: Sequence[str] | Mapping[str, Problem] | None = None,
    trials: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    *,
    scheduler: str | None = None,
) -> Leaderboard:
    """Run every built-in estimator, and yours, on a suite of problems from 1 to 100 dimensions.

    The numbers are those of ``fkrepro leaderboard``. The whole suite takes a few minutes.

    Args:
        estimators: Names or estimators, or ``{label: estimator}``, to join the built-in ones.
        problems: Names, or ``{name: problem}``. By default, the whole suite. Each needs a ground
            truth. One that the suite does not list gets its basis by the suite's rule.
        trials: Independent repeats of each fit. By default, as many as the command runs.
        seed: Fixes every random number.
        workers: Local processes. By default, one for each core.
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
    config, registry = packaged_config(), default_registry()
    guests, chosen = arguments.estimators(estimators) if estimators else ({}, {})
    entrants, named = Field.with_guests(guests, registry), _problems(problems)
    trials = validation.count("trials", config["trials"] if trials is None else trials)
    seed = validation.count("seed", seed, minimum=0)
    effort = Effort(trials, config["region_paths"], config["rollouts"], seed)
    labels = labels_of(entrants.estimators, chosen)
    contests = suite_of(config).contests(named, registry)
    with Engine(workers, scheduler) as engine:
        results = run_contests(contests, entrants, effort, registry, engine)
    config |= {
        **vars(effort),
        "estimators": {name: arguments.described(e) for name, e in guests.items()},
        "problems": {c.name: arguments.described(c.problem) for c in contests if not c.varies},
    }
    record = provenance.record(
        "leaderboard", config, registry.records(), labels=labels, workers=engine.environments
    )
    return Leaderboard(results, labels, entrants.guests, record)


def packaged_config() -> dict[str, Any]:
    """conf/leaderboard.yaml."""
    return dict(yaml.safe_load((files("fkrepro.conf") / "leaderboard.yaml").read_text("utf-8")))


def suite_of(config: Mapping[str, Any]) -> Suite:
    """The suite of `packaged_config`."""
    options = {name: dict(entry["basis"]) for name, entry in config["suite"].items()}
    return Suite(
        {name: (basis.pop("name"), basis) for name, basis in options.items()},
        {name: entry["samples"] for name, entry in config["suite"].items()},
        [Trend(**trend) for trend in config["trends"]],
    )


def _problems(given: Any) -> dict[str, Problem] | None:
    if given is None:
        return None
    if isinstance(given, Mapping):
        names = arguments.distinct("problems", [arguments.label("problems", key) for key in given])
        return dict(zip(names, given.values(), strict=True))
    names = arguments.distinct("problems", arguments.listed(given))
    if unnamed := [name for name in names if not isinstance(name, str)]:
        raise FkreproError(
            f"problems holds {unnamed[0]!r}, which has no name. Pass problems={{'name': problem}}."
        )
    return {name: make_problem(name) for name in names}
