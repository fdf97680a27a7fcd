"""Our own claims about Section 5: the cause of EM noisy's floor, and what our constants decide."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fkrepro.core.accuracy import box_region
from fkrepro.core.estimator import Estimator
from fkrepro.core.interfaces import Policy
from fkrepro.core.paths import sample_paths
from fkrepro.core.problem import Problem
from fkrepro.core.region import Region
from fkrepro.core.step import Step
from fkrepro.execution.engine import Engine
from fkrepro.numerics.arrays import ROUND_OFF, Array
from fkrepro.numerics.statistics import log_errors, mean_interval
from fkrepro.plugins.bases.chebyshev import Chebyshev
from fkrepro.registry.catalogue import ground_truth, make_problem
from fkrepro.results.columns import EULER_MARUYAMA, TAYLOR, VARIANT_SAMPLES
from fkrepro.results.table import DIVERGED, Table
from fkrepro.runtime import seeds
from fkrepro.studies.claims.verdicts import MEDIOCRE, Evidence, Finding, claim
from fkrepro.studies.scoring import run_sweep
from fkrepro.studies.sweep import Sweep

_VARIANTS: dict[str, tuple[str, dict[str, float]]] = {
    "K as a rate": ("scalar_nonlinear", {}),
    "K per step": ("scalar_nonlinear", {"suboptimal_rate": -4.0}),  # -0.2/Δt
    "our constants": ("cartpole_lqr", {}),
    "heavy cart": ("cartpole_lqr", {"cart_mass": 1.0}),
    "long pole": ("cartpole_lqr", {"pole_length": 0.6, "pole_inertia": 0.024}),
    "no friction": ("cartpole_lqr", {"cart_friction": 0.0, "pivot_friction": 0.0}),
    "cheap control": ("cartpole_lqr", {"control_weight": 0.1}),
    "dear control": ("cartpole_lqr", {"control_weight": 10.0}),
    "short horizon": ("cartpole_lqr", {"horizon": 1.0, "steps": 50}),
    "long horizon": ("cartpole_lqr", {"horizon": 8.0, "steps": 400}),
    "weak gains": ("cartpole_lqr", {"k1": -10.0, "k2": -1.5}),
    "strong gains": ("cartpole_lqr", {"k1": -40.0, "k2": -6.0}),
}


@dataclass(frozen=True)
class _TraceRestored:
    noisy: Estimator

    def targets(self, step: Step) -> Array:
        restored: Array = np.asarray(self.noisy.targets(step)) + step.trace_m_bar
        return restored


@claim(
    "Ours: the bias -tr(M̄) is what keeps EM noisy at an error floor.",
    "On-policy with 5 functions, from 256 to 4,096 samples, its RAE falls by less than 10%. With "
    "tr(M̄) added back it is over 10 times lower. Both with 95% confidence over 10 trials.",
)
def em_noisy_floor_is_its_bias(evidence: Evidence) -> Finding:
    noisy = evidence.estimators["em_noisy"]
    estimators = {"as printed": noisy, "trace restored": _TraceRestored(noisy)}
    problem, bases = make_problem("scalar_nonlinear"), (Chebyshev(4),)
    sweep = Sweep(problem, estimators, bases, ("optimal",), (256, 4096), 10, evidence.seed)
    errors = _run(evidence, sweep).cube("rae", "estimator", "samples", "trial")
    (few, many), (_, restored) = log_errors(errors)
    fall, gain = mean_interval(few - many), mean_interval(many - restored)
    means = errors.mean(axis=-1)
    return Finding(
        {"RAE at 256": means[0, 0], "RAE at 4,096": means[0, 1], "with tr(M̄)": means[1, 1]},
        [bool(fall[0] + fall[1] < np.log(1.1) and gain[0] - gain[1] > np.log(10))],
    )


@claim(
    "Ours: the LQR conclusions do not depend on the plant, cost, horizon or gains that we chose.",
    "In every trial of every variant, by the median RAE over steps: Taylor is at most "
    f"{ROUND_OFF:g}; on-policy EM is from {MEDIOCRE[0]:g} to {MEDIOCRE[1]:g}; "
    f"off-policy EM is above {DIVERGED:g}. Each of the three is one part.",
)
def robust_to_cartpole_constants(evidence: Evidence) -> Finding:
    rows = evidence.tables["sensitivity"].where(problem="cartpole_lqr")

    def errors(names: tuple[str, ...], **labels: str) -> Array:
        """One row for each variant."""
        axes = ("variant", "drift", "trial")
        cubes = np.hstack([rows.where(estimator=n, **labels).cube("rae", *axes) for n in names])
        return cubes.reshape(len(cubes), -1)

    on_policy = errors(EULER_MARUYAMA, drift="optimal")
    holds = {
        "Taylor is exact": errors(TAYLOR) <= ROUND_OFF,
        "EM is mediocre": (on_policy >= MEDIOCRE[0]) & (on_policy <= MEDIOCRE[1]),
        "EM diverges": errors(EULER_MARUYAMA, drift="suboptimal") > DIVERGED,
    }
    measured = {f"variants where {name}": held.all(axis=1).sum() for name, held in holds.items()}
    count = len(on_policy)
    remark = ", ".join(f"{name} in {held.all(axis=1).sum()}" for name, held in holds.items())
    parts = [held.all() for held in holds.values()]
    return Finding({**measured, "variants": count}, parts, f"Of {count} variants, {remark}.")


@claim(
    "Ours: the scalar problem's conclusions hold under both readings of the suboptimal drift.",
    "Off-policy with 5 functions, in every trial, the median RAE of Taylor noiseless is below 1 "
    "and below that of both EM estimators. Each reading is one part. The paper prints K per "
    "step. Coverage is the share of sampled states inside the region where errors are measured.",
)
def robust_to_reading_of_drift(evidence: Evidence) -> Finding:
    rows = evidence.tables["sensitivity"].where(problem="scalar_nonlinear", drift="suboptimal")
    taylor, *rivals = (
        rows.where(estimator=name).cube("rae", "variant", "trial")
        for name in (TAYLOR[0], *EULER_MARUYAMA)
    )
    readings, measured = rows.levels("variant"), {}
    for reading, errors in zip(readings, taylor, strict=True):
        measured[f"RAE with {reading}"] = np.median(errors)
        measured[f"coverage with {reading}"] = _coverage(evidence, reading)
    wins = (taylor < np.minimum(np.min(rivals, axis=0), 1)).all(axis=1)
    failing = " or ".join(r for r, won in zip(readings, wins, strict=True) if not won)
    return Finding(measured, list(wins), f"They do not with {failing}." if failing else "")


def sensitivity_table(evidence: Evidence, engine: Engine) -> Table:
    """The median RAE over steps when our constants change, from 5 trials."""
    work = partial(_variant_rows, replace(evidence, tables={}))
    parts = engine.map(work, list(_VARIANTS), "variants")
    columns = ("problem", "variant", "drift", "estimator", "trial", "rae")
    return Table(columns, [row for part in parts for row in part])


def variant_options() -> Mapping[str, str]:
    """What each variant changes, as it would be typed."""
    return {
        name: ", ".join(f"{key}={value:g}" for key, value in options.items())
        for name, (_, options) in _VARIANTS.items()
    }


def _variant_rows(evidence: Evidence, variant: str) -> list[tuple[object, ...]]:
    name, options = _VARIANTS[variant]
    problem, drifts = make_problem(name, **options), ("optimal", "suboptimal")
    basis = Chebyshev(4 if name == "scalar_nonlinear" else 2)
    sweep = Sweep(
        problem, evidence.estimators, (basis,), drifts, (VARIANT_SAMPLES,), 5, evidence.seed, True
    )
    cube = _run(evidence, sweep).cube("rae", "drift", "estimator", "trial", "step")
    names = list(evidence.estimators)
    return [
        (name, variant, drifts[d], names[e], trial, rae)
        for (d, e, trial), rae in np.ndenumerate(np.median(cube, axis=-1))
    ]


def _coverage(evidence: Evidence, variant: str) -> float:
    name, options = _VARIANTS[variant]
    problem, seed = make_problem(name, **options), seeds.derive_seed(evidence.seed, "coverage")
    policy, region = _policy_and_region(evidence, problem)
    paths = sample_paths(problem, policy, drift="suboptimal", samples=VARIANT_SAMPLES, seed=seed)
    points = np.array([step.points() for step in region.steps.values()])
    low, high = points.min(axis=1, keepdims=True), points.max(axis=1, keepdims=True)
    return float(np.mean((low <= paths.states[1:]) & (paths.states[1:] <= high)))


def _run(evidence: Evidence, sweep: Sweep) -> Table:
    return run_sweep(sweep, *_policy_and_region(evidence, sweep.problem), Engine(progress=False))


def _policy_and_region(evidence: Evidence, problem: Problem) -> tuple[Policy, Region]:
    truth = ground_truth(problem)
    return truth.policy, box_region(problem, truth, paths=2000, seed=evidence.seed)
