"""The three phases that run fitted value iteration. They differ in where they put their samples.

``exploration`` fills one wide box, ``splines`` fills boxes that follow the best policy's paths, and
``basis`` samples around those paths for a basis of the user's. A *pass* is one run of value
iteration from step N back to step 0, and makes one candidate policy.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from fkrepro.core.fitting.features import Frame
from fkrepro.core.fitting.space import Space
from fkrepro.core.probing.scales import jump_height
from fkrepro.core.problem import has_controlled_noise
from fkrepro.numerics.arrays import Array
from fkrepro.solvers.batch_axes import without_batch_axes
from fkrepro.solvers.guarded.boxes import (
    close_frames,
    normal_frames,
    samples_in_boxes,
    wide_frames,
)
from fkrepro.solvers.guarded.greedy import GreedyPolicy
from fkrepro.solvers.guarded.path_samples import samples_around_paths
from fkrepro.solvers.guarded.state import GuardedRun
from fkrepro.solvers.guarded.value_iteration import value_iteration
from fkrepro.solvers.merit import Candidate
from fkrepro.solvers.task import sample_count

# With more states than this, a second pass of exploration takes too long.
_MAX_STATES_FOR_SECOND_PASS = 16
# A path has run into a steep penalty if it costs this many deviations more than the mean.
_OUTLIER_DEVIATIONS = 10
# Where splines cannot match the value, further passes gain less than the network in the same time.
_MAX_COARSE_PASSES = 2
# A close box holds only low values, so leaving it may cost this many times the range of the costs.
_CEILING_IN_COST_RANGES = 10
# Passes on the user's basis are noisy, so they end only after this many in a row without a gain.
_BASIS_PATIENCE = 3


def explore(run: GuardedRun) -> None:
    """Run value iteration in one wide box, and offer the search the policy that it gives.

    The box holds the best policy's paths, and the state in which it is cheapest to stay. iLQR only
    improves a path locally, so this is the phase that can find a route across a barrier. A second
    pass may follow in a still wider box.
    """
    search = run.search
    structure = run.structure
    paths = run.draw_paths()
    frames = wide_frames(run.problem, structure.axes, paths, goals=structure.goal[None])
    search.attempt("exploration", partial(_fine_pass, run, frames))
    _switch_to_line_search_after_overshoot(run)
    if _deserves_second_pass(run):
        wider = _wider_frames(run, paths)
        is_same_size = np.array_equal(frames[0].matrix, wider[0].matrix)  # all steps share one box
        if not is_same_size:
            search.attempt("exploration", partial(_fine_pass, run, wider))
    # Exploration often diverges, and another phase always follows. So we withdraw that warning.
    search.diverged_phases.pop("exploration", None)


def _switch_to_line_search_after_overshoot(run: GuardedRun) -> None:
    """Make later passes use a line search, if the last candidate's paths hit a steep penalty.

    This needs a problem with a single control. Newton steps overshoot at such a penalty, unless a
    near bound stops them. A line search does not, but with two states it takes three times as long.
    """
    problem = run.problem
    is_worth_it = problem.state_dim == 1 or np.isinf(problem.control_bounds).any()
    if problem.control_dim == 1 and is_worth_it and _hits_steep_penalty(run.search.last):
        minimiser = replace(run.structure.minimiser, is_affine=False, searches_near_zero=True)
        run.structure = replace(run.structure, minimiser=minimiser)


def _hits_steep_penalty(candidate: Candidate) -> bool:
    """Return whether a policy from value iteration seems to run into a steep penalty on some paths.

    There must be two signs. A fit of its value needed the logarithm, as it does beside a steep
    rise, and its dearest path costs far more than the mean.
    """
    if not isinstance(candidate.policy, GreedyPolicy):
        return False
    rises_steeply = any(fit.is_logarithmic for fit in candidate.policy.fits)
    worst_excess = candidate.costs.max() - candidate.mean
    return rises_steeply and worst_excess > _OUTLIER_DEVIATIONS * candidate.costs.std()


def _deserves_second_pass(run: GuardedRun) -> bool:
    """Return whether to explore again in a wider box, after the search's latest candidate.

    That needs splines that represent the value closely, and few enough states. It is also useless
    if the control sets the noise, and that candidate diverged with unbounded losses.
    """
    if not run.structure.splines_can_match:
        return False
    if run.problem.state_dim > _MAX_STATES_FOR_SECOND_PASS:
        return False
    last = run.search.last
    if has_controlled_noise(run.problem) and last.diverges_from(run.baseline):
        has_unbounded_losses = last.has_heavy_tail or last.mean == np.inf
        return not has_unbounded_losses  # no box could hold the paths of such a policy
    return True


def _wider_frames(run: GuardedRun, paths: Array) -> list[Frame]:
    """Return the box of each step for a second pass of exploration, wider than in the first.

    It also holds the paths' mean final state mirrored in x₀, since an equally good goal could lie
    in the opposite direction, as when a pendulum swings up the other way. If the last candidate
    diverged, it holds that one's paths too, since they probably left the first box.
    """
    last = run.search.last
    mirrored_end = 2 * run.problem.x0 - paths[-1].mean(axis=0)
    goals = np.array([run.structure.goal, mirrored_end])
    has_escaped = last.mean == np.inf  # no box could hold such paths
    if last.diverges_from(run.baseline) and not has_escaped:
        paths = np.concatenate([paths, run.draw_paths(last.policy)], axis=1)  # (step, path, state)
    return wide_frames(run.problem, run.structure.axes, paths, goals)


def refine_splines(run: GuardedRun) -> None:
    """Run value iteration in boxes that follow the best policy's paths, for as long as it gains."""
    search = run.search
    can_match = run.structure.splines_can_match
    max_passes = search.task.iterations if can_match else _MAX_COARSE_PASSES
    for _ in range(max_passes):
        has_gained = search.attempt("splines", partial(_pass_along_paths, run))
        if not has_gained:
            return


def _pass_along_paths(run: GuardedRun) -> GreedyPolicy:
    """Return the policy from value iteration on splines, in boxes around the best one's paths."""
    structure = run.structure
    paths = run.draw_paths()
    # `value_iteration` clips a logarithmic fit to the range of its targets. Close to the paths all
    # targets are low, and leaving the box would look cheap. So we set a higher limit for the clip.
    min_ceiling = _CEILING_IN_COST_RANGES * np.ptp(run.search.best.costs)
    if structure.splines_can_match:
        return _fine_pass(run, close_frames(run.problem, structure.axes, paths), min_ceiling)
    design = run.coarse_design
    samples = samples_in_boxes(design, normal_frames(run.problem, structure.axes, paths))
    return value_iteration(structure.minimiser, samples, run.rng, min_ceiling=min_ceiling)


def _fine_pass(run: GuardedRun, frames: list[Frame], min_ceiling: float = 0) -> GreedyPolicy:
    """Return the policy from value iteration on many splines, in each step's box in ``frames``.

    With one state, we can afford still more splines and finer averages if a cost jumps within the
    last box. ``min_ceiling`` is passed on to `value_iteration`.
    """
    problem = run.problem
    last_box = frames[-1]
    center = without_batch_axes(last_box.center)
    radius = without_batch_axes(last_box.radius)
    has_jump = problem.state_dim == 1 and jump_height(problem, center, radius) > 0
    samples = samples_in_boxes(run.fine_design(has_jump=has_jump), frames)
    return value_iteration(
        run.structure.minimiser, samples, run.rng, min_ceiling=min_ceiling, has_jump=has_jump
    )


def iterate_on_users_basis(run: GuardedRun) -> None:
    """Run value iteration on the user's basis, until several passes in a row gain nothing.

    If the basis comes in several sizes, the first pass takes the middle one, and later passes take
    the largest.
    """
    spaces = run.search.task.spaces
    space = spaces[(len(spaces) - 1) // 2]
    passes_without_gain = 0
    while passes_without_gain < _BASIS_PATIENCE:
        has_gained = run.search.attempt("basis", partial(_pass_on_basis, run, space))
        passes_without_gain = 0 if has_gained else passes_without_gain + 1
        space = spaces[-1]


def _pass_on_basis(run: GuardedRun, space: Space) -> GreedyPolicy:
    """Return the policy from value iteration on the basis ``space``, near the best one's paths."""
    policy = run.search.best.policy
    samples = samples_around_paths(run.problem, policy, space, sample_count(space), run.rng)
    return value_iteration(run.structure.minimiser, samples, run.rng)
