"""Fits against SciPy, closed forms and published values."""

import diffrax
import jax
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import linalg, optimize, stats
from scipy.integrate import solve_ivp

import epijax as ej

SIR = """
infection: S -> I @ beta * S * I
recovery:  I -> R @ gamma * I
S(0) = S0
I(0) = I0
"""
TRUTH = {"beta": 9.2e-5, "S0": 49_000.0, "I0": 1.0, "k": 40.0}


def sir(times, beta, gamma, start, first=0.0):
    def rates(t, y):
        return [-beta * y[0] * y[1], (beta * y[0] - gamma) * y[1], gamma * y[1]]

    return solve_ivp(rates, (first, times[-1]), start, "DOP853", times, rtol=1e-11, atol=1e-11).y


@pytest.fixture(scope="module")
def school_reference(school):
    table = school.data.table
    times, ill = table["time"].to_numpy(), table["value"].to_numpy()

    def residuals(x):
        return sir(times, x[0] / 1000, x[1], [738, 25, 0], first=3)[1] - ill

    found = optimize.least_squares(residuals, [2, 0.5], jac="3-point", xtol=1e-13, ftol=1e-13)
    covariance = np.linalg.inv(found.jac.T @ found.jac) * 2 * found.cost / (len(ill) - 2)
    unit = np.array([1e-3, 1])
    return found.x * unit, covariance * np.outer(unit, unit), 2 * found.cost


def test_boarding_school_matches_scipy_and_the_textbook(school, school_fit, school_reference):
    estimate, covariance, sse = school_reference
    assert school_fit.sse == pytest.approx(sse, rel=1e-4)
    np.testing.assert_allclose([school_fit.params["beta"], school_fit.params["alpha"]], estimate, rtol=1e-4)
    np.testing.assert_allclose(school_fit.covariance, covariance, rtol=1e-3)
    assert school_fit.correlation.iloc[0, 1] == pytest.approx(
        covariance[0, 1] / np.sqrt(np.diag(covariance).prod()), 1e-3
    )
    table = ej.fit(school, intervals="symmetric").summary()
    np.testing.assert_allclose(table.loc["alpha", ["lower", "upper"]].astype(float), [0.4257, 0.5037], atol=3e-4)
    assert table.loc["infectious_period", "std_error"] == pytest.approx(
        np.sqrt(covariance[1, 1]) / estimate[1] ** 2, 1e-3
    )


@pytest.mark.parametrize("optimizer", ["gauss-newton", "bfgs", "lbfgs", "adam", "nelder-mead", optax.adabelief(0.02)])
def test_each_optimiser_reaches_the_boarding_school_optimum(school, school_reference, optimizer):
    fit = ej.fit(school, optimizer=optimizer, starts=4)
    assert fit.status == "converged"
    assert fit.sse == pytest.approx(school_reference[2], rel=1e-4)


def test_an_adaptive_solver_reaches_it_too(school, school_reference):
    assert ej.fit(school, solver=diffrax.Tsit5(), starts=4).sse == pytest.approx(school_reference[2], rel=1e-7)


def test_every_start_is_kept_and_a_seed_repeats(school):
    first, again, other = (ej.fit(school, starts=7, seed=seed) for seed in (3, 3, 4))
    pd.testing.assert_frame_equal(first.starts, again.starts)
    assert len(first.starts) == 7
    assert first.n_best == (first.starts["loglik"] > first.loglik - 0.01).sum() > 1
    assert set(first.starts["start_beta"]).isdisjoint(other.starts["start_beta"])


def test_a_bound_is_honoured_and_cautioned(school):
    fit = ej.fit(school.replace(parameters={"alpha": ej.Parameter(upper=0.3)}))
    assert fit.params["alpha"] == pytest.approx(0.3, rel=1e-12)
    assert np.isnan(fit.summary().loc["alpha", "std_error"])
    assert any("alpha is on its upper bound" in caution for caution in fit.cautions)


@pytest.mark.parametrize(("people", "days"), [(1e-6, 1.0), (1e9, 1 / 365.25), (1.0, 86_400.0)])
def test_other_units_give_the_same_search_and_the_same_fit(people, days):
    def fit(people, days):
        table = ej.examples.load("boarding-school").data.table
        data = {"time": (table["time"] - 3) * days, "ill": table["value"] * people}
        return ej.fit(ej.Problem(SIR, data, "ill ~ normal(I)"))

    plain, scaled = fit(1, 1), fit(people, days)
    units = pd.Series({"beta": 1 / (people * days), "gamma": 1 / days, "S0": people, "I0": people})
    for column in ("estimate", "std_error", "lower", "upper"):
        np.testing.assert_allclose(
            scaled.summary()[column] / units[scaled.summary().index], plain.summary()[column], 1e-4
        )
    assert scaled.sse == pytest.approx(plain.sse * people**2, rel=1e-6)
    first_wave = np.sort(plain.starts["start_beta"])
    np.testing.assert_allclose(np.sort(scaled.starts["start_beta"]) / units["beta"], first_wave, rtol=1e-2)


class TestFastRates:
    """Weekly counts from rates of 4 a week: one step a row is unstable. A week is missing, and one row spans three."""

    weeks = np.arange(31.0)

    def reference(self, x, counts):
        beta, pool, seed, size = x
        totals = sir(self.weeks, beta, 4.11, [pool, seed, 0])[2]
        means = np.diff(totals[counts.index])
        return stats.nbinom(size, size / (size + means)).logpmf(np.diff(counts)).sum()

    @pytest.fixture(scope="class")
    @classmethod
    def outbreak(cls):
        means = np.diff(sir(cls.weeks, TRUTH["beta"], 4.11, [TRUTH["S0"], TRUTH["I0"], 0])[2])
        drawn = stats.nbinom(40, 40 / (40 + means)).rvs(random_state=5)
        totals = pd.Series(np.cumsum([0, *drawn])).drop([11, 12])
        data = ej.read({"week": totals.index, "deaths": totals}, time="week", cumulative="deaths")
        problem = ej.Problem(SIR, data, "deaths ~ negbin(new(recovery), k)", {"gamma": 4.11})
        return problem, totals, ej.fit(problem)

    def test_the_guard_gives_an_accurate_optimum(self, outbreak):
        _, totals, fit = outbreak
        found = np.array([fit.params[name] for name in TRUTH])
        assert fit.loglik == pytest.approx(self.reference(found, totals), abs=1e-3)
        begin = np.array(list(TRUTH.values()))
        best = optimize.minimize(
            lambda u: -self.reference(begin * np.exp(u), totals), np.zeros(4), method="Nelder-Mead"
        )
        assert fit.loglik > -best.fun - 1e-3

    def test_gradient_and_hessian_match_finite_differences(self, outbreak):
        problem, totals, fit = outbreak
        found = np.array([fit.params[name] for name in TRUTH])
        # Steps along the axes of the covariance keep the differences well conditioned.
        axes = linalg.cholesky(fit.covariance.loc[list(TRUTH), list(TRUTH)].to_numpy(), lower=True)

        def ours(u):
            return problem.log_likelihood(dict(zip(TRUTH, found + axes @ u, strict=True)))

        def theirs(u):
            return self.reference(found + axes @ u, totals)

        steps, away = 1e-3 * np.eye(4), np.full(4, 0.1)
        slope = [(theirs(away + h) - theirs(away - h)) / 2e-3 for h in steps]
        np.testing.assert_allclose(jax.grad(ours)(away), slope, rtol=1e-3, atol=1e-4)
        curve = [[theirs(g + h) - theirs(g - h) - theirs(h - g) + theirs(-g - h) for g in steps] for h in steps]
        np.testing.assert_allclose(jax.hessian(ours)(np.zeros(4)), np.array(curve) / 4e-6, atol=5e-3)
        np.testing.assert_allclose(np.array(curve) / 4e-6, -np.eye(4), atol=0.01)
        np.testing.assert_allclose(
            jax.jit(jax.vmap(ours))(np.stack([away, -away])), [theirs(away), theirs(-away)], 1e-7
        )


def test_a_stiff_model_gets_an_implicit_solver_by_itself():
    model = "A -> B @ 1e6 * A\nB -> A @ 2e6 * B\nB -> @ rate * B\nA(0) = 100"
    times = np.arange(1.0, 13)

    def exact(rate):
        return np.array([linalg.expm(t * np.array([[-1e6, 2e6], [1e6, -2e6 - rate]]))[0, 0] * 100 for t in times])

    seen = exact(0.6) + np.random.default_rng(0).normal(0, 1, len(times))
    fit = ej.fit(ej.Problem(model, {"time": times, "y": seen}, "y ~ normal(A)"), starts=2)
    reference = optimize.minimize_scalar(lambda rate: np.sum((exact(rate) - seen) ** 2), (0.5, 0.7))
    assert fit.solution.is_stiff
    assert fit.params["rate"] == pytest.approx(reference.x, rel=1e-4)
    assert fit.sse == pytest.approx(reference.fun, rel=1e-4)


def test_a_fitted_initial_time_and_two_series_at_irregular_times():
    model = "case: -> I @ r * I\ndeath: I -> D @ m * I\nI(t0) = 1"
    times = np.array([130, 131, 135, 142, 143, 150, 161.0])
    infected = np.exp(0.15 * (times - 104.5))
    data = {"time": times, "ill": infected, "dead": np.where(times == 142, np.nan, 0.05 / 0.15 * (infected - 1))}
    fit = ej.fit(ej.Problem(model, data, ["ill ~ normal(I)", "dead ~ normal(total(death))"], {"t0": {}}))
    assert [fit.params[name] for name in ("r", "m", "t0")] == pytest.approx([0.2, 0.05, 104.5], rel=1e-5)
    assert (fit.status, fit.n_obs) == ("converged", 13)
    assert any("exactly" in caution for caution in fit.cautions)


def test_a_model_that_nothing_moves_is_not_called_converged(school):
    fit = ej.fit(school.replace(model="S -> I @ beta * S * I\nS(3) = 763"))
    assert fit.status == "unconverged"
    assert fit.summary().loc["beta", "identified"] == "no"


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([1, 2], {}, "2 usable value"),
        ([1, 2.5, 3], {}, r"y = 2.5 in row .* fraction.*normal"),
        ([1, -2, 3], {}, "y = -2 in row .* negative"),
        ([1, 2, 3], {"starts": 0}, "starts must be a whole number"),
        ([1, 2, 3], {"optimizer": "bgfs"}, "Did you mean 'bfgs'"),
        ([1, 2, 3], {"solver": "tsit"}, "Did you mean 'tsit5'"),
        ([1, 2, 3], {"intervals": "wlad"}, "Did you mean 'wald'"),
    ],
)
def test_bad_input_is_refused_before_fitting(values, options, message):
    with pytest.raises(ej.EpijaxError, match=message):
        ej.fit(ej.Problem("m = a + b * t", {"time": range(len(values)), "y": values}, "y ~ poisson(m)"), **options)


def test_no_finite_start_is_a_fit_error():
    with pytest.raises(ej.FitError, match="finite"):
        ej.fit(ej.Problem("m = log(-a * t)", {"time": [1, 2, 3], "y": [1, 2, 2]}, "y ~ normal(m)"))


def test_a_fitted_date_prints_as_a_date():
    data = ej.read({"t": np.arange(6), "y": [-2.9, -2.1, -1, 0.1, 0.9, 2]}, origin="2021-10-01")
    fit = ej.fit(ej.Problem("line = t - tau", data, "y ~ normal(line)"))
    assert "2021-10-04 (2021-10-04 to 2021-10-04)" in repr(fit)
