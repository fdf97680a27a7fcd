"""The backward pass: fit Ṽ_N, Ṽ_{N-1}, …, Ṽ₀ by least squares."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from fkrepro import validation
from fkrepro.core.estimator import AnyEstimator, EstimatorRun, require_estimator
from fkrepro.core.fitting.basis import Basis
from fkrepro.core.fitting.evaluators import ByCombination
from fkrepro.core.fitting.fit import Fit
from fkrepro.core.fitting.regression import Regression
from fkrepro.core.fitting.space import Space
from fkrepro.core.fitting.value import ValueFunction
from fkrepro.core.paths import PathBatch, Paths, batch_of, terminal_costs
from fkrepro.core.step import Step
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array
from fkrepro.runtime.copies import own_copy
from fkrepro.runtime.process import keep_freed_memory, one_blas_thread, short_buffers


def backward_pass(paths: Paths, estimator: AnyEstimator, basis: Basis) -> ValueFunction:
    """Estimate the value of the policy that ``paths`` were sampled for.

    Ṽ_N is the regression of g(X_N) on ``basis``, and each earlier Ṽᵢ is the regression of the
    estimator's targets on Xᵢ. Nothing damps a pass that diverges: its values grow, and in the
    end become infinite or NaN.

    Args:
        paths: The result of `sample_paths`.
        estimator: The result of `make_estimator`, or any other `Estimator`.
        basis: The result of `make_basis`, or any other `Basis`.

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
    require_estimator(estimator)
    space = Space(own_copy(basis), batch.problem.state_dim, problem=batch.problem)
    samples = batch.transitions[0].x.shape[-2]
    require_enough_samples(samples, space)
    validation.require_memory(
        working_bytes(space, samples),
        f"A fit of {space.size} basis functions to samples={samples}",
        "Use fewer samples or a lower degree.",
    )
    with one_blas_thread():
        steps = backward_steps(batch, {type(estimator).__name__: estimator}, space, in_place=True)
        return ValueFunction([fits[0] for _, fits in steps][::-1])


def backward_steps(
    batch: PathBatch,
    estimators: Mapping[str, AnyEstimator],
    space: Space,
    regress: Callable[[Space, int, Array], Regression] = Regression,
    *,
    in_place: bool = False,
) -> Iterator[tuple[int, list[Fit]]]:
    """Yield ``(i, Ṽᵢ of each estimator)`` for i = N…0, for all trials and basis sizes at once.

    The estimators share each step's basis tables and its factorisation. Copies of them run,
    unless ``in_place``.
    """
    runs = [
        EstimatorRun(name, estimator, in_place=in_place) for name, estimator in estimators.items()
    ]
    keep_freed_memory()
    x = batch.transitions[-1].x_next
    regression = regress(space, batch.problem.steps, x)
    final = np.broadcast_to(terminal_costs(batch), (x.shape[0], len(space.sizes), x.shape[2]))
    fits, targets = [regression.fit(final)] * len(runs), [final] * len(runs)
    yield batch.problem.steps, fits
    for stored in reversed(batch.transitions):
        transition = replace(stored)  # a copy, so that what it caches is freed after this step
        at_next, at_mean = regression.features, fits[0].at(transition.x_mean)
        regression, fits = regress(space, transition.index, transition.x), fits.copy()
        with np.errstate(all="ignore"), short_buffers():  # divergence is a result
            for k, run in enumerate(runs):
                step = Step(transition, fits[k], at_next, at_mean, batch, targets[k], regression)
                targets[k], fits[k] = run.refit(step, fits[k], regression)
                del step  # frees what it has cached
        yield transition.index, fits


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


def working_bytes(space: Space, samples: int) -> int:
    """The memory that one step of the pass needs, beside the paths."""
    n, size = space.dim, space.size
    # Counted in arrays that are alive at once, from the tables to their factorisation.
    tables = 6 * size * samples + 8 * size**2
    if isinstance(space.evaluator, ByCombination):
        derivatives = 16 * samples * len(space.evaluator.pattern.T)
    else:
        derivatives = 3 * samples * len(space.sizes) * (n + 1) ** 2 + n * size**2
    return 8 * (tables + derivatives)
