"""`check_estimator`."""

from dataclasses import dataclass

import numpy as np

from fkrepro.core.backward import backward_pass, backward_steps, require_estimator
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
_INPUTS = ("x", "x_next", "x_mean", "policy_drift", "sampling_drift", "noise", "correction", "cost")


def check_estimator(estimator: Estimator) -> None:
    """Check shapes, batching, determinism, and that the inputs are left as they were.

    If the estimator declares ``exact_on_lq = True``, it must also recover the Riccati value of
    linear-quadratic problems to round-off, on-policy and off-policy.
    """
    name = type(estimator).__name__
    with failing_as_assertion(name):
        require_estimator(estimator)
        for attribute in ("label", "formula"):
            text = getattr(estimator, attribute, None)
            require(isinstance(text, str | None), f"{name}.{attribute} must be a string.")
        for dim, drift in ((1, None), (1, "suboptimal"), (3, None), (3, "suboptimal")):
            problem = _random_problem(dim)
            _check_batching(name, estimator, problem, drift)
            if getattr(estimator, "exact_on_lq", False):
                _check_exact(name, estimator, problem, drift)
    check_travels(name, estimator)


@dataclass(frozen=True)
class _Watched:
    name: str
    estimator: Estimator

    def targets(self, step: Step) -> Array:
        before = [getattr(step, field).copy() for field in _INPUTS]
        first = np.array(self.estimator.targets(step), dtype=float)
        after = [getattr(step, field) for field in _INPUTS]
        require(all(map(np.array_equal, before, after)), mutation_message(f"{self.name}.targets"))
        require(
            np.array_equal(
                first, np.asarray(self.estimator.targets(step), dtype=float), equal_nan=True
            ),
            "it is not deterministic: two calls on one step differ. Keep no state, and take "
            "randomness from step.noise.",
        )
        require(not np.isinf(first).any(), "it returned infinity. Look for a division by zero.")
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

    together = fitted([0, 1, 2, 3], [1, 2])
    require(
        close(together[1, 0], fitted([1], [1])[0, 0], 1e-8)
        and close(together[2, 1], fitted([2], [2])[0, 0], 1e-8),
        f"{name}.targets gives a trial another result alone than in a batch. Leading axes hold "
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
