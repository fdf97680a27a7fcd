"""What a claim is, and how its verdict follows from its measurements."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, SupportsFloat

import numpy as np

from fkrepro.core.estimator import Estimator
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.results.table import Table


class Range(NamedTuple):
    """The numbers from ``low`` to ``high``, both included."""

    low: float
    high: float


MEDIOCRE = Range(low=0.01, high=10.0)
"""The RAE that the claims call mediocre: from two good digits to ten times a constant's error."""

OURS = "Ours"
"""What stands in place of the paper's section, for a claim that the paper does not make."""

Part = bool | np.bool_ | None
"""Whether one part of a criterion holds, or ``None`` if the data are too few to tell."""


@dataclass(frozen=True)
class Evidence:
    """What claims are measured with: the paper's estimators, and the data of other studies."""

    seed: int
    estimators: Mapping[str, Estimator]
    tables: Mapping[str, Table]

    def label(self, estimator: str) -> str:
        """Return what the figures call the estimator with this name."""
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
        """The verdict on the claim, from which ``parts`` of its criterion hold.

        It is "partly" if one part holds and another fails. Otherwise it is "inconclusive" if any
        part is undecided, "reproduced" if all hold, and "refuted" if all fail. With no parts, it is
        "untestable".
        """
        if not self.parts:
            return "untestable"
        decided = [bool(part) for part in self.parts if part is not None]
        if any(decided) and not all(decided):
            return "partly"
        if len(decided) < len(self.parts):
            return "inconclusive"
        return "reproduced" if all(decided) else "refuted"


Measure = Callable[[Evidence], Finding]


@dataclass(frozen=True)
class Claim:
    """A statement, the criterion by which it is judged, and the function that measures it."""

    statement: str
    criterion: str
    measure: Measure

    @property
    def section(self) -> str:
        """The section of the paper that the statement cites before its colon, or else "Ours"."""
        # The first digit is the section's number: "Theorem 3.1: …" is in Section 3.
        cited = re.match(r"[^:\d]*(\d)", self.statement)
        return f"Section {cited[1]}" if cited else OURS

    def __str__(self) -> str:
        """Name the claim by its id, for a message about its failure."""
        return f"the claim {self.measure.__name__}"


class ClaimRow(NamedTuple):
    """One row of claims.csv. ``measured`` reads "name = number; name = number"."""

    id: str
    statement: str
    measured: str
    criterion: str
    verdict: str
    section: str
    remark: str


CLAIMS: list[Claim] = []
"""The claims that have been registered so far."""


def claim(statement: str, criterion: str) -> Callable[[Measure], Measure]:
    """Return a decorator that registers a function as a claim, with the function's name as its id.

    The ``statement`` reads "PLACE: what is claimed.", where PLACE is in the paper or is "Ours". The
    ``criterion`` says how the verdict follows from the measurements.
    """

    def register(measure: Measure) -> Measure:
        """Add the claim that ``measure`` tests to `CLAIMS`, and return the function unchanged."""
        CLAIMS.append(Claim(statement, criterion, measure))
        return measure

    return register


def finding_of_identities(gaps: Mapping[str, SupportsFloat], remark: str = "") -> Finding:
    """Return the finding on a theorem whose equations must all hold up to round-off.

    ``gaps`` holds the distance between the two sides of each equation. One that is larger than
    round-off refutes the theorem.
    """
    holds = all(float(gap) <= ROUND_OFF for gap in gaps.values())
    return Finding(gaps, [holds], remark)


def judge(evidence: Evidence, claim: Claim) -> ClaimRow:
    """Measure a claim, and return its row in the table of verdicts."""
    finding = claim.measure(evidence)
    measurements = [f"{name} = {_rounded(value)}" for name, value in finding.measured.items()]
    is_inconclusive = finding.verdict == "inconclusive"
    return ClaimRow(
        id=claim.measure.__name__,
        statement=claim.statement,
        measured="; ".join(measurements),
        criterion=claim.criterion,
        verdict=finding.verdict,
        section=claim.section,
        remark="The data are too few to tell." if is_inconclusive else finding.remark,
    )


def _rounded(measurement: SupportsFloat) -> str:
    """Return a measurement as text with four significant digits, or one if it is only round-off."""
    value = float(measurement)
    digits = 1 if abs(value) < ROUND_OFF else 4
    return f"{value:.{digits}g}"
