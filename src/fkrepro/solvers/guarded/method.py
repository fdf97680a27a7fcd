"""The order of the default method's phases. docs/solver.md describes each of them.

1. iLQR makes the first policy, which is optimal on a linear-quadratic problem (``plan``).
2. Fitted value iteration looks for a better route, and then refines it (``exploration`` and
   ``splines``). With a user's basis, it runs on that alone (``basis``).
3. Direct policy search trains a network, where splines cannot do the job (``network``).
"""

from fkrepro.runtime import seeds
from fkrepro.solvers.first_plan import exact_plan
from fkrepro.solvers.guarded.policy_search import train_network
from fkrepro.solvers.guarded.state import GuardedRun
from fkrepro.solvers.guarded.structure import is_linear_quadratic
from fkrepro.solvers.guarded.value_phases import explore, iterate_on_users_basis, refine_splines
from fkrepro.solvers.search import PLAN_PHASE, Search
from fkrepro.solvers.sharp_costs import has_large_jump


def guarded(search: Search) -> None:
    """Run the default method, whose phases offer their candidate policies to ``search``.

    After iLQR's plan come value iteration on splines and then a network, each only where it may
    gain. With a basis from the user, value iteration on that basis takes the place of both.
    """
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
    # Exploration fits the value over one wide box of states, and refinement only near the best
    # policy's paths. So refinement improves on any gain, and may succeed where exploration failed.
    # But if exploration led to huge, rare losses (a heavy tail), refinement would do so too.
    deserves_second_try = can_match and not search.last.has_heavy_tail
    if run.has_gained or deserves_second_try:
        refine_splines(run)
    splines_sufficed = can_match and run.has_gained and not search.diverged_phases
    if not splines_sufficed:
        train_network(run)


def _offer_plan(run: GuardedRun) -> None:
    """Offer ``search`` the plan from iLQR, unless it has that plan as its first policy already.

    For a linear-quadratic problem, the exact optimum is offered instead, and ``search.is_exact`` is
    set. After an offer, the best candidate becomes the baseline that later phases try to beat. This
    also sets ``search.has_jump``, which says whether a cost jumps.
    """
    search = run.search
    paths = run.draw_paths()
    search.has_jump = has_large_jump(search.probes.problem, paths, search.best.cost_scale)
    exact = None
    if is_linear_quadratic(search.probes, paths, run.rng) and not search.has_jump:
        exact = exact_plan(search.probes, search.plan)
    search.is_exact = exact is not None
    if search.is_exact or search.task.initial is not None:
        search.offer(PLAN_PHASE, exact or search.plan)
        run.baseline = search.best
