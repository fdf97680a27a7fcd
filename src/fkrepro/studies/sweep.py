"""The error of estimators over drifts, basis sizes, sample counts and trials, on shared paths."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, product
from typing import Any

import numpy as np

from fkrepro import validation
from fkrepro.core import backward
from fkrepro.core.accuracy import MEASURES, ConfidenceRegion, batch_errors
from fkrepro.core.estimator import AnyEstimator, require_estimator
from fkrepro.core.fitting.basis import Basis, basis_size
from fkrepro.core.fitting.space import Space
from fkrepro.core.interfaces import Policy
from fkrepro.core.paths import PathBatch, path_bytes, sample_batch, sampling_of
from fkrepro.core.problem import Problem
from fkrepro.core.vetting.estimator import vet_estimator
from fkrepro.core.vetting.fair_play import truth_withheld
from fkrepro.errors import FkreproError, describe
from fkrepro.execution.checkpoints import Arrays
from fkrepro.execution.engine import Engine
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.statistics import jackknife_error, log_errors
from fkrepro.results.table import Table
from fkrepro.runtime import seeds
from fkrepro.runtime.process import one_blas_thread
from fkrepro.studies.arguments import name_bases
from fkrepro.studies.reference import with_truth

# Trials are batched up to this many states per step: enough to hide Python's overhead, and few
# enough to stay near the cache. Long paths lower that, so that memory does not grow with trials.
_BATCH_STATES = 16_384
_BATCH_BYTES = 2**28
# One row of the table, as Python objects and then as text.
_ROW_BYTES = 600


@dataclass(frozen=True)
class Piece:
    """The trials of one drift and sample count that are computed together."""

    drift: str
    samples: int
    trials: range

    def __str__(self) -> str:
        first, last = self.trials[0], self.trials[-1]
        trials = f"trial={first}" if first == last else f"trial={first}..{last}"
        return f"the cell drift={self.drift}, samples={self.samples}, {trials}"


@dataclass(frozen=True, eq=False)
class Sweep:
    """What to compare. With ``by_step``, errors are kept for each step and not averaged.

    ``kinds`` name the ``bases``. By default, their classes do. In a contest, the ground truth is
    withheld, and an estimator that fails gets NaN and a ``cause`` while the others go on.
    """

    problem: Problem
    estimators: Mapping[str, AnyEstimator]
    bases: tuple[Basis, ...]
    drifts: tuple[str, ...]
    samples: tuple[int, ...]
    trials: int
    seed: int
    by_step: bool = False
    kinds: tuple[str, ...] = ()
    measures: tuple[str, ...] = ("rae",)
    is_contest: bool = False

    def __post_init__(self) -> None:
        for drift in self.drifts:
            if not isinstance(drift, str):
                raise FkreproError(
                    f"drifts holds {drift!r}. Give names: add a function to the problem's "
                    "sampling_drifts first."
                )
            sampling_of(self.problem, drift)
        for k in range(len(self.bases)):
            backward.require_enough_samples(min(self.samples), self.space([k]))
            for name, estimator in self.estimators.items():
                require_estimator(estimator, self.space([k]), name)

    @property
    def entrants(self) -> dict[str, AnyEstimator]:
        """Its estimators, without the best fit."""
        return with_truth(self.estimators, None)

    @property
    def sizes(self) -> list[int]:
        """The number of functions of each basis."""
        return [basis_size(basis, self.problem.state_dim) for basis in self.bases]

    @property
    def basis_columns(self) -> dict[str, list[Any]]:
        """What tells the bases apart in a table: their sizes and, if need be, their names."""
        kinds = self.kinds or [type(basis).__name__ for basis in self.bases]
        names = name_bases(kinds, self.bases, self.sizes)
        if len(set(names)) > 1 or 0 in self.sizes:  # a regressor has no size to go by
            return {"basis": names, "basis_size": self.sizes}
        return {"basis_size": self.sizes}

    @cached_property
    def families(self) -> list[list[int]]:
        """Positions of bases, in groups. In each, every basis is the start of the largest."""
        spaces = [self.space([k]) for k in range(len(self.bases))]
        groups: list[list[int]] = []
        for k in sorted(range(len(spaces)), key=lambda k: -spaces[k].size):
            if home := next((g for g in groups if _starts(spaces[g[-1]], spaces[k])), None):
                home.append(k)
            else:
                groups.append([k])
        return [sorted(group) for group in groups]

    def space(self, family: Sequence[int]) -> Space:
        """The largest of these nested bases, which also fits the others."""
        sizes = tuple(self.sizes[k] for k in family)
        largest = self.bases[family[sizes.index(max(sizes))]]
        return Space(largest, self.problem.state_dim, sizes, self.problem)

    def spaces(self) -> list[Space]:
        """As few as hold all the bases."""
        return [self.space(family) for family in self.families]

    def pieces(self) -> Iterator[Piece]:
        """Largest first, so that the workers finish together."""
        for samples, drift in product(sorted(self.samples, reverse=True), self.drifts):
            batch = self._trials_per_piece(samples)
            for first in range(0, self.trials, batch):
                yield Piece(drift, samples, range(first, min(first + batch, self.trials)))

    def paths(self, policy: Policy, piece: Piece) -> PathBatch:
        """A trial's paths depend on the seed, the drift, the sample count and its number alone."""
        labels = [seeds.derive_seed(self.seed, piece.drift, piece.samples, t) for t in piece.trials]
        return sample_batch(self.problem, policy, piece.drift, piece.samples, labels)

    def vet(self, policy: Policy) -> None:
        """Warn of an estimator whose results would depend on how the trials are batched."""
        smallest = self.space([int(np.argmin([size or np.inf for size in self.sizes]))])
        for name, estimator in self.entrants.items():
            # The real pass reports any failure.
            with one_blas_thread(), suppress(SystemExit, FkreproError), self.rules():
                vet_estimator(name, estimator, self.problem, policy, smallest, self.drifts[-1])

    def rules(self) -> AbstractContextManager[None]:
        """The context in which its estimators run."""
        return truth_withheld() if self.is_contest else nullcontext()

    def require_memory(self, engine: Engine) -> None:
        """Refuse a sweep that cannot fit. We do not know the memory of a cluster."""
        if engine.scheduler is not None:
            return
        per_worker = max(self._trial_bytes(m) * self._trials_per_piece(m) for m in self.samples)
        cells = len(self.drifts) * len(self.samples) * self.trials
        rows = cells * len(self.estimators) * len(self.bases) * self.errors_per_trial
        workers = min(engine.workers, cells)
        validation.require_memory(
            workers * per_worker + rows * _ROW_BYTES,
            f"A sweep with samples={max(self.samples)}, steps={self.problem.steps}, "
            f"trials={self.trials}, {max(self.sizes)} basis functions and workers={workers}",
            "Use fewer of one of these.",
        )

    @property
    def errors_per_trial(self) -> int:
        """How many numbers one backward pass leaves in the table."""
        return self.problem.steps if self.by_step else 1

    def _trial_bytes(self, samples: int) -> int:
        estimators = self.estimators.values()
        working = max(backward.working_bytes(own, samples, estimators) for own in self.spaces())
        return path_bytes(self.problem, samples) + working

    def _trials_per_piece(self, samples: int) -> int:
        by_cache = _BATCH_STATES // (samples * self.problem.state_dim)
        return max(1, min(self.trials, by_cache, _BATCH_BYTES // self._trial_bytes(samples)))


def _starts(larger: Space, smaller: Space) -> bool:
    """``nested`` speaks of the degree alone, and two bases may differ in other options too."""
    if type(larger.basis) is not type(smaller.basis) or larger.size == smaller.size:
        return False
    if any(s.has_terminal_cost or not s.offers.nested for s in (larger, smaller)):
        return False
    size = smaller.size
    if not np.array_equal(larger.penalty_matrix[:size, :size], smaller.penalty_matrix):
        return False
    z = seeds.generator(0, "nested").uniform(-1, 1, (8, larger.dim))
    return np.allclose(larger.tabulate(z)[:size], smaller.tabulate(z), 1e-10, 1e-12)


def run_sweep(
    sweep: Sweep, policy: Policy, region: ConfidenceRegion, engine: Engine, title: str = "sweep"
) -> Table:
    """The errors of every cell: their mean over the steps or, with ``by_step``, each step's."""
    sweep.vet(policy)
    work = partial(_errors, sweep, policy, region)
    return _tabulate(sweep, region, engine.run_pieces(work, list(sweep.pieces()), title))


def cause_of(error: BaseException, piece: Piece) -> str:
    """Why an entrant failed, on one line. A lack of memory is not its fault, and ends the run."""
    if isinstance(error, MemoryError):
        raise error
    return " ".join(f"{describe(error)} (In {piece}.)".split())


def _errors(sweep: Sweep, policy: Policy, region: ConfidenceRegion, piece: Piece) -> Arrays:
    """The ``errors`` as `_measured` gives them, and each estimator's ``causes`` of failure."""
    paths, causes = sweep.paths(policy, piece), [""] * len(sweep.estimators)

    def measure(estimators: Mapping[str, AnyEstimator]) -> Array:
        parts = [_measured(sweep, paths, region, estimators, space) for space in sweep.spaces()]
        return np.concatenate(parts, axis=3)[:, :, :, np.argsort(np.concatenate(sweep.families))]

    try:
        errors = measure(sweep.estimators)
    except (Exception, SystemExit) as error:
        if not sweep.is_contest or isinstance(error, MemoryError):
            raise
        # Fits never mix, so each estimator gives the same numbers alone.
        shape = (len(sweep.estimators), len(piece.trials), len(sweep.bases))
        errors = np.full((_count(region), *shape, sweep.errors_per_trial), np.nan)
        for k, (name, estimator) in enumerate(sweep.estimators.items()):
            try:
                errors[:, [k]] = measure({name: estimator})
            except (Exception, SystemExit) as own:
                causes[k] = cause_of(own, piece)
    return {"errors": errors, "causes": np.array(causes)}


def _count(region: ConfidenceRegion) -> int:
    return len(MEASURES) + len(region._subsets)


def _measured(
    sweep: Sweep,
    paths: PathBatch,
    region: ConfidenceRegion,
    estimators: Mapping[str, AnyEstimator],
    space: Space,
) -> Array:
    """``(errors, estimators, trials, sizes, errors_per_trial)``."""
    shape = (_count(region), len(estimators), len(paths.seeds), len(space.sizes))
    errors = np.zeros((*shape, sweep.errors_per_trial))
    running = with_truth(estimators, region._truth)
    runs = np.array([name in running for name in estimators])
    with sweep.rules():
        for i, fits in backward.backward_steps(paths, running, space) if running else ():
            if not sweep.by_step:
                errors[..., 0][:, runs] += batch_errors(region, i, fits) * region._steps.get(i, 1)
            elif i in region._steps:
                errors[..., i - 1][:, runs] = batch_errors(region, i, fits)
    if not runs.all():
        errors[..., 0][:, ~runs] = _best_fit_of_rollouts(region, paths, space)
    return errors


def _best_fit_of_rollouts(region: ConfidenceRegion, paths: PathBatch, space: Space) -> Array:
    """With no truth at the samples, we regress the rollouts' means on their own states."""
    errors, one, no_noise = [], replace(paths, seeds=(0,)), np.zeros((space.dim,) * 2)
    for i, weight in region._steps.items():
        x, values = region._points(region._rows[i]), region._values[region._rows[i]]
        regression = backward.regression_at(one, space, i, x[None, None], no_noise)
        fit = regression.refit(np.tile(values, (1, len(space.sizes), 1)), None, None)
        errors.append(weight * batch_errors(region, i, [fit]))
    total = sum(errors, start=np.zeros(()))
    if region._start:  # the best fit at the start is the reference itself
        total[MEASURES.index("start_error")] = region._start.noise
    return total


def _tabulate(sweep: Sweep, region: ConfidenceRegion, done: Mapping[Piece, Arrays]) -> Table:
    axes: list[Mapping[str, Sequence[Any]]] = [
        {"drift": sweep.drifts},
        {"estimator": list(sweep.estimators)},
        sweep.basis_columns,
        {"samples": sweep.samples},
        {"trial": range(sweep.trials)},
        {"step": range(1, sweep.errors_per_trial + 1)},
    ]
    cube = np.empty([_count(region), *(len(next(iter(axis.values()))) for axis in axes)])
    for piece, arrays in done.items():
        drift, samples = sweep.drifts.index(piece.drift), sweep.samples.index(piece.samples)
        trials = slice(piece.trials.start, piece.trials.stop)
        cube[:, drift, :, :, samples, trials] = arrays["errors"].swapaxes(2, 3)
    known = [m for m in sweep.measures if m != "gradient_rae" or region._slopes]
    columns = {measure: cube[MEASURES.index(measure)] for measure in known}
    if region._noise is not None or sweep.is_contest:
        columns["noise_floor"] = np.array(region._noise_floor)
        by_subset = log_errors(cube[len(MEASURES) :]).mean(axis=-2, keepdims=True)
        columns["reference_error"] = jackknife_error(by_subset)
    if region._noise is not None and region._start:
        columns["start_noise"] = np.array(region._start.noise)
    axes = [*axes[:2], *axes[4:]] if sweep.by_step else axes[:5]
    labels = product(*(zip(*axis.values(), strict=True) for axis in axes))
    numbers = np.stack(np.broadcast_arrays(*columns.values()), axis=-1).reshape(-1, len(columns))
    rows = [(*chain(*cell), *errors) for cell, errors in zip(labels, numbers.tolist(), strict=True)]
    table = Table((*chain(*axes), *columns), rows)
    return _with_causes(sweep, table, done) if sweep.is_contest else table


def _with_causes(sweep: Sweep, table: Table, done: Mapping[Piece, Arrays]) -> Table:
    causes = {
        (piece.drift, piece.samples, trial, name): str(cause)
        for piece, arrays in done.items()
        for name, cause in zip(sweep.estimators, arrays["causes"], strict=True)
        for trial in piece.trials
    }
    keys = table.select(["drift", "samples", "trial", "estimator"])
    return table.with_column("cause", [causes[key] for key in keys])
