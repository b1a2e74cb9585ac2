import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import epijax as ej

AWKWARD = (r"$\frac{$ and $x^$", "_first", "bell\a", "x" * 300)


@pytest.fixture(autouse=True)
def _figures_can_be_drawn():
    """Matplotlib finds bad text, and a layout with no room, only when it draws."""
    pyplot.switch_backend("agg")
    yield
    try:
        for number in pyplot.get_fignums():
            pyplot.figure(number).draw_without_rendering()
    finally:
        pyplot.close("all")


@pytest.fixture(scope="package")
def towns():
    """45 regions with dates and two series. The largest have names that look like markup."""
    rng, days = np.random.default_rng(0), np.arange(12)
    frames = [
        pd.DataFrame(
            {
                "place": name,
                "date": pd.date_range("2021-03-01", periods=len(days)),
                "$cost^$": rng.poisson(mean := 500 * 0.9**index * np.exp(0.1 * days)),
                "ward": rng.poisson(mean / 2),
            }
        )
        for index, name in enumerate([*AWKWARD, *(f"town {number}" for number in range(41))])
    ]
    data = ej.read(pd.concat(frames), time="date", region="place")
    return ej.fit_regions(ej.Problem("y = a * exp(r * t)", data, ["`$cost^$` ~ poisson(y)", "ward ~ poisson(y / 2)"]))
