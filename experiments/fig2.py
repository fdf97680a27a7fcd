"""Figure 2: the error by basis size and sample count."""

from functools import partial

from fkrepro.app import sweeps
from fkrepro.app.configs import Fig2Config
from fkrepro.app.job import Job
from fkrepro.app.launch import launch
from fkrepro.report.heatmaps import draw_heatmaps


def run(config: Fig2Config, job: Job) -> None:
    sweep = sweeps.plan_fig2(config, job)
    errors = job.data("fig2", partial(sweeps.errors, sweep, config, job), redraw=config.redraw)
    job.figure("fig2_heatmaps", partial(draw_heatmaps, errors, sweeps.labels_of(sweep.estimators)))


main = partial(launch, "fig2", Fig2Config, run)

if __name__ == "__main__":
    main()
