"""The default method: a short list of phases. docs/solver.md tells it in words."""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial

import numpy as np

from fkrepro.core.fitting.features import Frame
from fkrepro.core.probing.scales import jump_height
from fkrepro.numerics.arrays import Array
from fkrepro.runtime import seeds
from fkrepro.solvers.guarded import boxes
from fkrepro.solvers.guarded.greedy import GreedyPolicy
from fkrepro.solvers.guarded.path_samples import around_paths, surviving_paths
from fkrepro.solvers.guarded.structure import Structure, is_linear_quadratic, structure_of
from fkrepro.solvers.guarded.value_iteration import value_iteration
from fkrepro.solvers.ilqr import exact_plan
from fkrepro.solvers.merit import Candidate
from fkrepro.solvers.network import NetworkPolicy
from fkrepro.solvers.search import STILL_GAINING, Search
from fkrepro.solvers.task import Rule, sample_count
from fkrepro.solvers.training import Trainer, initial_network, round_lengths

# Paths that show where a policy goes. With more states than `_FEW_STATES`, half as many do.
_PATHS, _FEW_STATES = 1024, 6
# With more states than this, a second pass of exploration takes too long.
_FAR_SIDE_STATES = 16
# Where splines cannot match the value, later passes gain less than the network would in that time.
_UNMATCHED_PASSES = 2
# A close box holds only low values, so leaving it may cost this many times the range of the costs.
_EXIT = 10
# A path has gone over a cliff if it costs this many deviations more than the mean.
_FALL = 10
# We look for a jump in the cost on lines through the ends of this many paths. One below
# this share of the stake cannot cost much.
_LINES, _SMALL_JUMP = 16, 0.05
# Passes on the user's basis are noisy, so they end only after this many in a row without a gain.
_PATIENCE = 3
# The share of the cost that a round of training must gain to earn a longer one. A network that
# still trails the splines must gain more.
_WORTH_A_ROUND, _WORTH_A_CHASE = 0.0025, 0.01
# The first rounds are short, so a network with no rival gets this many if it gains at all.
_FEWEST_ROUNDS = 3
# A round that loses is undone and tried again with this share of the step, so many times in all.
_SMALLER_STEP, _RETRIES = 0.25, 2


@dataclass(eq=False)
class Run:
    """What the phases share. ``planned`` is the best candidate before any of them."""

    search: Search
    rng: np.random.Generator
    planned: Candidate
    _designs: dict[bool, boxes.Design | boxes.Lattice] = field(default_factory=dict)

    @cached_property
    def structure(self) -> Structure:
        return structure_of(self.search.probes, self.paths(), self.rng)

    @property
    def has_gained(self) -> bool:
        return self.search.best.gains_on(self.planned)

    @property
    def splines_gamble(self) -> bool:
        """Whether the last pass diverged under controlled noise, as closer ones then do."""
        return self.structure.minimiser.meets_noise and self.search.last.diverges_from(self.planned)

    def paths(self, rule: Rule | None = None) -> Array:
        """``(N + 1, count, n)``, by default under the best policy so far."""
        problem = self.search.probes.problem
        count = _PATHS if problem.state_dim <= _FEW_STATES else _PATHS // 2
        return surviving_paths(problem, rule or self.search.best.rule, count, self.rng)

    def on_fine_splines(self, frames: list[Frame], top: float = 0) -> Rule:
        """A pass in these boxes. With one state, we can afford more care where a cost jumps."""
        problem, found, box = self.search.probes.problem, self.structure, frames[-1]
        jumps = len(found.goal) == 1 and jump_height(problem, box.center[0], box.radius[0]) > 0
        if jumps not in self._designs:
            self._designs[jumps] = boxes.even_design(found.axes, self.rng, jumps=jumps)
        samples = boxes.boxes(self._designs[jumps], frames)
        return value_iteration(found.minimiser, samples, self.rng, top, jumps)


def guarded(search: Search) -> None:
    """Plan, and then run each phase that can gain on this problem."""
    run = Run(search, seeds.generator(search.task.seed, "guarded"), search.best)
    paths = run.paths()
    centre = paths[-1].mean(axis=0)
    jump = jump_height(search.probes.problem, centre, 2 * (paths[-1, :_LINES] - centre))
    search.has_jump = jump > _SMALL_JUMP * search.best.stake
    is_quadratic = is_linear_quadratic(search.probes, paths, run.rng) and not search.has_jump
    exact = exact_plan(search.probes, search.plan) if is_quadratic else None
    search.is_exact = exact is not None
    if search.task.initial or exact:
        search.offer("plan", exact or search.plan)
        run.planned = search.best
    if exact:
        return
    if search.task.spaces:
        _fit_own_basis(run)
        return
    if run.structure.suits_splines:
        _explore(run)
        search.lost.pop("exploration", None)  # it is a long shot, and another phase always follows
    if run.has_gained or (run.structure.is_matched and not run.splines_gamble):
        _refine_splines(run)
    if search.lost or not (run.structure.is_matched and run.has_gained):
        _train_network(run)


def _explore(run: Run) -> None:
    """A pass over all that lies between the paths and the cheapest state, barriers included.

    Another takes in the far side of x₀, where a second goal that is as near would lie. If the first
    diverged, this one also holds its paths, since what ruined them lay outside its box.
    """
    search, found, paths = run.search, run.structure, run.paths()
    problem = search.probes.problem
    near = boxes.wide_frames(problem, found.axes, paths, found.goal[None])
    search.attempt("exploration", partial(run.on_fine_splines, near))
    # Newton steps overshoot at a cliff, unless a near bound stops them. A search does not, but in
    # the plane it takes three times as long.
    may_search = problem.state_dim == 1 or np.isinf(problem.control_bounds).any()
    if problem.control_dim == 1 and may_search and _falls(search.last):
        run.structure = replace(found, minimiser=replace(found.minimiser, affine=False, fine=True))
    if not found.is_matched or problem.state_dim > _FAR_SIDE_STATES:
        return
    if run.splines_gamble and (search.last.hides_ruin or search.last.mean == np.inf):
        return  # no box holds a ruin
    goals = np.array([found.goal, 2 * problem.x0 - paths[-1].mean(axis=0)])
    if search.last.diverges_from(run.planned) and search.last.mean < np.inf:
        paths = np.hstack([paths, run.paths(search.last.rule)])
    far = boxes.wide_frames(problem, found.axes, paths, goals)
    if not np.array_equal(near[0].matrix, far[0].matrix):
        search.attempt("exploration", partial(run.on_fine_splines, far))


def _falls(tried: Candidate) -> bool:
    """Whether its value has a cliff, and a few of its paths go over it."""
    fits = tried.rule.fits if isinstance(tried.rule, GreedyPolicy) else ()
    worst = tried.costs.max() - tried.mean
    return any(fit.knee < np.inf for fit in fits) and worst > _FALL * tried.costs.std()


def _refine_splines(run: Run) -> None:
    """Passes around the best policy's paths, while they gain."""
    search, problem, found = run.search, run.search.probes.problem, run.structure
    coarse = cache(partial(boxes.normal_design, problem, found.axes, run.rng))

    def candidate() -> Rule:
        paths, top = run.paths(), _EXIT * np.ptp(search.best.costs)
        if found.is_matched:
            return run.on_fine_splines(boxes.close_frames(problem, found.axes, paths), top)
        samples = boxes.boxes(coarse(), boxes.normal_frames(problem, found.axes, paths))
        return value_iteration(found.minimiser, samples, run.rng, top)

    for _ in range(search.task.iterations if found.is_matched else _UNMATCHED_PASSES):
        if not search.attempt("splines", candidate):
            return


def _train_network(run: Run) -> None:
    """Rounds of training, while each earns the next."""
    search, trainer, retries = run.search, Trainer(_first_network(run), run.rng), _RETRIES
    first = before = search.judge(trainer.policy)
    lengths, done = round_lengths(search.task.problem, search.task.iterations), 0
    while done < len(lengths):
        start = trainer.policy
        search.attempt("network", partial(_round, search, trainer, lengths[done]))
        after = search.last
        loss, error = before.saving_on(after)
        has_lost = loss > error and before.gains_on(after, _WORTH_A_ROUND)
        if retries and (has_lost or after.diverges_from(before)):
            trainer, retries = (
                Trainer(start, run.rng, _SMALLER_STEP * trainer.rate_factor),
                retries - 1,
            )
            lengths[-1] = max(lengths[-1] - lengths[done], lengths[done])  # the last round pays
            continue
        done += 1
        if isinstance(search.best.rule, GreedyPolicy) and run.has_gained:
            # It trails the splines. The last round is half of all the work, and only polishes.
            goes_on = after.gains_on(before, _WORTH_A_CHASE) and done < len(lengths) - 1
        elif done < min(_FEWEST_ROUNDS, len(lengths)):
            goes_on = after.gains_on(first)
        else:
            goes_on = after.gains_on(before, _WORTH_A_ROUND)
        if not goes_on:
            return
        before = after
    search.ending = STILL_GAINING


def _round(search: Search, trainer: Trainer, length: int) -> Rule:
    """Ctrl-C ends it early, and what it has learnt is still judged."""
    try:
        for k in range(length):
            search.show(f"network, step {k + 1} of {length}")
            trainer.step(k / length)
    except KeyboardInterrupt:
        search.interrupted = True
    return trainer.policy


def _first_network(run: Run) -> NetworkPolicy:
    """The user's earlier network, or else the plan with no correction."""
    search = run.search
    if isinstance(search.task.initial, NetworkPolicy):
        return search.task.initial
    finite = run.planned.costs[np.isfinite(run.planned.costs)]
    stake = float(finite.std() or run.planned.size(finite.mean()))
    return initial_network(search.probes, search.plan, run.paths(search.plan), stake, run.rng)


def _fit_own_basis(run: Run) -> None:
    """Passes on the best policy's paths. A basis that comes in several sizes starts half grown."""
    search, spaces, failures = run.search, run.search.task.spaces, 0
    space = spaces[(len(spaces) - 1) // 2]

    def candidate() -> Rule:
        problem, count = search.probes.problem, sample_count(space)
        samples = around_paths(problem, search.best.rule, space, count, run.rng)
        return value_iteration(run.structure.minimiser, samples, run.rng)

    while failures < _PATIENCE:
        failures = 0 if search.attempt("basis", candidate) else failures + 1
        space = spaces[-1]
