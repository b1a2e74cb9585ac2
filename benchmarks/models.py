"""The benchmark's models: a problem file for epijax, and the same equations as functions for its peers.

The functions take `exp` as an argument, so that they run under NumPy, numba, JAX and SymPy alike. Where the
data are new cases, a state that counts them takes the place of R, which no equation needs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

FLOOR = 1e-10  # keeps the logarithm of a mean finite after an outbreak has ended


class Unknown(NamedTuple):
    """A fitted parameter, with its bounds and the narrower range in which the peers' starts lie."""

    name: str
    bounds: tuple[float, float]
    starts: tuple[float, float]
    log: bool = True


@dataclass(frozen=True)
class Model:
    """A fitting problem without its data. The peers search the unit cube, which `natural` maps to the bounds."""

    name: str
    text: str
    rates: Callable[..., tuple]
    initial: Callable[..., tuple]
    unknowns: tuple[Unknown, ...]
    family: str
    series: tuple[str, ...]
    weights: np.ndarray  # states by series: what is observed, as a sum of states
    background: float = FLOOR

    @cached_property
    def logged(self) -> np.ndarray:
        return np.array([unknown.log for unknown in self.unknowns])

    @cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower corner and the widths of the bounds, on the scale of the search."""
        lower, upper = np.array([np.log(u.bounds) if u.log else u.bounds for u in self.unknowns]).T
        return lower.copy(), upper - lower

    def natural(self, unit: Any, xp: Any = np) -> Any:
        x = self.box[0] + self.box[1] * unit
        return xp.where(self.logged, xp.exp(x * self.logged), x)

    def unit(self, params: np.ndarray) -> np.ndarray:
        return (np.where(self.logged, np.log(params), params) - self.box[0]) / self.box[1]

    def mean(self, states: Any) -> Any:
        """Expected observations from the flattened states at each time; counts are increases between times."""
        levels = states @ self.weights
        return levels if self.family == "normal" else (levels[1:] - levels[:-1]).clip(0) + self.background


def school_rates(t: Any, y: Any, p: Any, n: Any, exp: Callable) -> tuple:
    infection = p[1] * y[0] * y[1]
    return -infection, infection - p[0] * y[1]


def school_initial(p: Any, n: Any) -> tuple:
    return 738.0, 25.0


SCHOOL = Model(
    "school",
    '''model = """
dS/dt = -beta * S * I
dI/dt = beta * S * I - alpha * I
S(3) = 738
I(3) = 25
"""
observe = ["ill ~ normal(I)"]
''',
    school_rates,
    school_initial,
    (Unknown("alpha", (1e-3, 10), (0.1, 1)), Unknown("beta", (1e-6, 2e-2), (5e-4, 5e-3))),
    "normal",
    ("ill",),
    np.array([[0.0], [1.0]]),
)


def hiv_rates(t: Any, y: Any, p: Any, n: Any, exp: Callable) -> tuple:
    infected = y[1] + y[2] + y[3] + y[4]
    share, gamma, leaving = infected / (y[0] + infected), p[2], p[2] + 1 / 70
    infection = p[1] * exp(-p[0] * share) * share * y[0]
    return (
        100 - infection - y[0] / 70,
        infection - leaving * y[1],
        gamma * y[1] - leaving * y[2],
        gamma * y[2] - leaving * y[3],
        gamma * y[3] - leaving * y[4],
    )


def hiv_initial(p: Any, n: Any) -> tuple:
    return 6992.7, 7.3, 0.0, 0.0, 0.0


HIV = Model(
    "hiv",
    '''model = """
I = I1 + I2 + I3 + I4
N = S + I
force = beta * exp(-alpha * I / N) * I / N
dS/dt = 100 - force * S - mu * S
dI1/dt = force * S - (gamma + mu) * I1
dI2/dt = gamma * I1 - (gamma + mu) * I2
dI3/dt = gamma * I2 - (gamma + mu) * I3
dI4/dt = gamma * I3 - (gamma + mu) * I4
mu = 1 / 70
S(1990) = 6992.7
I1(1990) = 7.3
"""
observe = ["prevalence ~ normal(I)"]
''',
    hiv_rates,
    hiv_initial,
    (
        Unknown("alpha", (1, 1e4), (30, 1e3)),
        Unknown("beta", (0.01, 3), (0.1, 1)),
        Unknown("gamma", (0.01, 3), (0.1, 1)),
    ),
    "normal",
    ("prevalence",),
    np.array([[0.0], [1.0], [1.0], [1.0], [1.0]]),
)


def sir_rates(t: Any, y: Any, p: Any, n: Any, exp: Callable) -> tuple:
    infection = p[0] * y[0] * y[1] / 10000
    return -infection, infection - p[1] * y[1]


def sir_initial(p: Any, n: Any) -> tuple:
    return 9995.0, 5.0


SIR = Model(
    "sir",
    '''model = """
infection: S -> I @ beta * S * I / N
recovery:  I -> R @ gamma * I
S(0) = N - 5
I(0) = 5
R0 = beta / gamma
"""
observe = ["cases ~ poisson(new(infection))"]

[parameters]
N = 10000
''',
    sir_rates,
    sir_initial,
    (Unknown("beta", (0.01, 5), (0.3, 2)), Unknown("gamma", (0.01, 5), (0.05, 0.5))),
    "poisson",
    ("cases",),
    np.array([[-1.0], [0.0]]),
)


def county_rates(t: Any, y: Any, p: Any, n: Any, exp: Callable) -> tuple:
    beta = p[1] + (p[0] - p[1]) / (1 + exp((t - p[2]) * (1 / 3)))
    infection, onset = beta * (1 / n) * y[0] * y[2], y[1] * (1 / 3)
    return -infection, infection - onset, onset - 0.2 * y[2], onset


def county_initial(p: Any, n: Any) -> tuple:
    return n * (1 - 2 * p[3]), n * p[3], n * p[3], 0.0 * n


def county_model(days: int) -> Model:
    """SEIR whose transmission moves from beta0 to beta1 around day tau."""
    unknowns = (
        Unknown("beta0", (0.01, 2), (0.1, 1.5)),
        Unknown("beta1", (0.01, 2), (0.1, 0.5)),
        Unknown("tau", (1, days - 1), (1, days - 1), log=False),
        Unknown("i0", (1e-9, 1e-2), (3e-8, 4e-4)),
        Unknown("k", (0.05, 1000), (0.4, 3)),
    )
    text = f'''model = """
beta = beta1 + (beta0 - beta1) * sigmoid((tau - t) / 3)
infection: S -> E @ beta * S * I / N
onset:     E -> I @ E / 3
recovery:  I -> R @ I / 5
S(0) = N * (1 - 2 * i0)
E(0) = N * i0
I(0) = N * i0
"""
observe = ["cases ~ negbin(0.1 * new(onset) + 0.01, k)"]

[parameters]
N = {{ column = "Population" }}
{_bounds(unknowns)}
'''
    weights = np.array([[0.0], [0.0], [0.0], [0.1]])
    return Model("counties", text, county_rates, county_initial, unknowns, "negbin", ("cases",), weights, 0.01)


# Made-up age groups: contacts fall off with the gap in age, with a second ridge a generation apart.
AGES = np.arange(16)
SIZES = 80000.0 - 3000.0 * AGES
_GAPS = abs(AGES[:, None] - AGES)
CONTACTS = np.round(0.2 + 3 * np.exp(-_GAPS / 1.5) + 0.8 * np.exp(-((_GAPS - 6) ** 2) / 3), 3)
MIXING = CONTACTS / SIZES
REPORTING = 16 + AGES // 4  # the place among the parameters of each group's reported fraction


def group_rates(t: Any, y: Any, p: Any, n: Any, exp: Callable) -> tuple:
    distancing = p[23] + (1 - p[23]) / (1 + exp((t - p[24]) / 3))
    infection, onset = distancing * p[:16] * y[0] * (MIXING @ y[2]), p[20] * y[1]
    return -infection, infection - onset, onset - p[21] * y[2], p[REPORTING] * onset


def group_initial(p: Any, n: Any) -> tuple:
    return SIZES * (1 - p[22]), 0.0 * SIZES, SIZES * p[22], 0.0 * SIZES


def group_model() -> Model:
    """SEIR in 16 age groups: 64 states and 25 parameters."""
    shared = (
        *(Unknown(f"rho{band}", (0.01, 1), (0.1, 0.6)) for band in range(4)),
        Unknown("sigma", (0.05, 1), (0.2, 0.5)),
        Unknown("gamma", (0.05, 1), (0.1, 0.4)),
        Unknown("i0", (1e-7, 1e-2), (1e-5, 1e-3)),
        Unknown("kept", (0.05, 1), (0.3, 0.9)),
        Unknown("tau", (1, 99), (20, 70), log=False),
    )
    text = f'''model = """
distancing = kept + (1 - kept) * sigmoid((tau - t) / 3)
infection: S -> E @ distancing * susceptibility * S * (C @ (I / N))
onset:     E -> I @ sigma * E
recovery:  I -> R @ gamma * I
S(0) = N * (1 - i0)
I(0) = N * i0
"""
observe = {[f"cases{age} ~ poisson(rho{age // 4} * new(onset)[{age}])" for age in AGES]}

[parameters]
N = {SIZES.tolist()}
C = {CONTACTS.tolist()}
susceptibility = {{ size = 16, lower = 0.002, upper = 0.2 }}
{_bounds(shared)}
'''
    unknowns = (*(Unknown(f"susceptibility[{age}]", (0.002, 0.2), (0.02, 0.06)) for age in AGES), *shared)
    series = tuple(f"cases{age}" for age in AGES)
    return Model("groups", text, group_rates, group_initial, unknowns, "poisson", series, np.eye(64)[:, 48:].copy())


def _bounds(unknowns: tuple[Unknown, ...]) -> str:
    return "\n".join(f"{u.name} = {{ lower = {u.bounds[0]}, upper = {u.bounds[1]} }}" for u in unknowns)
