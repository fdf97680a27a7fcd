"""Figure 1: the optimal value of the scalar problem, with paths on it."""

from functools import partial

import numpy as np

from fkrepro.cli.configs import Fig1Config
from fkrepro.cli.job import Job
from fkrepro.cli.launch import launch
from fkrepro.core import size
from fkrepro.core.problem import ON_POLICY
from fkrepro.errors import FkreproError
from fkrepro.report.paper.figures import draw_surface
from fkrepro.studies.trajectories import path_table, surface_table

_MESH_POINTS = 41
"""The surface is tabulated at this many states and times, which is enough to look smooth."""


def run(config: Fig1Config, job: Job) -> None:
    """Sample paths under each drift, and draw them on the surface of the optimal value."""
    problem = job.problem(config.problem)
    if problem.state_dim != 1:
        raise FkreproError(
            f"problem={config.problem.name} has {problem.state_dim} states, and fig1 draws a "
            "surface over one. Choose a scalar problem."
        )

    if config.redraw:
        paths = job.stored_data("fig1_paths")
        surface = job.stored_data("fig1_surface")
    else:
        drifts = [ON_POLICY, *problem.sampling_drifts]
        size.require_shown_paths(problem, config.paths, len(drifts))
        truth = job.truth(problem)
        sampled = path_table(problem, truth, drifts, paths=config.paths, seed=job.seed)
        paths = job.add_data("fig1_paths", sampled)

        # The surface spans the sampled states, whose column is x1, out to whole numbers.
        lowest = np.floor(paths["x1"].min())
        highest = np.ceil(paths["x1"].max())
        states = np.linspace(lowest, highest, _MESH_POINTS)
        values = surface_table(problem, truth, states, times=_MESH_POINTS)
        surface = job.add_data("fig1_surface", values)

    job.add_figure("fig1_value_function", partial(draw_surface, surface, paths))


main = partial(launch, "fig1", Fig1Config, run)

if __name__ == "__main__":
    main()
