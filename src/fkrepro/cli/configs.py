"""The types of the configs. Their values and meanings are in ``conf/``."""

from dataclasses import dataclass
from typing import Annotated, Any

from fkrepro.registry.schema import Choice, Count, Natural


@dataclass(frozen=True)
class CommonConfig:
    out: str
    seed: Natural
    workers: Annotated[int, -1] | None
    scheduler: str | None
    plugins: tuple[str, ...]


@dataclass(frozen=True)
class Table1Config:
    estimators: tuple[str, ...] | None


@dataclass(frozen=True)
class Fig1Config:
    problem: Choice
    paths: Count
    redraw: bool


@dataclass(frozen=True)
class SweepConfig:
    problem: Choice
    basis: Choice
    estimators: tuple[Choice, ...]
    estimator: dict[str, dict[str, Any]]
    drifts: tuple[str, ...] | None
    trials: Count
    region: str | None
    region_paths: Annotated[int, 2] | None
    redraw: bool


@dataclass(frozen=True)
class Fig2Config(SweepConfig):
    basis_sizes: tuple[Count, ...]
    samples: tuple[Count, ...]
    resume: bool


@dataclass(frozen=True)
class Fig3Config(SweepConfig):
    samples: Count
    paths: Count


@dataclass(frozen=True)
class CompareConfig(SweepConfig):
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
    edition: Count
    problems: tuple[Choice, ...] | None
    estimators: tuple[Choice, ...] | None
    estimator: dict[str, dict[str, Any]]
    trials: Any
    region_paths: Any
    rollouts: Any
    suite: Any
    trends: Any
    reuse: bool
    resume: bool
    redraw: bool


@dataclass(frozen=True)
class SolveConfig:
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
    fig2: Fig2Config
    fig3: Fig3Config


@dataclass(frozen=True)
class PolicyStudyConfig:
    problems: tuple[str, ...]
    methods: tuple[str, ...]
    degrees: tuple[Natural, ...]
    iterations: Count


@dataclass(frozen=True)
class ReproduceConfig(ClaimsConfig):
    table1: Table1Config
    fig1: Fig1Config
    policy_study: PolicyStudyConfig
