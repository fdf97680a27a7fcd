"""The type of each key of each command. The defaults and meanings are in ``conf/``.

``Annotated[int, 2]`` is a whole number that is at least 2.
"""

from dataclasses import dataclass
from typing import Annotated

from fkrepro.registry.schema import Choice, Count, Natural, Settings, Value


@dataclass(frozen=True)
class CommonConfig:
    """The keys that every command has."""

    out: str
    seed: Natural
    workers: Annotated[int, -1] | None
    scheduler: str | None
    plugins: tuple[str, ...]


@dataclass(frozen=True)
class Table1Config:
    """The keys of ``table1``."""

    estimators: tuple[str, ...] | None


@dataclass(frozen=True)
class Fig1Config:
    """The keys of ``fig1``."""

    problem: Choice
    paths: Count
    redraw: bool


@dataclass(frozen=True)
class SweepConfig:
    """The keys that ``fig2``, ``fig3`` and ``compare`` share."""

    problem: Choice
    basis: Choice
    estimators: tuple[Choice, ...]
    estimator: dict[str, Settings]
    drifts: tuple[str, ...] | None
    trials: Count
    region: str | None
    region_paths: Annotated[int, 2] | None
    redraw: bool


@dataclass(frozen=True)
class Fig2Config(SweepConfig):
    """The keys of ``fig2``."""

    basis_sizes: tuple[Count, ...]
    samples: tuple[Count, ...]
    resume: bool


@dataclass(frozen=True)
class Fig3Config(SweepConfig):
    """The keys of ``fig3``."""

    samples: Count
    paths: Count


@dataclass(frozen=True)
class CompareConfig(SweepConfig):
    """The keys of ``compare``."""

    bases: tuple[Choice, ...] | None
    degrees: tuple[Natural, ...] | None
    steps: tuple[Count, ...] | None
    measure: str | None
    policy: str | None
    rollouts: Annotated[int, 2] | None
    samples: tuple[Count, ...]
    resume: bool


@dataclass(frozen=True)
class LeaderboardConfig:
    """The keys of ``leaderboard``. Those of the type `Value` are checked with the rules."""

    edition: Count
    problems: tuple[Choice, ...] | None
    estimators: tuple[Choice, ...] | None
    estimator: dict[str, Settings]
    trials: Value
    region_paths: Value
    rollouts: Value
    suite: Value
    trends: Value
    reuse: bool
    resume: bool
    redraw: bool


@dataclass(frozen=True)
class SolveConfig:
    """The keys of ``solve``."""

    problem: Choice
    basis: Choice | None
    method: str
    iterations: Count | None
    estimator: Choice | None
    initial: str | None
    rollouts: Annotated[int, 2]
    progress: bool
    gap: bool
    paths: Count


@dataclass(frozen=True)
class ClaimsConfig:
    """The keys of ``claims``, which measures on the data of Figures 2 and 3."""

    fig2: Fig2Config
    fig3: Fig3Config


@dataclass(frozen=True)
class PolicyStudyConfig:
    """The keys under ``policy_study`` in ``reproduce``."""

    problems: tuple[str, ...]
    methods: tuple[str, ...]
    degrees: tuple[Natural, ...]
    iterations: Count


@dataclass(frozen=True)
class ReproduceConfig(ClaimsConfig):
    """The keys of ``reproduce``."""

    table1: Table1Config
    fig1: Fig1Config
    policy_study: PolicyStudyConfig
