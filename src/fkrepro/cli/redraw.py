"""What a redraw takes from the stored data's record, which knows better than the config."""

from collections.abc import Mapping
from pathlib import Path

from fkrepro.cli.job import Job
from fkrepro.registry.active import active_registry
from fkrepro.registry.schema import Settings
from fkrepro.results import provenance


def stored_record(job: Job) -> provenance.Record:
    """Return the record of the run whose data ``job`` redraws. It is empty if there is none."""
    for run in provenance.runs(job.out):
        if job.drawn_from in run["files"]:
            return run
    return {}


def stored_settings(job: Job) -> Settings:
    """Return the settings of the run whose data ``job`` redraws, if they are on record."""
    settings: Settings = stored_record(job).get("config", {})
    return settings


def problem_name(job: Job, configured: str) -> str:
    """Return the name of the stored data's problem, or ``configured`` if none is on record."""
    settings = stored_settings(job)
    settings = settings.get(job.command, settings)  # reproduce has a part for each figure
    return str(settings.get("problem", {}).get("name", configured))


def record_labels(job: Job, configured: Mapping[str, str]) -> dict[str, str]:
    """Return what figures call each estimator, and put that on the job's record.

    Call this once the job has its data. In a redraw, a stored label wins over the ``configured``
    one and over a plugin's, so the plugin need not be loaded.
    """
    labels = dict(configured)
    if job.drawn_from:  # only a redraw has this file
        stored_table = job.tables[Path(job.drawn_from).stem]  # data/NAME.csv is the table NAME
        unlabelled = set(stored_table.levels("estimator")) - set(labels)
        for entry in active_registry().of_kind("estimator"):
            if entry.name in unlabelled:
                labels[entry.name] = str(getattr(entry.specimen(), "label", None) or entry.name)
        labels |= stored_record(job).get("labels", {})
    job.labels |= labels
    return labels
