"""From optima to solutions: estimates, intervals, a status and cautions."""

from collections.abc import Iterator

import jax
import numpy as np

from epijax.engine.lanes import take
from epijax.engine.minimise import Status
from epijax.inference import cautions
from epijax.inference.curvature import UNDETERMINED, WEAK, critical_value, curvature_at, propagate, wald_limits
from epijax.inference.inspection import Point, inspect
from epijax.inference.multistart import Starts
from epijax.inference.search import EXACT, Optima
from epijax.inference.settings import Settings
from epijax.inference.solution import CONVERGED, FAILED, UNCONVERGED, Estimates, Solution, StartLog
from epijax.problem import roles
from epijax.problem.batch import Batch
from epijax.problem.space import element_labels

_LEFT_TO_GAIN = 2e-3


def assess(optima: Optima, settings: Settings) -> Iterator[Solution]:
    """A solution for each region, in the order of the batch."""
    points = inspect(optima.batch, optima.z)
    assessor = _Assessor(optima, points, settings)
    leaves, structure = jax.tree.flatten(points)
    for index in range(len(optima.z)):
        with np.errstate(all="ignore"):
            yield assessor.solution(index, structure.unflatten([leaf[index] for leaf in leaves]))


def ranges(batch: Batch, shapes: tuple[tuple[int, ...], ...]) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value of each reported quantity."""
    problem, size = batch.problem, batch.likelihood.space.size
    lowest = {name: value.min() for name, value in batch.cases.fixed.items() if name not in problem.per_region}
    lowest |= dict.fromkeys(problem.per_region, 0.0) | {name: each.lower for name, each in problem.fitted.items()}
    positive = roles.positive_names(problem.system, lowest)
    floors = [0.0 if name in positive else -np.inf for name in batch.likelihood.reported]
    least = np.repeat(floors, [int(np.prod(shape)) for shape in shapes])
    most = np.full(len(least), np.inf)
    least[:size], most[:size] = problem.bounds
    return least, most


class _Assessor:
    def __init__(self, optima: Optima, points: Point, settings: Settings) -> None:
        self.optima, self.batch, self.settings = optima, optima.batch, settings
        likelihood = self.batch.likelihood
        self.shapes = tuple(each.shape[1:] for each in points.quantities)
        pairs = zip(likelihood.reported, self.shapes, strict=True)
        self.labels = tuple(label for pair in pairs for label in element_labels(*pair))
        self.least, self.most = ranges(self.batch, self.shapes)
        self.origins, self.ends = self.batch.values(optima.starts.origin), self.batch.values(optima.starts.z)

    def solution(self, index: int, point: Point) -> Solution:
        batch, optima = self.batch, self.optima
        layout, likelihood, z = batch.layouts[index], batch.likelihood, optima.z[index]
        if not (np.isfinite(optima.loss[index]) and np.isfinite(point.loglik)):
            return Solution(layout.region, FAILED, (*layout.cautions, cautions.NO_FINITE_START), n_obs=layout.n_obs)
        curvature = curvature_at(point, z, batch.lower[index], batch.upper[index])
        degrees = layout.n_obs - len(z) if likelihood.densities.is_least_squares else None
        covariance, undetermined, pinned = propagate(curvature, point.slopes)
        covariance *= layout.n_obs / degrees if degrees else 1.0
        estimates = self._estimates(index, point, covariance, undetermined, pinned, degrees)

        is_exact = bool(likelihood.densities.is_least_squares and point.exactness < 10 * EXACT)
        has_corner = self.settings.optimizer == "nelder-mead" and optima.status[index] == Status.CONVERGED
        is_blind = len(z) > 0 and curvature.flat.shape[1] == len(z)
        converged = (curvature.left_to_gain < _LEFT_TO_GAIN or is_exact or has_corner) and not is_blind
        means, placed = np.stack([each[0] for each in point.arguments]), layout.positions >= 0
        starts = take(optima.starts, index)
        notes = (
            *layout.cautions,
            *cautions.about_search(converged, is_blind, is_exact, curvature, starts, optima.error[index]),
            *cautions.about_parameters(batch, index, z, point, curvature, estimates),
            *cautions.about_rows(batch, index, means),
        )
        return Solution(
            layout.region,
            CONVERGED if converged else UNCONVERGED,
            notes,
            float(point.loglik),
            float(point.sse),
            layout.n_obs,
            estimates,
            covariance,
            self.shapes,
            (layout.positions[placed] - batch.problem.layouts.first_rows[layout.region]).astype(np.int32),
            means[placed],
            self._start_log(index, starts, float(point.loglik)),
            int(batch.substeps[index]),
            likelihood.solver != batch.problem.likelihood.solver and self.settings.solver == "auto",
        )

    def _estimates(
        self,
        index: int,
        point: Point,
        covariance: np.ndarray,
        flat: np.ndarray,
        pinned: np.ndarray,
        degrees: int | None,
    ) -> Estimates:
        estimate = np.concatenate([np.zeros(0), *map(np.ravel, point.quantities)])
        estimate = np.clip(estimate, self.least, self.most)
        error = np.sqrt(np.diag(covariance))
        margin = critical_value(self.settings.level, degrees) * error
        # A positive quantity is judged against its own size, and any other against a step in the coordinates.
        logged = self.least >= 0
        logged[: self.batch.likelihood.space.size] = self.batch.likelihood.space.is_log
        vagueness = error / np.where(logged, estimate, np.maximum(np.linalg.norm(point.slopes, axis=1), 0))
        undetermined = flat | (vagueness > UNDETERMINED)
        if self.settings.intervals == "symmetric":
            limits = estimate + np.array([[-1.0], [1.0]]) * margin
        else:
            limits = wald_limits(estimate, margin, self.least, self.most)
        limits = np.where(flat, [self.least, self.most], limits)
        verdicts = np.where(undetermined, "no", np.where(pinned | (vagueness > WEAK), "weak", "yes"))
        return Estimates(self.labels, estimate, error, *limits, tuple(verdicts.tolist()), self.settings.intervals)

    def _start_log(self, index: int, starts: Starts, loglik: float) -> StartLog:
        used = np.flatnonzero(starts.steps)
        order = used[np.argsort(starts.loss[used], kind="stable")]
        logliks = loglik - (starts.loss[order] - starts.loss.min(initial=np.inf))
        status, steps = starts.status[order].astype(np.int8), starts.steps[order].astype(np.int32)
        return StartLog(self.origins[index, order], self.ends[index, order], logliks, status, steps)
