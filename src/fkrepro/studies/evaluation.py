"""The public `evaluate`, which estimates what a policy costs, alone or beside another."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core import size
from fkrepro.core.interfaces import Policy, plain_signature
from fkrepro.core.probing.scales import cost_size
from fkrepro.core.problem import Problem
from fkrepro.core.rollout import SHOWN_PATHS, Rollouts, roll_out
from fkrepro.core.vetting.policy import bounded_control
from fkrepro.files import PathLike
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.registry.problem_files import problem_of
from fkrepro.registry.schema import ByName
from fkrepro.report.console import Printable
from fkrepro.report.text import html_table
from fkrepro.runtime import seeds
from fkrepro.runtime.process import one_blas_thread
from fkrepro.studies.given_policy import policy_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# To beat a ground truth, a policy must gain this many standard errors, which is beyond chance.
_STANDARD_ERRORS = 5
# It must gain this share of the cost's size too, since a grid's policy is only interpolated.
_LEAST_RELATIVE_GAIN = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Printable):
    """A policy's cost on fresh rollouts, as `evaluate` returns it.

    Attributes:
        cost: The mean cost. It is infinite if a path escaped.
        standard_error: The standard error of ``cost``.
        gap: The mean of this policy's cost less that of ``against``, or ``None`` without one.
        gap_error: The standard error of ``gap``, from the paired differences.
        costs: The cost of each rollout.

    Example:
        >>> problem = fk.make_problem("cartpole_lqr", steps=10, horizon=0.2)
        >>> result = fk.evaluate(problem, fk.ground_truth(problem).policy, rollouts=100)
        >>> result.costs.shape, result.gap
        ((100,), None)
    """

    cost: float
    standard_error: float
    gap: float | None
    gap_error: float | None
    costs: Array
    _problem: Problem
    _runs: dict[str, Rollouts]

    def __repr__(self) -> str:
        estimates = ", ".join(f"{name} {text}" for name, text in self._estimates().items())
        return f"<Evaluation: {estimates}, on {len(self.costs):,} rollouts>"

    def _repr_html_(self) -> str:
        """Return the cost and any gap as an HTML table, which a notebook shows."""
        rows = self._estimates() | {"rollouts": f"{len(self.costs):,}"}
        return html_table([], list(rows.items()))

    def _estimates(self) -> dict[str, str]:
        """Return the cost and any gap by their names, each as text with its standard error."""
        estimates = {"cost": f"{self.cost:.6g} ± {self.standard_error:.2g}"}
        if self.gap is not None:
            estimates["gap"] = f"{self.gap:+.4g} ± {self.gap_error:.2g}"
        return estimates

    def plot(
        self,
        states: Sequence[int] | None = None,
        controls: Sequence[int] | None = None,
        *,
        state_names: Sequence[str] | None = None,
        control_names: Sequence[str] | None = None,
        policy_names: Sequence[str] | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw states and controls over time: the median, a band and some of the first 200 paths.

        Args:
            states: The states to show, counted from 0. By default, the first twelve.
            controls: The controls to show. By default, the first four.
            state_names: A title for each state.
            control_names: A title for each control.
            policy_names: What the legend calls the policy, and then the one it is set against.
            ax: Your own axes, if you show a single state or control.

        Returns:
            A matplotlib figure. A notebook or ``plt.show()`` shows it, and ``savefig`` writes it.
        """
        from fkrepro.report import rollouts  # matplotlib is slow to import

        problem = self._problem
        panels = rollouts.chosen_quantities(problem, states, controls, state_names, control_names)
        policies = {
            name: rollouts.PolicyPaths(paths=run, cost=run.mean, standard_error=run.standard_error)
            for name, run in self._runs.items()
        }
        return rollouts.draw_rollouts(problem, policies, panels, policy_names, ax)


@plain_signature
def evaluate(  # noqa: PLR0917 (a released signature)
    problem: Problem | ByName | PathLike,
    policy: Policy,
    rollouts: int = 20_000,
    seed: int = 0,
    against: Policy | None = None,
    x0: ArrayLike | None = None,
) -> Evaluation:
    """Estimate a policy's cost E[Σ Lᵢ + g(X_N)] by closed-loop simulation.

    Args:
        problem: A `Problem`, its registered name, or the path of its YAML file.
        policy: ``(i, x) -> u``, or a solution or ground truth, whose ``policy`` is then taken.
        rollouts: The number of paths.
        seed: Fixes the noise, which is the same for every policy.
        against: A second policy. Both meet the same noise, so the gap between them is far
            sharper than either cost.
        x0: The first state, in place of the problem's own.

    Returns:
        The cost and the gap, each with its standard error. If a path escapes to infinity, the
        cost is infinite and a warning says so. Another warning says when ``against`` is a ground
        truth, and ``policy`` clearly beats it.

    Raises:
        FkreproError: If a policy leaves the problem's ``control_bounds``, since its cost could
            then lie below the optimum.

    Example:
        >>> problem = fk.make_problem("cartpole_lqr", steps=10, horizon=0.2)
        >>> rest = lambda i, x: np.zeros((*x.shape[:-1], 1))
        >>> result = fk.evaluate(problem, rest, rollouts=500, against=fk.ground_truth(problem))
        >>> result.gap > 3 * result.gap_error
        True
    """
    problem = problem_of(problem)
    count = validation.count("rollouts", rollouts, minimum=2)
    start = None if x0 is None else validation.array("x0", x0, (problem.state_dim,))
    # The paths that are kept for `Evaluation.plot` are counted like a region with every step.
    kept_for_plot = size.of_region(problem, min(count, SHOWN_PATHS), kept_steps=problem.steps)
    total_size = size.of_walk(problem, count) + kept_for_plot
    total_size.require(
        f"rollouts={count} over steps={problem.steps}", "Use fewer rollouts or steps."
    )
    policies = {"policy": policy_of(problem, policy, "policy", seed)}
    if against is not None:
        policies["against"] = policy_of(problem, against, "against", seed)

    noise_seed = seeds.derive_seed(seed, "evaluate")
    runs = {}
    for key, control_law in policies.items():
        # This is the same policy, but it raises if a control leaves the problem's bounds.
        bounded = partial(bounded_control, problem, key, control_law)
        with one_blas_thread():
            runs[key] = roll_out(problem, bounded, count, noise_seed, keep=SHOWN_PATHS, start=start)
        _warn_of_escapes(key, runs[key])

    run = runs["policy"]
    gap = None
    gap_error = None
    if against is not None:
        gap, gap_error = paired_gap(run.costs, runs["against"].costs)
        if _claims_to_be_optimal(against):
            _warn_if_beaten(problem, runs["against"], rival=run)
    return Evaluation(
        cost=run.mean,
        standard_error=run.standard_error,
        gap=gap,
        gap_error=gap_error,
        costs=run.costs,
        _problem=problem,
        _runs=runs,
    )


def paired_gap(costs: Array, other_costs: Array) -> tuple[float, float]:
    """Return the mean of ``costs - other_costs``, and the standard error of that mean.

    The arrays hold two policies' costs on each path, under the same noise. If any cost is not
    finite, the standard error is infinite.
    """
    if not np.isfinite([costs, other_costs]).all():
        return float(costs.mean()) - float(other_costs.mean()), np.inf
    excess = costs - other_costs
    return float(excess.mean()), float(excess.std(ddof=1) / len(excess) ** 0.5)


def _claims_to_be_optimal(source: object) -> bool:
    """Return whether no policy should be able to beat ``source``, a policy as the user gave it.

    That is so for a ground truth, and for the method ``policy`` of one. A truth in continuous time
    is the exception, since a policy that is made for the problem's discrete steps may beat it.
    """
    owner = getattr(source, "__self__", source)  # for a method, the object that it belongs to
    # A solver's solution also has a policy and a value, but unlike a truth it has a cost.
    is_solution = hasattr(owner, "cost")
    if is_solution or getattr(owner, "continuous_time", False):
        return False
    return hasattr(owner, "policy") and hasattr(owner, "value")


def _warn_if_beaten(problem: Problem, optimal: Rollouts, rival: Rollouts) -> None:
    """Warn if the ``rival`` clearly costs less than the ``optimal`` policy of a ground truth."""
    gain, gain_error = paired_gap(optimal.costs, rival.costs)
    by_chance = _STANDARD_ERRORS * gain_error + ROUND_OFF * abs(optimal.mean)
    if gain > by_chance and gain > _LEAST_RELATIVE_GAIN * cost_size(problem)(optimal.mean):
        warnings.warn(
            f"The ground truth in against= is not optimal: the policy costs {gain:.3g} ± "
            f"{gain_error:.2g} less. Either it belongs to another problem, or it is wrong, and so "
            "is every error measured against it. compare with policy= needs no ground truth.",
            stacklevel=3,  # the caller of `evaluate`
        )


def _warn_of_escapes(key: str, run: Rollouts) -> None:
    """Warn if any path of ``run`` has an infinite cost. ``key`` names its policy in the message."""
    escaped = np.count_nonzero(np.isinf(run.costs))
    if escaped:
        warnings.warn(
            f"Under {key}, {escaped} of {len(run.costs)} paths escaped to infinity or met NaN, "
            "so its cost is infinite. plot() shows where.",
            stacklevel=3,  # the caller of `evaluate`
        )
