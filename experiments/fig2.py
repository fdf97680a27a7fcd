"""Figure 2: the error by basis size and sample count."""

from functools import partial

from fkrepro.cli import planning, redraw
from fkrepro.cli.configs import Fig2Config
from fkrepro.cli.job import Job
from fkrepro.cli.launch import launch
from fkrepro.report.paper.heatmaps import draw_heatmaps


def run(config: Fig2Config, job: Job) -> None:
    plan = planning.plan_fig2(config, job)
    errors = job.data("fig2", partial(planning.errors, plan, config, job), redraw=config.redraw)
    labels = redraw.labels(job, plan.labels)
    job.figure("fig2_heatmaps", partial(draw_heatmaps, errors, labels))


main = partial(launch, "fig2", Fig2Config, run)

if __name__ == "__main__":
    main()
