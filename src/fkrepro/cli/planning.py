"""From a config to a sweep, and from a sweep to its table."""

from collections.abc import Mapping, Sequence

from fkrepro.cli.configs import ClaimsConfig, CompareConfig, Fig2Config, Fig3Config, SweepConfig
from fkrepro.cli.job import Job
from fkrepro.core.accuracy import confidence_region
from fkrepro.core.fitting.space import basis_size
from fkrepro.core.interfaces import Basis
from fkrepro.core.linear_quadratic import LinearQuadratic
from fkrepro.core.problem import ON_POLICY
from fkrepro.errors import FkreproError, unknown_name
from fkrepro.results.table import Table
from fkrepro.studies.claims.verdicts import EULER_MARUYAMA, TAYLOR
from fkrepro.studies.sweep import Sweep, run_sweep


def plan_fig2(config: Fig2Config, job: Job) -> Sweep:
    """The sweep over basis sizes and sample counts."""
    dim = job.problem(config.problem).state_dim
    bases = [_basis_of_size(config, job, size, dim) for size in config.basis_sizes]
    return _plan(config, job, bases, config.samples)


def plan_fig3(config: Fig3Config, job: Job) -> Sweep:
    """The sweep that keeps each step's error."""
    basis = job.registry.make("basis", config.basis.name, config.basis.options)
    return _plan(config, job, [basis], (config.samples,), by_step=True)


def plan_compare(config: CompareConfig, job: Job) -> Sweep:
    """The sweep over degrees and sample counts."""
    degrees, entry = config.degrees, job.registry.find("basis", config.basis.name)
    if degrees is None and ("degree" in config.basis.options or "degree" not in entry.options):
        return _plan(config, job, [entry.build(config.basis.options)], config.samples)
    degrees = degrees or (2 if isinstance(job.problem(config.problem), LinearQuadratic) else 4,)
    bases = [_basis_of_degree(config, job, degree, "degrees") for degree in degrees]
    return _plan(config, job, bases, config.samples)


def plan_evidence(config: ClaimsConfig, job: Job) -> dict[str, tuple[Sweep, SweepConfig]]:
    """The sweeps on which the claims of Section 5 are measured."""
    plans: dict[str, tuple[Sweep, SweepConfig]] = {
        "fig2": (plan_fig2(config.fig2, job), config.fig2),
        "fig3": (plan_fig3(config.fig3, job), config.fig3),
    }
    needed = {*TAYLOR, *EULER_MARUYAMA, ON_POLICY, "suboptimal"}
    for name, (sweep, settings) in plans.items():
        if missing := sorted(needed - {*sweep.estimators, *sweep.drifts}):
            raise FkreproError(
                f"The claims need {', '.join(missing)} in {name}.estimators and {name}.drifts. "
                f"Add them, or run 'fkrepro {name}' on its own."
            )
        if settings.redraw or getattr(settings, "resume", False):
            raise FkreproError(
                f"{job.command} always computes from scratch. Remove {name}.resume and "
                f"{name}.redraw, or run 'fkrepro {name}' on its own."
            )
    if config.fig2.trials < 2:
        raise FkreproError("fig2.trials=1 gives the claims no sampling error. Use 2 or more.")
    return plans


def errors(sweep: Sweep, config: SweepConfig, job: Job) -> Table:
    """Run the sweep. On their own, ``fig2`` and ``compare`` keep checkpoints."""
    with job.engine.starting():
        truth = job.truth(sweep.problem)
        region = confidence_region(sweep.problem, truth, paths=config.region_paths, seed=job.seed)
    checkpoints = None
    if isinstance(config, Fig2Config | CompareConfig) and job.command in ("fig2", "compare"):
        checkpoints = job.checkpoints(resume=config.resume)
    return run_sweep(sweep, truth.policy, region, job.engine, checkpoints)


def labels_of(estimators: Mapping[str, object]) -> dict[str, str]:
    """What tables and figures call each estimator. Two that share a label also show their names."""
    labels = {name: str(getattr(e, "label", None) or name) for name, e in estimators.items()}
    taken = list(labels.values())
    return {n: text if taken.count(text) == 1 else f"{text} ({n})" for n, text in labels.items()}


def _plan(
    config: SweepConfig,
    job: Job,
    bases: Sequence[Basis],
    samples: tuple[int, ...],
    by_step: bool = False,
) -> Sweep:
    problem = job.problem(config.problem)
    estimators = {
        name: job.registry.make("estimator", name, config.estimator.get(name, {}))
        for name in config.estimators
    }
    for name in config.estimator:
        if name not in estimators:
            hint = "To set its options, add it to estimators=[...]."
            raise unknown_name("key estimator.NAME:", name, estimators, hint)
    drifts = config.drifts or (ON_POLICY, *problem.sampling_drifts)
    sweep = Sweep(problem, estimators, (*bases,), drifts, samples, config.trials, job.seed, by_step)
    if job.engine.scheduler is None:
        sweep.require_memory(job.engine.workers)
    return sweep


def _basis_of_degree(config: SweepConfig, job: Job, degree: int, key: str) -> Basis:
    if "degree" in config.basis.options:
        raise FkreproError(
            f"basis.degree={config.basis.options['degree']} has no effect beside {key}. "
            f"Remove it, and set {key}=[...]."
        )
    basis: Basis = job.registry.make(
        "basis", config.basis.name, {**config.basis.options, "degree": degree}
    )
    return basis


def _basis_of_size(config: Fig2Config, job: Job, size: int, dim: int) -> Basis:
    """A plugin chooses how degrees map to sizes, and may refuse low degrees. So we search."""
    if size > min(config.samples):
        raise FkreproError(
            f"samples={min(config.samples)} is fewer than basis_sizes={size} functions. "
            f"Use at least {size} samples, or a smaller basis."
        )
    offered, refusal = [], None
    for degree in range(size + 2):
        try:
            basis = _basis_of_degree(config, job, degree, "basis_sizes")
        except FkreproError as error:
            refusal = error
            continue
        offered.append(basis_size(basis, dim))
        if offered[-1] == size:
            return basis
        if offered[-1] > size:
            break
    if refusal and not offered:
        raise refusal
    raise FkreproError(
        f"basis_sizes={size} is not a size of the basis {config.basis.name!r} in {dim} "
        f"dimensions. Use one of its sizes, such as {offered[-3:]}."
    )
