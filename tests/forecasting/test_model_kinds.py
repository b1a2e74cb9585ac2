"""Forecasts of discrete, stratified and stiff models, against solutions found without epijax."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epijax as ej

EXPECTED = {"horizon": 4, "draws": 256, "drift": 0}


def check_median(fit, truth):
    """The truth is at the estimate, and the median of the draws is within a fraction of their spread of it."""
    samples = ej.forecast(fit, noise=False, **EXPECTED).samples
    assert (samples.std(axis=1) < 0.03 * truth).all()
    assert (np.abs(np.median(samples, axis=1) - truth) < 0.4 * samples.std(axis=1)).all()


def test_a_discrete_model_changes_from_the_first_step_after_the_start():
    def daily(beta, halved_from=np.inf):
        susceptible, infected, counts = 1e5 - 50, 50, []
        for t in np.arange(0, 16, 0.5):
            new = 0.5 * susceptible * -np.expm1(-beta / (1 + (t >= halved_from)) * infected / 1e5)
            susceptible, infected = susceptible - new, 0.9 * infected + new
            counts.append(new)
        return np.reshape(counts, (16, 2)).sum(axis=1)

    model = "discrete(0.5)\nf: S -> I @ S * (1 - exp(-beta * I / 1e5))\nI -> @ 0.2 * I\nS(0) = 1e5 - 50\nI(0) = 50"
    data = {"t": np.arange(1, 13), "n": np.random.default_rng(0).poisson(daily(0.7)[:12])}
    fit = ej.fit(ej.Problem(model, data, "n ~ poisson(new(f))"))
    curves = ej.scenario(fit, {"beta": "beta / 2"}, **EXPECTED).to_frame().set_index("curve")["estimate"]
    np.testing.assert_allclose(curves["baseline"], daily(fit.params["beta"])[12:], rtol=0.005)
    np.testing.assert_allclose(curves["scenario"], daily(fit.params["beta"], 12)[12:], rtol=0.005)


def test_a_stratified_model_with_a_fitted_vector():
    contacts, people = np.array([[3, 1], [0.5, 2]]), np.array([4e4, 6e4])

    def daily(q):
        def rates(t, y):
            infection = q * y[:2] * (contacts @ (y[2:] / people))
            return [*-infection, *(infection - 0.2 * y[2:])]

        return -np.diff(solve_ivp(rates, (0, 16), [*people, 20, 20], t_eval=np.arange(17), rtol=1e-10).y[:2])

    young, old = np.random.default_rng(0).poisson(daily(np.array([0.18, 0.24]))[:, :12])
    problem = ej.Problem(
        "f: S -> I @ q * S * (C @ (I / N))\nI -> @ 0.2 * I\nS(0) = N\nI(0) = [20, 20]",
        {"t": np.arange(1, 13), "young": young, "old": old},
        ["young ~ poisson(new(f)[0])", "old ~ poisson(new(f)[1])"],
        {"N": people, "C": contacts, "q": ej.Parameter(size=2)},
    )
    fit = ej.fit(problem)
    check_median(fit, daily(fit.params["q"])[:, 12:].ravel())


def test_a_stiff_model():
    def daily(r):
        """The system is linear, so its slow mode is all that is left after an instant."""
        values, vectors = np.linalg.eig([[-1e6, r], [1e6, -0.2]])
        return (vectors[1] * np.linalg.solve(vectors, [0, 1000])) @ np.exp(np.outer(values, np.arange(1, 11)))

    model = "-> E @ r * I\nE -> I @ 1e6 * E\nI -> @ 0.2 * I\nI(0) = 1000"
    data = {"t": np.arange(1, 7), "n": np.random.default_rng(0).poisson(daily(0.4)[:6])}
    fit = ej.fit(ej.Problem(model, data, "n ~ poisson(I)", {"r": ej.Parameter(start=0.3, upper=1)}), starts=1)
    assert fit.solution.is_stiff
    assert fit.params["r"] == pytest.approx(0.4, abs=0.005)
    check_median(fit, daily(fit.params["r"])[6:])
