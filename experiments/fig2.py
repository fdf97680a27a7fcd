"""Figure 2: the error by basis size and sample count."""

from functools import partial

from fkrepro.cli import planning, redraw
from fkrepro.cli.configs import Fig2Config
from fkrepro.cli.job import Job
from fkrepro.cli.launch import launch
from fkrepro.report.paper.headline import draw_headline
from fkrepro.report.paper.heatmaps import draw_heatmaps


def run(config: Fig2Config, job: Job) -> None:
    """Measure each estimator's error for every basis size and sample count, and draw the errors."""
    study = planning.plan_fig2(config, job)
    if config.redraw:
        errors = job.stored_data("fig2")
    else:
        if job.command == "fig2":  # as a part of reproduce, it cannot be resumed
            job.keep_checkpoints(resume=config.resume)
        errors = job.add_data("fig2", study.errors(job.truth, job.engine))

    labels = redraw.record_labels(job, study.labels)
    job.add_figure("fig2_heatmaps", partial(draw_heatmaps, errors, labels))
    job.add_figure("headline", partial(draw_headline, errors, labels))


main = partial(launch, "fig2", Fig2Config, run)

if __name__ == "__main__":
    main()
