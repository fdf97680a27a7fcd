"""One piece of a contest, in which an estimator that fails does not stop the others."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fkrepro.core.accuracy import ConfidenceRegion, batch_errors
from fkrepro.core.backward import backward_steps
from fkrepro.core.estimator import AnyEstimator
from fkrepro.core.fitting.features import Frame
from fkrepro.core.fitting.fit import Fit
from fkrepro.core.fitting.value import ValueFunction
from fkrepro.core.interfaces import GroundTruth
from fkrepro.core.paths import PathBatch
from fkrepro.core.step import Step
from fkrepro.errors import describe
from fkrepro.execution.checkpoints import Arrays
from fkrepro.numerics.arrays import Array
from fkrepro.results.names import BEST_FIT
from fkrepro.results.table import DIVERGED
from fkrepro.studies.leaderboard.gaps import Gaps
from fkrepro.studies.ranking import pass_seconds
from fkrepro.studies.sweep import Piece, Sweep, fresh

_TIMED_STEPS = 5


@dataclass(frozen=True)
class BestFit:
    """Ŷ = V*ᵢ(Xᵢ). Its error is that of the basis and the samples, and owes nothing to a rule."""

    truth: GroundTruth
    label = "Best fit"

    def targets(self, step: Step) -> Array:
        return self.truth.value(step.index, step.x)


@dataclass(frozen=True)
class Heat:
    """A piece of the sweep of ``contest``. With ``policies``, its first trial gives the gaps."""

    contest: str
    piece: Piece
    policies: bool

    def __str__(self) -> str:
        return f"{self.piece} of {self.contest}"


@dataclass
class Outcome:
    """One estimator in one heat. What was not measured is NaN, and ``cause`` says why not."""

    errors: list[float]
    gap: float = np.nan
    gap_error: float = np.nan
    seconds: float = np.nan
    cause: str = ""


@dataclass(frozen=True)
class Judge:
    """Runs the heats of one contest. ``added`` are the estimators that are not built in."""

    sweep: Sweep
    region: ConfidenceRegion
    gaps: Gaps
    added: Sequence[str]

    def __call__(self, heat: Heat) -> Arrays:
        """The outcomes as JSON."""
        paths = self.sweep.paths(self.gaps.truth.policy, heat.piece)
        entrants = {BEST_FIT: BestFit(self.gaps.truth), **self.sweep.estimators}
        outcomes = dict(self._salvaged(entrants, paths, heat))
        text = json.dumps({name: vars(outcome) for name, outcome in outcomes.items()})
        return {"outcomes": np.array(text)}

    def _salvaged(
        self, entrants: Mapping[str, AnyEstimator], paths: PathBatch, heat: Heat
    ) -> Iterator[tuple[str, Outcome]]:
        """All together if they can. Fits never mix, so each gives the same numbers alone."""
        try:
            yield from self._together(entrants, paths, heat).items()
        except (Exception, SystemExit) as error:
            if list(entrants) == [BEST_FIT] or isinstance(error, MemoryError):
                raise  # no estimator is to blame
            if len(entrants) == 1:
                cause = " ".join(describe(error).split())
                yield next(iter(entrants)), Outcome([np.nan] * len(heat.piece.trials), cause=cause)
                return
            suspects = [name for name in entrants if name in self.added] or list(entrants)
            rest = [name for name in entrants if name not in suspects]
            for names in filter(None, [rest, *([name] for name in suspects)]):
                yield from self._salvaged({name: entrants[name] for name in names}, paths, heat)

    def _together(
        self, entrants: Mapping[str, AnyEstimator], paths: PathBatch, heat: Heat
    ) -> dict[str, Outcome]:
        space, steps = self.sweep.space([0]), self.sweep.problem.steps
        errors, kept = np.zeros((len(entrants), len(heat.piece.trials))), []
        for i, fits in backward_steps(paths, fresh(entrants), space):
            if i > 0:
                errors += batch_errors(self.region, i, fits)[0, ..., 0] / steps
            if heat.policies:
                kept.append([_first_trial(fit) for fit in fits])
        outcomes = dict(zip(entrants, map(Outcome, errors.tolist()), strict=True))
        if heat.policies:
            held = self.gaps.with_limited_controls()
            for (name, outcome), backward in zip(outcomes.items(), zip(*kept), strict=True):  # noqa: B905
                outcome.gap, outcome.gap_error = (
                    (np.inf, np.inf)
                    if outcome.errors[0] > DIVERGED
                    else self.gaps.of_value(ValueFunction(backward[::-1]), held)
                )
                if name != BEST_FIT and heat.piece.drift == self.sweep.drifts[-1]:
                    alone = fresh({name: entrants[name]})
                    outcome.seconds = pass_seconds(paths, alone, space, _TIMED_STEPS)
        return outcomes


def outcomes_in(arrays: Arrays) -> dict[str, Outcome]:
    """What a `Judge` returned."""
    stored = json.loads(str(arrays["outcomes"]))
    return {name: Outcome(**fields) for name, fields in stored.items()}


def _first_trial(fit: Fit) -> Fit:
    frame = Frame(fit.frame.center[:1], fit.frame.matrix[:1])
    return replace(fit, frame=frame, coefficients=fit.coefficients[:1])
