"""From a problem and some estimators to their ranking."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from fkrepro import validation
from fkrepro.core.accuracy import region_of
from fkrepro.core.fitting.space import basis_size
from fkrepro.core.interfaces import Basis, GroundTruth, plain_signature
from fkrepro.core.linear_quadratic import LinearQuadratic
from fkrepro.core.problem import ON_POLICY, Problem
from fkrepro.core.vetting.problem import require_problem
from fkrepro.execution.checkpoints import Checkpoints
from fkrepro.execution.engine import Engine
from fkrepro.registry.catalogue import default_registry, ground_truth, make_basis
from fkrepro.report.labels import labels_of
from fkrepro.results import provenance
from fkrepro.results.names import PAPER
from fkrepro.results.table import Table
from fkrepro.studies import arguments
from fkrepro.studies.arguments import Bases, Estimators
from fkrepro.studies.comparison import Comparison
from fkrepro.studies.sweep import Sweep, run_sweep


@plain_signature
def compare(
    problem: Problem,
    estimators: Estimators | None = None,
    bases: Bases | None = None,
    samples: int | Sequence[int] = (256, 1024),
    trials: int = 20,
    drifts: Sequence[str] | None = None,
    seed: int = 0,
    workers: int | None = None,
    *,
    region: str | None = None,
    region_paths: int | None = None,
    truth: GroundTruth | None = None,
    scheduler: str | None = None,
) -> Comparison:
    """Rank estimators by the error of the value that they fit, on shared paths.

    The error is the RAE, Σ|Ṽᵢ - V*ᵢ| / Σ|mean V*ᵢ - V*ᵢ|, averaged over the steps 1…N. The numbers
    are those of ``fkrepro compare`` with the same settings, for any number of workers.

    Args:
        problem: The dynamics and costs.
        estimators: Names or estimators, or ``{label: estimator}``. By default, the paper's four.
        bases: Names or bases of any kinds and sizes, or ``{label: basis}``. By default,
            Chebyshev's of degree 2 for a linear-quadratic problem and 4 for any other. Above four
            states, if that has more functions than there are samples, it is ``additive`` of degree
            4, or less if the samples are too few.
        samples: The numbers of paths in each fit.
        trials: Independent repeats of each fit.
        drifts: By default ``"optimal"``, which is on-policy, and all that the problem offers.
        seed: Fixes every random number.
        workers: Local processes. By default, one for each core.
        region: Where errors are measured: on fresh optimal ``"paths"``, or on the paper's
            ``"box"``, whose size depends on your units. The default is ``"paths"``, except on the
            paper's two problems.
        region_paths: Optimal paths that make the region: 20,000 for a box, and otherwise 2,000.
        truth: The optimal value and policy. By default, `ground_truth` finds them.
        scheduler: The address of a Dask scheduler, to use in place of local workers.

    Returns:
        The errors and the ranking, which can be plotted and saved.

    Example:
        >>> problem = fk.make_problem("cartpole_lqr", steps=5, horizon=0.1)
        >>> result = fk.compare(problem, ["em_noisy", "taylor_noiseless"], samples=32, trials=3,
        ...                     drifts=["optimal"], workers=1, region_paths=50)
        >>> result.ranking["estimator"].tolist()
        ['taylor_noiseless', 'em_noisy']
    """
    require_problem(problem)
    counts = arguments.distinct(
        "samples", [validation.count("samples", m) for m in arguments.listed(samples)]
    )
    named, chosen = arguments.estimators(PAPER if estimators is None else estimators)
    kinds, built = arguments.bases(_default_basis(problem, min(counts)) if bases is None else bases)
    names = (ON_POLICY, *problem.sampling_drifts) if drifts is None else arguments.listed(drifts)
    trials, seed = validation.count("trials", trials), validation.count("seed", seed, minimum=0)
    sweep = Sweep(
        problem,
        named,
        built,
        arguments.distinct("drifts", names),
        counts,
        trials,
        seed,
        kinds=kinds,
    )
    labels, registry = labels_of(named, chosen), default_registry()
    find_truth = ground_truth if truth is None else lambda _: truth
    with Engine(workers, scheduler) as engine:
        if scheduler is None:
            sweep.require_memory(engine.workers)
        errors = measure(sweep, find_truth, region, region_paths, engine)
    settings = {
        **_settings(sweep),
        "region": region or problem._region,
        "region_paths": region_paths,
    }
    record = provenance.record(
        "compare", settings, registry.records(), labels=labels, workers=engine.environments
    )
    return Comparison(errors, labels, record)


def measure(
    sweep: Sweep,
    find_truth: Callable[[Problem], GroundTruth],
    region: str | None,
    region_paths: int | None,
    engine: Engine,
    checkpoints: Checkpoints | None = None,
) -> Table:
    """The errors of a sweep against the truth. The commands and `compare` all come here."""
    engine.start()
    truth = find_truth(sweep.problem)
    where = region_of(region, sweep.problem, truth, region_paths, sweep.seed)
    return run_sweep(sweep, truth.policy, where, engine, checkpoints)


def default_degree(problem: Problem) -> int:
    """The degree of a basis for which none is given."""
    return 2 if isinstance(problem, LinearQuadratic) else 4


def additive_degree(problem: Problem, samples: int) -> int | None:
    """The degree of ``additive``, if it must stand in for a default basis that is too large."""

    def fits(kind: str, degree: int) -> bool:
        return basis_size(make_basis(kind, degree=degree), problem.state_dim) <= samples

    if problem.state_dim <= 4 or fits("chebyshev", default_degree(problem)):
        return None
    return next((degree for degree in (4, 3) if fits("additive", degree)), 2)


def _default_basis(problem: Problem, samples: int) -> list[Basis]:
    if degree := additive_degree(problem, samples):
        return [make_basis("additive", degree=degree)]
    return [make_basis("chebyshev", degree=default_degree(problem))]


def _settings(sweep: Sweep) -> dict[str, Any]:
    return {
        "seed": sweep.seed,
        "problem": arguments.described(sweep.problem),
        "estimators": {name: arguments.described(e) for name, e in sweep.estimators.items()},
        "bases": [arguments.described(basis) for basis in sweep.bases],
        "drifts": sweep.drifts,
        "samples": sweep.samples,
        "trials": sweep.trials,
    }
