"""The colours, marks and labels that all plots share."""

from typing import Any

import numpy as np
import pandas as pd

from epijax.data import Data

# From Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
INK, GREY = "#222222", "#888888"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, INK)
DASHES = ("-", "--", ":", "-.")
MANY_POINTS = 600


def plain(text: Any, most: int = 40) -> str:
    """Text that matplotlib shows as it is: not as mathematics, on one line, and shortened in the middle."""
    shown = "".join(each if each.isprintable() else " " for each in str(text))
    if len(shown) > most:
        shown = f"{shown[: most - most // 3 - 1]}…{shown[-(most // 3) :]}"
    # A legend leaves out labels that start with an underscore.
    return " " * shown.startswith("_") + shown.replace("$", r"\$")


def percent(level: float) -> str:
    return f"{100 * level:.4g}%"


def when(frame: pd.DataFrame) -> np.ndarray:
    """The dates of a table's rows if it has them, and otherwise the times."""
    return frame["date" if "date" in frame and frame["date"].notna().any() else "time"].to_numpy()


def time_name(data: Data) -> str:
    """The column that held the times."""
    columns = np.ravel(data.source.get("time", []))
    return str(columns[0]) if len(columns) == 1 else "time"


def label_time(ax: Any, times: np.ndarray, data: Data | None = None, *, is_small: bool = False) -> None:
    if times.dtype.kind != "M":
        ax.set_xlabel("time" if data is None else plain(time_name(data)))
        ax.ticklabel_format(axis="x", useOffset=False)
        ax.locator_params(axis="x", integer=True, nbins=4 if is_small else "auto", steps=[1, 2, 5, 10])
        return
    from matplotlib import dates

    locator = dates.AutoDateLocator(minticks=2 if is_small else 4, maxticks=6 if is_small else 10)
    formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"]
    firsts = ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
    offsets = ["", "%Y", "%Y", "%d %b %Y", "%d %b %Y", "%d %b %Y %H:%M"]
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, None, formats, offsets, firsts))


def title(ax: Any, text: str) -> None:
    ax.set_title(text, loc="left", fontsize="medium")


def legend(ax: Any, **options: Any) -> None:
    ax.legend(**{"frameon": False, "fontsize": "small", "loc": "best", **options})


def shared_legend(axes: list[Any], is_own_figure: bool) -> None:
    """One legend for all the panels: under them, unless the figure is the caller's."""
    found = {label: mark for each in axes for mark, label in zip(*each.get_legend_handles_labels(), strict=True)}
    entries = {"handles": list(found.values()), "labels": list(found)}
    if len(axes) > 1 and is_own_figure:
        legend(axes[0].figure, loc="outside lower center", ncols=5, **entries)
    else:
        legend(axes[0], **entries)


def dots(ax: Any, x: Any, y: Any, *, is_small: bool = False, **options: Any) -> None:
    size = float(np.clip(18 / max(len(x), 1) ** 0.35, 1.5, 5)) * (0.7 if is_small else 1)
    style = {"color": INK, "markersize": size, "markeredgewidth": 0, "rasterized": len(x) > MANY_POINTS, "zorder": 3}
    ax.plot(x, y, "o", **style | options)


def band(ax: Any, x: Any, lower: Any, upper: Any, *, colour: str = BLUE, alpha: float = 0.3, **options: Any) -> None:
    ax.fill_between(x, lower, upper, color=colour, alpha=alpha, linewidth=0, **options)


def rule(ax: Any, y: float, **options: Any) -> None:
    ax.axhline(y, **{"color": GREY, "linewidth": 0.8, "linestyle": "--", "zorder": 1, **options})


def finite(*values: Any) -> np.ndarray:
    joined = np.concatenate([np.ravel(np.asarray(each, float)) for each in values])
    return joined[np.isfinite(joined)]


def keep_in_view(ax: Any, *values: Any) -> None:
    """Stop a very wide band from flattening these values, and show no negative axis for values that have none."""
    if not len(known := finite(*values)) or not (span := np.ptp(known)):
        return
    bottom, top = ax.get_ylim()
    floor = -0.04 * known.max() if known.min() >= 0 else known.min() - span
    ax.set_ylim(max(bottom, floor), min(top, known.max() + 1.5 * span))


def spans_decades(values: Any) -> bool:
    """Whether a log scale shows these values better."""
    known = finite(values)
    return bool(len(known) and known.min() > 0 and known.max() > 30 * known.min())


def set_scale(ax: Any, axis: str, is_log: bool) -> None:
    """A log axis shows plain numbers, with 3, 30 and so on too if it is short."""
    if not is_log:
        return
    getattr(ax, f"set_{axis}scale")("log")
    ticks = getattr(ax, f"{axis}axis")

    def between(value: float, _position: Any) -> str:
        low, high = ticks.get_view_interval()
        return plain_number(value) if high < 200 * low and f"{value:.0e}".startswith("3") else ""

    ticks.set_major_formatter(plain_number)
    ticks.set_minor_formatter(between)


def plain_number(value: float, _position: Any = None) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:g}".replace("e-0", "e-").replace("e+0", "e")


def few_ticks(ax: Any, axis: str) -> None:
    """For a narrow panel, where long numbers would run together."""
    if getattr(ax, f"get_{axis}scale")() == "linear":
        ax.locator_params(axis=axis, nbins=4)
        ax.ticklabel_format(axis=axis, scilimits=(-4, 5), useOffset=False)
    else:
        ax.locator_params(axis=axis, numticks=5)
