"""From a config to a sweep, and from a sweep to its table."""

from collections.abc import Mapping, Sequence
from typing import Any

from fkrepro.cli.configs import ClaimsConfig, CompareConfig, Fig2Config, Fig3Config, SweepConfig
from fkrepro.cli.job import Job
from fkrepro.cli.schema import Choice
from fkrepro.core.fitting.space import basis_size
from fkrepro.core.interfaces import Basis
from fkrepro.core.problem import ON_POLICY
from fkrepro.core.step import Estimator
from fkrepro.errors import FkreproError, unknown_name
from fkrepro.report.console import say
from fkrepro.report.labels import labels_of as labels_of
from fkrepro.results.names import EULER_MARUYAMA, TAYLOR
from fkrepro.results.table import Table
from fkrepro.studies.compare import additive_degree, default_degree, measure
from fkrepro.studies.names import with_options
from fkrepro.studies.sweep import Sweep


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
    """The sweep over kinds of basis, degrees and sample counts."""
    if config.bases and config.basis.options:
        raise FkreproError(
            f"basis.{next(iter(config.basis.options))} has no effect beside bases. Give each "
            "basis its options, as in bases=[{name:radial,width:3}]."
        )
    choices = config.bases or [_single_basis(config, job)]
    found = [(c.name, basis) for c in choices for basis in _at_each_degree(c, config, job)]
    kinds, bases = zip(*found, strict=True)
    return _plan(config, job, bases, config.samples, kinds=kinds)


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
    checkpoints = None
    if isinstance(config, Fig2Config | CompareConfig) and job.command in ("fig2", "compare"):
        checkpoints = job.checkpoints(resume=config.resume)
    return measure(sweep, job.truth, config.region, config.region_paths, job.engine, checkpoints)


def build_estimators(
    choices: Sequence[Choice], shared: Mapping[str, Mapping[str, Any]], job: Job
) -> dict[str, Estimator]:
    """Estimators by the names that tables give them. ``shared`` is the key ``estimator``.

    An entry with options of its own shows them in its name, unless it has a ``label``.
    """
    for name in shared:
        if name not in (names := [choice.name for choice in choices]):
            hint = "To set its options, add it to estimators=[...]."
            raise unknown_name("key estimator.NAME:", name, names, hint)
    built: dict[str, Estimator] = {}
    for choice in choices:
        entry = job.registry.find("estimator", choice.name)
        own = {k: v for k, v in choice.options.items() if k != "label" or k in entry.options}
        name = _chosen_label(choice) or with_options(choice.name, own)
        if name in built:
            raise FkreproError(f"estimators repeats {name!r}. Give each its own label.")
        built[name] = entry.build({**shared.get(choice.name, {}), **own})
    return built


def labels(
    estimators: Mapping[str, Estimator], choices: Sequence[Choice], job: Job
) -> dict[str, str]:
    """What figures call each estimator. Call it after ``job.data``, for the sake of a redraw."""
    chosen = {label: label for label in map(_chosen_label, choices) if label}
    return job.labels(labels_of(estimators, chosen))


def _chosen_label(choice: Choice) -> str:
    return " ".join(str(choice.options.get("label", "")).split())


def _plan(
    config: SweepConfig,
    job: Job,
    bases: Sequence[Basis],
    samples: tuple[int, ...],
    by_step: bool = False,
    kinds: tuple[str, ...] = (),
) -> Sweep:
    problem = job.problem(config.problem)
    estimators = build_estimators(config.estimators, config.estimator, job)
    drifts = config.drifts or (ON_POLICY, *problem.sampling_drifts)
    sweep = Sweep(
        problem, estimators, (*bases,), drifts, samples, config.trials, job.seed, by_step, kinds
    )
    if job.engine.scheduler is None:
        sweep.require_memory(job.engine.workers)
    return sweep


def _single_basis(config: CompareConfig, job: Job) -> Choice:
    """The default gives way in many dimensions, as it does in `compare`."""
    if config.basis != Choice("chebyshev", {}) or config.degrees or config.redraw:
        return config.basis
    degree = additive_degree(job.problem(config.problem), min(config.samples))
    if degree is None:
        return config.basis
    say(f"chebyshev needs more samples here, so this run uses basis=additive basis.degree={degree}")
    chosen = Choice("additive", {"degree": degree})
    job.record_choice("basis", chosen)
    return chosen


def _at_each_degree(choice: Choice, config: CompareConfig, job: Job) -> list[Basis]:
    """Among ``bases``, one that has a degree of its own, or none at all, ignores ``degrees``."""
    entry, problem = job.registry.find("basis", choice.name), job.problem(config.problem)
    fixed = "degree" in choice.options or "degree" not in entry.options
    if fixed and (config.bases or config.degrees is None):
        return [entry.build(choice.options)]
    degrees = config.degrees or (default_degree(problem),)
    bases = [_basis_of_degree(choice, job, degree, "degrees") for degree in degrees]
    sizes = [basis_size(basis, problem.state_dim) for basis in bases]
    if len(set(sizes)) < len(sizes):
        raise FkreproError(
            f"The degrees give the basis sizes {sizes}. Use degrees whose sizes differ."
        )
    return bases


def _basis_of_degree(choice: Choice, job: Job, degree: int, key: str) -> Basis:
    if "degree" in choice.options:
        raise FkreproError(
            f"basis.degree={choice.options['degree']} has no effect beside {key}. "
            f"Remove it, and set {key}=[...]."
        )
    basis: Basis = job.registry.make("basis", choice.name, {**choice.options, "degree": degree})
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
            basis = _basis_of_degree(config.basis, job, degree, "basis_sizes")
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
