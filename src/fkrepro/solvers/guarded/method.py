"""The order of the default method's phases. docs/solver.md describes each of them.

1. iLQR makes the first policy, which is optimal on a linear-quadratic problem (``plan``).
2. Fitted value iteration looks for a better route, and then refines it (``exploration`` and
   ``splines``). With a user's basis, it runs on that alone (``basis``).
3. Direct policy search trains a network, where splines cannot do the job (``network``).
"""

from fkrepro.core.probing.scales import jump_height
from fkrepro.numerics.arrays import Array
from fkrepro.runtime import seeds
from fkrepro.solvers.first_plan import exact_plan
from fkrepro.solvers.guarded.policy_search import train_network
from fkrepro.solvers.guarded.state import GuardedRun
from fkrepro.solvers.guarded.structure import is_linear_quadratic
from fkrepro.solvers.guarded.value_phases import explore, iterate_on_users_basis, refine_splines
from fkrepro.solvers.search import Search

# We look for a jump in the cost on lines through the ends of this many paths.
_JUMP_LINES = 16
# A jump below this share of the cost's scale cannot cost much.
_NEGLIGIBLE_JUMP = 0.05


def guarded(search: Search) -> None:
    """Run the default method: offer ``search`` the candidates of each phase that may gain."""
    run = GuardedRun(search, seeds.generator(search.task.seed, "guarded"), baseline=search.best)
    _offer_plan(run)
    if search.is_exact:
        return
    has_users_basis = bool(search.task.spaces)
    if has_users_basis:
        iterate_on_users_basis(run)
        return
    if run.structure.splines_can_approach:
        explore(run)
    can_match = run.structure.splines_can_match
    # After a divergence under controlled noise, passes in closer boxes diverge too.
    closer_boxes_may_gain = can_match and not run.last_diverged_under_controlled_noise
    if run.has_gained or closer_boxes_may_gain:
        refine_splines(run)
    splines_sufficed = can_match and run.has_gained and not search.diverged_phases
    if not splines_sufficed:
        train_network(run)


def _offer_plan(run: GuardedRun) -> None:
    """Offer iLQR's plan if it is exact, or if the search began with a user's policy.

    The best candidate then becomes the baseline of the later phases. This also records in the
    search whether a cost jumps, and whether the plan is exact.
    """
    search = run.search
    paths = run.draw_paths()
    search.has_jump = _has_large_jump(search, paths)
    exact = None
    if is_linear_quadratic(search.probes, paths, run.rng) and not search.has_jump:
        exact = exact_plan(search.probes, search.plan)
    search.is_exact = exact is not None
    if search.is_exact or search.task.initial is not None:
        search.offer("plan", exact or search.plan)
        run.baseline = search.best


def _has_large_jump(search: Search, paths: Array) -> bool:
    """Return whether a cost has a jump that matters, near the ends of ``paths``."""
    ends = paths[-1]
    center = ends.mean(axis=0)
    half_lines = 2 * (ends[:_JUMP_LINES] - center)  # each line goes twice as far out as its path
    height = jump_height(search.probes.problem, center, half_lines)
    return height > _NEGLIGIBLE_JUMP * search.best.cost_scale
