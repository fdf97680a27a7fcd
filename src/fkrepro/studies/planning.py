"""From a study's arguments to its sweep, and from that to its errors.

`compare` and the commands ``compare``, ``fig2`` and ``fig3`` all come this way.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fkrepro import validation
from fkrepro.core.accuracy import REGIONS
from fkrepro.core.interfaces import GroundTruth
from fkrepro.core.problem import ON_POLICY, Problem
from fkrepro.execution.checkpoints import Checkpoints
from fkrepro.execution.engine import Engine
from fkrepro.report.labels import labels_of
from fkrepro.results.names import PAPER
from fkrepro.results.table import Table
from fkrepro.studies import arguments
from fkrepro.studies.bases import chosen_bases
from fkrepro.studies.sweep import Sweep, run_sweep


@dataclass(frozen=True)
class Plan:
    """A sweep, where its errors are measured, and what figures call its estimators."""

    sweep: Sweep
    region: str
    region_paths: int | None
    labels: dict[str, str]

    def errors(
        self,
        find_truth: Callable[[Problem], GroundTruth],
        engine: Engine,
        checkpoints: Checkpoints | None = None,
    ) -> Table:
        """Run it. The workers start while we find the truth."""
        sweep = self.sweep
        sweep.require_memory(engine)
        engine.start()
        truth = find_truth(sweep.problem)
        size = {} if self.region_paths is None else {"paths": self.region_paths}
        region = REGIONS[self.region](sweep.problem, truth, seed=sweep.seed, **size)
        return run_sweep(sweep, truth.policy, region, engine, checkpoints)


def plan_sweep(
    problem: Problem,
    *,
    estimators: Any,
    estimator: arguments.Options | None,
    samples: Any,
    trials: int,
    drifts: Any,
    seed: int,
    region: str | None,
    region_paths: int | None,
    basis: Any = None,
    bases: Any = None,
    degrees: Any = None,
    by_step: bool = False,
) -> Plan:
    """The arguments are those of `compare`, and ``None`` stands for a default."""
    counts = [validation.count("samples", count) for count in arguments.listed(samples)]
    counts = list(arguments.distinct("samples", counts))
    named, chosen = arguments.estimators(PAPER if estimators is None else estimators, estimator)
    kinds, sized = zip(*chosen_bases(problem, basis, bases, degrees, min(counts)), strict=True)
    drifts = (ON_POLICY, *problem.sampling_drifts) if drifts is None else drifts
    sweep = Sweep(
        problem,
        named,
        bases=sized,
        drifts=arguments.distinct("drifts", arguments.listed(drifts)),
        samples=tuple(counts),
        trials=validation.count("trials", trials),
        seed=validation.count("seed", seed, minimum=0),
        by_step=by_step,
        kinds=kinds,
    )
    region = validation.one_of("region", problem._region if region is None else region, REGIONS)
    if region_paths is not None:
        region_paths = validation.count("region_paths", region_paths, minimum=2)
    return Plan(sweep, region, region_paths, labels_of(named, chosen))
