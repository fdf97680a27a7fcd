"""Asks the plugins for a problem's ground truth, as pluggy would, and names one that fails."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import cast

import pluggy

from fkrepro import hooks
from fkrepro.core.interfaces import GroundTruth
from fkrepro.core.problem import Problem
from fkrepro.errors import FkreproError, describe
from fkrepro.registry import compat


def ask_for_truth(
    implementations: Sequence[pluggy.HookImpl], problem: Problem
) -> GroundTruth | None:
    """Return the first ground truth that a hook offers for ``problem``, or ``None`` if none does.

    A hook that is a pluggy wrapper runs around all the later ones, and may change their answer.

    Args:
        implementations: Those of ``fkrepro_ground_truth``, in the order of asking.
        problem: The checked, frozen copy of a problem that `vetted_problem` makes.
    """
    if not implementations:
        return None
    first, *later = implementations
    if first.wrapper or first.hookwrapper:
        return _ask(first, problem, wrapped=later)
    # An older plugin may know its problem only as the user's own object, so that is offered too.
    for version in compat.problems_for_truth_hook(first.plugin_name, problem):
        truth = _ask(first, version, wrapped=[])
        if truth is not None:
            return truth
    return ask_for_truth(later, problem)


def _ask(
    implementation: pluggy.HookImpl, problem: Problem, wrapped: Sequence[pluggy.HookImpl]
) -> GroundTruth | None:
    """Call one plugin's ground-truth hook, and return its answer, which may be ``None``.

    If the hook fails or returns no ground truth, the error names its plugin. A hook that is a
    pluggy *wrapper* gets the answer of the ``wrapped`` hooks from its ``yield``, and may replace
    it. For any other hook, ``wrapped`` is empty.
    """

    def ask_wrapped(problem: Problem) -> GroundTruth | None:
        """Return the answer of the wrapped hooks. pluggy calls this as one more hook."""
        return ask_for_truth(wrapped, problem)

    # With a manager that holds this hook alone, an error is known to be this plugin's.
    manager = pluggy.PluginManager("fkrepro")
    manager.add_hookspecs(hooks)
    manager.register(SimpleNamespace(fkrepro_ground_truth=implementation.function))
    culprit = f"fkrepro_ground_truth of the plugin {implementation.plugin_name}"
    try:
        # call_extra adds ask_wrapped as a second hook, whose answer a wrapper receives. Beside an
        # ordinary hook it answers None, since ``wrapped`` is empty.
        truth = manager.hook.fkrepro_ground_truth.call_extra([ask_wrapped], {"problem": problem})
    except FkreproError:
        raise
    except Exception as error:
        raise FkreproError(
            f"{culprit} raised {describe(error)}. It is asked about every problem, so make it "
            "return None for those that are not its own."
        ) from error
    if truth is not None and not (hasattr(truth, "value") and hasattr(truth, "policy")):
        raise FkreproError(
            f"{culprit} returned {truth!r}. Return None, or an object with the methods "
            "value(i, x) and policy(i, x)."
        )
    return cast(GroundTruth | None, truth)
