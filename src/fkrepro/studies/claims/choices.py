"""Our own claims about Section 5: why EM noisy's error stops falling, and what our choices decide.

The paper leaves some constants of its problems open. A variant is one of those problems with other
values for them, so that we can see whether the conclusions depend on our choice.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from fkrepro.core.accuracy import box_region
from fkrepro.core.estimator import Estimator
from fkrepro.core.interfaces import Policy
from fkrepro.core.paths import sample_paths
from fkrepro.core.problem import Problem
from fkrepro.core.region import Region
from fkrepro.core.step import Step
from fkrepro.execution.engine import Engine
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.numerics.statistics import log_errors, mean_interval
from fkrepro.plugins.bases.chebyshev import Chebyshev
from fkrepro.registry.catalogue import ground_truth, make_problem
from fkrepro.results.columns import EULER_MARUYAMA, TAYLOR, VARIANT_SAMPLES
from fkrepro.results.table import DIVERGED, Table
from fkrepro.runtime import seeds
from fkrepro.studies.claims.verdicts import MEDIOCRE, Evidence, Finding, claim
from fkrepro.studies.scoring import run_sweep
from fkrepro.studies.sweep import Sweep

_DRIFTS = ("optimal", "suboptimal")
# Enough to show a conclusion that fails in some trials only, and few enough for twelve variants.
_VARIANT_TRIALS = 5
# So many optimal paths give the region in which errors are measured.
_REGION_PATHS = 2000
# An error is at a floor if 16 times the samples lower it by less than this factor.
_FLOOR_FACTOR = 1.1
# A bias is the cause of that floor if the error without it is lower by more than this factor.
_CAUSE_FACTOR = 10


@dataclass(frozen=True)
class _Variant:
    """One of the paper's problems with some options changed, and the degree of its basis."""

    problem_name: str
    options: Mapping[str, float]
    degree: int

    def problem(self) -> Problem:
        """Build the problem with the changed options."""
        return make_problem(self.problem_name, **self.options)


def _scalar(**options: float) -> _Variant:
    """Return the scalar problem with these ``options``, as a variant to be fitted by quartics."""
    return _Variant("scalar_nonlinear", options, degree=4)


def _cartpole(**options: float) -> _Variant:
    """Return the cart-pole with these ``options``, as a variant to be fitted by quadratics."""
    return _Variant("cartpole_lqr", options, degree=2)


_VARIANTS = {
    # These two share a ground truth, so they may differ only in the sampling drift.
    "K as a rate": _scalar(),
    "K per step": _scalar(suboptimal_rate=-4.0),  # -0.2/Δt
    "our constants": _cartpole(),
    "heavy cart": _cartpole(cart_mass=1.0),
    "long pole": _cartpole(pole_length=0.6, pole_inertia=0.024),
    "no friction": _cartpole(cart_friction=0.0, pivot_friction=0.0),
    "cheap control": _cartpole(control_weight=0.1),
    "dear control": _cartpole(control_weight=10.0),
    "short horizon": _cartpole(horizon=1.0, steps=50),
    "long horizon": _cartpole(horizon=8.0, steps=400),
    "weak gains": _cartpole(k1=-10.0, k2=-1.5),
    "strong gains": _cartpole(k1=-40.0, k2=-6.0),
}

_READINGS_OF_DRIFT = {"K as a rate": "K multiplied by Δt", "K per step": "K as the paper prints it"}


@dataclass(frozen=True)
class _TraceRestored:
    """The estimator EM noisy, with tr(M̄) added to its targets to cancel their bias."""

    noisy: Estimator

    def targets(self, step: Step) -> Array:
        """Return the targets of EM noisy plus tr(M̄), by which they are low on average."""
        restored: Array = np.asarray(self.noisy.targets(step)) + step.trace_m_bar
        return restored


@claim(
    "Ours: more samples do not help EM noisy, because of its bias tr(M̄).",
    "We run EM noisy on the scalar problem, on-policy, with 5 basis functions. From 256 to 4,096 "
    "samples, its RAE must fall by less than 10%. With tr(M̄) added to its targets, the RAE must be "
    "over 10 times smaller. Both must hold with 95% confidence over 10 trials.",
)
def em_noisy_floor_is_its_bias(evidence: Evidence) -> Finding:
    """Measure what EM noisy gains from more samples, and what it gains from losing its bias."""
    noisy = evidence.estimators["em_noisy"]
    sweep = Sweep(
        problem=make_problem("scalar_nonlinear"),
        estimators={"as printed": noisy, "trace restored": _TraceRestored(noisy)},
        bases=(Chebyshev(4),),
        drifts=("optimal",),
        samples=(256, 4096),
        trials=10,
        seed=evidence.seed,
    )
    errors = _errors_of(sweep, "scalar_nonlinear")
    few = errors.where(estimator="as printed", samples=256)["rae"]
    many = errors.where(estimator="as printed", samples=4096)["rae"]
    restored = errors.where(estimator="trace restored", samples=4096)["rae"]

    # Each margin is the half-width of a 95% interval over the trials.
    fall, fall_margin = mean_interval(log_errors(few) - log_errors(many))
    gain, gain_margin = mean_interval(log_errors(many) - log_errors(restored))
    # The error has a floor if 16 times the samples are shown to help little. The bias is the
    # cause if removing it is shown to help much.
    has_floor = fall + fall_margin < np.log(_FLOOR_FACTOR)
    bias_is_cause = gain - gain_margin > np.log(_CAUSE_FACTOR)
    measured = {
        "RAE at 256": few.mean(),
        "RAE at 4,096": many.mean(),
        "with tr(M̄)": restored.mean(),
    }
    return Finding(measured, [bool(has_floor and bias_is_cause)])


@claim(
    "Ours: the LQR conclusions do not depend on the plant, cost, horizon or gains that we chose.",
    "We vary the cart-pole's constants, and take the median RAE over the steps. Three conclusions "
    "must hold in every trial of every variant. The Taylor estimators are exact, with an RAE of at "
    f"most {ROUND_OFF:g}. On-policy, the EM estimators are mediocre, with an RAE between "
    f"{MEDIOCRE.low:g} and {MEDIOCRE.high:g}. Off-policy they diverge, with an RAE above "
    f"{DIVERGED:,.0f}.",
)
def robust_to_cartpole_constants(evidence: Evidence) -> Finding:
    """Count the variants of the cart-pole in which each conclusion of Section 5.2 holds."""
    rows = evidence.tables["sensitivity"].where(problem="cartpole_lqr")
    taylor = _errors_by_variant(rows, TAYLOR)
    em_on_policy = _errors_by_variant(rows.where(drift="optimal"), EULER_MARUYAMA)
    em_off_policy = _errors_by_variant(rows.where(drift="suboptimal"), EULER_MARUYAMA)
    # Each array has a row for each variant, and a column for each estimator, drift and trial.
    holds_in_trial = {
        "Taylor is exact": taylor <= ROUND_OFF,
        "EM is mediocre": (em_on_policy >= MEDIOCRE.low) & (em_on_policy <= MEDIOCRE.high),
        "EM diverges": em_off_policy > DIVERGED,
    }
    counts = {name: int(holds.all(axis=1).sum()) for name, holds in holds_in_trial.items()}
    variants = len(rows.levels("variant"))

    measured = {f"variants where {name}": count for name, count in counts.items()}
    measured["variants"] = variants
    parts = [count == variants for count in counts.values()]
    remark = (
        f"Of {variants} variants, the Taylor estimators are exact in {counts['Taylor is exact']}. "
        f"The EM estimators are mediocre on-policy in {counts['EM is mediocre']}, and diverge "
        f"off-policy in {counts['EM diverges']}."
    )
    return Finding(measured, parts, remark)


@claim(
    "Ours: off-policy on the scalar problem, Taylor noiseless beats EM and a constant, whether or "
    "not the sampling drift K is multiplied by Δt.",
    "The paper prints K = -0.2·X, which we call K per step. We also try K = -0.2·X·Δt, which we "
    "call K as a rate. For each, we take the median RAE over the steps, with 5 basis functions. In "
    "every trial, that of Taylor noiseless must be below 1, and below that of both EM estimators. "
    "The coverage is the share of the sampled states that lie where the error is measured.",
)
def robust_to_reading_of_drift(evidence: Evidence) -> Finding:
    """Check that Taylor noiseless beats both EM estimators off-policy on the scalar problem.

    The paper's sampling drift K can be read as a rate or as the move of one step. We check both.
    """
    rows = evidence.tables["sensitivity"].where(problem="scalar_nonlinear", drift="suboptimal")
    measured = {}
    holds = {}
    for reading in rows.levels("variant"):
        trials = rows.where(variant=reading)
        taylor = trials.where(estimator="taylor_noiseless")["rae"]
        better_em = np.min([trials.where(estimator=name)["rae"] for name in EULER_MARUYAMA], axis=0)
        measured[f"RAE with {reading}"] = float(np.median(taylor))
        measured[f"coverage with {reading}"] = _coverage(_VARIANTS[reading], evidence.seed)
        beats_em = (taylor < better_em).all()
        beats_constant = (taylor < 1).all()  # a constant fit has the RAE 1
        holds[reading] = beats_em and beats_constant
    failing = [_READINGS_OF_DRIFT[reading] for reading in holds if not holds[reading]]
    remark = f"It fails with {' and with '.join(failing)}." if failing else ""
    return Finding(measured, list(holds.values()), remark)


def sensitivity_table(evidence: Evidence, engine: Engine) -> Table:
    """Tabulate the median RAE over the steps, for each variant, drift, estimator and trial."""
    # The workers need none of the tables, which are large.
    rows_of = partial(_variant_rows, replace(evidence, tables={}))
    rows_by_variant = engine.map(rows_of, list(_VARIANTS), "variants")
    columns = ("problem", "variant", "drift", "estimator", "trial", "rae")
    return Table(columns, [row for rows in rows_by_variant for row in rows])


def variant_options() -> Mapping[str, str]:
    """Return the options that each variant changes, by its name, as in "horizon=1, steps=50"."""
    return {
        name: ", ".join(f"{key}={value:g}" for key, value in variant.options.items())
        for name, variant in _VARIANTS.items()
    }


def _errors_by_variant(sensitivity: Table, estimators: tuple[str, ...]) -> Array:
    """Return the RAEs of these ``estimators`` as a matrix, with one row for each variant.

    Its columns run through every estimator, drift and trial.
    """
    cubes = [
        sensitivity.where(estimator=name).cube("rae", "variant", "drift", "trial")
        for name in estimators
    ]
    return np.hstack([cube.reshape(len(cube), -1) for cube in cubes])


def _variant_rows(evidence: Evidence, name: str) -> list[tuple[object, ...]]:
    """Run the estimators on the variant ``name``, and return its rows of `sensitivity_table`."""
    variant = _VARIANTS[name]
    sweep = Sweep(
        problem=variant.problem(),
        estimators=evidence.estimators,
        bases=(Chebyshev(variant.degree),),
        drifts=_DRIFTS,
        samples=(VARIANT_SAMPLES,),
        trials=_VARIANT_TRIALS,
        seed=evidence.seed,
        by_step=True,
    )
    errors = _errors_of(sweep, variant.problem_name).cube(
        "rae", "drift", "estimator", "trial", "step"
    )
    medians = np.median(errors, axis=-1)  # over the steps
    estimators = list(evidence.estimators)
    return [
        (variant.problem_name, name, _DRIFTS[drift_index], estimators[estimator_index], trial, rae)
        for (drift_index, estimator_index, trial), rae in np.ndenumerate(medians)
    ]


def _coverage(variant: _Variant, seed: int) -> float:
    """Return the share of off-policy states that lie in the region where errors are measured.

    The ``variant`` is one of the scalar problem, so the region is an interval at each step.
    """
    problem = variant.problem()
    policy, region = _scalar_policy_and_region(seed)
    paths_seed = seeds.derive_seed(seed, "coverage")
    paths = sample_paths(
        problem, policy, drift="suboptimal", samples=VARIANT_SAMPLES, seed=paths_seed
    )
    states = paths.states[1:]  # the region has no step 0
    points = np.array([step.points() for step in region.steps.values()])  # (steps, points, 1)
    low = points.min(axis=1, keepdims=True)
    high = points.max(axis=1, keepdims=True)
    return float(np.mean((low <= states) & (states <= high)))


def _errors_of(sweep: Sweep, problem_name: str) -> Table:
    """Run ``sweep`` in this process, and return its errors against the ground truth.

    ``problem_name`` says which of the paper's problems the sweep's problem is a variant of.
    """
    if problem_name == "scalar_nonlinear":  # its ground truth is slow, and all variants share it
        policy, region = _scalar_policy_and_region(sweep.seed)
    else:
        policy, region = _optimal_policy_and_region(sweep.problem, sweep.seed)
    return run_sweep(sweep, policy, region, Engine(progress=False))


@lru_cache(maxsize=1)
def _scalar_policy_and_region(seed: int) -> tuple[Policy, Region]:
    """Return the scalar problem's optimal policy, and the region where errors are measured.

    The result is cached. It serves every variant, since those differ only in their sampling drift.
    """
    return _optimal_policy_and_region(make_problem("scalar_nonlinear"), seed)


def _optimal_policy_and_region(problem: Problem, seed: int) -> tuple[Policy, Region]:
    """Return the optimal policy, and the region around its paths in which errors are measured."""
    truth = ground_truth(problem)
    return truth.policy, box_region(problem, truth, paths=_REGION_PATHS, seed=seed)
