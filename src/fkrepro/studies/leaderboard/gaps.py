"""How much more than the optimum the Taylor Q-function policy of a fit costs."""

from copy import copy
from dataclasses import dataclass

import numpy as np

from fkrepro.core.backward import backward_steps
from fkrepro.core.fitting.value import ValueFunction
from fkrepro.core.improvement import taylor_q_policy
from fkrepro.core.interfaces import GroundTruth, Policy
from fkrepro.core.paths import draw_starts
from fkrepro.core.problem import Problem
from fkrepro.core.rollout import optimum, roll_out
from fkrepro.core.vetting.calls import control, on_rows
from fkrepro.execution.checkpoints import Arrays
from fkrepro.numerics.arrays import Array, matvec
from fkrepro.runtime import seeds
from fkrepro.studies.sweep import Piece, Sweep, cause_of

# A policy may use controls this many times as large as any on so many optimal paths.
_ROOM, _OPTIMAL_PATHS = 2.0, 200


@dataclass(frozen=True)
class Gaps:
    """Measures policies on one problem, all on the same ``rollouts`` paths of noise."""

    problem: Problem
    truth: GroundTruth
    rollouts: int
    seed: int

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
        gaps, causes = np.full((len(sweep.estimators), 2), np.nan), [""] * len(sweep.estimators)
        for k, (name, estimator) in enumerate(sweep.estimators.items()):
            try:
                with sweep.rules():
                    steps = backward_steps(paths, {name: estimator}, sweep.space([0]))
                    value = ValueFunction([fit for _, (fit,) in steps][::-1])
                gaps[k] = self.of_policy(taylor_q_policy(held, value))
            except (Exception, SystemExit) as error:
                causes[k] = cause_of(error, piece)
        return {"gaps": gaps, "causes": np.array(causes)}

    def of_policy(self, policy: Policy) -> tuple[float, float]:
        """E Σᵢ [Q*ᵢ(Xᵢ, uᵢ) - Q*ᵢ(Xᵢ, π*ᵢ(Xᵢ))] along the policy's paths, and its standard error.

        The sum telescopes to the policy's cost less the optimum. Each term is second order in
        the control's error, so a few paths do what thousands of paired costs would.
        A gap above the optimum itself is returned as infinite: such paths can be chaotic, and
        their cost would differ between machines. Stopping there is why this is no `roll_out`.
        """
        problem, stream = self.problem, seeds.generator(self.seed, "gap")
        x = np.array(draw_starts(problem, self.rollouts, self.seed))
        regret, limit, m = np.zeros(self.rollouts), abs(self.optimum), problem.control_dim
        with np.errstate(all="ignore"):
            for i in range(problem.steps):
                u = np.stack(
                    [control("policy", one, i, x, m) for one in (policy, self.truth.policy)]
                )
                kick = matvec(problem.noise_matrix(i, x, u), stream.standard_normal(x.shape))
                means = x + problem.displacement(i, x, u)
                if not np.isfinite(means).all():
                    return np.inf, np.inf
                ours, best = problem.step_cost(i, x, u) + self._mean_value(i + 1, means, kick)
                x, regret = (means + kick)[0], regret + ours - best
                if not abs(regret.mean()) <= limit:
                    return np.inf, np.inf
        return float(regret.mean()), float(regret.std(ddof=1) / self.rollouts**0.5)

    def _mean_value(self, i: int, means: Array, kick: Array) -> Array:
        """E V*ᵢ(mean + ΣW) from one antithetic pair."""
        x = np.stack([means + kick, means - kick])
        values: Array = on_rows("The ground truth's value", self.truth.value, i, x, ()).mean(axis=0)
        return values
