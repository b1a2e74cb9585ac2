"""SciPy alone, searching on the log scale within bounds."""

import math
import statistics
import time
from collections.abc import Callable

import numpy as np
from scipy.integrate import odeint, solve_ivp
from scipy.optimize import least_squares, minimize

from benchmarks.likelihood import loglik, residuals
from benchmarks.task import Outcome, Region, Task, run_sample


def nelder_mead(task: Task) -> Outcome:
    def search(region: Region, start: np.ndarray) -> tuple[float, np.ndarray]:
        options = {"xatol": 1e-3, "fatol": 1e-3, "adaptive": len(start) > 5}
        end = minimize(loss, start, (region,), "Nelder-Mead", bounds=[(0, 1)] * len(start), options=options)
        return end.fun, end.x

    def loss(unit: np.ndarray, region: Region) -> float:
        return _loss(task.model.natural(unit), task, region, "LSODA", 1e-6)

    return run_sample(task, search)


def textbook(task: Task) -> Outcome:
    """One Nelder-Mead run from (0.5, 0.5), with SciPy's defaults but for the solver's tolerance."""
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        end = minimize(_loss, [0.5, 0.5], (task, task.regions[0], "RK45", 1e-8), "Nelder-Mead")
        seconds.append(time.perf_counter() - began)
    return Outcome(0.0, statistics.median(seconds), {task.regions[0].name: end.x})


def trust_region(task: Task) -> Outcome:
    def search(region: Region, start: np.ndarray) -> tuple[float, np.ndarray]:
        end = least_squares(misfit, start, bounds=(0, 1), diff_step=1e-5, ftol=1e-6, args=(task, region))
        return end.cost, end.x

    return run_sample(task, search)


def misfit(unit: np.ndarray, task: Task, region: Region) -> np.ndarray:
    """Residuals by `odeint`, whose loop is compiled, unlike that of `solve_ivp`."""
    params = task.model.natural(unit)
    rates, initial = _system(params, task, region)
    states = odeint(rates, initial, task.times, rtol=1e-8, atol=1e-8, tfirst=True)
    return residuals(task.model.family, region.values, task.model.mean(states), params[-1])


def _loss(params: np.ndarray, task: Task, region: Region, method: str, tolerance: float) -> float:
    rates, initial = _system(params, task, region)
    path = solve_ivp(rates, task.times[[0, -1]], initial, method, task.times, rtol=tolerance, atol=tolerance)
    return -loglik(task.model.family, region.values, task.model.mean(path.y.T), params[-1]) if path.success else np.inf


def _system(params: np.ndarray, task: Task, region: Region) -> tuple[Callable, np.ndarray]:
    rates, n = task.model.rates, region.population
    initial = np.array(task.model.initial(params, n))
    if initial.ndim > 1:
        return lambda t, y: np.concatenate(rates(t, y.reshape(initial.shape), params, n, math.exp)), initial.ravel()
    floats = params.tolist()  # Python's floats are quicker than NumPy's scalars
    return lambda t, y: rates(t, y.tolist(), floats, n, math.exp), initial
