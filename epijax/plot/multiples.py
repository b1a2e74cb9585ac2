"""Small multiples, which the plots of regions, forecasts and scenarios share."""

from typing import Any

import numpy as np

from epijax.data import Data
from epijax.plot import style
from epijax.plot.canvas import drawn, panels
from epijax.plot.observed import name_region
from epijax.plot.selection import MOST_PANELS, Names, choose, largest_first


class Multiples:
    """A panel through time for each of some regions and series."""

    def __init__(self, data: Data, regions: list[str], series: list[str]) -> None:
        self.data, self.regions, self.series = data, regions, series

    def lay_out(self, regions: Names, series: Names, ax: Any) -> list[tuple[Any, str, str]]:
        names = choose(series, self.series, "series")
        known = largest_first(self.data.table, self.regions, names) if regions is None else self.regions
        room = MOST_PANELS if ax is None else np.size(ax)
        shown = choose(regions, known, "region", most=max(room // len(names), 1))
        keys = [(region, name) for region in shown for name in names]
        self.is_small, self.is_own_figure = len(shown) > 1, ax is None
        axes = panels(ax, len(keys), columns=(3 if len(names) == 1 else min(len(names), 4)) if self.is_small else 1)
        if self.is_own_figure and regions is None and len(shown) < len(known):
            axes[0].figure.suptitle(f"The {len(shown)} largest of {len(known):,} regions", fontsize="medium")
        self.panels = [(panel, *key) for panel, key in zip(axes, keys, strict=True)]
        return self.panels

    def finish(self) -> Any:
        times = style.when(self.data.table.head(1).assign(date=lambda rows: self.data.dates(rows["time"])))
        for panel, region, name in self.panels:
            style.label_time(panel, times, self.data, is_small=self.is_small)
            if len(self.series) > 1 or not self.is_own_figure or panel.get_subplotspec().is_first_col():
                panel.set_ylabel(style.plain(name, 24))
            if self.is_small:
                style.title(panel, style.plain(region, 28))
            else:
                name_region(panel, region)
        axes = [panel for panel, _, _ in self.panels]
        style.shared_legend(axes, self.is_own_figure)
        return drawn(axes)
