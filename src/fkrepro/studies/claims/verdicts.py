"""What a claim is, and how its verdict follows from its measurements."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import SupportsFloat

import numpy as np

from fkrepro.core.estimator import Estimator
from fkrepro.numerics.arrays import ROUND_OFF
from fkrepro.results.table import Table

MEDIOCRE = (0.01, 10.0)
"""The range of RAE that the claims call mediocre."""

COLUMNS = ("id", "statement", "measured", "criterion", "verdict", "section", "remark")

Part = bool | np.bool_ | None
"""Whether one part of a criterion holds, or ``None`` if the data are too few to tell."""


@dataclass(frozen=True)
class Evidence:
    """What claims are measured with: the paper's estimators, and the data of other studies."""

    seed: int
    estimators: Mapping[str, Estimator]
    tables: Mapping[str, Table]

    def label(self, estimator: str) -> str:
        """What the figures call an estimator."""
        return str(getattr(self.estimators[estimator], "label", estimator))


@dataclass(frozen=True)
class Finding:
    """Named numbers, whether each part of the criterion holds, and a remark in plain words.

    A claim that cannot be tested as stated has no parts.
    """

    measured: Mapping[str, SupportsFloat]
    parts: Sequence[Part]
    remark: str = ""

    @property
    def verdict(self) -> str:
        if not self.parts:
            return "untestable"
        decided = {bool(part) for part in self.parts if part is not None}
        if len(decided) == 2:
            return "partly"
        if not decided or any(part is None for part in self.parts):
            return "inconclusive"
        return "reproduced" if True in decided else "refuted"


Measure = Callable[[Evidence], Finding]


@dataclass(frozen=True)
class Claim:
    statement: str
    criterion: str
    measure: Measure

    @property
    def section(self) -> str:
        """The section of the paper that the statement cites first, or "Ours"."""
        cited = re.match(r"[^:\d]*(\d)", self.statement)
        return f"Section {cited[1]}" if cited else "Ours"

    def __str__(self) -> str:
        return f"the claim {self.measure.__name__}"


CLAIMS: list[Claim] = []


def claim(statement: str, criterion: str) -> Callable[[Measure], Measure]:
    """Register a function as a claim. Its name is the claim's id.

    The ``statement`` reads "PLACE: what is claimed.", where PLACE is in the paper or is "Ours".
    The ``criterion`` says how the verdict follows from the measurements.
    """

    def register(measure: Measure) -> Measure:
        CLAIMS.append(Claim(statement, criterion, measure))
        return measure

    return register


def identities(gaps: Mapping[str, SupportsFloat], remark: str = "") -> Finding:
    """The finding of a theorem whose equations must all hold: one that fails refutes it."""
    holds = all(float(gap) <= ROUND_OFF for gap in gaps.values())
    return Finding(gaps, [holds], remark)


def judge(evidence: Evidence, claim: Claim) -> tuple[str, ...]:
    """The claim's row in the table, in the order of `COLUMNS`."""
    finding = claim.measure(evidence)
    measured = "; ".join(f"{name} = {_shown(value)}" for name, value in finding.measured.items())
    name, verdict = claim.measure.__name__, finding.verdict
    remark = "The data are too few to tell." if verdict == "inconclusive" else finding.remark
    return name, claim.statement, measured, claim.criterion, verdict, claim.section, remark


def _shown(value: SupportsFloat) -> str:
    return f"{float(value):.1g}" if abs(float(value)) < ROUND_OFF else f"{float(value):.4g}"
