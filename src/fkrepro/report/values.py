"""A fitted value against the truth, in one or two dimensions."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from fkrepro import validation
from fkrepro.core.interfaces import GroundTruth
from fkrepro.errors import FkreproError, invalid
from fkrepro.numerics.arrays import Array, lattice
from fkrepro.report import canvas, style

_POINTS = {1: 201, 2: 61}
_ERROR = r"error $\tilde{V} - V^*$"
_FITTED: dict[str, Any] = {"color": style.VERMILION, "linestyle": (0, (4, 2))}
_TRUE: dict[str, Any] = {"color": "black", "linestyle": "-"}


@canvas.styled
def draw_value(
    value: Callable[[int, Array], Array],
    truth: GroundTruth | None,
    states: Array,
    times: Array,
    steps: Sequence[int] | None = None,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """One column for each of ``steps``: Ṽᵢ and V*ᵢ above, and their difference below.

    Each is drawn over the box that the step's ``states``, ``(N + 1, points, n)``, span.
    """
    dim = states.shape[-1]
    _check(dim, truth)
    shown, rows = _steps(steps, len(times) - 1), 1 if truth is None else 2
    usual = ["state $x$"] if dim == 1 else ["state $x_1$", "state $x_2$"]
    own = None if names is None else map(style.plain, validation.names("state_names", names, dim))
    across, *up = own or usual
    if ax is None:
        figure, grid = _panels(rows, len(shown), dim)
    else:
        figure = canvas.figure_of(ax, rows * len(shown), "as with steps=[10] and no truth")
        grid = np.array([[ax]])
    for column, i in zip(grid.T, shown, strict=True):
        x = _points(states[i])
        fitted = np.ma.masked_invalid(value(i, x))
        true = None if truth is None else np.asarray(truth.value(i, x))
        (_curves if dim == 1 else _contours)(column, x, fitted, true)
        column[0].set_title(f"step {i}, $t$ = {times[i]:.3g}")
        column[-1].set_xlabel(across)
        if not fitted.count():
            note = column[0].text(0.5, 0.5, "the fit overflowed", transform=column[0].transAxes)
            note.set(ha="center", color=style.VERMILION, backgroundcolor="white")
    titles = ("value", _ERROR) if dim == 1 else up * 2
    for axes, title in zip(grid[:, 0], titles, strict=False):
        axes.set_ylabel(title)
    return figure


def _panels(rows: int, columns: int, dim: int) -> tuple[Figure, Any]:
    """A second row means that the truth is shown."""
    width = min(0.8 + 2.2 * columns, style.PAGE_WIDTH)
    figure = canvas.new_figure((width, 0.6 + (1.4 + 0.2 * dim) * rows))
    keys = {r"fitted value $\tilde{V}$": _FITTED, "true value $V^*$": _TRUE}
    handles = [Line2D([], [], **look) for look in keys.values()]
    style.legend_below(figure, handles[:rows], list(keys)[:rows])
    return figure, figure.subplots(rows, columns, sharex="col", squeeze=False)


def _check(dim: int, truth: object) -> None:
    if dim not in _POINTS:
        raise FkreproError(
            f"A value of {dim} states cannot be drawn: plot takes one or two. Evaluate value(i, x) "
            "along a line of your choice, or measure it with fkrepro.confidence_region."
        )
    if truth is not None and not callable(getattr(truth, "value", None)):
        raise invalid("truth", truth, "Use fkrepro.ground_truth(problem).")


def _steps(steps: Sequence[int] | None, last: int) -> list[int]:
    """Step 0 has no picture, since all of its samples sit on x₀. At step N the value is given."""
    if steps is None:
        return sorted({-(-last * fifth // 5) for fifth in range(1, 5)})
    chosen = [validation.step_index(i, last, first=1) for i in np.ravel(steps).tolist()]
    if not chosen:
        raise FkreproError(f"steps={steps!r} is empty. Give steps from 1 to {last}.")
    return chosen


def _points(states: Array) -> Array:
    low, high = states.min(axis=0), states.max(axis=0)
    margin = np.where(high > low, 0, 0.5)  # an axis that the noise has not reached yet
    return lattice(list(np.linspace(low - margin, high + margin, _POINTS[len(low)]).T))


def _curves(column: Sequence[Axes], x: Array, fitted: Array, true: Array | None) -> None:
    if true is not None:
        column[0].plot(x[:, 0], true, **_TRUE)
        column[1].axhline(0, color="black", linewidth=0.6)
        column[1].plot(x[:, 0], fitted - true, color=style.VERMILION)
    column[0].plot(x[:, 0], fitted, **_FITTED)


def _contours(column: Sequence[Axes], x: Array, fitted: Array, true: Array | None) -> None:
    """Both functions at the same levels, so that the lines coincide where the fit is right."""
    across, up, reference = x[..., 0], x[..., 1], fitted if true is None else true
    if not np.ma.count(reference):
        return
    levels = MaxNLocator(6).tick_values(reference.min(), reference.max())
    drawn = []
    for values, line in ((true, _TRUE), (fitted, _FITTED)):
        if values is not None and np.ma.count(values):
            lines = {"colors": line["color"], "linestyles": [line["linestyle"]], "linewidths": 0.8}
            drawn.append(column[0].contour(across, up, values, levels, **lines))
    for number in column[0].clabel(drawn[0], fontsize=6, fmt="%g", inline=False):
        number.set_bbox({"color": "white", "pad": 0.3})
    if true is not None and np.ma.count(fitted):
        look: dict[str, Any] = {"cmap": "RdBu_r", "norm": CenteredNorm(), "rasterized": True}
        mesh = column[1].pcolormesh(across, up, fitted - true, shading="gouraud", **look)
        ticks, figure = MaxNLocator(3, symmetric=True), column[1].figure
        figure.colorbar(mesh, location="bottom", label=_ERROR, ticks=ticks, format="{x:.2g}")
