"""The parametric bootstrap: refit data simulated from each fit, every draw a lane."""

import statistics
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.engine.lanes import map_lanes, take
from epijax.engine.minimise import minimise
from epijax.inference.uncertainty.residuals import draw_rows, generator
from epijax.inference.uncertainty.survey import Survey
from epijax.problem.likelihood import Case, Likelihood

# Bounds memory: each lane has a copy of its region's arrays.
_VALUES_AT_ONCE = 1_000_000


def portions(survey: Survey, count: int) -> list[slice]:
    """Shares of `count` fits to simulate from, each with few enough draws in all to hold at once."""
    together = max(_VALUES_AT_ONCE // (survey.settings.draws * survey.batch.cases.values[0].size), 1)
    return [slice(first, first + together) for first in range(0, count, together)]


def bootstrap_limits(survey: Survey, regions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Percentile limits of some regions by quantity and side, and how many of each region's refits failed."""
    draws = survey.settings.draws
    # Least squares estimates its variance, so the percentiles are widened from the normal's to Student's.
    tails = [statistics.NormalDist().cdf(-each) for each in survey.critical(survey.settings.level)]
    limits, failed = [], []
    for part in (regions[each] for each in portions(survey, len(regions))):
        for region, values in zip(part, _refits(survey, part).reshape(len(part), draws, -1), strict=True):
            kept = values[~np.isnan(values[:, : survey.size]).any(axis=1)]
            failed.append(draws - len(kept))
            kept = kept if len(kept) > 1 else np.full((2, values.shape[1]), np.nan)
            limits.append(np.quantile(kept, [tails[region], 1 - tails[region]], axis=0, method="median_unbiased").T)
    return np.clip(limits, survey.range[:, :1], survey.range[:, 1:]), np.array(failed)


def _refits(survey: Survey, regions: np.ndarray) -> np.ndarray:
    """Every quantity by lane; NaN where the refit failed."""
    batch, draws = survey.batch, survey.settings.draws
    generators = [generator(survey, region, survey.settings.seed) for region in regions]
    values = np.concatenate([draw_rows(survey, *pair, draws) for pair in zip(regions, generators, strict=True)])
    repeated = np.repeat(regions, draws)
    cases = take(batch.cases, repeated)
    cases = cases._replace(values=np.where(cases.weights > 0, values, cases.values))
    lanes = batch.lanes(repeated)._replace(cases=cases, case=np.arange(len(repeated)))
    bounds = batch.lower[repeated], batch.upper[repeated]
    start = survey.revived[repeated]
    runs = minimise(batch.likelihood, survey.optimizer, lanes, start, bounds, tolerance=1e-5, max_steps=100)
    z = runs.z
    if batch.likelihood.is_penalised:
        shifts = [_prior_shifts(survey, *pair) for pair in zip(regions, generators, strict=True)]
        z = np.clip(z + np.concatenate(shifts), *bounds)
    return np.where(np.isfinite(runs.loss)[:, None], map_lanes(_quantities_lane, batch.likelihood, lanes, z), np.nan)


def _quantities_lane(likelihood: Likelihood, z: Array, case: Case, substeps: Any) -> Array:
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, likelihood.quantities(z, case, substeps))])


def _prior_shifts(survey: Survey, region: int, rng: np.random.Generator) -> np.ndarray:
    """Every refit has the same priors, as if their centres were certain. This is how far redrawing them moves it."""
    root = survey.curvature.root[region]
    shares, axes = np.linalg.eigh(root.T @ survey.points.prior[region] @ root)
    return rng.standard_normal((survey.settings.draws, survey.size)) @ (root @ axes * np.sqrt(shares.clip(0))).T
