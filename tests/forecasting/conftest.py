import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epijax as ej

SIR = """
infection: S -> I @ beta * S * I / N
recovery:  I -> R @ gamma * I
S(0) = N - I0
I(0) = I0
"""


def _incidence(beta, days):
    """Daily infections by SciPy. `beta` is a function of time."""

    def rates(t, y):
        infection = beta(t) * y[0] * y[1] / 1e5
        return [-infection, infection - 0.2 * y[1]]

    solved = solve_ivp(rates, (0, days), [1e5 - 50, 50], t_eval=np.arange(days + 1), rtol=1e-10, max_step=0.25)
    return -np.diff(solved.y[0])


def _outbreaks(**cases):
    """Day 1 is 2 March 2024."""
    frames = [
        pd.DataFrame({"region": name, "date": pd.date_range("2024-03-02", periods=len(values)), "cases": values})
        for name, values in cases.items()
    ]
    data = ej.read(pd.concat(frames), time="date", region="region", origin="2024-03-01")
    return ej.Problem(SIR, data, "cases ~ poisson(new(infection))", {"N": 1e5, "gamma": 0.2})


@pytest.fixture(scope="session")
def incidence():
    return _incidence


@pytest.fixture(scope="session")
def outbreaks():
    return _outbreaks


@pytest.fixture(scope="session")
def fits():
    """A steady outbreak, one whose transmission fell on day 14, and one too short to fit."""
    rng = np.random.default_rng(3)
    steady = rng.poisson(_incidence(lambda t: 0.4, 20))
    slowed = rng.poisson(_incidence(lambda t: 0.4 if t < 14 else 0.25, 20))
    return ej.fit_regions(_outbreaks(steady=steady, slowed=slowed, short=[3, 4]))
