"""The paper's claims, each measured by one small function. See `verdicts.claim` to add one."""

from functools import partial
from importlib import import_module

from fkrepro.execution.engine import Engine
from fkrepro.results.table import Table
from fkrepro.studies.claims.verdicts import CLAIMS, OURS, Claim, ClaimRow, Evidence, judge

# In the order of the paper. Importing a module registers its claims.
_MODULES = ("continuous", "on_policy", "off_policy", "improvement", "experiments", "choices")


def claims_table(evidence: Evidence, engine: Engine) -> Table:
    """Measure every claim, and return a row for each: the paper's in its order, and then ours."""
    modules = [import_module(f"{__name__}.{name}").__name__ for name in _MODULES]

    def place_in_table(claim: Claim) -> tuple[bool, int]:
        return claim.section == OURS, modules.index(claim.measure.__module__)

    claims = sorted(CLAIMS, key=place_in_table)
    rows = engine.map(partial(judge, evidence), claims, "claims")
    return Table(ClaimRow._fields, [tuple(row) for row in rows])
