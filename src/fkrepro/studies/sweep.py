"""The plan of a sweep: its estimators, bases, drifts, sample counts and trials, cut into pieces.

All estimators and bases of a trial share its paths. `studies/scoring.py` runs the plan.

A piece is a batch of trials that one worker computes at once. A position is an index into
``bases``. Bases are nested if the smaller consist of the first functions of the largest. A family
is a group of nested bases, which one backward pass can fit together.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from fkrepro.core import backward, size
from fkrepro.core.estimator import AnyEstimator, main_method, require_estimator
from fkrepro.core.fitting.basis import REGRESSOR_SIZE, Basis, basis_size
from fkrepro.core.fitting.space import Space
from fkrepro.core.interfaces import Policy
from fkrepro.core.measures import RAE, Measure
from fkrepro.core.paths import PathBatch, sample_batch, sampling_of
from fkrepro.core.problem import Problem
from fkrepro.core.vetting.estimator import vet_estimator
from fkrepro.core.vetting.fair_play import truth_withheld
from fkrepro.errors import FkreproError
from fkrepro.execution.engine import Engine
from fkrepro.runtime import seeds
from fkrepro.runtime.process import one_blas_thread
from fkrepro.studies.naming import name_bases
from fkrepro.studies.reference import with_truth

# Trials are batched up to this many states per step: enough to hide Python's overhead, and few
# enough to stay near the cache.
_BATCH_STATES = 16_384
# Long paths make the batches smaller, so that memory does not grow with the number of trials.
_BATCH_BYTES = 2**28
# A row of the table of errors has about this many cells.
_ERROR_COLUMNS = 8
# Functions that agree at this many random points are taken to be the same.
_NESTING_POINTS = 8


@dataclass(frozen=True)
class Piece:
    """The trials of one drift and sample count that are computed together."""

    drift: str
    samples: int
    trials: range

    def __str__(self) -> str:
        """Name the drift, sample count and trials, for a message about a failure."""
        trials = f"{self.trials[0]}"
        if len(self.trials) > 1:
            trials += f"..{self.trials[-1]}"
        return f"the cell drift={self.drift}, samples={self.samples}, trial={trials}"


@dataclass(frozen=True, eq=False)
class Sweep:
    """Every combination of these estimators, bases, drifts, sample counts and trials.

    Attributes:
        by_step: Whether errors are kept for each step, in place of their mean over the steps.
        kinds: What each of the ``bases`` is called. By default, that is the name of its class.
        measures: The errors to compute, as far as the reference allows.
        is_contest: Whether the leaderboard's rules hold. The ground truth is then withheld, and an
            estimator that fails gets NaN and a cause, while the others go on.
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
    measures: tuple[Measure, ...] = (RAE,)
    is_contest: bool = False

    def __post_init__(self) -> None:
        """Raise if a drift is unknown, or an estimator or a sample count does not suit a basis."""
        for drift in self.drifts:
            if not isinstance(drift, str):
                raise FkreproError(
                    f"drifts holds {drift!r}. Give names: add a function to the problem's "
                    "sampling_drifts first."
                )
            sampling_of(self.problem, drift)  # called only to raise for an unknown name
        for position in range(len(self.bases)):
            space = self.space([position])
            backward.require_enough_samples(min(self.samples), space)
            for name, estimator in self.estimators.items():
                require_estimator(estimator, space, name)

    @property
    def entrants(self) -> dict[str, AnyEstimator]:
        """The estimators that compete, which are all but the best fit, by their names."""
        return with_truth(self.estimators, truth=None)  # without a truth, it drops the best fit

    @cached_property
    def sizes(self) -> list[int]:
        """The number of functions of each basis, which is 0 for a regressor."""
        return [basis_size(basis, self.problem.state_dim) for basis in self.bases]

    @property
    def basis_columns(self) -> dict[str, Sequence[object]]:
        """The columns that tell the bases apart in a table, each with one entry for each basis.

        They are ``basis_size`` and, if the names differ or one basis is a regressor, ``basis``.
        """
        kinds = self.kinds or [type(basis).__name__ for basis in self.bases]
        names = name_bases(kinds, self.bases, self.sizes)
        has_regressor = REGRESSOR_SIZE in self.sizes  # it has no size to go by
        if len(set(names)) > 1 or has_regressor:
            return {"basis": names, "basis_size": self.sizes}
        return {"basis_size": self.sizes}

    @property
    def errors_per_trial(self) -> int:
        """The number of errors that a backward pass gives: one for each step, or one mean."""
        return self.problem.steps if self.by_step else 1

    @cached_property
    def families(self) -> list[list[int]]:
        """The indices of the ``bases``, in groups that one backward pass can fit together.

        In each group, every basis consists of the first functions of the largest.
        """
        spaces = [self.space([position]) for position in range(len(self.bases))]
        largest_first = sorted(range(len(spaces)), key=lambda position: -spaces[position].size)
        families: list[list[int]] = []
        # Each basis joins the first family within which it is nested, or else starts a new one.
        for position in largest_first:
            for family in families:
                smallest_so_far = spaces[family[-1]]
                if _is_nested(spaces[position], within=smallest_so_far):
                    family.append(position)
                    break
            else:
                families.append([position])
        return [sorted(family) for family in families]

    def space(self, family: Sequence[int]) -> Space:
        """Return the `Space` of functions with which one backward pass fits a ``family`` of bases.

        ``family`` holds indices into ``bases``. Each of those bases consists of the first functions
        of the largest, so the space needs only that one, and the size of each.
        """
        sizes = tuple(self.sizes[position] for position in family)
        position_of_largest = family[sizes.index(max(sizes))]
        largest = self.bases[position_of_largest]
        return Space(largest, self.problem.state_dim, sizes, self.problem)

    def pieces(self) -> Iterator[Piece]:
        """Yield the pieces of work, each a batch of trials of one drift and sample count.

        Those with the most samples come first, so that the workers finish together.
        """
        trials = range(self.trials)
        for samples, drift in product(sorted(self.samples, reverse=True), self.drifts):
            batch = self._trials_per_piece(samples)
            for first in trials[::batch]:
                yield Piece(drift, samples, trials[first : first + batch])

    def paths(self, policy: Policy, piece: Piece) -> PathBatch:
        """Sample the paths of a piece.

        A trial's paths depend only on the seed, the drift, the sample count and its own number.
        """
        trial_seeds = [
            seeds.derive_seed(self.seed, piece.drift, piece.samples, trial)
            for trial in piece.trials
        ]
        return sample_batch(self.problem, policy, piece.drift, piece.samples, trial_seeds)

    def vet(self, policy: Policy) -> None:
        """Try each of the user's estimators on one step, and warn of any fault that it shows.

        A certain fault raises instead, such as one model that all trials would share. But in a
        contest of the leaderboard nothing raises, since one estimator must not stop the others.
        """
        # A basis costs more the more functions it has, and a regressor counts as the dearest.
        costs = [np.inf if size == REGRESSOR_SIZE else size for size in self.sizes]
        cheapest = int(np.argmin(costs))
        space = self.space([cheapest])
        # In a contest, `rules` raises if an estimator asks for the ground truth. We ignore that
        # here, since it will raise again in the real pass, and be recorded as a failure.
        ignored_errors = [FkreproError] if self.is_contest else []
        for name, estimator in self.entrants.items():
            with one_blas_thread(), suppress(*ignored_errors), self.rules():
                vet_estimator(
                    name,
                    estimator,
                    self.problem,
                    policy,
                    space,
                    drift=self.drifts[-1],  # by default an off-policy one, if there is any
                    may_refuse=not self.is_contest,  # one entrant must not stop the others
                )

    def rules(self) -> AbstractContextManager[None]:
        """Return a context manager in which to run estimators.

        In a contest of the leaderboard, it raises if the code within asks for the ground truth.
        Otherwise it does nothing.
        """
        return truth_withheld() if self.is_contest else nullcontext()

    def require_size(self, engine: Engine) -> None:
        """Raise if the sweep needs more memory or time than ``engine`` has.

        On a cluster, we do not know the workers' memory or their number. So there we check only
        that the table of errors fits on this machine, and that a very large cluster could finish
        the work.
        """
        is_local = engine.scheduler is None
        if is_local:  # first, since `_trial_size` evaluates the bases, and a huge one would not fit
            size.require_basis(max(self.sizes))
        trials_in_all = len(self.drifts) * len(self.samples) * self.trials
        rows = trials_in_all * len(self.estimators) * len(self.bases) * self.errors_per_trial
        workers = min(engine.most_processes, trials_in_all)

        # A worker holds one piece, a batch of trials, at a time. So the largest piece sets the
        # memory, while the times of all pieces add up.
        piece_memory = 0
        nanoseconds = 0
        for samples in self.samples:
            trials_per_piece = self._trials_per_piece(samples)
            piece_memory = max(piece_memory, trials_per_piece * self._trial_size(samples).memory)
            piece_count = len(self.drifts) * (self.trials // trials_per_piece)
            # A batch of trials takes about as long as one trial with all of their paths.
            nanoseconds += piece_count * self._trial_size(trials_per_piece * samples).nanoseconds
        work = size.Size(memory=workers * piece_memory if is_local else 0, nanoseconds=nanoseconds)
        where = f"workers={workers}" if is_local else "any cluster"
        (work + size.of_table(rows, _ERROR_COLUMNS)).require(
            f"A sweep with samples={max(self.samples)}, steps={self.problem.steps}, "
            f"trials={self.trials}, {max(self.sizes)} basis functions and {where}",
            "Use fewer of one of these.",
            processes=workers,
        )

    def _trial_size(self, samples: int) -> size.Size:
        """Estimate the memory and time of one trial's paths and of its largest backward pass."""
        # An estimator with the method ``fit`` trains a function of its own, beside the basis.
        own_fit = any(main_method(estimator) == "fit" for estimator in self.estimators.values())
        passes = [
            size.of_backward_pass(self.problem, self.space(family), samples, own_fit=own_fit)
            for family in self.families
        ]
        return size.of_paths(self.problem, samples) + size.largest(passes)

    def _trials_per_piece(self, samples: int) -> int:
        """Return how many trials of ``samples`` paths are computed as one batch."""
        fit_in_cache = _BATCH_STATES // (samples * self.problem.state_dim)
        fit_in_memory = _BATCH_BYTES // self._trial_size(samples).memory
        return max(1, min(self.trials, fit_in_cache, fit_in_memory))


def _is_nested(smaller: Space, within: Space) -> bool:
    """Return whether the functions of ``smaller`` are the first few of ``within``.

    The two must also be of one class, differ in size, and have the same penalty. A basis that
    declares itself ``nested`` promises this only if nothing but the degree differs. These two may
    differ in other options too, so we also compare their functions at a few random points.
    """
    if type(within.basis) is not type(smaller.basis) or within.size == smaller.size:
        return False
    # Both must declare themselves nested, and neither may add the terminal cost to its functions.
    if any(space.has_terminal_cost or not space.offers.nested for space in (within, smaller)):
        return False
    size = smaller.size
    if not np.array_equal(within.penalty_matrix[:size, :size], smaller.penalty_matrix):
        return False
    rng = seeds.generator(0, "nested")  # a fixed seed, so that the answer never varies
    z = rng.uniform(-1, 1, (_NESTING_POINTS, within.dim))
    # The tables are (functions, points), at the scaled states z.
    return np.allclose(within.tabulate(z)[:size], smaller.tabulate(z), rtol=1e-10, atol=1e-12)
