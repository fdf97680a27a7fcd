"""The paper's iteration as it stands: sample, fit the policy's value, improve, and repeat."""

from collections.abc import Callable, Sequence

from fkrepro.core.backward import backward_steps
from fkrepro.core.control.checked_policy import CheckedPolicy
from fkrepro.core.control.forgiving import Forgiving
from fkrepro.core.control.improvement import taylor_q_policy
from fkrepro.core.fitting.fit import Fit
from fkrepro.core.fitting.regression import Regression
from fkrepro.core.fitting.space import Space
from fkrepro.core.fitting.value import ValueFunction
from fkrepro.core.paths import PathBatch, sample_batch
from fkrepro.core.problem import Problem
from fkrepro.numerics.arrays import Array
from fkrepro.runtime import seeds
from fkrepro.solvers.search import Search
from fkrepro.solvers.task import Rule, Task, sample_count


class TaylorQRule:
    """The Taylor Q-function policy of ``fits``, which are Ṽ₀…Ṽ_N."""

    def __init__(self, problem: Problem, fits: Sequence[Fit]) -> None:
        self.fits = fits
        self._policy = taylor_q_policy(problem, ValueFunction(fits))

    def __call__(self, i: int, x: Array) -> Array:
        return self._policy.rule(i, x)


def plain(search: Search) -> None:
    """Each policy follows from the one before, better or not."""
    task = search.task

    def improved() -> Rule:
        batch = on_policy_paths(
            task, search.last.rule, sample_count(task.spaces[0]), len(search.history)
        )
        return TaylorQRule(task.problem, fit_value(task, batch))

    search.iterate("plain", improved)


def on_policy_paths(task: Task, rule: Rule, samples: int, number: int) -> PathBatch:
    """The batch of paths with this ``number``."""
    seed = seeds.derive_seed(task.seed, "paths", number)
    return sample_batch(
        Forgiving(task.problem), CheckedPolicy(task.problem, rule), None, samples, [seed]
    )


def fit_value(
    task: Task, batch: PathBatch, regress: Callable[[Space, int, Array], Regression] = Regression
) -> list[Fit]:
    """Ṽ₀…Ṽ_N of the policy that ``batch`` follows."""
    estimators = {type(task.estimator).__name__: task.estimator}
    steps = backward_steps(batch, estimators, task.spaces[0], regress, in_place=True)
    return [fit for _, (fit,) in steps][::-1]
