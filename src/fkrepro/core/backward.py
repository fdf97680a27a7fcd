"""The backward pass: fit Ṽ_N, Ṽ_{N-1}, …, Ṽ₀ by least squares, as in equation (14)."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from fkrepro.core import size
from fkrepro.core.estimator import AnyEstimator, main_method, require_estimator
from fkrepro.core.estimator_run import EstimatorRun, StepResult
from fkrepro.core.fitting.basis import Basis, Regressor
from fkrepro.core.fitting.fit import Fitted
from fkrepro.core.fitting.regression import Regression
from fkrepro.core.fitting.regressor import ModelRegression
from fkrepro.core.fitting.space import Space
from fkrepro.core.fitting.value import ValueFunction
from fkrepro.core.paths import PathBatch, Paths, batch_of, terminal_costs
from fkrepro.core.step import StepInputs
from fkrepro.core.vetting.regressor import vetted_basis
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.diagonal import NoiseMatrix
from fkrepro.runtime.copies import copy_object
from fkrepro.runtime.factories import specimen_of, with_factory
from fkrepro.runtime.process import keep_freed_memory, one_blas_thread, short_buffers

Regress = Callable[[Space, int, Array], Regression]
"""``(space, i, x) -> regression``: how to regress on the states of step i."""


def backward_pass(paths: Paths, estimator: AnyEstimator, basis: Basis | Regressor) -> ValueFunction:
    """Estimate the value of the policy that ``paths`` were sampled for.

    Ṽ_N is the regression of g(X_N) on ``basis``, and each earlier Ṽᵢ is the regression of the
    estimator's targets on Xᵢ. An estimator with ``fit`` makes each Ṽᵢ itself, and with
    ``fit_terminal`` Ṽ_N too. Nothing damps a pass that diverges: its values grow, and in the end
    become infinite or NaN.

    Args:
        paths: The result of `sample_paths`.
        estimator: The result of `make_estimator`, any other `Estimator`, or a function that
            builds one.
        basis: The result of `make_basis`, any other `Basis`, or a regressor with scikit-learn's
            ``fit`` and ``predict``. A function that builds a regressor is called for each step.

    Returns:
        Ṽ, to be called as ``value(i, x)``.

    Example:
        >>> problem = fk.make_problem("cartpole_lqr")
        >>> paths = fk.sample_paths(problem, fk.ground_truth(problem).policy, samples=32)
        >>> taylor, quadratics = fk.make_estimator("taylor_noiseless"), fk.make_basis("chebyshev")
        >>> print(fk.backward_pass(paths, taylor, quadratics)(0, problem.x0).round(4))
        20.6015
    """
    batch = batch_of(paths)
    estimator = with_factory(estimator)
    dim = batch.problem.state_dim
    basis = vetted_basis(with_factory(basis), dim=dim, samples=batch.samples)
    space = Space(copy_object(basis), dim, problem=batch.problem)
    require_estimator(estimator, space)
    require_enough_samples(batch.samples, space)
    own_fit = main_method(estimator) == "fit"
    size.of_backward_pass(batch.problem, space, batch.samples, own_fit=own_fit).require(
        f"A fit of {space.size} basis functions to samples={batch.samples}",
        "Use fewer samples or a lower degree.",
    )
    with one_blas_thread():
        name = type(specimen_of(estimator)).__name__
        steps = backward_steps(batch, {name: estimator}, space, in_place=True)
        last_to_first = [fit for _, [fit] in steps]  # each step has the fit of this one estimator
        return ValueFunction(last_to_first[::-1])


def backward_steps(
    batch: PathBatch,
    estimators: Mapping[str, AnyEstimator],
    space: Space,
    regress: Regress = Regression,
    *,
    in_place: bool = False,
) -> Iterator[tuple[int, list[Fitted]]]:
    """Yield ``(i, Ṽᵢ of each estimator)`` for i = N…0, for all trials and basis sizes at once.

    Ṽ_N is fitted to the terminal cost g, and each earlier Ṽᵢ is fitted from the same estimator's
    Ṽᵢ₊₁. The estimators share the work of evaluating and factorising each step's basis.

    Args:
        batch: The sampled paths of all trials.
        estimators: The estimators, by the names that errors call them.
        space: The basis or regressor in which Ṽᵢ is sought.
        regress: ``(space, i, x)`` builds the regression on the states ``x`` of step i.
        in_place: Whether to call the given estimators themselves. By default we call copies.
    """
    runs = [
        EstimatorRun(name, estimator, in_place=in_place) for name, estimator in estimators.items()
    ]
    keep_freed_memory()  # for speed: each step can then reuse the memory of the one before
    step_count = len(batch.transitions)  # N

    # `inputs` holds, for each estimator, all that it needs to fit the next step of the pass.
    inputs = _inputs_of_last_step(batch, space, regress, runs)
    yield step_count, [run_inputs.later_fit for run_inputs in inputs]

    for i in reversed(range(step_count)):
        # A fit that overflows is reported as diverged, so NumPy need not warn. `short_buffers`
        # only makes NumPy's broadcasting faster.
        with np.errstate(all="ignore"), short_buffers():
            results = [
                run.fit_step(run_inputs) for run, run_inputs in zip(runs, inputs, strict=True)
            ]
        yield i, [result.fit for result in results]
        if i > 0:
            regression = inputs[0].regression  # that of step i, which all estimators share
            inputs = _inputs_of_step(
                batch, space, regress, i - 1, later_regression=regression, later_results=results
            )


def _inputs_of_last_step(
    batch: PathBatch, space: Space, regress: Regress, runs: Sequence[EstimatorRun]
) -> list[StepInputs]:
    """Fit Ṽ_N, and return for each estimator what it needs to fit Ṽ_{N-1}, which includes Ṽ_N.

    Ṽ_N is the regression of Ŷ_N = g(X_N), unless the estimator makes its own by ``fit_terminal``.
    """
    last = batch.transitions[-1]  # from X_{N-1} to X_N
    terminal_regression = regression_at(
        batch, space, last.index + 1, last.x_next, last.sigma, regress=regress
    )
    shape = (len(batch.seeds), len(space.sizes), batch.samples)  # (trials, sizes, samples)
    terminal_targets = np.broadcast_to(terminal_costs(batch), shape)
    terminal_fit = terminal_regression.refit(terminal_targets, weights=None, later=None)
    inputs = _inputs_of_step(
        batch,
        space,
        regress,
        last.index,
        later_regression=terminal_regression,
        later_results=[StepResult(terminal_targets, terminal_fit) for _ in runs],
    )
    with np.errstate(all="ignore"):  # a fit that overflows is reported as diverged
        return [
            run.with_terminal_fit(run_inputs) for run, run_inputs in zip(runs, inputs, strict=True)
        ]


def _inputs_of_step(
    batch: PathBatch,
    space: Space,
    regress: Regress,
    i: int,
    *,
    later_regression: Regression,
    later_results: Sequence[StepResult],
) -> list[StepInputs]:
    """Return what each estimator needs to fit Ṽᵢ: the samples of step i, and its own Ṽᵢ₊₁.

    ``later_regression`` is the regression on Xᵢ₊₁, and ``later_results`` holds each estimator's
    targets and fit at step i + 1.
    """
    # A transition caches arrays such as D. We use a copy, so that they are freed after this step.
    transition = replace(batch.transitions[i])
    # We evaluate the basis of step i + 1 at Xᵢ₊₁ and at its mean X̄. All the estimators' fits have
    # the same basis and local coordinates, so the first fit can do that for them all.
    at_next = later_regression.features
    at_mean = later_results[0].fit.at(transition.x_mean)
    regression = regression_at(batch, space, i, transition.x, transition.sigma, regress=regress)
    return [
        StepInputs(
            transition=transition,
            later_fit=later.fit,
            later_targets=later.targets,
            at_next=at_next,
            at_mean=at_mean,
            batch=batch,
            regression=regression,
        )
        for later in later_results
    ]


def regression_at(
    batch: PathBatch,
    space: Space,
    i: int,
    x: Array,
    sigma: NoiseMatrix,
    *,
    regress: Regress = Regression,
) -> Regression:
    """Return an object that can fit any targets on the states ``x`` of step i.

    For a basis it is ``regress(space, i, x)``. For a regressor it trains a model for each trial of
    ``batch``, and the step's ``sigma`` sets the width of any finite differences of those models.
    """
    if space.is_regressor:
        return ModelRegression(space, i, x, sigma, batch.seeds)
    return regress(space, i, x)


def require_enough_samples(samples: int, space: Space) -> None:
    """Raise if there are fewer ``samples`` than coefficients that the basis's penalty leaves free.

    Without a penalty, all the coefficients are free.
    """
    if samples >= space.size:
        return
    penalty_rank = 0
    # A basis that is too large to factorise counts as unpenalised, since finding the rank of its
    # penalty needs a factorisation too.
    if size.of_factorisation(space.size).fits_in_memory() and space.penalty_root is not None:
        _, penalty_rank = space.penalty_root.shape  # the root is (coefficients, rank)
    free_coefficients = space.size - penalty_rank
    if samples < free_coefficients:
        unpenalised = " that the penalty leaves free" if penalty_rank else ""
        raise FkreproError(
            f"samples={samples} is fewer than the {free_coefficients} basis functions"
            f"{unpenalised}. Use at least {free_coefficients} samples, or a smaller basis: in many "
            "dimensions, 'additive'."
        )
