import numpy as np
import pandas as pd
import pytest

import epijax as ej
from epijax.inference.many.warm import earlier_optima
from epijax.inference.uncertainty import tracing
from epijax.inference.uncertainty.pinning import hold


def starts_run(fits, town):
    return len(fits.solutions[town].starts.loglik)


def test_one_more_day_needs_few_starts_and_gives_the_fresh_answer(towns, growth, tmp_path):
    today = towns(20)
    ej.fit_regions(growth(today.query("t < 11 and town != 'town0000'")), out=tmp_path)
    today.loc[today["town"] == "town0001", "cases"] *= 50
    fresh = ej.fit_regions(growth(today))
    warm = ej.fit_regions(growth(today), warm_start=tmp_path, out=tmp_path, overwrite=True)
    pd.testing.assert_frame_equal(warm.estimates, fresh.estimates, rtol=1e-5)
    pd.testing.assert_frame_equal(ej.load(tmp_path).fits, fresh.fits)
    new, revised, *usual = warm
    assert all(starts_run(warm, town) >= starts_run(fresh, town) for town in (new, revised))
    assert all(3 * starts_run(warm, town) <= starts_run(fresh, town) for town in usual)


def test_profiles_resume_from_saved_limits_and_follow_the_new_data(towns, growth, tmp_path, monkeypatch):
    sparse = towns(12).assign(cases=lambda frame: np.random.default_rng(0).poisson(0.1 * np.exp(0.25 * frame["t"])))
    ej.fit_regions(growth(sparse.query("t < 11")), out=tmp_path, intervals="profile")
    points = []
    monkeypatch.setattr(tracing, "hold", lambda *args, **options: points.append(args[1]) or hold(*args, **options))

    def refit(problem, **options):
        points.clear()
        fits = ej.fit_regions(problem, intervals="profile", **options)
        return fits.estimates, sum(len(pins.region) for pins in points)

    (fresh, _), (warm, _) = refit(growth(sparse)), refit(growth(sparse), warm_start=tmp_path)
    pd.testing.assert_frame_equal(warm, fresh, rtol=0.01, atol=1e-9)
    unchanged = growth(sparse.query("t < 11"))
    assert 2 * refit(unchanged, warm_start=tmp_path)[1] < refit(unchanged)[1]


def test_a_date_follows_a_window_that_rolls_forward():
    days, t = pd.date_range("2021-03-01", periods=12), np.arange(12)
    frame = pd.DataFrame({"day": days, "n": np.rint(200 / (1 + np.exp(6 - t)))})

    def problem(first):
        data = ej.read(frame, time="day", from_=days[first])
        return ej.Problem("y = a * sigmoid(t - middle)", data, "n ~ poisson(y)")

    earlier = earlier_optima(ej.fit_regions(problem(0)), problem(2))
    np.testing.assert_allclose(earlier["all"].optima[0], [200, 4], rtol=0.02)


def test_a_warm_start_from_something_else_is_refused(fits, towns, growth, tmp_path):
    for problem, source, message in [
        (growth(towns(2), model="y = N * b * exp(r * t)"), fits, "no estimate of b"),
        (growth(towns(1).assign(town="elsewhere")), fits, "none of these regions"),
        (fits.problem, {"a": 1}, "takes an earlier fit"),
        (fits.problem, tmp_path, "holds no saved run"),
    ]:
        with pytest.raises(ej.EpijaxError, match=message):
            ej.fit_regions(problem, warm_start=source)
