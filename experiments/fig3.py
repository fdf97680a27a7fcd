"""Figure 3: the cart-pole's paths, and the error over time."""

from functools import partial

from fkrepro.cli import planning, redraw
from fkrepro.cli.configs import Fig3Config
from fkrepro.cli.job import Job
from fkrepro.cli.launch import launch
from fkrepro.core import size
from fkrepro.report.paper.figures import CARTPOLE_STATES, draw_time_series
from fkrepro.studies.trajectories import path_table


def run(config: Fig3Config, job: Job) -> None:
    """Sample paths under each drift, measure each estimator's error by step, and draw both."""
    study = planning.plan_fig3(config, job)
    if config.redraw:
        paths = job.stored_data("fig3_paths")
        errors = job.stored_data("fig3")
    else:
        problem = study.sweep.problem
        study.require_size(job.engine)
        size.require_shown_paths(problem, config.paths, len(study.sweep.drifts))
        truth = job.truth(problem)
        sampled = path_table(problem, truth, study.sweep.drifts, paths=config.paths, seed=job.seed)
        paths = job.add_data("fig3_paths", sampled)
        errors = job.add_data("fig3", study.errors(job.truth, job.engine))

    labels = redraw.record_labels(job, study.labels)
    is_cartpole = redraw.problem_name(job, config.problem.name) == "cartpole_lqr"
    state_names = CARTPOLE_STATES if is_cartpole else ()
    job.add_figure("fig3_cartpole", partial(draw_time_series, paths, errors, labels, state_names))


main = partial(launch, "fig3", Fig3Config, run)

if __name__ == "__main__":
    main()
