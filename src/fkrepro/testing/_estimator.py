"""`check_estimator`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from fkrepro.core.backward import backward_pass, backward_steps
from fkrepro.core.estimator_run import EstimatorRun, require_estimator
from fkrepro.core.fitting.space import Space
from fkrepro.core.interfaces import Policy
from fkrepro.core.linear_quadratic import LinearQuadratic
from fkrepro.core.paths import sample_batch, sample_paths
from fkrepro.core.step import Estimator, Step
from fkrepro.numerics import seeds
from fkrepro.numerics.arrays import Array
from fkrepro.plugins.bases.chebyshev import Chebyshev
from fkrepro.plugins.problems.paper import linear_quadratic
from fkrepro.plugins.truths.riccati import solve_riccati
from fkrepro.testing._shared import (
    check_travels,
    close,
    failing_as_assertion,
    mutation_message,
    require,
)

_SAMPLES = 67
_INPUTS: tuple[str, ...] = (
    "x",
    "x_next",
    "x_mean",
    "policy_drift",
    "sampling_drift",
    "noise",
    "correction",
    "cost",
)
_INPUTS += ("control", "later_targets")


def check_estimator(estimator: Estimator) -> None:
    """Check shapes, batching, determinism and untouched inputs, of ``targets`` and ``weights``.

    If the estimator declares ``exact_on_lq = True``, it must also recover the Riccati value of
    linear-quadratic problems to round-off, on-policy and off-policy.

    Args:
        estimator: An instance.

    Example:
        >>> from fkrepro.testing import check_estimator
        >>> check_estimator(fk.make_estimator("multi_step"))
    """
    name = type(estimator).__name__
    with failing_as_assertion(name):
        require_estimator(estimator)
        for attribute in ("label", "math_label", "formula"):
            text = getattr(estimator, attribute, None)
            require(isinstance(text, str | None), f"{name}.{attribute} must be a string.")
        for dim, drift in ((1, None), (1, "suboptimal"), (3, None), (3, "suboptimal")):
            problem = _random_problem(dim)
            _check_batching(name, estimator, problem, drift)
            if getattr(estimator, "exact_on_lq", False):
                _check_exact(name, estimator, problem, drift)
    check_travels(name, estimator)


class _Watched:
    """Stands in for an estimator, and checks each of its calls."""

    def __init__(self, name: str, estimator: Estimator) -> None:
        self._run = EstimatorRun(name, estimator)

    def targets(self, step: Step) -> Array:
        return self._checked("targets", self._run.targets, step)

    def weights(self, step: Step) -> Array | None:
        if self._run.weights(step) is None:
            return None
        return self._checked("weights", self._run.weights, step)

    def _checked(self, name: str, method: Callable[[Step], Any], step: Step) -> Array:
        before = [getattr(step, field).copy() for field in _INPUTS]
        first = np.array(method(step))
        after = [getattr(step, field) for field in _INPUTS]
        name = f"{self._run.name}.{name}"
        require(all(map(np.array_equal, before, after)), mutation_message(name))
        require(
            np.array_equal(first, method(step), equal_nan=True),
            f"{name} is not deterministic: two calls on one step differ. Keep no state: take "
            "randomness from step.noise, and the rest of the path from step.later_targets.",
        )
        require(not np.isinf(first).any(), f"{name} returned infinity. Look for a division by 0.")
        return first


def _check_batching(
    name: str, estimator: Estimator, problem: LinearQuadratic, drift: str | None
) -> None:
    policy: Policy = solve_riccati(problem).policy
    dim = problem.state_dim

    def fitted(trials: list[int], degrees: list[int]) -> Array:
        """The fits of step 1, at that step's samples."""
        batch = sample_batch(problem, policy, drift, _SAMPLES, trials)
        sizes = tuple(Chebyshev(degree).size(dim) for degree in degrees)
        space = Space(Chebyshev(degrees[-1]), dim, sizes)
        [fit] = dict(backward_steps(batch, {name: _Watched(name, estimator)}, space))[1]
        return fit.value(fit.at(batch.transitions[1].x))

    methods = "targets or .weights" if callable(getattr(estimator, "weights", None)) else "targets"
    together = fitted([0, 1, 2, 3], [1, 2])
    require(
        close(together[1, 0], fitted([1], [1])[0, 0], 1e-8)
        and close(together[2, 1], fitted([2], [2])[0, 0], 1e-8),
        f"{name}.{methods} gives a trial another result alone than in a batch. Leading axes hold "
        "separate fits: index from the end, as in x[..., 0], and do not reduce over them.",
    )


def _check_exact(
    name: str, estimator: Estimator, problem: LinearQuadratic, drift: str | None
) -> None:
    truth = solve_riccati(problem)
    paths = sample_paths(problem, truth.policy, drift=drift, samples=_SAMPLES)
    x = paths.states[1]
    found, exact = backward_pass(paths, estimator, Chebyshev(2))(1, x), truth.value(1, x)
    require(
        close(found, exact, 1e-8),
        f"{name} declares exact_on_lq, but is off by {np.abs(found - exact).max():.2g} on a "
        f"{problem.state_dim}-D linear-quadratic problem, {'off' if drift else 'on'}-policy. Check "
        "the signs, and Σ against its transpose, or remove the declaration.",
    )


def _random_problem(dim: int) -> LinearQuadratic:
    rng, identity = seeds.generator(0, "check_estimator", dim), np.eye(dim)
    return linear_quadratic(
        x0=rng.normal(size=dim),
        horizon=0.4,
        steps=4,
        A=rng.normal(size=(dim, dim)),
        B=rng.normal(size=(dim, 2)),
        sigma=identity + rng.uniform(-0.3, 0.3, (dim, dim)),
        Q=identity,
        R=np.eye(2),
        Qf=np.diag(np.arange(1.0, dim + 1)),
        suboptimal_gain=rng.normal(size=(2, dim)),
    )
