"""Every verb predicts a row that the fit left out by one rule."""

import numpy as np
import pytest
from scipy import stats

import epijax as ej

T = np.arange(30.0)
WEIGHTS = np.where(T < 15, 100.0, 4.0)
# These rows have a weight of 0, no weight, no value, and no value of the column in the mean.
LEFT_OUT, BLANK = [0, 10, 20], 25


@pytest.fixture(scope="module")
def fit():
    y, w, x = 50 + np.random.default_rng(0).normal(0, 10 / np.sqrt(WEIGHTS)), WEIGHTS.copy(), np.full(30, 5.0)
    w[0], w[10], y[20], x[BLANK] = 0, np.nan, np.nan, np.nan
    return ej.fit(ej.Problem("level = a", {"t": T, "y": y, "w": w, "x": x}, "y ~ normal(level * x, weight=w)"))


@pytest.fixture(scope="module")
def spread(fit):
    """Of a new value about the fitted one, by the formula for a weighted mean."""
    total = np.delete(WEIGHTS, [*LEFT_OUT, BLANK]).sum()
    return np.sqrt(fit.sse / 25 * (1 / WEIGHTS + 1 / total))


def test_bands(fit, spread):
    bands = fit.bands()
    widths = (bands["prediction_upper"] - bands["fitted"]) / stats.t.ppf(0.975, 25)
    np.testing.assert_allclose(widths.drop(BLANK), np.delete(spread, BLANK), rtol=1e-6)
    assert bands.loc[BLANK, "fitted":].isna().all()


def test_posterior_predictions(fit, spread):
    pytest.importorskip("numpyro")
    found = ej.sample(fit, draws=1000, warmup=100, chains=1).predictive(draws=1000).groupby("time")["predicted"].std()
    np.testing.assert_allclose(found[LEFT_OUT], spread[LEFT_OUT] * stats.t.std(25), rtol=0.1)
    assert np.isnan(found[BLANK])


def test_forecasts(fit, spread):
    assert ej.forecast(fit, horizon=1, drift=0).samples.std() == pytest.approx(spread[-1] * stats.t.std(25), rel=0.1)


def test_simulations(fit):
    draws = ej.simulate(fit, times=[*LEFT_OUT, BLANK], noise=True, draws=1000)["y"].reshape(1000, 4)
    assert np.isnan(draws[:, 3]).all()
    np.testing.assert_allclose(draws[:, :3].std(axis=0), np.sqrt(fit.sse / 25 / WEIGHTS[LEFT_OUT]), rtol=0.1)
