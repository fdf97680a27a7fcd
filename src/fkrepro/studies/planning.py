"""From a study's arguments to its sweep, and from that to its errors.

`compare` and the commands ``compare``, ``fig2`` and ``fig3`` all come this way.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fkrepro import validation
from fkrepro.core.accuracy import REGIONS
from fkrepro.core.interfaces import GroundTruth, Policy
from fkrepro.core.problem import ON_POLICY, Problem
from fkrepro.errors import FkreproError
from fkrepro.execution.checkpoints import Checkpoints
from fkrepro.execution.engine import Engine
from fkrepro.report.labels import labels_of
from fkrepro.results.columns import PAPER
from fkrepro.results.table import Table
from fkrepro.studies import arguments, reference
from fkrepro.studies.arguments import chosen_bases
from fkrepro.studies.reference import ROLLOUTS, rollout_region
from fkrepro.studies.sweep import Sweep, run_sweep


@dataclass(frozen=True)
class Study:
    """A sweep, where its errors are measured, and what figures call its estimators.

    ``rollouts`` is ``None`` if the reference is a ground truth.
    """

    sweep: Sweep
    region: str
    region_paths: int | None
    rollouts: int | None
    labels: dict[str, str]

    def errors(
        self,
        find_truth: Callable[[Problem], GroundTruth],
        engine: Engine,
        checkpoints: Checkpoints | None = None,
    ) -> Table:
        """Run it against the optimal value. The workers start while we find that."""
        sweep = self.sweep
        sweep.require_memory(engine)
        engine.start()
        truth = find_truth(sweep.problem)
        region = REGIONS[self.region](sweep.problem, truth, seed=sweep.seed, **self._sizes)
        return run_sweep(sweep, truth.policy, region, engine, checkpoints)

    def errors_by_rollouts(
        self, policy: Policy, engine: Engine, checkpoints: Checkpoints | None = None
    ) -> Table:
        """Run it against the rollouts of ``policy``."""
        sweep = self.sweep
        sweep.require_memory(engine)
        engine.start()
        region = rollout_region(
            sweep.problem, policy, engine, checkpoints, seed=sweep.seed, **self._sizes
        )
        return run_sweep(sweep, policy, region, engine, checkpoints)

    @property
    def _sizes(self) -> dict[str, Any]:
        given = {"paths": self.region_paths, "rollouts": self.rollouts}
        return {key: size for key, size in given.items() if size is not None}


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
    measures: tuple[str, ...] = ("rae",),
    has_policy: bool = False,
    rollouts: int | None = None,
) -> Study:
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
        measures=measures,
    )
    usual = "paths" if has_policy else problem._region
    region = validation.one_of("region", usual if region is None else region, REGIONS)
    if has_policy and region != "paths":
        raise FkreproError(
            f"region={region!r} needs a ground truth. With policy=, errors are measured on that "
            "policy's paths. Remove one of the two."
        )
    if has_policy:
        rollouts = validation.count("rollouts", ROLLOUTS if rollouts is None else rollouts, 2)
    elif rollouts is not None:
        raise FkreproError(
            "rollouts has no effect against a ground truth. Remove it, or give a policy= too."
        )
    if region_paths is not None:
        region_paths = validation.count("region_paths", region_paths, minimum=2)
    plan = Study(sweep, region, region_paths, rollouts, labels_of(named, chosen))
    if has_policy:
        reference.require_memory(problem, **plan._sizes)
    return plan
