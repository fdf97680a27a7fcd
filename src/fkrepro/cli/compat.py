"""What the commands assume about a result folder that an earlier release has written."""

from pathlib import Path

from fkrepro.registry.schema import Settings

_LATER_FILES = (
    "leaderboard_seconds.csv",  # since release 0.3.0
    "data/leaderboard_policies.csv",  # since release 0.4.0
    "compare_seconds.csv",  # since release 0.4.0
)


def predates(folder: Path, file: str) -> bool:
    """Return whether ``file`` is missing from ``folder``, and is one that older releases lack.

    Such a file is no sign of damage, since an older release may have written the folder.
    """
    return file in _LATER_FILES and not (folder / file).exists()


def edition_of(settings: Settings) -> int:
    """Return the edition in a leaderboard's recorded settings.

    Release 0.2.0 recorded none, since it had only the first.
    """
    edition: int = settings.get("edition", 1)
    return edition
