"""Figure 3: the cart-pole's paths, and the error over time."""

from functools import partial

from fkrepro.cli import planning, redraw
from fkrepro.cli.configs import Fig3Config
from fkrepro.cli.job import Job
from fkrepro.cli.launch import launch
from fkrepro.report.paper.figures import CARTPOLE_STATES, draw_time_series
from fkrepro.studies.trajectories import path_table


def run(config: Fig3Config, job: Job) -> None:
    plan = planning.plan_fig3(config, job)
    problem, drifts = plan.sweep.problem, plan.sweep.drifts
    plan.sweep.require_memory(job.engine)
    paths = job.data(
        "fig3_paths",
        lambda: path_table(problem, job.truth(problem), drifts, config.paths, job.seed),
        redraw=config.redraw,
    )
    errors = job.data("fig3", partial(planning.errors, plan, config, job), redraw=config.redraw)
    labels = redraw.labels(job, plan.labels)
    is_cartpole = redraw.problem_name(job, config.problem.name) == "cartpole_lqr"
    states = CARTPOLE_STATES if is_cartpole else ()
    job.figure("fig3_cartpole", partial(draw_time_series, paths, errors, labels, states))


main = partial(launch, "fig3", Fig3Config, run)

if __name__ == "__main__":
    main()
