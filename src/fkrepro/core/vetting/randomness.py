"""Finds a function of a problem that is only rarely random, such as a drift with random jumps."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from fkrepro.core.problem import Problem
from fkrepro.core.vetting.faults import Fault, probe_points, randomness_fault
from fkrepro.core.vetting.policy import holds_generator
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array
from fkrepro.runtime import pickling
from fkrepro.runtime.global_generators import seeded_globally

# Two calls on a batch with this many numbers see an event that has the chance 1e-3 in each.
_BATCH_NUMBERS = 4096
# A function that draws is called so many more times, since it may draw only once for a batch.
_REPEATS = 4096
# Those calls have at least this many rows.
_FEWEST_ROWS = 15


def rare_randomness_faults(
    problem: Problem, name: str, function: Callable[[int, Array, Array], Array]
) -> Iterator[Fault]:
    """Yield a fault if ``function(i, x, u)`` gives two results on the same points near x₀.

    ``function`` wraps the problem's function of this ``name``. We first call it twice on a large
    batch. If the results agree although it has drawn random numbers, the event may be rarer still.
    We then call it many times on a small batch, at steps all over the horizon.
    """
    rows = max(_FEWEST_ROWS, _BATCH_NUMBERS // problem.state_dim)
    x, u = probe_points(problem, (rows,), wide=False)

    def varies(i: int, count: int, repeats: int) -> bool:
        """Return whether a call on ``count`` points changes its result in so many ``repeats``."""
        results = (function(i, x[:count].copy(), u[:count].copy()) for _ in range(1 + repeats))
        first = np.array(next(results))
        return any(not np.array_equal(first, result, equal_nan=True) for result in results)

    users_function = getattr(problem, name)
    has_generator = holds_generator(users_function)
    # If the function draws from a generator of its own, its pickle changes.
    pickled_before = pickling.dumps(users_function) if has_generator else None
    # We ignore an error at our trial points. If it matters, the simulation reports it.
    with suppress(FkreproError):
        with seeded_globally(0) as global_generators:
            is_random = varies(problem.steps // 2, rows, repeats=1)
        used_own_generator = has_generator and pickling.dumps(users_function) != pickled_before
        if not is_random and (global_generators.has_drawn or used_own_generator):
            steps = np.unique(np.linspace(0, problem.steps - 1, _REPEATS).astype(int)).tolist()
            is_random = any(varies(i, _FEWEST_ROWS, _REPEATS // len(steps)) for i in steps)
        if is_random:
            yield randomness_fault(name)
