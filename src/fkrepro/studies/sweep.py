"""The error of estimators over drifts, basis sizes, sample counts and trials, on shared paths."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from fkrepro import validation
from fkrepro.core.backward import require_enough_samples, working_bytes
from fkrepro.core.estimator import AnyEstimator, require_estimator
from fkrepro.core.fair_play import truth_withheld
from fkrepro.core.fitting.space import Space, basis_size
from fkrepro.core.interfaces import Basis, Policy
from fkrepro.core.paths import PathBatch, path_bytes, sample_batch
from fkrepro.core.problem import Problem
from fkrepro.core.sampling import sampling_of
from fkrepro.core.vetting.estimator import vet_estimator
from fkrepro.errors import FkreproError
from fkrepro.execution.engine import Engine
from fkrepro.runtime import seeds
from fkrepro.runtime.threads import one_blas_thread
from fkrepro.studies.names import name_bases
from fkrepro.studies.nesting import families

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
        for estimator in self.estimators.values():
            require_estimator(estimator)
        for drift in self.drifts:
            if not isinstance(drift, str):
                raise FkreproError(
                    f"drifts holds {drift!r}. Give names: add a function to the problem's "
                    "sampling_drifts first."
                )
            sampling_of(self.problem, drift)
        for k in range(len(self.bases)):
            require_enough_samples(min(self.samples), self.space([k]))

    @property
    def sizes(self) -> list[int]:
        """The number of functions of each basis."""
        return [basis_size(basis, self.problem.state_dim) for basis in self.bases]

    @property
    def basis_columns(self) -> dict[str, list[Any]]:
        """What tells the bases apart in a table: their sizes, and their names if those differ."""
        kinds = self.kinds or [type(basis).__name__ for basis in self.bases]
        names = name_bases(kinds, self.bases, self.sizes)
        named: dict[str, list[Any]] = {"basis": names} if len(set(names)) > 1 else {}
        return {**named, "basis_size": self.sizes}

    @cached_property
    def families(self) -> list[list[int]]:
        """The positions of the bases that each of the `spaces` holds."""
        return families([self.space([k]) for k in range(len(self.bases))])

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
        smallest = self.space([int(np.argmin(self.sizes))])
        for name, estimator in self.estimators.items():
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
        working = max(working_bytes(space, samples) for space in self.spaces())
        return path_bytes(self.problem, samples) + working

    def _trials_per_piece(self, samples: int) -> int:
        by_cache = _BATCH_STATES // (samples * self.problem.state_dim)
        return max(1, min(self.trials, by_cache, _BATCH_BYTES // self._trial_bytes(samples)))
