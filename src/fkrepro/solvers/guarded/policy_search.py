"""The phase of direct policy search, in which a network learns a correction to iLQR's plan.

`training.py` takes the gradient steps. This module groups them into rounds, offers the result of
each round as a candidate, and decides when to retry a round and when to stop.
"""

from functools import partial

import numpy as np

from fkrepro.solvers.guarded.greedy import GreedyPolicy
from fkrepro.solvers.guarded.state import GuardedRun
from fkrepro.solvers.merit import Candidate
from fkrepro.solvers.network import NetworkPolicy
from fkrepro.solvers.search import STILL_GAINING, Search
from fkrepro.solvers.training import Trainer, initial_network, round_lengths

# A round must gain this share of the cost's scale to earn a longer one.
_MIN_GAIN = 0.0025
# A network that still trails the splines must gain more, or it would never catch up.
_MIN_GAIN_BEHIND_SPLINES = 0.01
# The first rounds are short, so a network with no rival gets this many if it gains at all.
_MIN_ROUNDS = 3
# A round that loses is undone, and tried again with this share of the learning rate.
_RATE_AFTER_LOSS = 0.25
# Each retry takes its work from the last round, so we allow only this many in all.
_MAX_RETRIES = 2


def train_network(run: GuardedRun) -> None:
    """Train a network in rounds that double in length, and offer the search the result of each.

    It stops once a round gains too little. A round that loses is undone, and tried again with a
    lower learning rate. If even the last round gains, the search is marked as still gaining.
    """
    search = run.search
    trainer = Trainer(_first_network(run), run.rng)
    untrained = search.judge(trainer.policy)
    before_round = untrained
    lengths = round_lengths(search.task.problem, search.task.iterations)
    retries_left = _MAX_RETRIES
    rounds_done = 0
    while rounds_done < len(lengths):
        policy_at_start = trainer.policy
        length = lengths[rounds_done]
        search.attempt("network", partial(_train_one_round, search, trainer, length))
        after_round = search.last
        if retries_left > 0 and _has_lost(before_round, after_round):
            trainer = Trainer(policy_at_start, run.rng, _RATE_AFTER_LOSS * trainer.rate_factor)
            retries_left -= 1
            # The last round is shortened by the length of the retry, to stay within the budget.
            lengths[-1] = max(lengths[-1] - length, length)
            continue
        rounds_done += 1
        splines_are_best = isinstance(search.best.policy, GreedyPolicy) and run.has_gained
        if splines_are_best:
            # A network that still trails the splines must gain fast. It never gets the last round,
            # which takes half of all the work, and gains too little to catch up.
            next_is_last = rounds_done >= len(lengths) - 1
            gained_enough = after_round.gains_on(before_round, _MIN_GAIN_BEHIND_SPLINES)
            goes_on = gained_enough and not next_is_last
        elif rounds_done < min(_MIN_ROUNDS, len(lengths)):
            # In the first rounds, it is enough to beat the untrained network.
            goes_on = after_round.gains_on(untrained)
        else:
            goes_on = after_round.gains_on(before_round, _MIN_GAIN)
        if not goes_on:
            return
        before_round = after_round
    search.ending = STILL_GAINING


def _has_lost(before: Candidate, after: Candidate) -> bool:
    """Return whether a round of training made the policy worse, by more than sampling error.

    ``before`` and ``after`` are the policy at the start of the round and at its end.
    """
    loss = before.saving_on(after)  # what the earlier policy saves is what the round lost
    is_clear_loss = loss.mean > loss.error and before.gains_on(after, share=_MIN_GAIN)
    return is_clear_loss or after.diverges_from(before)


def _train_one_round(search: Search, trainer: Trainer, length: int) -> NetworkPolicy:
    """Return the policy after ``length`` gradient steps, or after fewer if Ctrl-C comes."""
    try:
        for k in range(length):
            search.show(f"network, step {k + 1} of {length}")
            trainer.step(done=k / length)
    except KeyboardInterrupt:
        search.interrupted = True
    return trainer.policy


def _first_network(run: GuardedRun) -> NetworkPolicy:
    """Return the network from which training starts.

    It is the user's initial policy if that is a network, and else one that acts as iLQR's plan.
    """
    search = run.search
    if isinstance(search.task.initial, NetworkPolicy):
        return search.task.initial
    baseline = run.baseline
    costs = baseline.costs[np.isfinite(baseline.costs)]
    # If all paths cost the same, their deviation is 0 and gives no scale.
    cost_scale = float(costs.std() or baseline.cost_size(costs.mean()))
    paths = run.draw_paths(search.plan)
    return initial_network(search.probes, search.plan, paths, cost_scale, run.rng)
