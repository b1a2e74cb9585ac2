"""Forecasts from splines, joint fits and posteriors."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epijax as ej


def test_a_walk_takes_over_from_a_covariate_unless_its_future_is_given():
    t = np.arange(1.0, 38)
    level = 1 + 0.5 * np.sin(t / 3)
    counts = np.where(t <= 33, np.random.default_rng(0).poisson(5000 * level), np.nan)

    def forecast(known):
        data = {"t": t, "n": counts, "x": np.where(t <= known, level, np.nan)}
        fit = ej.fit(ej.Problem("mean = a * covariate(x)", data, "n ~ poisson(mean)"))
        return ej.forecast(fit, horizon=4, draws=400, noise=False)

    given, held = forecast(37), forecast(33)
    np.testing.assert_allclose(given.summary()["median"], 5000 * level[33:], rtol=0.01)
    np.testing.assert_allclose(held.summary()["median"], 5000 * level[32], rtol=0.06)
    past = np.sqrt(np.mean(np.log(level[4:33] / level[:29]) ** 2))
    assert np.log(held.samples[-1]).std() == pytest.approx(past, rel=0.15)
    assert np.log(given.samples[-1]).std() < 0.02


@pytest.fixture(scope="module")
def shared():
    def problem(late):
        counts = np.random.default_rng(0).poisson(100, (8, 10)) + late * (np.arange(10) > 5)
        table = pd.DataFrame({"region": np.repeat(list("abcdefgh"), 10), "t": np.tile(np.arange(10), 8)})
        data = ej.read(table.assign(n=counts.ravel()), time="t", region="region")
        return ej.Problem("mean = a", data, "n ~ poisson(mean)", {"a": {"regions": "shared"}})

    return problem


def test_a_shared_parameter_keeps_what_the_other_regions_say(shared):
    problem = shared(0)
    forecast = ej.forecast(ej.fit_regions(problem), horizon=1, drift=0, noise=False)
    exact = stats.gamma(problem.data.table["value"].sum(), scale=1 / 80)
    assert forecast.samples.std(axis=1) == pytest.approx(exact.std(), rel=0.15)
    assert forecast.samples.mean(axis=1) == pytest.approx(exact.mean(), abs=0.3)


def test_sharing_carries_nothing_back_from_a_later_origin(shared):
    first, second = (ej.backtest(shared(late), horizon=1, origins=[5, 8], drift=0) for late in (0, 100))
    early = first.forecast.targets["origin"] == 5
    np.testing.assert_array_equal(first.forecast.quantiles[early], second.forecast.quantiles[early])
    assert (second.forecast.quantiles[~early] > first.forecast.quantiles[~early]).all()


def test_a_posteriors_draws_are_used_as_they_are(shared):
    pytest.importorskip("numpyro")
    problem = shared(0).select("a").replace(parameters={})
    posterior = ej.sample(problem, draws=100, chains=2)
    forecast = ej.forecast(posterior, horizon=1, drift=0, noise=False, draws=200)
    np.testing.assert_allclose(np.sort(forecast.samples[0]), np.sort(posterior["a"]))
