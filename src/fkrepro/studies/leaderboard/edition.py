"""The leaderboard's editions, each of which is a frozen suite of contests with its rules.

An edition is one folder in ``editions/``, named by its number. It holds ``rules.yaml``, the
policies that this file names, and in ``rows/`` any results that ship with the package. Its
``development.yaml`` says which of its problems the built-in estimators were developed on. No code
lists the editions, so adding a folder adds an edition.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import yaml

from fkrepro import validation
from fkrepro.errors import FkreproError
from fkrepro.registry.schema import Choice, Count, Natural, Settings, fill
from fkrepro.report.leaderboard.standings import Development

EDITIONS_FOLDER = Path(__file__).parent / "editions"
_RULES_FILE = "rules.yaml"
_DEVELOPMENT_FILE = "development.yaml"

SIZE_KEYS = ("trials", "region_paths", "rollouts")
"""The numbers among an edition's rules that a user may change."""


@dataclass(frozen=True)
class Setting:
    """How one entry of a suite is run. Each of its ``drifts`` makes one contest.

    Attributes:
        basis: The basis that every estimator fits.
        samples: The numbers of paths. The largest counts towards the score.
        problem: By default, the problem that has the entry's name.
        drifts: By default, on-policy sampling and every drift that the problem offers.
        policy: A policy file in the edition's folder, whose rollouts are the reference. By
            default, the reference is the ground truth.
        gap_trials: The number of trials whose policy gap is measured, one by default.
        difficulty: What makes the entry hard, in a few words.
    """

    basis: Choice
    samples: tuple[Count, ...]
    problem: Choice | None = None
    drifts: tuple[str, ...] | None = None
    policy: str | None = None
    gap_trials: Natural | None = None
    difficulty: str | None = None


@dataclass(frozen=True)
class Trend:
    """A study of the error as one option of a problem varies. It has no part in the score.

    Attributes:
        problem: The name of an entry, or of its problem.
        options: Options of the problem that differ from the entry's throughout the study.
        vary: The option that varies, ``"steps"`` or ``"dim"``.
        values: The values that this option takes.
        samples: The number of paths of each fit.
    """

    problem: str
    options: dict[str, Any]
    vary: str
    values: tuple[Count, ...]
    samples: Count


@dataclass(frozen=True)
class ReferenceSize:
    """The size of a reference without a ground truth: ``rollouts`` from each state of ``paths``."""

    paths: Annotated[int, 2]
    rollouts: Annotated[int, 2]


@dataclass(frozen=True)
class Edition:
    """The rules of a leaderboard, as an edition's file gives them or as a user changed them.

    Stored results carry a digest of these fields, so their names and their order must stay.

    Attributes:
        edition: The edition's number.
        estimators: The built-in estimators that always take part.
        trials: The number of independent repeats of each fit.
        margin: The share by which an error must be larger before it counts as worse. Without
            one, the ranks in a contest are those of `compare`.
        region_paths: The number of fresh paths on which errors against a ground truth are measured.
        rollouts: The number of paths on which a policy's gap is measured.
        confined: Whether the policy of a gap is kept where its fit has samples.
        reference: The size of the reference where there is no ground truth.
        suite: The entries that make the score, by name.
        linear_quadratic: The entries that show only whether an estimator is exact on them.
        trends: The studies of the error against Δt and against the dimension.
        estimator_options: The options with which built-in estimators take part, by their names.
    """

    edition: Count
    estimators: tuple[str, ...]
    trials: Count
    margin: float | None
    region_paths: Annotated[int, 2]
    rollouts: Annotated[int, 2]
    confined: bool | None
    reference: ReferenceSize
    suite: dict[str, Setting]
    linear_quadratic: dict[str, Setting]
    trends: tuple[Trend, ...] | None
    estimator_options: dict[str, Settings]

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "Edition":
        """Validate a mapping that is laid out as ``rules.yaml`` is, and return its rules."""
        # The schema refuses an empty list, which here means that there are no trends.
        return fill(cls, {**config, "trends": config.get("trends") or None})

    @property
    def folder(self) -> Path:
        """The folder that holds this edition's rules, policies and stored rows."""
        return EDITIONS_FOLDER / str(self.edition)

    def development(self) -> dict[str, Development]:
        """Return which problems each built-in estimator was developed on, by the estimator's name.

        This is read from the edition's ``development.yaml``. Without that file, the result is
        empty.
        """
        file = self.folder / _DEVELOPMENT_FILE
        if not file.is_file():
            return {}
        records = yaml.safe_load(file.read_text("utf-8"))
        return {name: fill(Development, record, f"{name}.") for name, record in records.items()}


def editions() -> list[int]:
    """Return the numbers of all editions, in rising order."""
    folders = [file.parent.name for file in EDITIONS_FOLDER.glob(f"*/{_RULES_FILE}")]
    return sorted(int(name) for name in folders if name.isdecimal())


def rules_of(edition: int) -> Edition:
    """Return the rules of an edition as they ship, or raise if there is no such edition."""
    return Edition.from_config(config_of(edition))


def config_of(edition: int) -> dict[str, Any]:
    """Return an edition's ``rules.yaml`` as plain data, or raise if there is no such edition."""
    number = validation.count("edition", edition)
    if number not in editions():
        raise FkreproError(f"edition={edition} does not exist. Use one of {editions()}.")
    file = EDITIONS_FOLDER / str(number) / _RULES_FILE
    config = dict(yaml.safe_load(file.read_text("utf-8")))
    if config.get("edition") != number:
        raise FkreproError(
            f"{file} does not name its own edition. Write 'edition: {number}' in it."
        )
    return config
