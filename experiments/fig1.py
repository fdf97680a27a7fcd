"""Figure 1: the optimal value of the scalar problem, with paths on it."""

from functools import partial

import numpy as np

from fkrepro.cli.configs import Fig1Config
from fkrepro.cli.job import Job
from fkrepro.cli.launch import launch
from fkrepro.core.problem import ON_POLICY
from fkrepro.errors import FkreproError
from fkrepro.report.paper.figures import draw_surface
from fkrepro.studies.trajectories import path_table, surface_table


def run(config: Fig1Config, job: Job) -> None:
    problem = job.problem(config.problem)
    if problem.state_dim != 1:
        raise FkreproError(
            f"problem={config.problem.name} has {problem.state_dim} states, and fig1 draws a "
            "surface over one. Choose a scalar problem."
        )
    drifts = [ON_POLICY, *problem.sampling_drifts]
    paths = job.data(
        "fig1_paths",
        lambda: path_table(problem, job.truth(problem), drifts, config.paths, job.seed),
        redraw=config.redraw,
    )
    x = np.linspace(np.floor(paths["x1"].min()), np.ceil(paths["x1"].max()), 41)
    surface = job.data(
        "fig1_surface",
        lambda: surface_table(problem, job.truth(problem), x, times=41),
        redraw=config.redraw,
    )
    job.figure("fig1_value_function", partial(draw_surface, surface, paths))


main = partial(launch, "fig1", Fig1Config, run)

if __name__ == "__main__":
    main()
