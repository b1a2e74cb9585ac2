"""From a batch to each region's optimum, with the guard on the solver's accuracy."""

from typing import NamedTuple

import numpy as np

from epijax.engine.integrate import stiff_solver
from epijax.engine.lanes import take
from epijax.engine.minimise import Optimizer, Run, losses, minimise
from epijax.engine.optimizers import resolve_optimizer
from epijax.inference.multistart import Effort, Starts, exact_effort, explore
from epijax.inference.settings import Settings, resolve_solver
from epijax.problem.batch import Batch

MAX_SUBSTEPS = 256
# An error of 1e-4 in the loss can hide a shift of the optimum by 0.014 standard errors.
_ACCURATE = 1e-4
_FINALISTS, _WITHIN = 3, 2.0
_SEARCHES = 3
# Residuals this small against the data mean that the data have no noise.
EXACT = 1e-13


class Optima(NamedTuple):
    """The best point of each region. `batch` has the solver and substeps that are accurate there."""

    batch: Batch
    z: np.ndarray
    loss: np.ndarray
    status: np.ndarray
    error: np.ndarray
    """How far the loss moves when the step is halved."""
    starts: Starts

    def take(self, regions: np.ndarray) -> "Optima":
        return Optima(self.batch.take(regions), *take(tuple(self[1:]), regions))


def search(batch: Batch, settings: Settings, effort: Effort, given: np.ndarray | None = None) -> list[Optima]:
    """Fit every region. Those that need the same solver come back together, in any order.

    `given` holds further starts as coordinates, by region and start.
    """
    solver = resolve_solver(settings.solver)
    if solver is not None and batch.likelihood.needs_guard:
        batch = batch.with_solver(solver).replace(substeps=np.minimum(batch.substeps, MAX_SUBSTEPS))
    effort = exact_effort(settings.starts) if settings.starts else effort
    optimizer = resolve_optimizer(settings.optimizer, batch.likelihood.space.size)

    def attempt(batch: Batch, given: np.ndarray | None, searches: int) -> list[Optima]:
        if not len(batch):
            return []
        stiff = (batch.substeps > MAX_SUBSTEPS) & (solver is None)
        if stiff.any():
            parts = [(batch.take(np.flatnonzero(stiff)).with_solver(stiff_solver()), stiff)]
            parts.append((batch.take(np.flatnonzero(~stiff)), ~stiff))
            return [each for part, kept in parts for each in attempt(part, take(given, kept), searches)]
        optima = polish(batch, optimizer, explore(batch, optimizer, effort, settings.seed, given))
        finer = _substeps_to_search_again(batch, optima, may_switch=solver is None, last=searches == 1)
        again, done = np.flatnonzero(finer), np.flatnonzero(finer == 0)
        if not len(again):
            return [optima]
        known = np.where(np.isfinite(optima.loss[again, None]), optima.z[again], np.nan)[:, None]
        known = known if given is None else np.concatenate([known, given[again]], axis=1)
        redone = attempt(batch.take(again).replace(substeps=finer[again]), known, searches - 1)
        return [optima.take(done)] * bool(len(done)) + redone

    return attempt(batch, given, _SEARCHES)


def _substeps_to_search_again(batch: Batch, optima: Optima, *, may_switch: bool, last: bool) -> np.ndarray:
    """0 where the search stands. Too long a step both invents optima and hides them."""
    if not batch.likelihood.needs_guard:
        return np.zeros(len(batch), int)
    with np.errstate(invalid="ignore"):
        floor = _exact_loss(batch)
        misled = ~(np.abs(np.maximum(optima.loss, floor) - optima.starts.loss.min(axis=1)) < 1) & (optima.loss > floor)
    finer = np.minimum(np.maximum(4 * batch.substeps, optima.batch.substeps // 2), MAX_SUBSTEPS)
    finer = np.where(misled & (finer > batch.substeps) & (not last), finer, 0)
    # Within a tenth of the promised accuracy, the fixed step is still the better choice.
    return np.where(may_switch & np.isfinite(optima.loss) & ~(optima.error < 10 * _ACCURATE), 2 * MAX_SUBSTEPS, finer)


def polish(batch: Batch, optimizer: Optimizer, starts: Starts) -> Optima:
    """Converge tightly from each region's best few distinct points, refining the step until it is accurate."""
    regions, z = _finalists(starts)
    substeps, likelihood = batch.substeps.copy(), batch.likelihood
    runs = Run(z, np.full(len(z), np.inf), np.zeros(len(z), int), None, None)
    error, active = np.zeros(len(z)), np.arange(len(z))
    if likelihood.needs_guard:
        error = _step_error(batch, regions, z, losses(likelihood, batch.lanes(regions), z))
    while len(active):
        np.maximum.at(substeps, regions[active], _refined(substeps[regions[active]], error[active]))
        batch, lanes = batch.replace(substeps=substeps), regions[active]
        ended = minimise(
            likelihood,
            optimizer,
            batch.lanes(lanes),
            runs.z[active],
            (batch.lower[lanes], batch.upper[lanes]),
            tolerance=1e-9 if likelihood.system.states else 1e-14,
            max_steps=300 if likelihood.system.states else 3000,
        )
        runs.z[active], runs.loss[active], runs.status[active] = ended[:3]
        if likelihood.needs_guard:
            error[active] = _step_error(batch, lanes, ended.z, ended.loss)
        best = _first_best(regions, runs.loss)
        rough = ~(error[best] < _ACCURATE) & (substeps < MAX_SUBSTEPS) & np.isfinite(starts.loss.min(axis=1))
        active = np.flatnonzero(rough[regions])
    return Optima(batch, runs.z[best], runs.loss[best], runs.status[best], error[best], starts)


def _finalists(starts: Starts) -> tuple[np.ndarray, np.ndarray]:
    """Among starts that tie, the earliest stands for all, so that the user's own start wins a tie."""
    left, regions, points = starts.loss.copy(), [], []
    for number in range(_FINALISTS):
        least = left.min(axis=1, keepdims=True)
        ties = left <= least + 1e-3
        kept = np.flatnonzero((least[:, 0] < starts.loss.min(axis=1) + _WITHIN) | (number == 0))
        regions.append(kept)
        points.append(starts.z[kept, ties[kept].argmax(axis=1)])
        left[left <= least + 0.02] = np.inf
    return np.concatenate(regions), np.concatenate(points)


def _first_best(regions: np.ndarray, loss: np.ndarray) -> np.ndarray:
    handicap = 1e-6 * (np.arange(len(loss)) > regions.max())
    order = np.lexsort((loss + handicap, regions))
    return order[np.flatnonzero(np.diff(regions[order], prepend=-1))]


def _step_error(batch: Batch, regions: np.ndarray, z: np.ndarray, loss: np.ndarray) -> np.ndarray:
    halved = losses(batch.likelihood, batch.replace(substeps=2 * batch.substeps).lanes(regions), z)
    floor = _exact_loss(batch)[regions]
    with np.errstate(invalid="ignore"):
        moved = np.abs(np.maximum(loss, floor) - np.maximum(halved, floor))
        return np.nan_to_num(np.maximum(moved - 1e-12 * np.abs(loss), 0), nan=np.inf, posinf=np.inf)


def _refined(substeps: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Enough substeps for a fourth-order method, and at most 8 times more at once."""
    doublings = np.ceil(np.log2(np.clip(error / _ACCURATE, 1, 2.0**12)) / 4).astype(int)
    return np.maximum(substeps, np.minimum(substeps * 2**doublings, MAX_SUBSTEPS))


def _exact_loss(batch: Batch) -> np.ndarray:
    """Below this loss a least-squares fit is exact, and a finer step would only chase rounding errors."""
    densities, cases = batch.likelihood.densities, batch.cases
    if not densities.is_least_squares:
        return np.full(len(batch), -np.inf)
    count = np.count_nonzero(cases.weights, axis=(1, 2))
    size = (cases.weights * (cases.values**2 if densities.families[0].support == "real" else 1)).sum(axis=(1, 2))
    return 0.5 * count * np.log(EXACT * size / count + 1e-300)
