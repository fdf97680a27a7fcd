"""Several fits of a policy's value, since no basis or estimator suits every problem."""

from collections.abc import Iterator, Sequence

from fkrepro.core import size
from fkrepro.core.backward import backward_steps
from fkrepro.core.estimator import Estimator
from fkrepro.core.fitting.basis import Basis
from fkrepro.core.fitting.fit import Fitted
from fkrepro.core.fitting.space import Space
from fkrepro.core.interfaces import Policy
from fkrepro.core.paths import sample_batch
from fkrepro.core.problem import Problem
from fkrepro.plugins.bases.additive import Additive
from fkrepro.plugins.bases.chebyshev import Chebyshev
from fkrepro.plugins.estimators.paper import TaylorNoiseless, TaylorReestimate
from fkrepro.runtime import seeds

HELD_OUT_PATHS = 250
"""The number of separate paths on which we choose among the fits."""

# The number of paths that every fit is made on.
_FITTING_PATHS = 2000
# Eight samples for each function keep a fit stable.
_MAX_FUNCTIONS = _FITTING_PATHS // 8
# This many splines along each axis resolve a barrier.
_SPLINES = 13
# A light penalty keeps the splines from diverging.
_SPLINE_PENALTY = 1e-5


def candidate_fits(problem: Problem, policy: Policy, seed: int) -> Iterator[Sequence[Fitted]]:
    """Yield fits Ṽ₀…Ṽ_N of the policy's value, one for each candidate basis and Taylor estimator.

    All are fitted on the same on-policy paths, and the cheapest basis comes first.
    """
    fitting_seed = seeds.derive_seed(seed, "variate")
    paths = sample_batch(
        problem, policy, drift=None, samples=_FITTING_PATHS, trial_seeds=[fitting_seed]
    )
    estimators: dict[str, Estimator] = {
        "reestimate": TaylorReestimate(),
        "noiseless": TaylorNoiseless(),
    }
    for basis in _candidate_bases(problem.state_dim):
        space = Space(basis, problem.state_dim, problem=problem)
        last_step_first = [fits for _, fits in backward_steps(paths, estimators, space)]
        # The list is indexed [step][estimator]. We put it in time order, and `zip` transposes it
        # into one sequence of fits for each estimator.
        yield from zip(*reversed(last_step_first), strict=True)


def fitting_size(problem: Problem) -> size.Size:
    """Return the memory and time that all the paths and the largest candidate's fit will need."""
    spaces = (Space(basis, problem.state_dim) for basis in _candidate_bases(problem.state_dim))
    passes = (size.of_backward_pass(problem, space, _FITTING_PATHS) for space in spaces)
    return size.of_paths(problem, _FITTING_PATHS + HELD_OUT_PATHS) + size.largest(passes)


def _candidate_bases(dim: int) -> Iterator[Basis]:
    """Yield the bases in which to try fitting a value of ``dim`` states, the cheapest first.

    First come the polynomials of degree 2 and of degree 4, each unless it has too many functions.
    Then come additive splines, without and with the terminal cost as one more function.
    """
    for degree in (2, 4):
        polynomials = Chebyshev(degree)
        if polynomials.size(dim) <= _MAX_FUNCTIONS:
            yield polynomials
    # Each axis gets at least two functions, which with the constant span its quadratics.
    per_axis = max(2, min(_SPLINES, _MAX_FUNCTIONS // dim))
    for terminal_cost in (False, True):
        yield Additive(per_axis, splines=True, terminal_cost=terminal_cost, penalty=_SPLINE_PENALTY)
