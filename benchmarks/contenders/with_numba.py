"""The model compiled by numba with fixed Runge-Kutta steps and finite differences, under SciPy's optimisers."""

import math
import time
from collections.abc import Callable

import numba
import numpy as np
from scipy.optimize import least_squares, minimize

from benchmarks.likelihood import residuals
from benchmarks.models import Model
from benchmarks.task import Outcome, Region, Task, run_sample

# The fewest steps between observations that leave the optimum within 0.01.
STEPS = {"counties": 1, "school": 2, "hiv": 1, "sir": 2, "groups": 1}

compiled = numba.njit(fastmath={"contract", "reassoc", "arcp"}, error_model="numpy")


def run(task: Task) -> Outcome:
    began = time.perf_counter()
    model, solve = task.model, _solver(task.model, task.times)
    negbin = _negbin_loss(model, solve)

    def misfit(unit: np.ndarray, region: Region) -> np.ndarray:
        mean = model.mean(solve(model.natural(unit), region.population))
        return residuals(model.family, region.values, mean, None)

    def search(region: Region, start: np.ndarray) -> tuple[float, np.ndarray]:
        if model.family == "negbin":
            args = (region.population, region.values)
            end = minimize(negbin, start, args, "L-BFGS-B", jac=True, bounds=[(0, 1)] * len(start))
            return end.fun, end.x
        end = least_squares(misfit, start, bounds=(0, 1), ftol=1e-6, args=(region,))
        return end.cost, end.x

    search(task.regions[0], task.starts[0])
    return run_sample(task, search, compile_seconds=time.perf_counter() - began)


@compiled
def _exp(x: float) -> float:
    return math.exp(x)


def _solver(model: Model, times: np.ndarray) -> Callable:
    rates, initial = compiled(model.rates), compiled(model.initial)
    shape = np.shape(model.initial(np.ones(len(model.unknowns)), 1.0))
    steps, count, t0 = STEPS[model.name], len(times), times[0]
    h = (times[1] - t0) / steps
    advance = _advance_scalars if len(shape) == 1 else _advance_vectors

    @compiled
    def solve(p: np.ndarray, n: float) -> np.ndarray:
        y, trial, first = np.zeros(shape), np.zeros(shape), initial(p, n)
        advance(y, trial, 1.0, first)
        path = np.empty((count, y.size))
        flat = y.reshape(y.size)
        for row in range(count):
            for step in range(steps if row else 0):
                t = t0 + ((row - 1) * steps + step) * h
                k1 = rates(t, y, p, n, _exp)
                advance(trial, y, h / 2, k1)
                k2 = rates(t + h / 2, trial, p, n, _exp)
                advance(trial, y, h / 2, k2)
                k3 = rates(t + h / 2, trial, p, n, _exp)
                advance(trial, y, h, k3)
                k4 = rates(t + h, trial, p, n, _exp)
                advance(y, y, h / 6, k1)
                advance(y, y, h / 3, k2)
                advance(y, y, h / 3, k3)
                advance(y, y, h / 6, k4)
            for j in range(y.size):
                path[row, j] = flat[j]
        return path

    return solve


@compiled
def _advance_scalars(out: np.ndarray, y: np.ndarray, h: float, slopes: tuple) -> None:
    for j in range(len(slopes)):
        out[j] = y[j] + h * slopes[j]


@compiled
def _advance_vectors(out: np.ndarray, y: np.ndarray, h: float, slopes: tuple) -> None:
    for j, slope in enumerate(slopes):
        for group in range(len(slope)):
            out[j, group] = y[j, group] + h * slope[group]


def _negbin_loss(model: Model, solve: Callable) -> Callable:
    """Loss and gradient for one series that counts the last state, with the size as the last parameter."""
    (lower, width), logged, reported, background = model.box, model.logged, model.weights[-1, 0], model.background

    @compiled
    def size_terms(size: float, values: np.ndarray) -> float:
        total, constant = 0.0, size * math.log(size) - math.lgamma(size)
        for y in values[:, 0]:
            if y >= 0:
                total -= math.lgamma(y + size) + constant
        return total

    @compiled
    def mean_terms(path: np.ndarray, size: float, values: np.ndarray) -> float:
        total = 0.0
        for row, y in enumerate(values[:, 0]):
            if y >= 0:
                mean = reported * max(path[row + 1, -1] - path[row, -1], 0.0) + background
                total += (y + size) * math.log(mean + size) - (y * math.log(mean) if y else 0.0)
        return total

    @compiled
    def natural(unit: np.ndarray, j: int, nudge: float) -> float:
        x = lower[j] + width[j] * (unit[j] + nudge)
        return math.exp(x) if logged[j] else x

    @compiled
    def loss(unit: np.ndarray, n: float, values: np.ndarray) -> tuple[float, np.ndarray]:
        p, gradient, nudge = np.empty(len(unit)), np.empty(len(unit)), 1e-8
        for j in range(len(unit)):
            p[j] = natural(unit, j, 0.0)
        path = solve(p, n)
        of_mean, of_size = mean_terms(path, p[-1], values), size_terms(p[-1], values)
        for j in range(len(unit) - 1):
            p[j] = natural(unit, j, nudge)
            gradient[j] = (mean_terms(solve(p, n), p[-1], values) - of_mean) / nudge
            p[j] = natural(unit, j, 0.0)
        size = natural(unit, len(unit) - 1, nudge)
        gradient[-1] = (mean_terms(path, size, values) - of_mean + size_terms(size, values) - of_size) / nudge
        return of_mean + of_size, gradient

    return loss
