"""What the registry does only so that plugins written for earlier releases keep working."""

from fkrepro.core.problem import Problem, bookkeeping_of
from fkrepro.registry.entry import Registered
from fkrepro.results.columns import PAPER

FIRST_NAMES = {
    "estimator": PAPER,
    "basis": ("chebyshev", "radial"),
    "problem": (
        "scalar_nonlinear",
        "cartpole_lqr",
        "linear_quadratic",
        "double_integrator_l1",
        "pendulum_l1",
        "double_pendulum_l1",
    ),
}
"""The built-ins of release 0.1.0. No plugin can ever have had these names, so none may."""


def may_be_replaced(built_in: Registered) -> bool:
    """Return whether a user's plugin of the same name replaces this built-in.

    That holds for each built-in that came after release 0.1.0, since a plugin may have had the name
    first. Taking the name of an older one is an error.
    """
    return built_in.name not in FIRST_NAMES[built_in.kind]


def problems_for_truth_hook(plugin_name: str, problem: Problem) -> list[Problem]:
    """Return the versions of ``problem`` to offer to a plugin's ground-truth hook, in order.

    ``problem`` is the checked, frozen copy that `vetted_problem` makes of the user's object.
    Release 0.1.0 passed the user's own object, so a hook may recognise its problem by identity.
    So a hook that is not built in is offered the copy first, and then the original.
    """
    original = bookkeeping_of(problem).original  # the user's object, if problem is a copy of one
    is_built_in = plugin_name.startswith("fkrepro.")
    if original is None or is_built_in:
        return [problem]
    return [problem, original]
