"""The paper's claims, each measured by one small function. See `verdicts.claim` to add one."""

from functools import partial
from importlib import import_module

from fkrepro.execution.engine import Engine
from fkrepro.results.table import Table
from fkrepro.studies.claims.verdicts import CLAIMS, OURS, Claim, ClaimRow, Evidence, judge

# The modules that define claims, in the order of the paper.
_MODULES = ("continuous", "on_policy", "off_policy", "improvement", "experiments", "choices")


def claims_table(evidence: Evidence, engine: Engine) -> Table:
    """Measure every claim, and return a row for each: the paper's in its order, and then ours."""
    claims = _load_claims()
    from_paper = [claim for claim in claims if claim.section != OURS]
    ours = [claim for claim in claims if claim.section == OURS]
    # Ours include the slowest. They start first, so that the workers finish together.
    rows = dict(engine.run(partial(judge, evidence), ours + from_paper, "claims"))
    return Table(ClaimRow._fields, [tuple(rows[claim]) for claim in from_paper + ours])


def _load_claims() -> list[Claim]:
    """Import the modules that define claims, and return all claims in the order of those modules.

    The import runs each ``@claim`` decorator, which adds its function to `CLAIMS`.
    """
    module_names = [f"{__name__}.{name}" for name in _MODULES]
    for name in module_names:
        import_module(name)
    return sorted(CLAIMS, key=lambda claim: module_names.index(claim.measure.__module__))
