"""One estimator's way through a backward pass: from the samples of each step to the fit Ṽᵢ.

A pass works on a batch of fits, with one for each trial and basis size. ``targets`` serves the
whole batch in one call. ``coefficients``, ``fit`` and ``fit_terminal`` are called for one fit at a
time, and so are the ``targets`` of an estimator that needs random numbers.

The later fit is Ṽᵢ₊₁, which the pass has made just before Ṽᵢ. A fit has diverged if its numbers
have grown huge or overflowed. That is an outcome to report, so it raises no error.
"""

from __future__ import annotations

import reprlib
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from fkrepro.core import compat
from fkrepro.core.estimator import AnyEstimator, declarations_of
from fkrepro.core.estimator_calls import EstimatorCaller, WeightedTargets, require_usable_weights
from fkrepro.core.fitting.fit import Fit, Fitted
from fkrepro.core.fitting.functions import FunctionFit
from fkrepro.core.step import Step, StepInputs, UnbatchedStep
from fkrepro.core.vetting.calls import as_numbers
from fkrepro.core.vetting.fair_play import calls_uncounted
from fkrepro.core.vetting.policy import is_built_in
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array, frozen
from fkrepro.numerics.limits import DIVERGED_VALUE
from fkrepro.runtime import seeds
from fkrepro.runtime.copies import copy_object
from fkrepro.runtime.factories import Factory
from fkrepro.runtime.global_generators import seeded_globally

# A model that has been trained further differs almost everywhere, so a few samples show it.
_RECHECKED_SAMPLES = 8
# A function may change by this share of its size between calls, as it can in single precision.
_TOLERATED_CHANGE = 1e-4


class StepResult(NamedTuple):
    """The targets Ŷᵢ, as ``(trials, sizes, samples)``, and the fit Ṽᵢ of one step."""

    targets: Array
    fit: Fitted


class EstimatorRun:
    """An estimator during one backward pass, under the ``name`` that errors give it.

    An estimator may store things from one step to the next. So we call one copy of it for the
    whole batch or, if it is called fit by fit, one copy for each fit. With ``in_place``, the batch
    has only one fit, and the estimator itself is called. A `Factory` builds a new estimator in
    place of either.
    """

    def __init__(self, name: str, estimator: AnyEstimator, *, in_place: bool = False) -> None:
        """Prepare to run ``estimator`` through one backward pass. Errors call it ``name``.

        By default we call copies of the estimator. With ``in_place`` we call the object itself,
        which suits only a batch of one fit: one trial and one basis size.
        """
        declarations = declarations_of(estimator)
        self.name = name
        self.method = declarations.main_method
        self._has_fit_terminal = declarations.has_fit_terminal
        self._needs_rng = declarations.needs_rng
        self._estimator = estimator
        self._in_place = in_place
        self._callers: dict[tuple[int, int] | None, EstimatorCaller] = {}

    def with_terminal_fit(self, inputs: StepInputs) -> StepInputs:
        """Return the ``inputs`` of step N - 1, with Ṽ_N from the estimator's ``fit_terminal``.

        On entry their ``later_fit`` is the regression of the terminal cost g. If the estimator has
        no such method, the inputs come back unchanged. Raise if its Ṽ_N gives NaN.
        """
        if not self._has_fit_terminal:
            return inputs
        problem = inputs.batch.problem
        transition = inputs.transition

        def checked(result: object, _size: int) -> object:
            """Return ``result`` if it is a function or a model, and raise otherwise."""
            # The user's g may return one number for all states, which a fitted function may not.
            # So g itself is replaced by its wrapper, which gives one number for each state.
            if result is problem.terminal_cost:
                return problem.terminal_value
            return self._require_function(result, "fit_terminal", transition.index)

        # Its step.rng must draw other numbers than in the call of `fit` on the same step.
        terminal_inputs = replace(inputs, rng_stream="terminal")
        fit = FunctionFit(
            functions=self._call_for_each_fit("fit_terminal", terminal_inputs, checked),
            name=f"{self.name}.fit_terminal's function",
            index=problem.steps,
            space=inputs.later_fit.space,
            frame=inputs.later_fit.frame,
            samples=transition.x_next,
            sigma=transition.sigma,
        )
        with calls_uncounted():  # this check may call g, and the estimator is not charged for that
            values = fit.at_samples
        if np.isnan(values[_not_diverged(inputs)]).any():
            raise FkreproError(
                f"{fit.name} returned NaN at some of the final states, step.x_next, where g is "
                "finite. Look for 0/0, or for a training that has diverged."
            )
        return replace(inputs, later_fit=fit)

    def fit_step(self, inputs: StepInputs) -> StepResult:
        """Run the estimator on one step, and return its targets Ŷᵢ and its fit Ṽᵢ.

        For an estimator without the method ``targets``, Ŷᵢ is Ṽᵢ at the samples. A fit that has
        diverged is returned like any other. But we raise if NaN targets or unusable weights have
        spoilt a fit.
        """
        regression = inputs.regression
        weights = None
        fit: Fitted
        if self.method == "targets":
            targets, weights = self.weighted_targets(inputs)
            fit = regression.refit(targets, weights, inputs.later_fit)
        elif self.method == "coefficients":
            fit = regression.from_coefficients(self._coefficients(inputs))
            targets = frozen(fit.value(regression.features))
        else:
            fit = self._functions(inputs)
            with calls_uncounted():  # the estimator is not charged for any calls of the model here
                targets = frozen(fit.at_samples)
        all_fits_are_finite = np.isfinite(fit.magnitudes).all()
        if not all_fits_are_finite:
            self._refuse_nan_targets_or_bad_weights(inputs, targets, weights)
        return StepResult(targets, fit)

    def weighted_targets(self, inputs: StepInputs) -> WeightedTargets:
        """Return the targets of the whole batch, as ``(trials, sizes, samples)``, and any weights.

        Usually one call of the estimator serves the batch. But each fit has a random generator of
        its own. So an estimator that declares ``needs_rng`` is called for one fit at a time, and
        so is any other from the moment that it reads ``step.rng``.
        """
        if self._needs_rng and not inputs.is_one_fit:
            return self._weighted_targets_by_fit(inputs)
        try:
            return self._caller(inputs).weighted_targets(Step(inputs))
        except compat.RngOfBatch:  # raised by `Step.rng`, which the estimator has just read
            compat.require_can_leave_batch(
                self.name,
                used=self._caller(inputs).estimator,
                unused=self._caller(inputs, place=(0, 0)).estimator,  # the first fit's new copy
                step=inputs.transition.index,
                last=inputs.batch.problem.steps - 1,
            )
            self._needs_rng = True
            return self._weighted_targets_by_fit(inputs)

    def _caller(self, inputs: StepInputs, place: tuple[int, int] | None = None) -> EstimatorCaller:
        """Return the `EstimatorCaller` for the fit at this ``place``, and make it on first use.

        The place is (trial, position of the basis size), or ``None`` for calls on the whole batch.
        Each place has its own copy of the estimator.
        """
        if place not in self._callers:
            if place is None:
                seed = 0  # a trial's result must not depend on which other trials are in its batch
            else:
                trial, _ = place
                seed = inputs.batch.seeds[trial]
            self._callers[place] = EstimatorCaller(self.name, self._new_estimator(seed))
        return self._callers[place]

    def _new_estimator(self, seed: int) -> AnyEstimator:
        """Return a copy of the estimator or, if this run is ``in_place``, the estimator itself.

        If the user gave a `Factory`, return a newly built estimator instead. Building it may draw
        random weights, so the global generators are seeded from ``seed`` meanwhile.
        """
        if isinstance(self._estimator, Factory):
            with seeded_globally(seeds.derive_seed(seed, "factory")):
                return cast("AnyEstimator", self._estimator.new())
        return self._estimator if self._in_place else copy_object(self._estimator)

    def _weighted_targets_by_fit(self, inputs: StepInputs) -> WeightedTargets:
        """Return the targets and weights of the whole batch, from one call for each of its fits."""
        targets = np.empty(inputs.shape)
        weights = np.ones(inputs.shape)
        is_weighted = False
        trials_and_sizes = inputs.later_fit.magnitudes.shape
        for trial, size_index in np.ndindex(trials_and_sizes):
            step = Step(inputs.select(trial, size_index))
            result = self._caller(inputs, (trial, size_index)).weighted_targets(step)
            targets[trial, size_index] = result.targets
            if result.weights is not None:
                weights[trial, size_index] = result.weights
                is_weighted = True
        return WeightedTargets(frozen(targets), weights if is_weighted else None)

    def _call_for_each_fit(
        self, method: str, inputs: StepInputs, checked: Callable[[object, int], object]
    ) -> NDArray[np.object_]:
        """Call the estimator's ``method`` once for each fit, and return a table of the results.

        The table is ``(trials, sizes)``, and holds ``checked(result, basis size)``. An entry is
        ``None`` if its Ṽᵢ₊₁ is not finite, or if its Ṽᵢ₊₁ has diverged and the call fails.
        """
        later_fit = inputs.later_fit
        not_diverged = _not_diverged(inputs)
        # A user's model may draw from the global generators. Built-in methods use only step.rng.
        needs_global_seed = not is_built_in(getattr(self._estimator, method))
        results = np.full(later_fit.magnitudes.shape, None)
        for (trial, size_index), magnitude in np.ndenumerate(later_fit.magnitudes):
            has_overflowed = not np.isfinite(magnitude)
            if has_overflowed:
                continue
            try:
                step = UnbatchedStep(Step(inputs.select(trial, size_index)))
                caller = self._caller(inputs, (trial, size_index))
                seed = seeds.derive_seed(inputs.batch.seeds[trial], method, inputs.transition.index)
                with seeded_globally(seed) if needs_global_seed else nullcontext():
                    result = caller.call(method, step)
                results[trial, size_index] = checked(result, later_fit.space.sizes[size_index])
            except FkreproError:  # if Ṽᵢ₊₁ has diverged, the estimator is not to blame
                if not_diverged[trial, size_index]:
                    raise
        return results

    def _coefficients(self, inputs: StepInputs) -> Array:
        """Return the estimator's coefficients as ``(trials, sizes, K)``, NaN where it diverged."""
        name = f"{self.name}.coefficients"
        i = inputs.transition.index
        largest_size = inputs.later_fit.space.size

        def padded(result: object, size: int) -> Array:
            """Check that ``result`` has ``size`` numbers, and add zeros up to the largest size."""
            coefficients = as_numbers(name, i, result, copy=False)
            if coefficients.shape != (size,):
                raise FkreproError(
                    f"{name} returned the shape {coefficients.shape} at step {i}. Make it return "
                    f"{(size,)}: one coefficient for each column of step.design."
                )
            return np.pad(coefficients, (0, largest_size - size))

        vectors = self._call_for_each_fit("coefficients", inputs, padded)  # (trials, sizes) objects
        table = np.full((*vectors.shape, largest_size), np.nan)
        for trial_and_size, vector in np.ndenumerate(vectors):
            if vector is not None:  # None stands for a fit that has diverged
                table[trial_and_size] = vector
        return table

    def _functions(self, inputs: StepInputs) -> FunctionFit:
        """Call the estimator's ``fit`` for each trial and basis size, and return the functions Ṽᵢ.

        Raise if those calls have changed the functions Ṽᵢ₊₁ that it returned before.
        """
        transition = inputs.transition

        def checked(result: object, _size: int) -> object:
            """Return ``result`` if it is a function or a model, and raise otherwise."""
            return self._require_function(result, "fit", transition.index)

        functions = self._call_for_each_fit("fit", inputs, checked)
        if isinstance(inputs.later_fit, FunctionFit):
            self._require_unchanged(inputs.later_fit)
        return FunctionFit(
            functions=functions,
            name=f"{self.name}.fit's function",
            index=transition.index,
            space=inputs.regression.space,
            frame=inputs.regression.frame,
            samples=transition.x,
            sigma=transition.sigma,
        )

    def _require_function(self, result: object, method: str, i: int) -> object:
        """Return the ``result`` of ``method`` at step i. Raise unless it is a function or model."""
        if not (callable(result) or hasattr(result, "predict")):
            raise FkreproError(
                f"{self.name}.{method} returned {reprlib.repr(result)} at step {i}. "
                "Make it return a function of states (points, n), or a model with predict."
            )
        return result

    def _require_unchanged(self, later_fit: FunctionFit) -> None:
        """Raise if the later step's functions give other values now than when they were fitted.

        That happens if ``fit`` goes on training the model that it has already returned as Ṽᵢ₊₁.
        All steps would then end up with the model of step 0.
        """
        samples = later_fit.samples[..., :_RECHECKED_SAMPLES, :]
        values_then = later_fit.at_samples[..., :_RECHECKED_SAMPLES]
        with calls_uncounted():  # the estimator is not charged for any calls of the model here
            values_now = later_fit.value(later_fit.at(samples))
        change = np.abs(values_now - values_then).max(axis=-1)
        if (change > _TOLERATED_CHANGE * later_fit.magnitudes).any():
            raise FkreproError(
                f"{later_fit.name} of step {later_fit.index} gives other values now. Each step "
                "keeps its own, so train a copy.deepcopy of the later model, or build a new one in "
                "fit. It must also treat each row alone, and draw nothing at random."
            )

    def _refuse_nan_targets_or_bad_weights(
        self, inputs: StepInputs, targets: Array, weights: Array | None
    ) -> None:
        """Raise if a fit has NaN ``targets`` or unusable ``weights``, though its Ṽᵢ₊₁ is sound.

        The estimator or the basis is then at fault. Fits whose Ṽᵢ₊₁ has diverged are not checked.
        """
        later_fit = inputs.later_fit
        i = inputs.transition.index
        not_diverged = _not_diverged(inputs)
        if np.isnan(targets[not_diverged]).any():
            if isinstance(later_fit, Fit):  # if the basis gives NaN, we raise an error about that
                scaled_states = later_fit.at(inputs.transition.x_mean).z
                later_fit.space.require_defined(scaled_states, i)
            message = (
                f"{self.name}.{self.method} returned NaN at step {i}, from finite inputs. "
                "Look for 0/0, or for a root or logarithm of a negative number."
            )
            if isinstance(later_fit, FunctionFit):
                message += f" Or {later_fit.name} is not defined where it was asked."
            raise FkreproError(message)
        if weights is not None:
            weights = np.broadcast_to(weights, targets.shape)
            require_usable_weights(self.name, weights[not_diverged], i)


def _not_diverged(inputs: StepInputs) -> NDArray[np.bool_]:
    """Return which of the later fits have not diverged, as ``(trials, sizes)``.

    A fit has diverged once its magnitude (its largest coefficient or value) reaches
    `DIVERGED_VALUE`. At the last step the later fit is that of the terminal cost g, and need only
    be finite, however large the problem's costs are.
    """
    is_last_step = inputs.transition.index == inputs.batch.problem.steps - 1
    return inputs.later_fit.magnitudes < (np.inf if is_last_step else DIVERGED_VALUE)
