"""The paper's iteration as it stands: sample, fit the policy's value, improve, and repeat."""

from collections.abc import Callable, Iterator, Sequence
from itertools import count

from fkrepro.control.improvement import CheckedPolicy, taylor_q_policy
from fkrepro.control.search import Rule, Search, Task, sample_count
from fkrepro.core import seeds
from fkrepro.core.arrays import Array
from fkrepro.core.backward import backward_steps
from fkrepro.core.expansion import Expansion
from fkrepro.core.paths import PathBatch, sample_batch, terminal_costs
from fkrepro.core.problem import Problem
from fkrepro.core.regression import Regression
from fkrepro.core.space import Space
from fkrepro.core.value import ValueFunction
from fkrepro.errors import FkreproError


class TaylorQRule:
    """The Taylor Q-function policy of ``fits``, which are Ṽ₀…Ṽ_N."""

    def __init__(self, problem: Problem, fits: Sequence[Expansion]) -> None:
        self.fits = fits
        self._policy = taylor_q_policy(problem, ValueFunction(fits))

    def __call__(self, i: int, x: Array) -> Array:
        return self._policy.rule(i, x)


def plain(search: Search) -> Iterator[TaylorQRule | None]:
    """Each policy follows from the one before, better or not, until its paths escape."""
    task = search.task
    rule: Rule = search.plan
    for k in count():
        batch = on_policy_paths(task, rule, sample_count(task.spaces[0]), k)
        if batch is None:
            yield None
            return
        rule = TaylorQRule(task.problem, fit_value(task, batch))
        yield rule


def on_policy_paths(task: Task, rule: Rule, samples: int, number: int) -> PathBatch | None:
    """The batch of paths with this ``number``, or ``None`` if they escape."""
    seed = seeds.derive_seed(task.seed, "paths", number)
    try:
        batch = sample_batch(task.problem, CheckedPolicy(task.problem, rule), None, samples, [seed])
        terminal_costs(batch)
    except FkreproError as error:
        if error.__cause__ is not None:  # a function raised, which is no divergence
            raise
        return None
    return batch


def fit_value(
    task: Task, batch: PathBatch, regress: Callable[[Space, int, Array], Regression] = Regression
) -> list[Expansion]:
    """Ṽ₀…Ṽ_N of the policy that ``batch`` follows."""
    estimators = {type(task.estimator).__name__: task.estimator}
    return [fit for _, (fit,) in backward_steps(batch, estimators, task.spaces[0], regress)][::-1]
