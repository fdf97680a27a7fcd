"""How much more than the optimum the Taylor Q-function policy of a fit costs."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fkrepro.core.fitting.fit import Fitted
from fkrepro.core.fitting.value import ValueFunction
from fkrepro.core.improvement import taylor_q_policy
from fkrepro.core.interfaces import GroundTruth, Policy
from fkrepro.core.paths import Paths, draw_starts
from fkrepro.core.problem import Problem
from fkrepro.core.rollout import optimum, roll_out
from fkrepro.core.vetting.calls import control, true_value
from fkrepro.execution.checkpoints import Arrays
from fkrepro.numerics.arrays import Array, dot, matvec
from fkrepro.runtime import seeds
from fkrepro.studies.passes import Attempt, run_alone
from fkrepro.studies.reference import with_truth
from fkrepro.studies.sweep import Piece, Sweep

# A policy may use controls this many times as large as any on so many optimal paths.
_ROOM, _OPTIMAL_PATHS = 2.0, 200


class Confined(ValueFunction):
    """A fitted value within the box of its samples, which rises as a bowl outside it.

    A polynomial or a spline can fall without bound out there, and would lure the policy away. The
    bowl goes on from the fit's own edge and slope, so it owes nothing to the truth.
    """

    def __init__(self, fits: Sequence[Fitted], states: Sequence[Array]) -> None:
        super().__init__(fits)
        self._inner, self._warns = ValueFunction(fits).without_warnings(), False
        self._boxes = [(x.min(axis=0), x.max(axis=0)) for x in states]
        # At the distance of the box's own radius, the bowl has risen by the fit's whole range.
        rises = [np.ptp(self._inner(i, x)) for i, x in enumerate(states)]
        self._bowls = [rises[i] / fit.frame.radius.ravel() ** 2 for i, fit in enumerate(fits)]

    def __call__(self, i: int, x: ArrayLike) -> Array:
        edge, beyond = self.split(i, x)
        value, outside = np.array(self._inner(i, edge)), beyond.any(axis=-1)
        if outside.any():
            slope = self._inner.gradient(i, edge[outside]) + self._bowls[i] * beyond[outside]
            value[outside] += dot(slope, beyond[outside])
        return value

    def gradient(self, i: int, x: ArrayLike) -> Array:
        edge, beyond = self.split(i, x)
        return self._inner.gradient(i, edge) + 2 * self._bowls[i] * beyond

    def hessian(self, i: int, x: ArrayLike) -> Array:
        return self._inner.hessian(i, self.split(i, x)[0])

    def noise_term(self, i: int, x: Array, sigma: Array) -> Array:
        return self._inner.noise_term(i, self.split(i, x)[0], sigma)

    def split(self, i: int, x: ArrayLike) -> tuple[Array, Array]:
        """The nearest point of the box, and the way from there to ``x``."""
        edge = np.clip(x, *self._boxes[i])
        return edge, np.asarray(x) - edge


@dataclass(frozen=True)
class Gaps:
    """Measures policies on one problem, all on the same ``rollouts`` paths of noise."""

    problem: Problem
    truth: GroundTruth
    rollouts: int
    seed: int
    confined: bool = False

    @property
    def optimum(self) -> float:
        """The least expected cost."""
        return optimum(self.problem, self.truth)

    def with_limited_controls(self) -> Problem:
        """The problem, with its controls held to twice the largest that optimal paths use.

        A polynomial can fall without bound far from its samples, and then even the best fit's
        Q̃ has no minimum over all controls.
        """
        noise = seeds.derive_seed(self.seed, "reach")
        used = roll_out(self.problem, self.truth.policy, _OPTIMAL_PATHS, noise, keep=_OPTIMAL_PATHS)
        # Rounded, so that round-off cannot move the bounds.
        limit = float(f"{_ROOM * np.nanmax(np.abs(used.controls)):.2g}") or 1.0
        held, (low, high) = copy(self.problem), self.problem.control_bounds
        held.control_bounds = np.maximum(low, -limit), np.minimum(high, limit)
        return held

    def of_fits(self, sweep: Sweep, piece: Piece) -> Arrays:
        """Each estimator's ``gaps`` and ``causes`` of failure, from the one trial of ``piece``."""
        paths, held = sweep.paths(self.truth.policy, piece), self.with_limited_controls()
        gaps, causes = np.full((len(sweep.estimators), 3), np.nan), [""] * len(sweep.estimators)
        states = list(Paths(paths).states)
        for k, (name, own) in enumerate(with_truth(sweep.estimators, self.truth.value).items()):
            with Attempt(piece) as attempt:
                with np.errstate(all="ignore"):
                    fits = run_alone(sweep, name, own, paths, sweep.space([0])).fits
                with sweep.rules(), np.errstate(all="ignore"):
                    confined = Confined(fits, states)
                policy = taylor_q_policy(held, confined if self.confined else ValueFunction(fits))
                gaps[k] = self.of_policy(policy, confined)
            causes[k] = attempt.cause
        return {"gaps": gaps, "causes": np.array(causes)}

    def of_policy(self, policy: Policy, fit: Confined | None = None) -> tuple[float, float, float]:
        """The gap, its standard error, and the share of the paths that left the samples of ``fit``.

        The gap is E Σᵢ [Q*ᵢ(Xᵢ, uᵢ) - Q*ᵢ(Xᵢ, π*ᵢ(Xᵢ))] along the policy's paths. The sum
        telescopes to the policy's cost less the optimum. Each term is second order in
        the control's error, so a few paths do what thousands of paired costs would.
        A gap above the optimum itself is returned as infinite: such paths can be chaotic, and
        their cost would differ between machines. Stopping there is why this is no `roll_out`.
        """
        problem, stream = self.problem, seeds.generator(self.seed, "gap")
        x = np.array(draw_starts(problem, self.rollouts, self.seed))
        regret, limit, m = np.zeros(self.rollouts), abs(self.optimum), problem.control_dim
        left = np.zeros(self.rollouts, dtype=bool)
        with np.errstate(all="ignore"):
            for i in range(problem.steps):
                u = np.stack([control("policy", p, i, x, m) for p in (policy, self.truth.policy)])
                kick = matvec(problem.noise_matrix(i, x, u), stream.standard_normal(x.shape))
                means = x + problem.displacement(i, x, u)
                if not np.isfinite(means).all():
                    return np.inf, np.inf, np.nan
                later = true_value(self.truth.value, i + 1, np.stack([means + kick, means - kick]))
                ours, best = problem.step_cost(i, x, u) + later.mean(axis=0)  # an antithetic pair
                x, regret = (means + kick)[0], regret + ours - best
                left |= fit.split(i + 1, x)[1].any(axis=1) if fit else False
                if not abs(regret.mean()) <= limit:
                    return np.inf, np.inf, np.nan
        return float(regret.mean()), float(regret.std(ddof=1) / self.rollouts**0.5), left.mean()
