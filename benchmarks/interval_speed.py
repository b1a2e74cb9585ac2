"""Profile and bootstrap timings beside SciPy and lmfit: python -m benchmarks.interval_speed

One simulated SIR outbreak of 60 days is fitted by least squares, with three parameters. Times are warm, on one core.
"""

import argparse
import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.integrate import odeint

import epijax as ej
from benchmarks.coverage import CASES, MODEL, POPULATION, TRUTH, simulate

NAMES = ("beta", "gamma", "I0")
CASE = CASES["least squares, whole"]
FRAME = simulate(CASE, 1, np.random.default_rng(0))[["day", "y"]]
DAYS, VALUES = np.arange(CASE.days + 1.0), FRAME["y"].to_numpy()
DEGREES = len(VALUES) - len(NAMES)


def rates(_: float, y: np.ndarray, beta: float, gamma: float) -> tuple[float, float]:
    susceptible, infected = y.tolist()
    infection = beta * susceptible * infected / POPULATION
    return -infection, infection - gamma * infected


def curve(params: Any) -> np.ndarray:
    """By `odeint`, whose loop is compiled: the quickest that SciPy offers."""
    beta, gamma, seeded = map(float, params)
    return odeint(rates, [POPULATION - seeded, seeded], DAYS, (beta, gamma), rtol=1e-8, atol=1e-8, tfirst=True)[1:, 1]


def nelder_mead() -> np.ndarray:
    """The textbook's way, from a start within a factor of 2 of the truth."""
    start = np.array([TRUTH[name] for name in NAMES]) * [1.5, 1.5, 0.5]
    return optimize.minimize(lambda x: np.sum((curve(x) - VALUES) ** 2), start, method="Nelder-Mead").x


def refit(misfit: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> Any:
    return optimize.least_squares(misfit, start, diff_step=1e-5, x_scale=np.abs(start))


def scipy_bootstrap(best: np.ndarray, draws: int) -> np.ndarray:
    mean = curve(best)
    spread = np.sqrt(np.sum((mean - VALUES) ** 2) / DEGREES)
    rows = np.random.default_rng(0).normal(mean, spread, (draws, len(mean)))
    return np.array([refit(lambda x, row=row: curve(x) - row, best).x for row in rows])


def scipy_profile(best: np.ndarray, errors: np.ndarray) -> np.ndarray:
    threshold = np.sum((curve(best) - VALUES) ** 2) * (1 + stats.f.ppf(0.95, 1, DEGREES) / DEGREES)

    def excess(value: float, at: int) -> float:
        return 2 * refit(lambda x: curve(np.insert(x, at, value)) - VALUES, np.delete(best, at)).cost - threshold

    def limit(at: int, side: int) -> float:
        return optimize.brentq(excess, *(best[at] + side * errors[at] * np.array([1, 3])), (at,), rtol=1e-4)

    return np.array([[limit(at, side) for side in (-1, 1)] for at in range(len(best))])


def lmfit_profile(best: np.ndarray) -> Callable[[], np.ndarray]:
    import lmfit

    params = lmfit.create_params(**dict(zip(NAMES, best, strict=True)))
    minimizer = lmfit.Minimizer(lambda params: curve(params.values()) - VALUES, params, epsfcn=1e-10)
    result = minimizer.minimize()

    def limits() -> np.ndarray:
        found = lmfit.conf_interval(minimizer, result, sigmas=[0.95])
        return np.array([[found[name][0][1], found[name][-1][1]] for name in NAMES])

    return limits


def timed(function: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """The median seconds, after one call to warm up, and the result."""
    result, seconds = function(), []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds)), result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--peer-draws", type=int, default=100, help="SciPy's refits, scaled up to 1,000")
    args = parser.parse_args()
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    # Without the derived R0, which the peers cannot profile.
    fit = ej.fit(ej.Problem(MODEL.replace("R0 = beta / gamma", ""), FRAME, CASE.observe, {"N": POPULATION}))
    best, errors = fit.summary().loc[list(NAMES), ["estimate", "std_error"]].to_numpy().T

    def ours(method: str) -> np.ndarray:
        return ej.intervals(fit, method).summary().loc[list(NAMES), ["lower", "upper"]].to_numpy()

    profiles = {"epijax": lambda: ours("profile"), "SciPy brentq, least_squares": lambda: scipy_profile(best, errors)}
    try:
        profiles["lmfit conf_interval"] = lmfit_profile(best)
    except ImportError:
        print("lmfit is not installed: pip install 'epijax[bench]'")
    rows, reference = [], ours("profile")
    for tool, function in profiles.items():
        seconds, limits = timed(function, args.repeats)
        rows.append(("profile limits", tool, seconds, np.max(np.abs(limits - reference).T / errors)))
    bootstrap = timed(lambda: ours("bootstrap"), args.repeats)[0]
    peer = timed(lambda: scipy_bootstrap(best, args.peer_draws), 1)[0] * 1000 / args.peer_draws
    simplex, estimate = timed(nelder_mead, args.repeats)
    rows += [
        ("1,000 bootstrap refits", "epijax", bootstrap, np.nan),
        ("1,000 bootstrap refits", "SciPy least_squares", peer, np.nan),
        ("5 fits", "SciPy Nelder-Mead", 5 * simplex, np.max(np.abs(estimate - best) / errors)),
    ]
    table = pd.DataFrame(rows, columns=["task", "tool", "seconds", "gap to epijax, in standard errors"])
    print(table.to_string(index=False, na_rep="", float_format="{:.3g}".format))
    print(f"Target, the bootstrap quicker than 5 Nelder-Mead fits: {'met' if bootstrap < 5 * simplex else 'MISSED'}")


if __name__ == "__main__":
    main()
