"""What a figure is called. In a redraw, the stored data's record knows better than the config."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fkrepro.cli.job import Job
from fkrepro.results import provenance


def labels(job: Job, configured: Mapping[str, str]) -> dict[str, str]:
    """Put the estimators' labels on record. Call it after ``job.data``.

    A label on record wins, and needs no plugin to be loaded.
    """
    found = dict(configured)
    if job.drawn_from:
        drawn = set(job.tables[Path(job.drawn_from).stem].levels("estimator")) - set(found)
        for entry in job.registry.entries:
            if entry.kind == "estimator" and entry.name in drawn:
                found[entry.name] = str(getattr(entry.specimen(), "label", None) or entry.name)
        recorded = stored_record(job).get("labels", {})
        found |= {name: text for name, text in recorded.items() if found.get(name) != text}
    job.labels |= found
    return found


def problem_name(job: Job, configured: str) -> str:
    """The problem that the data is of."""
    settings = stored_record(job).get("config", {})
    recorded = settings.get(job.command, settings).get("problem", {})
    return str(recorded.get("name", configured))


def stored_record(job: Job) -> dict[str, Any]:
    """That of the data which is being redrawn, if there is one."""
    return next((run for run in provenance.runs(job.out) if job.drawn_from in run["files"]), {})
