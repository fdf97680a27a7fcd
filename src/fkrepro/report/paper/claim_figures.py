"""The figures of the claims: bias and variance, and the cost of the two policy updates."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from fkrepro.report import style
from fkrepro.results.table import Table


def draw_bias_variance(table: Table, labels: Mapping[str, str]) -> Figure:
    """Each target's bias and variance against ‖D‖, with the bound of Proposition 3.3."""
    figure = Figure(figsize=(style.PAGE_WIDTH, 3.0), layout="constrained")
    bias, variance = figure.subplots(1, 2, sharex=True)
    for index, name in enumerate(table.levels("estimator")):
        rows, look = table.where(estimator=name), style.series(index)
        label = style.plain(labels[name])
        bias.plot(rows["distance"], np.abs(rows["bias"]), label=label, **look)
        variance.plot(rows["distance"], rows["variance"], **look)
    bias.plot(rows["distance"], rows["bound"], color="black", lw=0.8, label="bound of Prop. 3.3")
    bias.set_yscale("log")
    for axes, title in ((bias, "(a) size of the bias"), (variance, "(b) variance")):
        axes.set(xlabel=r"distance from the policy, $\|D\|$", title=title)
        axes.margins(x=0)
    style.legend_below(figure, *bias.get_legend_handles_labels())
    return figure


def draw_policy_gaps(table: Table) -> Figure:
    """How far above the optimum each policy update lands, against Δt."""
    figure = Figure(figsize=(style.PAGE_WIDTH / 2 + 0.6, 3.0), layout="constrained")
    axes = figure.subplots()
    names = {"taylor_q": "Taylor Q-function policy", "hamiltonian": "Hamiltonian policy"}
    for index, policy in enumerate(table.levels("policy")):
        rows, look = table.where(policy=policy), style.series(2 * index)
        gaps = np.maximum(np.abs(rows["gap"]), np.finfo(float).eps)
        axes.loglog(rows["dt"], gaps, marker=style.marker(index), label=names[policy], **look)
    axes.set_xticks(table.levels("dt"), [f"{dt:g}" for dt in table.levels("dt")])
    axes.minorticks_off()
    axes.grid(axis="y")
    axes.set(xlabel=r"time step $\Delta t$", ylabel="relative gap to the optimal cost")
    axes.legend(loc="center right", frameon=True, edgecolor="none", framealpha=1)
    return figure
