"""Figure 3: the cart-pole's paths, and the error over time."""

from functools import partial

from fkrepro.cli import planning
from fkrepro.cli.configs import Fig3Config
from fkrepro.cli.job import Job
from fkrepro.cli.launch import launch
from fkrepro.report.paper.time_series import CARTPOLE_STATES, draw_time_series
from fkrepro.studies.trajectories import path_table


def run(config: Fig3Config, job: Job) -> None:
    sweep = planning.plan_fig3(config, job)
    problem = sweep.problem
    paths = job.data(
        "fig3_paths",
        lambda: path_table(problem, job.truth(problem), sweep.drifts, config.paths, job.seed),
        redraw=config.redraw,
    )
    errors = job.data("fig3", partial(planning.errors, sweep, config, job), redraw=config.redraw)
    labels = planning.labels(sweep.estimators, config.estimators, job)
    states = CARTPOLE_STATES if job.problem_name(config.problem) == "cartpole_lqr" else ()
    job.figure("fig3_cartpole", partial(draw_time_series, paths, errors, labels, states))


main = partial(launch, "fig3", Fig3Config, run)

if __name__ == "__main__":
    main()
