"""What a claim is, and how its verdict follows from its measurements."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import SupportsFloat

import numpy as np

from fkrepro.core.problem import Problem
from fkrepro.core.step import Estimator
from fkrepro.registry.catalogue import Registry, default_registry
from fkrepro.results.table import ROUND_OFF, Table

TAYLOR = ("taylor_noiseless", "taylor_reestimate")
EULER_MARUYAMA = ("em_noiseless", "em_noisy")
MEDIOCRE = (0.01, 10.0)
"""The range of RAE that the claims call mediocre."""


@dataclass(frozen=True)
class Evidence:
    """What claims are measured with: the paper's estimators, and the data of other studies."""

    seed: int
    estimators: Mapping[str, Estimator]
    tables: Mapping[str, Table]

    @property
    def registry(self) -> Registry:
        """The plugins of the process that measures, since a registry cannot travel."""
        return default_registry()

    def problem(self, name: str, **options: object) -> Problem:
        """A built-in problem."""
        problem: Problem = self.registry.make("problem", name, options)
        return problem


@dataclass(frozen=True)
class Finding:
    """Named numbers, and whether each part of the criterion holds."""

    measured: Mapping[str, SupportsFloat]
    parts: Sequence[bool | np.bool_]

    @property
    def verdict(self) -> str:
        return "reproduced" if all(self.parts) else "partly" if any(self.parts) else "refuted"


Measure = Callable[[Evidence], Finding]


@dataclass(frozen=True)
class Claim:
    statement: str
    criterion: str
    measure: Measure

    def __str__(self) -> str:
        return f"the claim {self.measure.__name__}"


CLAIMS: list[Claim] = []


def claim(statement: str, criterion: str) -> Callable[[Measure], Measure]:
    """Register a function as a claim. Its name is the claim's id."""

    def register(measure: Measure) -> Measure:
        CLAIMS.append(Claim(statement, criterion, measure))
        return measure

    return register


def identities(gaps: Mapping[str, SupportsFloat]) -> Finding:
    """The finding of a theorem whose equations must all hold: one that fails refutes it."""
    return Finding(gaps, [all(float(gap) <= ROUND_OFF for gap in gaps.values())])


def judge(evidence: Evidence, claim: Claim) -> tuple[str, str, str, str, str]:
    """The claim's row in the table."""
    finding = claim.measure(evidence)
    measured = "; ".join(f"{name} = {_shown(value)}" for name, value in finding.measured.items())
    return claim.measure.__name__, claim.statement, measured, claim.criterion, finding.verdict


def _shown(value: SupportsFloat) -> str:
    return f"{float(value):.1g}" if abs(float(value)) < ROUND_OFF else f"{float(value):.4g}"
