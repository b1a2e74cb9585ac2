"""Each feature finds the values that data were simulated from, with no starts."""

import numpy as np
import pandas as pd
import pytest

import epijax as ej


def assert_recovers(fit, truth):
    """Within 3.5 standard errors, which must themselves be small enough to tell."""
    table, values = fit.summary().iloc[: fit.n_params], fit.problem.space.pack(truth)
    assert fit.status == "converged"
    assert (np.abs(table["estimate"] - values) < 3.5 * table["std_error"]).all(), table
    assert (table["std_error"] < 0.3 * np.abs(values)).all(), table


def with_counts(model, rows, observe, values):
    problem = ej.Problem(model, rows, observe, values)
    return ej.simulate(problem, noise=True, seed=1).to_frame()


def test_stages_an_intervention_a_delay_and_weekdays():
    model = """
        infection: S -> I @ change(before, after, tau) * S * ([1, w2] @ stages(I)) / 1e7
        I -> R @ I / 5
        stages(I) = 2
        S(t0) = 1e7
        I(t0) = I0
        Rt = Rt(infection)
    """
    observe = ["cases ~ poisson(weekday(w) * new(infection))", "deaths ~ poisson(0.1 * delay(new(infection), m, s))"]
    truth = {
        "before": 0.3,
        "after": 0.08,
        "tau": 24.4,
        "I0": 50,
        "m": 9,
        "s": 4,
        "w": np.array([0.5, 2, 1.5, 1, 1, 0.8]),
    }
    rows = pd.DataFrame({"date": pd.date_range("2020-03-04", periods=60), "cases": 1, "deaths": 1})
    rows = with_counts(model, rows, observe, truth | {"w2": 2})[["date", "cases", "deaths"]]
    fit = ej.fit(ej.Problem(model, rows, observe, {"w2": 2}), starts=16)
    assert_recovers(fit, truth)

    curve = ej.trajectory(fit, "Rt", times=["2020-03-05", "2020-06-01"]).to_frame()
    for (_, row), name in zip(curve.iterrows(), ("before", "after"), strict=True):
        ratio = fit.summary().loc[name, ["estimate", "std_error", "lower", "upper"]].to_numpy(float) * 7.5
        np.testing.assert_allclose(row[["estimate", "std_error", "lower", "upper"]].to_numpy(float), ratio, rtol=0.04)
    with pytest.raises(ej.EpijaxError, match="Did you mean 'Rt'"):
        ej.trajectory(fit, "RT")


def test_a_spline_and_a_covariate_in_regions_of_different_lengths():
    model = "growth: -> I @ spline(b, 4) * exp(a * covariate(x)) * I\nI -> @ I / 4\nI(t0) = I0"
    truth, rng = {"b": np.array([0.5, 0.3, 0.15, 0.3]), "a": 0.4, "I0": 200}, np.random.default_rng(0)
    parts = [
        pd.DataFrame({"region": name, "time": np.arange(first, last), "x": rng.normal(size=last - first), "y": 1})
        for name, first, last in (("a", 1, 46), ("b", 20, 58))
    ]
    rows, observe = pd.concat(parts, ignore_index=True), "y ~ poisson(new(growth))"
    rows["y"] = with_counts(model, ej.read(rows, region="region"), observe, truth)["y"]
    fits = ej.fit_regions(ej.Problem(model, ej.read(rows, region="region"), observe, {"a": {"lower": -np.inf}}))
    for region in "ab":
        assert_recovers(fits[region], truth)


def test_seasons_and_a_changing_fraction_in_discrete_time():
    model = "discrete(1)\nf: -> I @ beta * seasonal(a, peak, 52) * (1 - I / 1e5) * I\nI -> @ I / 2\nI(0) = 2e4"
    observe = "y ~ poisson(change(0.1, rho, 70, width) * new(f))"
    truth = {"beta": 0.7, "a": 0.2, "peak": 31, "rho": 0.3, "width": 6}
    rows = ej.simulate(model, truth, times=range(1, 129), observe=observe, noise=True).to_frame()
    assert_recovers(ej.fit(ej.Problem(model, rows, observe, {"peak": {"upper": 52}})), truth)


def test_strata_observed_singly_and_summed():
    model = "f: S -> I @ q * S * (C @ (I / N))\nI -> R @ I / 4\nS(0) = N\nI(0) = 5"
    known = {"C": [[3, 1, 0.2], [0.5, 2, 1], [0.1, 0.4, 1]], "N": [5e4, 9e4, 3e4]}
    observe = ["young ~ poisson(new(f)[0])", "old ~ poisson(new(f[2]))", "ill ~ poisson(sum(I[:2]))"]
    truth = {"q": np.array([0.2, 0.15, 0.3])}
    rows = ej.simulate(model, known | truth, times=range(1, 48), observe=observe, noise=True).to_frame()
    assert_recovers(ej.fit(ej.Problem(model, rows, observe, known | {"q": ej.Parameter(size=3)})), truth)


def test_five_stages_of_hiv_reach_the_better_of_two_optima():
    known = {"births": 100, "mu": 1 / 70, "N0": 7000, "I0": 7.3}
    fit = ej.fit(ej.Problem("hiv(stages=5)", ej.examples.load("hiv").data, "prevalence ~ normal(I)", known))
    assert fit.sse == pytest.approx(0.449, abs=5e-4)
    assert fit.starts.query("status == 'converged'")["loglik"].min() < fit.loglik - 1
