"""Where a figure goes: to pyplot and the notebook, into a user's axes, or into a file."""

import base64
import io
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial, wraps
from importlib import import_module
from typing import Any, ParamSpec

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure

from fkrepro.errors import FkreproError, invalid
from fkrepro.report.style import RC

Arguments = ParamSpec("Arguments")

# Dates and version strings would make reruns differ.
_METADATA: dict[str, dict[str, Any]] = {
    "png": {"Software": None},
    "pdf": {"CreationDate": None, "Creator": None, "Producer": None},
}
_for_file = ContextVar("for_file", default=False)
"""It is true within `render`, whose figures pyplot must not know of."""


class StyledFigure(Figure):
    """A figure that keeps our style when it is drawn later, and shows itself in a notebook."""

    def draw(self, renderer: RendererBase) -> None:
        """Draw the figure under our matplotlib settings.

        Matplotlib makes the ticks only now, and they would otherwise get the user's style.
        """
        with matplotlib.rc_context(RC):
            super().draw(renderer)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        """Save the figure under our settings, such as the resolution and the type of font."""
        with matplotlib.rc_context(RC):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        """Return the picture that a notebook shows for this figure."""
        return _png(self)

    def _ipython_display_(self) -> None:
        """Show the figure when it is the value of a notebook's cell."""
        _display_once(self)


def new_figure(size: tuple[float, float]) -> Figure:
    """Return an empty figure in our style, whose width and height in inches are ``size``.

    It is made through pyplot, so that ``plt.show()`` shows it, unless `render` is drawing a file.
    """
    if _for_file.get():  # within `render`, so pyplot must not keep the figure
        return StyledFigure(size, layout="constrained")
    from matplotlib import pyplot  # imported late, since our commands only write files

    return pyplot.figure(figsize=size, layout="constrained", FigureClass=StyledFigure)


def figure_of(ax: object, panels: int, remedy: str) -> Figure:
    """Return the figure that holds the user's ``ax``, into which a picture is about to go.

    Raise if ``ax`` is no Axes, or if the picture has several ``panels``. ``remedy`` says how to ask
    for just one. The figure is also made to show itself only once in a notebook.
    """
    if not isinstance(ax, Axes):
        raise invalid("ax", ax, "Pass one Axes, as from plt.subplots().")
    if panels != 1:
        raise FkreproError(
            f"ax= holds one panel, and this picture has {panels}. Leave ax= out, or ask for one "
            f"panel, {remedy}."
        )
    figure = ax.figure.figure  # ax.figure may be a subfigure, whose own figure is the whole one
    # IPython calls this hook to show a cell's value. Without it, the figure would appear twice.
    vars(figure)["_ipython_display_"] = partial(_display_once, figure)
    return figure


def styled(draw: Callable[Arguments, Figure]) -> Callable[Arguments, Figure]:
    """Decorate ``draw`` to run under our matplotlib settings, and then restore the user's."""

    @wraps(draw)
    def in_style(*arguments: Arguments.args, **options: Arguments.kwargs) -> Figure:
        """Call the drawing function under our matplotlib settings."""
        is_for_screen = not _for_file.get()
        if is_for_screen:
            from matplotlib import pyplot

            # We call this only to load pyplot's backend, which changes some settings as it loads.
            # If it first loaded inside the context below, those changes would be undone at the end.
            pyplot.draw_if_interactive()  # type: ignore[no-untyped-call]
        with matplotlib.style.context(["default", RC]):
            return draw(*arguments, **options)

    return in_style


def render(name: str, draw: Callable[[], Figure]) -> dict[str, bytes]:
    """Call ``draw``, and return the contents of ``NAME.png`` and ``NAME.pdf`` by their names.

    The bytes are the same in every run, whatever the user's matplotlib settings are.
    """
    files = {suffix: io.BytesIO() for suffix in _METADATA}
    # While this flag is set, new figures are made without pyplot, which would keep them open.
    token = _for_file.set(True)
    try:
        with matplotlib.style.context(["default", RC]):
            figure = draw()
            for suffix, file in files.items():
                figure.savefig(file, format=suffix, metadata=_METADATA[suffix])
                figure.set_layout_engine(None)  # the layout is slow to find, and now stays as it is
    finally:
        _for_file.reset(token)
    return {f"{name}.{suffix}": file.getvalue() for suffix, file in files.items()}


def _png(figure: Figure) -> bytes:
    """Return the figure as a PNG file at a screen's resolution."""
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=120, bbox_inches="tight")
    return file.getvalue()


def _display_once(figure: Figure) -> None:
    """Show the figure in a notebook, and close it if the backend would show it a second time."""
    from matplotlib import pyplot

    formats = {"image/png": base64.b64encode(_png(figure)).decode(), "text/plain": repr(figure)}
    # IPython is no dependency of ours, but it is installed whenever this function is called.
    import_module("IPython.display").publish_display_data(formats)
    if "inline" in matplotlib.get_backend():  # this one shows every open figure when a cell ends
        pyplot.close(figure)
