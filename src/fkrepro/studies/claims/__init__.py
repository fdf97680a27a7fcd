"""The paper's claims, each measured by one small function. See `verdicts.claim` to add one."""

from functools import partial
from importlib import import_module

from fkrepro.execution.engine import Engine
from fkrepro.results.table import Table
from fkrepro.studies.claims.verdicts import CLAIMS, COLUMNS, Evidence, judge

# In the order of the paper. Importing a module registers its claims.
_MODULES = ("continuous", "on_policy", "off_policy", "improvement", "experiments", "choices")


def claims_table(evidence: Evidence, engine: Engine) -> Table:
    """One row for each claim: the paper's in its order, and then ours."""
    modules = [import_module(f"{__name__}.{name}").__name__ for name in _MODULES]
    in_order = sorted(CLAIMS, key=lambda claim: modules.index(claim.measure.__module__))
    claims = sorted(in_order, key=lambda claim: claim.section == "Ours")
    return Table(COLUMNS, engine.map(partial(judge, evidence), claims, "claims"))
