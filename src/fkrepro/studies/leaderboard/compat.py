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
    """Return the config that ``suite.NAME.KEY=...`` changes if ``edition`` has no such entry.

    That key is an override such as ``suite.funnel.samples=[100]``. For programs of 0.2.0, it starts
    from edition 1's entry of that ``name``. Without one, or after edition 2, the config is empty.
    """
    if edition not in _EDITIONS_THAT_FALL_BACK:
        return {}
    return dict(config_of(1)["suite"].get(name, {}))


def fallback_setting(edition: int, name: str) -> Setting | None:
    """Return the setting that release 0.2.0, which is edition 1, gave to a problem of this name.

    Return ``None`` if it had none, or if ``edition`` is too new to fall back on it.
    """
    if edition not in _EDITIONS_THAT_FALL_BACK:
        return None
    return rules_of(1).suite.get(name)


def fallback_trends(edition: int) -> tuple[Trend, ...]:
    """Return the trends of release 0.2.0, which is edition 1, for problems outside the suite.

    There are none if ``edition`` is too new to fall back on them.
    """
    if edition not in _EDITIONS_THAT_FALL_BACK:
        return ()
    return rules_of(1).trends or ()


def with_track_columns(errors: Table) -> Table:
    """Return a leaderboard's ``errors`` with the columns that 0.2.0 and 0.3.0 did not write.

    Those releases had one track, and did not count the calls of the model.
    """
    if "model_calls" not in errors.columns:
        errors = errors.with_column("model_calls", np.nan)
    if "track" not in errors.columns:
        errors = errors.with_column("track", BASIS)
    return errors
