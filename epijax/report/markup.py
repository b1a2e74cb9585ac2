"""Pieces of HTML. Every string that is not `Html` already is escaped on its way in."""

import base64
import html
from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd

from epijax.errors import EpijaxError
from epijax.plot.canvas import as_svg


class Html(str):
    """Text that is safe to put in a page as it is."""


def joined(parts: Iterable[Any]) -> Html:
    return Html("".join(each if isinstance(each, Html) else html.escape(str(each)) for each in parts))


def tag(name: str, /, *children: Any, **attributes: str) -> Html:
    """An element. A trailing underscore is dropped from an attribute's name, as in `class_`.

    >>> tag("p", "a < b ", tag("b", "&"), class_='"')
    '<p class="&quot;">a &lt; b <b>&amp;</b></p>'
    """
    listed = "".join(f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items())
    return Html(f"<{name}{listed}>" + ("" if name in ("img", "meta") else f"{joined(children)}</{name}>"))


def section(heading: str, *children: Any) -> Html:
    return tag("section", tag("h2", heading), *children)


def bullets(items: Iterable[Any], **attributes: str) -> Html:
    return tag("ul", *(tag("li", each) for each in items), **attributes)


def table(frame: pd.DataFrame) -> Html:
    """Columns of numbers are set to the right."""
    kinds = ["number" if pd.api.types.is_numeric_dtype(each) else "text" for each in frame.dtypes]
    head = tag("tr", *(tag("th", name, class_=kind) for name, kind in zip(frame.columns, kinds, strict=True)))
    rows = (
        tag("tr", *(tag("td", _cell(value), class_=kind) for value, kind in zip(row, kinds, strict=True)))
        for row in frame.itertuples(index=False)
    )
    return tag("div", tag("table", tag("thead", head), tag("tbody", *rows)), class_="scrolls")


def _cell(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e5 <= abs(value) < 1e12 else f"{value:.5g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def figure(caption: str, draw: Callable[[], Any]) -> Html:
    """A plot as an image, in which nothing can run. One that cannot be drawn says why, and the rest is kept."""
    try:
        picture = base64.b64encode(as_svg(draw)).decode()
    except EpijaxError as error:
        return tag("p", f"Not drawn: {caption} {error}", class_="aside")
    return tag(
        "figure", tag("img", src=f"data:image/svg+xml;base64,{picture}", alt=caption), tag("figcaption", caption)
    )
