"""What the leaderboard does only for the programs and result folders of earlier releases.

Release 0.2.0 had one suite, which is now edition 1. Its programs name no edition, so today they
run under edition 2. Wherever they name a problem that the suite no longer lists, it runs as it did
in edition 1, so that their stored checks keep passing. Releases 0.3.0 and 0.4.0 kept that promise
for editions 1 and 2. No released program can name a later edition, which takes nothing from here.
"""

from typing import Any

import numpy as np

from fkrepro.results.columns import BASIS
from fkrepro.results.table import Table
from fkrepro.studies.leaderboard.edition import Setting, Trend, config_of, rules_of

_EDITIONS_THAT_FALL_BACK = (1, 2)


def fallback_config(edition: int, name: str) -> dict[str, Any]:
    """Return edition 1's settings for the problem ``name``, as plain data from its rules.yaml.

    A program of release 0.2.0 may change a problem that today's suite no longer lists, as in
    ``suite.funnel.samples=[100]``. That change is applied to these settings. They are empty if
    edition 1 has no such problem, or if the run's ``edition`` is later than 2.
    """
    if edition not in _EDITIONS_THAT_FALL_BACK:
        return {}
    return dict(config_of(1)["suite"].get(name, {}))


def fallback_setting(edition: int, name: str) -> Setting | None:
    """Return the basis and the sample counts that edition 1 gave to the problem ``name``.

    Programs of release 0.2.0 rely on them. Return ``None`` if edition 1 has no such problem, or if
    the run's ``edition`` is later than 2, which no such program can use.
    """
    if edition not in _EDITIONS_THAT_FALL_BACK:
        return None
    return rules_of(1).suite.get(name)


def fallback_trends(edition: int) -> tuple[Trend, ...]:
    """Return edition 1's trends, which are its studies of the error against Δt or the dimension.

    Programs of release 0.2.0 expect them for problems that today's suite no longer lists. Return
    none if the run's ``edition`` is later than 2, which no such program can use.
    """
    if edition not in _EDITIONS_THAT_FALL_BACK:
        return ()
    return rules_of(1).trends or ()


def with_track_columns(errors: Table) -> Table:
    """Return a leaderboard's ``errors`` with ``model_calls`` and ``track``, if it lacks them.

    Releases 0.2.0 and 0.3.0 wrote neither column. They counted no calls, so those are NaN. They
    ranked all estimators in one group, which is now the track `BASIS`.
    """
    if "model_calls" not in errors.columns:
        errors = errors.with_column("model_calls", np.nan)
    if "track" not in errors.columns:
        errors = errors.with_column("track", BASIS)
    return errors
