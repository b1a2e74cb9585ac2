"""AMICI's forward sensitivities, with pyPESTO driving the fides trust-region optimiser.

AMICI's own likelihoods cannot see the increase of a state between two times, so the gradient and the Fisher
matrix are assembled here from the sensitivities.
"""

import hashlib
import logging
import os
import time
from pathlib import Path
from typing import Any

import amici
import fides
import libsbml
import numpy as np
import pypesto
import sympy
from amici.importers.sbml import SbmlImporter
from amici.sim import sundials
from pypesto.optimize import FidesOptimizer, minimize
from scipy.special import digamma

from benchmarks.likelihood import loglik
from benchmarks.models import Model
from benchmarks.task import Outcome, Region, Task, run_sample

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "epijax-benchmarks"


def run(task: Task) -> Outcome:
    simulator, build_seconds, cached = _build(task.model)
    simulator.set_t0(task.times[0])
    simulator.set_timepoints(task.times)
    solver = simulator.create_solver()
    solver.set_sensitivity_order(sundials.SensitivityOrder.first)
    solver.set_sensitivity_method(sundials.SensitivityMethod.forward)
    # None of the models is stiff, and Adams steps without a Newton solve are the quickest for such.
    solver.set_linear_multistep_method(sundials.LinearMultistepMethod.adams)
    solver.set_non_linear_solver_iteration(sundials.NonlinearSolverIteration.fixedpoint)
    solver.set_stability_limit_flag(False)
    solver.set_relative_tolerance(1e-7)
    solver.set_absolute_tolerance(1e-7)
    optimizer = FidesOptimizer(None, {fides.Options.FATOL: 1e-5, fides.Options.MAXITER: 200}, verbose=logging.ERROR)

    def search(region: Region, start: np.ndarray) -> tuple[float, np.ndarray]:
        simulator.set_fixed_parameters([region.population])
        objective = pypesto.Objective(lambda u: _loss(u, task.model, region, simulator, solver), grad=True, hess=True)
        problem = pypesto.Problem(objective, np.zeros_like(start), np.ones_like(start), x_guesses=[start])
        end = minimize(problem, optimizer, n_starts=1, progress_bar=False).optimize_result[0]
        return (np.inf, start) if end.x is None else (end.fval, end.x)

    return run_sample(task, search, compile_seconds=build_seconds, note="built in an earlier run" * cached)


def _loss(unit: np.ndarray, model: Model, region: Region, simulator: Any, solver: Any) -> tuple:
    params = model.natural(unit)
    simulator.set_free_parameters(params)
    path = sundials.run_simulation(simulator, solver)
    if path.status != sundials.AMICI_SUCCESS:
        return np.inf, np.zeros_like(unit), np.eye(len(unit))
    mean, slopes, size = model.mean(path.x), path.sx @ model.weights, params[-1]
    seen = ~np.isnan(region.values)
    slopes = (slopes if model.family == "normal" else np.diff(slopes, axis=0)).transpose(0, 2, 1)[seen]
    y, mean = region.values[seen], mean[seen]
    variance = {"normal": np.mean((y - mean) ** 2), "poisson": mean, "negbin": mean + mean**2 / size}[model.family]
    gradient, fisher = slopes.T @ ((mean - y) / variance), slopes.T / variance @ slopes
    if model.family == "negbin":
        scores = digamma(y + size) - digamma(size) - np.log1p(mean / size) + (mean - y) / (mean + size)
        gradient[-1], fisher[-1, -1] = -scores.sum(), scores @ scores
    chain = model.box[1] * np.where(model.logged, params, 1)
    return -loglik(model.family, y, mean, size), gradient * chain, fisher * np.outer(chain, chain)


def _build(model: Model) -> tuple[Any, float, bool]:
    """The compiled model, the time its build took, and whether it came from the cache."""
    sbml = _sbml(model)
    name = f"{model.name}_{hashlib.sha256((sbml + amici.__version__).encode()).hexdigest()[:12]}"
    record = CACHE / name / "build_seconds"
    cached = record.exists()
    if not cached:
        began = time.perf_counter()
        SbmlImporter(sbml, from_file=False).sbml2amici(
            name,
            CACHE / name,
            fixed_parameters=["n"],
            observation_model=[],
            compute_conservation_laws=False,
            simplify=None,
        )
        record.write_text(str(time.perf_counter() - began))
    return amici.import_model_module(name, CACHE / name).get_model(), float(record.read_text()), cached


def _sbml(model: Model) -> str:
    params, n = np.array(sympy.symbols(f"q:{len(model.unknowns)}")), sympy.Symbol("n")
    initial = np.array(model.initial(params, n), object)
    states = np.array(sympy.symbols(f"z:{initial.size}"))
    rates = np.ravel(model.rates(sympy.Symbol("time"), states.reshape(initial.shape), params, n, sympy.exp))
    document = libsbml.SBMLDocument(3, 2)
    sbml = document.createModel()
    for symbol in [*params, n, *states]:
        entry = sbml.createParameter()
        entry.setId(symbol.name)
        entry.setValue(1.0)
        entry.setConstant(symbol not in states)
    for state, value, rate in zip(states, initial.ravel(), rates, strict=True):
        assignment, rule = sbml.createInitialAssignment(), sbml.createRateRule()
        assignment.setSymbol(state.name)
        rule.setVariable(state.name)
        for element, formula in ((assignment, value), (rule, rate)):
            element.setMath(libsbml.parseL3Formula(str(formula).replace("**", "^")))
    return libsbml.writeSBMLToString(document)
