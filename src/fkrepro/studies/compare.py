"""From a problem and some estimators to their ranking."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import joblib
import numpy as np

from fkrepro.core.accuracy import region_of
from fkrepro.core.fitting.space import basis_size
from fkrepro.core.interfaces import Basis, GroundTruth
from fkrepro.core.linear_quadratic import LinearQuadratic
from fkrepro.core.problem import ON_POLICY, Problem, require_problem
from fkrepro.core.step import Estimator
from fkrepro.errors import FkreproError
from fkrepro.execution.checkpoints import Checkpoints
from fkrepro.execution.engine import Engine
from fkrepro.numerics import validation
from fkrepro.registry.catalogue import default_registry, ground_truth, make_basis, make_estimator
from fkrepro.report.labels import labels_of
from fkrepro.results import provenance
from fkrepro.results.table import Table
from fkrepro.studies.comparison import Comparison
from fkrepro.studies.names import settings_of, tell_apart
from fkrepro.studies.sweep import Sweep, run_sweep

PAPER = ("taylor_noiseless", "taylor_reestimate", "em_noiseless", "em_noisy")


def compare(
    problem: Problem,
    estimators: Sequence[str | Estimator] | Mapping[str, str | Estimator] = PAPER,
    bases: Sequence[str | Basis] | Mapping[str, str | Basis] | None = None,
    samples: int | Sequence[int] = (256, 1024),
    trials: int = 20,
    drifts: Sequence[str] | None = None,
    seed: int = 0,
    workers: int | None = None,
    *,
    region: str = "box",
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
            Chebyshev's of degree 2 for a linear-quadratic problem and 4 for any other; or
            ``additive`` of degree 4, if that would have more functions than there are samples.
        samples: The numbers of paths in each fit.
        trials: Independent repeats of each fit.
        drifts: By default ``"optimal"``, which is on-policy, and all that the problem offers.
        seed: Fixes every random number.
        workers: Local processes. By default, one for each core.
        region: Where errors are measured. ``"box"`` is the paper's `confidence_region`.
            ``"paths"`` is fresh optimal paths, for many dimensions, where a box is all corners.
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
    counts = _distinct("samples", [validation.count("samples", m) for m in _listed(samples)])
    named, chosen = _estimators(estimators)
    kinds, built = _bases(_default_basis(problem, min(counts)) if bases is None else bases)
    names = (ON_POLICY, *problem.sampling_drifts) if drifts is None else _listed(drifts)
    trials, seed = validation.count("trials", trials), validation.count("seed", seed, minimum=0)
    sweep = Sweep(
        problem, named, built, _distinct("drifts", names), counts, trials, seed, kinds=kinds
    )
    labels, registry = labels_of(named, chosen), default_registry()
    engine = Engine(worker_count(workers), scheduler, registry.files)
    if scheduler is None:
        sweep.require_memory(engine.workers)
    find_truth = ground_truth if truth is None else lambda _: truth
    errors = measure(sweep, find_truth, region, region_paths, engine)
    settings = {**_settings(sweep), "region": region, "region_paths": region_paths}
    record = provenance.record(
        "compare", settings, registry.records(), labels=labels, workers=engine.environments
    )
    return Comparison(errors, labels, record)


def measure(
    sweep: Sweep,
    find_truth: Callable[[Problem], GroundTruth],
    region: str,
    region_paths: int | None,
    engine: Engine,
    checkpoints: Checkpoints | None = None,
) -> Table:
    """The errors of a sweep against the truth. The commands and `compare` all come here."""
    with engine.starting():
        truth = find_truth(sweep.problem)
        where = region_of(region, sweep.problem, truth, region_paths, sweep.seed)
    return run_sweep(sweep, truth.policy, where, engine, checkpoints)


def worker_count(workers: int | None) -> int:
    """One for each core, unless a number is given."""
    if workers is None or workers == -1:
        return int(joblib.cpu_count())
    return validation.count("workers", workers)


def default_degree(problem: Problem) -> int:
    """The degree of a basis for which none is given."""
    return 2 if isinstance(problem, LinearQuadratic) else 4


def _default_basis(problem: Problem, samples: int) -> list[Basis]:
    basis = make_basis("chebyshev", degree=default_degree(problem))
    fits = basis_size(basis, problem.state_dim) <= samples
    return [basis if fits or problem.state_dim <= 4 else make_basis("additive", degree=4)]


def _estimators(given: Any) -> tuple[dict[str, Estimator], dict[str, str]]:
    """Estimators by the names that tables give them, and the labels that the user chose."""
    entries = _listed(given.values() if isinstance(given, Mapping) else given)
    built = [make_estimator(e) if isinstance(e, str) else e for e in entries]
    kinds = [_kind("estimator", entry) for entry in entries]
    if not isinstance(given, Mapping):
        hint = " To compare settings of one estimator, label them: {'a': first, 'b': second}."
        names = _distinct("estimators", tell_apart(kinds, built), hint)
        return dict(zip(names, built, strict=True)), {}
    names = _distinct("estimators", [_label("estimators", key) for key in given])
    chosen = {name: name for name, kind in zip(names, kinds, strict=True) if name != kind}
    return dict(zip(names, built, strict=True)), chosen


def _bases(given: Any) -> tuple[tuple[str, ...], tuple[Basis, ...]]:
    entries = _listed(given.values() if isinstance(given, Mapping) else given)
    if not entries:
        raise FkreproError("bases is empty. Give at least one, or None for the default.")
    if isinstance(given, Mapping):
        kinds = tuple(_label("bases", key) for key in given)
    else:
        kinds = tuple(_kind("basis", entry) for entry in entries)
    return kinds, tuple(make_basis(b) if isinstance(b, str) else b for b in entries)


def _kind(group: str, entry: object) -> str:
    """The registered name of an object's class, or else the class's own."""
    if isinstance(entry, str):
        return entry
    registered = (e for e in default_registry().entries if e.kind == group)
    return next((e.name for e in registered if e.factory is type(entry)), type(entry).__name__)


def _label(key: str, label: object) -> str:
    if not str(label).strip():
        raise FkreproError(f"{key} has the blank label {label!r}. Give each entry a label.")
    return " ".join(str(label).split())


def _listed(value: Any) -> list[Any]:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _distinct(key: str, items: Sequence[Any], hint: str = "") -> tuple[Any, ...]:
    if not items:
        raise FkreproError(f"{key} is empty. Give at least one entry.")
    if repeated := [item for item in items if items.count(item) > 1]:
        raise FkreproError(f"{key} repeats {repeated[0]!r}. Give each one once.{hint}")
    return tuple(items)


def _settings(sweep: Sweep) -> dict[str, Any]:
    def described(part: object) -> dict[str, Any]:
        return {"class": type(part).__qualname__, **settings_of(part)}

    return {
        "seed": sweep.seed,
        "problem": described(sweep.problem),
        "estimators": {name: described(e) for name, e in sweep.estimators.items()},
        "bases": [described(basis) for basis in sweep.bases],
        "drifts": sweep.drifts,
        "samples": sweep.samples,
        "trials": sweep.trials,
    }
