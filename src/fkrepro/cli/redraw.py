"""Reads the settings and labels of stored data, for a run that only draws those data again.

Such a run is a *redraw*. A *record* is the entry of one run in provenance.json. It says how the
stored data were made, which the config of the redraw may not.
"""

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
    """Return the settings of the run that computed the data that ``job`` redraws.

    They come from provenance.json. The result is empty if that file does not list the run.
    """
    settings: Settings = stored_record(job).get("config", {})
    return settings


def problem_name(job: Job, configured: str) -> str:
    """Return the name of the problem for which the data that ``job`` redraws were computed.

    If provenance.json does not say, return ``configured``, the name in the present config.
    """
    settings = stored_settings(job)
    settings = settings.get(job.command, settings)  # reproduce nests them under fig2 and so on
    return str(settings.get("problem", {}).get("name", configured))


def record_labels(job: Job, configured: Mapping[str, str]) -> dict[str, str]:
    """Return the label of each estimator in the figures, by name, and add them to ``job.labels``.

    They are the ``configured`` labels, unless the job redraws stored data, which it must have read
    by now. Then a label in provenance.json comes first, so that the plugin need not be loaded. A
    configured one comes second, and the ``label`` of a loaded plugin last.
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
