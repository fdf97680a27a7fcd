"""The backward pass: fit Ṽ_N, Ṽ_{N-1}, …, Ṽ₀ by least squares."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fkrepro.core.fitting.fit import Fit
from fkrepro.core.fitting.regression import Regression
from fkrepro.core.fitting.space import Space
from fkrepro.core.fitting.value import ValueFunction
from fkrepro.core.interfaces import Basis
from fkrepro.core.paths import PathBatch, Paths, batch_of, terminal_costs
from fkrepro.core.step import Estimator, Step
from fkrepro.errors import FkreproError, describe
from fkrepro.numerics import validation
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.threads import one_blas_thread
from fkrepro.numerics.tuning import keep_freed_memory, short_buffers

# NaN from a value function smaller than this is the estimator's fault, and not an overflow.
_TAME = 1e30


def backward_pass(paths: Paths, estimator: Estimator, basis: Basis) -> ValueFunction:
    """Estimate the value of the policy that ``paths`` were sampled for.

    Ṽ_N is the regression of g(X_N) on ``basis``, and each earlier Ṽᵢ is the regression of the
    estimator's targets on Xᵢ. Nothing damps a pass that diverges: its values grow, and in the
    end become infinite or NaN.
    """
    batch = batch_of(paths)
    space = Space(basis, batch.problem.state_dim, problem=batch.problem)
    samples = batch.transitions[0].x.shape[-2]
    require_enough_samples(samples, space.size)
    validation.require_memory(
        working_bytes(space, samples),
        f"A fit of {space.size} basis functions to samples={samples}",
        "Use fewer samples or a lower degree.",
    )
    with one_blas_thread():
        steps = backward_steps(batch, {type(estimator).__name__: estimator}, space)
        return ValueFunction([fits[0] for _, fits in steps][::-1])


def backward_steps(
    batch: PathBatch,
    estimators: Mapping[str, Estimator],
    space: Space,
    regress: Callable[[Space, int, Array], Regression] = Regression,
) -> Iterator[tuple[int, list[Fit]]]:
    """Yield ``(i, Ṽᵢ of each estimator)`` for i = N…0, for all trials and basis sizes at once.

    The estimators share each step's basis tables and its factorisation.
    """
    for estimator in estimators.values():
        require_estimator(estimator)
    keep_freed_memory()
    x = batch.transitions[-1].x_next
    shape = (x.shape[0], len(space.sizes), x.shape[2])
    regression = regress(space, batch.problem.steps, x)
    fits = [regression.fit(np.broadcast_to(terminal_costs(batch), shape))] * len(estimators)
    yield batch.problem.steps, fits
    for stored in reversed(batch.transitions):
        transition = replace(stored)  # a copy, so that what it caches is freed after this step
        at_next, at_mean = regression.features, fits[0].at(transition.x_mean)
        regression = regress(space, transition.index, transition.x)
        with np.errstate(all="ignore"), short_buffers():  # divergence is a result
            fits = [
                _refit(name, estimator, Step(transition, fit, at_next, at_mean), fit, regression)
                for (name, estimator), fit in zip(estimators.items(), fits, strict=True)
            ]
        yield transition.index, fits


def require_estimator(estimator: Any) -> None:
    """Refuse anything that is not an estimator."""
    if isinstance(estimator, type) or not callable(getattr(estimator, "targets", None)):
        raise FkreproError(
            f"estimator={estimator!r} is not an estimator. Use make_estimator(name), or an "
            "instance of a class with the method targets(self, step)."
        )


def require_enough_samples(samples: int, size: int) -> None:
    """Refuse a regression with more unknowns than equations."""
    if samples < size:
        raise FkreproError(
            f"samples={samples} is fewer than the {size} basis functions. "
            f"Use at least {size} samples, or a smaller basis."
        )


def working_bytes(space: Space, samples: int) -> int:
    """The memory that one step of the pass needs, beside the paths."""
    n, size = space.dim, space.size
    if space.is_structured:
        return 8 * (samples * (6 * size + 16 * len(space.hessian_pattern.T)) + 8 * size**2)
    tables, hessians = 6 * size, 3 * len(space.sizes) * (n + 1) ** 2
    return 8 * (samples * (tables + hessians) + (8 + n) * size**2)


def _refit(name: str, estimator: Estimator, step: Step, later: Fit, regression: Regression) -> Fit:
    targets = _targets(name, estimator, step)
    fit = regression.fit(targets)
    if not np.isfinite(fit.coefficients).all():
        tame = np.abs(later.coefficients).max(axis=-1) < _TAME
        if np.isnan(targets[tame]).any():
            later.space.require_defined(later.at(step.x_mean).z, step.index)
            raise FkreproError(
                f"{name}.targets returned NaN at step {step.index}, from finite inputs. "
                "Look for 0/0, or for a root or logarithm of a negative number."
            )
    return fit


def _targets(name: str, estimator: Estimator, step: Step) -> Array:
    shape = step.cost.shape
    try:
        targets = np.asarray(estimator.targets(step), dtype=float)
    except Exception as error:
        hint = " Write a = a + b, not a += b." if "output" in str(error) else ""
        raise FkreproError(
            f"{name}.targets failed at step {step.index}: {describe(error)}{hint}"
        ) from error
    if targets.shape == shape:
        return targets
    if targets.shape == step.x.shape[:-1]:  # targets that do not use the fitted value
        return np.broadcast_to(targets, shape)
    raise FkreproError(
        f"{name}.targets returned the shape {targets.shape} at step {step.index}. Make it return "
        f"{shape}, the shape of step.y_next: sum over the state with axis=-1, and keep the rest."
    )
