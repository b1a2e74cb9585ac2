"""What a plot was asked to draw, checked."""

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from epijax.errors import EpijaxError, suggest

Names = str | Sequence[str] | None

MOST_PANELS = 12
_MOST_ASKED = 100


def expect(subject: Any, kinds: Any, plot: str, source: str) -> None:
    if not isinstance(subject, kinds):
        advice = " For one of many regions, pass fits[region]." * hasattr(subject, "solutions")
        raise EpijaxError(f"plot.{plot} takes {source}, not {type(subject).__name__}.{advice}")


def choose(asked: Names, known: Iterable[str], what: str, *, most: int | None = MOST_PANELS) -> list[str]:
    """The names that were asked for, where `b` stands for `b[0]`, `b[1]`...; by default the first few known."""
    known = dict.fromkeys(known)
    chosen = list(known)[:most] if asked is None else []
    for name in () if asked is None else map(str, asked if pd.api.types.is_list_like(asked) else [asked]):
        found = [name] if name in known else [each for each in known if each.startswith(f"{name}[")]
        if not found:
            raise EpijaxError(f"There is no {what} {name!r} to plot. {suggest(name, known)}")
        chosen += found
    if not chosen:
        raise EpijaxError(f"There is no {what} to plot.")
    if most and len(chosen) > _MOST_ASKED:
        raise EpijaxError(f"{len(chosen):,} panels would be too small to read. Choose at most {_MOST_ASKED}.")
    return list(dict.fromkeys(chosen))


def largest_first(table: pd.DataFrame, regions: Iterable[str], series: Iterable[str]) -> list[str]:
    """Regions by the total of their observed values."""
    totals = table[table["series"].isin(list(series))].groupby("region", sort=False)["value"].sum()
    return list(totals.reindex(list(regions)).sort_values(ascending=False, kind="stable").index)
