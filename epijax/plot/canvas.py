"""Where plots are drawn: the caller's axes, a new pyplot figure, or a figure that goes straight to SVG."""

import contextvars
import importlib
import io
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from epijax.errors import EpijaxError

_WIDE = (7.0, 3.6)
_SMALL = (3.1, 2.3)
_is_offscreen = contextvars.ContextVar("is_offscreen", default=False)


def import_matplotlib() -> Any:
    try:
        return importlib.import_module("matplotlib")
    except ImportError as error:
        raise EpijaxError(f"Plots and reports need matplotlib ({error}). Install it: pip install matplotlib") from None


def new_figure(width: float, height: float) -> Any:
    import_matplotlib()
    if _is_offscreen.get():
        from matplotlib.figure import Figure

        return Figure((width, height), layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def panels(ax: Any, count: int = 1, *, columns: int = 1, size: tuple[float, float] | None = None) -> list[Any]:
    """The caller's axes, or those of a new figure in which each panel has this size in inches."""
    if ax is not None:
        return _given(ax, count)
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    width, height = size or (_SMALL if columns > 1 else _WIDE if rows == 1 else (_WIDE[0], 2.8))
    figure = new_figure(width * columns, height * rows + 0.4 * (columns > 1))
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.tick_params(which="both", labelsize="small")
        for axis in (each.xaxis, each.yaxis):
            axis.offsetText.set_fontsize("small")
    return axes


def _given(ax: Any, count: int) -> list[Any]:
    import_matplotlib()
    from matplotlib.axes import Axes

    axes = list(np.asarray(ax, object).ravel())
    if not all(isinstance(each, Axes) for each in axes):
        raise EpijaxError(f"`ax` must be matplotlib axes, as plt.subplots gives, and not {type(ax).__name__}.")
    if len(axes) < count:
        raise EpijaxError(f"This plot has {count} panel(s), and `ax` holds {len(axes)}. Pass more axes, or draw less.")
    return axes[:count]


def drawn(axes: list[Any]) -> Any:
    """What a plot returns."""
    return axes[0] if len(axes) == 1 else np.array(axes, object)


def as_svg(draw: Callable[[], Any]) -> bytes:
    """The figure of a plot, made without pyplot and whatever the user's style. Its text stays text."""
    matplotlib, output = import_matplotlib(), io.BytesIO()
    token = _is_offscreen.set(True)
    try:
        with matplotlib.rc_context(), warnings.catch_warnings():
            matplotlib.rcdefaults()
            matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "epijax"})
            warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")  # The viewer has fonts.
            figure = np.ravel(draw())[-1].figure
            figure.savefig(output, format="svg", dpi=110, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    finally:
        _is_offscreen.reset(token)
    return output.getvalue()
