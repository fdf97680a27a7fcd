"""The method ``plain``, which is the paper's approximate policy iteration.

Each iteration samples paths of the latest policy, fits its value by a backward pass, and takes the
Taylor Q-function policy of that value, equation (88).
"""

from collections.abc import Callable, Sequence
from typing import cast

from fkrepro.core.backward import backward_steps
from fkrepro.core.fitting.fit import Fit
from fkrepro.core.fitting.regression import Regression
from fkrepro.core.fitting.space import Space
from fkrepro.core.fitting.value import ValueFunction
from fkrepro.core.improvement import CheckedPolicy, taylor_q_policy
from fkrepro.core.paths import PathBatch, sample_batch
from fkrepro.core.problem import Problem
from fkrepro.core.vetting.forgiving import Forgiving
from fkrepro.numerics.arrays import Array
from fkrepro.runtime import seeds
from fkrepro.solvers.search import Search
from fkrepro.solvers.task import Task, UncheckedPolicy, sample_count


class TaylorQPolicy:
    """The Taylor Q-function policy of the ``fits`` Ṽ₀…Ṽ_N, which it keeps for saving."""

    def __init__(self, problem: Problem, fits: Sequence[Fit]) -> None:
        """Build the policy of equation (88) from ``fits``, the fitted value of each step."""
        self.fits = fits
        self._policy = taylor_q_policy(problem, ValueFunction(fits))

    def __call__(self, i: int, x: Array) -> Array:
        """Return the controls of step i at the states ``x (count, n)``."""
        return self._policy.rule(i, x)


def plain(search: Search) -> None:
    """Run the paper's policy iteration, and offer ``search`` each policy that it makes.

    Each policy is derived from the one before, even if that one was worse than the best so far.
    """
    task = search.task

    def next_policy() -> UncheckedPolicy:
        """Fit the latest policy's value along its own paths, and return the improved policy."""
        batch = on_policy_paths(task, search.last.policy, batch_index=len(search.history))
        return TaylorQPolicy(task.problem, fit_value(task, batch))

    search.iterate("plain", next_policy)


def on_policy_paths(
    task: Task, policy: UncheckedPolicy, batch_index: int, samples: int | None = None
) -> PathBatch:
    """Sample paths that follow ``policy``, with a separate noise for each ``batch_index``.

    By default there are as many ``samples`` as a regression on the task's basis needs.
    """
    seed = seeds.derive_seed(task.seed, "paths", batch_index)
    checked = CheckedPolicy(task.problem, policy)
    if samples is None:
        samples = sample_count(task.spaces[0])
    return sample_batch(
        Forgiving(task.problem), checked, drift=None, samples=samples, trial_seeds=[seed]
    )


def fit_value(
    task: Task, batch: PathBatch, regress: Callable[[Space, int, Array], Regression] = Regression
) -> list[Fit]:
    """Return Ṽ₀…Ṽ_N of the policy that ``batch`` follows, by a backward pass of ``task.estimator``.

    ``regress`` builds the regression of each step, which is least squares by default.
    """
    estimators = {type(task.estimator).__name__: task.estimator}
    steps = backward_steps(batch, estimators, task.spaces[0], regress, in_place=True)
    # Each step yields its index and one fit for each estimator, of which we have only one. It is
    # a `Fit` on the basis, since `solve` refuses every other kind.
    latest_first = [cast(Fit, fit) for _, (fit,) in steps]
    return latest_first[::-1]
