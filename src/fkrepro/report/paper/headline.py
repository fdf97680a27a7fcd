"""The paper's main result in one picture: a summary of Figure 2 over its basis sizes."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from fkrepro.report import curves, style
from fkrepro.results.table import DIVERGED, OVERFLOWED, Table

_PANELS_HEIGHT = 2.8  # in inches

_MARGIN = 2.0
"""The axis of errors reaches beyond the data by this factor."""


def draw_headline(errors: Table, labels: Mapping[str, str]) -> Figure:
    """Draw each estimator's error against the number of samples, with one panel for each drift.

    A point is the median over all basis sizes and trials in ``errors``, so no basis size is
    singled out. A curve that diverges leaves the top of its panel. ``labels`` says what the legend
    calls each estimator.
    """
    names = errors.levels("estimator")
    drifts = errors.levels("drift")
    order = np.argsort(errors.levels("samples"))
    samples = np.array(errors.levels("samples"))[order]
    rae = errors.cube("rae", "drift", "estimator", "samples", "basis_size", "trial")[:, :, order]
    # The median is over the last two axes, and leaves (drifts, estimators, sample counts).
    medians = np.median(rae.clip(curves.FLOOR, OVERFLOWED), axis=(-2, -1))
    shown = medians.clip(max=DIVERGED)
    limits = (shown.min() / _MARGIN, min(shown.max() * _MARGIN, DIVERGED))

    looks = curves.looks_of_curves(names)
    legend_labels = [style.plain(labels.get(name, name)) for name in names]
    height = _PANELS_HEIGHT + style.legend_shape(legend_labels).height
    figure = Figure(figsize=(style.PAGE_WIDTH, height), layout="constrained")
    [panels] = figure.subplots(1, len(drifts), sharey=True, squeeze=False)
    for axes, drift, by_estimator in zip(panels, drifts, medians, strict=True):
        axes.set(xscale="log", yscale="log", ylim=limits)
        axes.set(xlabel="sampled paths", title=style.drift_title(drift))
        axes.set_xticks(samples, map(str, samples))
        axes.minorticks_off()
        curves.plain_ticks(axes.yaxis, limits)
        axes.grid(axis="y")
        for name, by_sample_count in zip(names, by_estimator, strict=True):
            axes.plot(samples, by_sample_count, **looks[name])
    panels[0].set_ylabel("relative error of the fitted value")
    style.legend_below(figure, panels[0].lines, legend_labels)
    return figure
