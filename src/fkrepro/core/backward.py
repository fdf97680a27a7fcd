"""The backward pass: fit Ṽ_N, Ṽ_{N-1}, …, Ṽ₀ by least squares."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from fkrepro import validation
from fkrepro.core.estimator import AnyEstimator, EstimatorRun, main_method, require_estimator
from fkrepro.core.fitting.basis import Basis, Regressor
from fkrepro.core.fitting.evaluators import StructuredEvaluator
from fkrepro.core.fitting.fit import Fitted
from fkrepro.core.fitting.regression import Regression
from fkrepro.core.fitting.regressor import ModelRegression
from fkrepro.core.fitting.space import Space
from fkrepro.core.fitting.value import ValueFunction
from fkrepro.core.paths import PathBatch, Paths, batch_of, terminal_costs
from fkrepro.core.step import Step
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array
from fkrepro.runtime.copies import copy_object
from fkrepro.runtime.process import keep_freed_memory, one_blas_thread, short_buffers

Regress = Callable[[Space, int, Array], Regression]

# We cannot know a model's memory. This many numbers for each sample is what `network` needs.
_MODEL_COLUMNS = 1000


def backward_pass(paths: Paths, estimator: AnyEstimator, basis: Basis | Regressor) -> ValueFunction:
    """Estimate the value of the policy that ``paths`` were sampled for.

    Ṽ_N is the regression of g(X_N) on ``basis``, and each earlier Ṽᵢ is the regression of the
    estimator's targets on Xᵢ. Nothing damps a pass that diverges: its values grow, and in the
    end become infinite or NaN.

    Args:
        paths: The result of `sample_paths`.
        estimator: The result of `make_estimator`, or any other `Estimator`.
        basis: The result of `make_basis`, any other `Basis`, or a regressor with scikit-learn's
            ``fit`` and ``predict``.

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
    space = Space(copy_object(basis), batch.problem.state_dim, problem=batch.problem)
    samples = batch.transitions[0].x.shape[-2]
    require_estimator(estimator, space)
    require_enough_samples(samples, space)
    what = f"A fit of {space.size} basis functions to samples={samples}"
    needed = working_bytes(space, samples, [estimator])
    validation.require_memory(needed, what, "Use fewer samples or a lower degree.")
    with one_blas_thread():
        steps = backward_steps(batch, {type(estimator).__name__: estimator}, space, in_place=True)
        return ValueFunction([fits[0] for _, fits in steps][::-1])


def backward_steps(
    batch: PathBatch,
    estimators: Mapping[str, AnyEstimator],
    space: Space,
    regress: Regress = Regression,
    *,
    in_place: bool = False,
) -> Iterator[tuple[int, list[Fitted]]]:
    """Yield ``(i, Ṽᵢ of each estimator)`` for i = N…0, for all trials and basis sizes at once.

    The estimators share each step's basis tables and its factorisation. Copies of them run,
    unless ``in_place``.
    """
    runs = [EstimatorRun(name, each, in_place=in_place) for name, each in estimators.items()]
    keep_freed_memory()
    last = batch.transitions[-1]
    regression = regression_at(batch, space, last.index + 1, last.x_next, last.sigma, regress)
    final = np.broadcast_to(terminal_costs(batch), (len(last.x), len(space.sizes), last.x.shape[2]))
    fits, targets = [regression.refit(final, None, None)] * len(runs), [final] * len(runs)
    yield batch.problem.steps, fits

    for stored in reversed(batch.transitions):
        transition = replace(stored)  # a copy, so that what it caches is freed after this step
        at_next, at_mean, fits = regression.features, fits[0].at(transition.x_mean), fits.copy()
        regression = regression_at(batch, space, stored.index, stored.x, stored.sigma, regress)
        with np.errstate(all="ignore"), short_buffers():  # divergence is a result
            for k, run in enumerate(runs):
                step = Step(transition, fits[k], at_next, at_mean, batch, targets[k], regression)
                targets[k], fits[k] = run.refit(step, fits[k], regression)
                del step  # frees what it has cached
        yield transition.index, fits


def regression_at(
    batch: PathBatch, space: Space, i: int, x: Array, sigma: Array, regress: Regress = Regression
) -> Regression:
    """The regression on the states ``x`` of step i, whose noise is ``sigma``."""
    if space.is_regressor:
        return ModelRegression(space, i, x, sigma, batch.seeds)
    return regress(space, i, x)


def require_enough_samples(samples: int, space: Space) -> None:
    """Refuse a regression with more unknowns than its samples and its penalty can fix."""
    if samples >= space.size:
        return
    free = space.size - (0 if space.penalty_root is None else space.penalty_root.shape[1])
    if samples < free:
        unpenalised = " that the penalty leaves free" if free < space.size else ""
        raise FkreproError(
            f"samples={samples} is fewer than the {free} basis functions{unpenalised}. "
            f"Use at least {free} samples, or a smaller basis: in many dimensions, 'additive'."
        )


def working_bytes(space: Space, samples: int, estimators: Iterable[AnyEstimator] = ()) -> int:
    """The memory that one step of the pass needs, beside the paths."""
    n, size = space.dim, space.size
    # Counted in arrays that are alive at once, from the tables to their factorisation.
    tables = 6 * size * samples + 8 * size**2
    if isinstance(space.evaluator, StructuredEvaluator):
        derivatives = 16 * samples * len(space.evaluator.pattern.T)
    else:
        derivatives = 3 * samples * len(space.sizes) * (n + 1) ** 2 + n * size**2
    if space.is_regressor or "fit" in map(main_method, estimators):
        # Whole Hessians, room for training, and at each step a model that may keep its samples.
        assert space.problem is not None
        kept = space.problem.steps * (n + 2)
        derivatives += samples * (4 * n * n + _MODEL_COLUMNS + kept)
    return 8 * (tables + derivatives)
