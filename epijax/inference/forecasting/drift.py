"""The random walk in transmission: where its knots lie, and which sizes of it are considered."""

import numpy as np

from epijax.problem.batch import Batch

PAST_STEPS = 12
_FUTURE_STEPS = 32
# Standard deviations of the change in log transmission over the whole of the data, with their prior chances.
_SIZES = np.array([0.0, 0.04, 0.08, 0.16, 0.32, 0.64, 1.28, 2.56])
_CHANCES = np.array([0.6, 0.05, 0.06, 0.07, 0.08, 0.07, 0.05, 0.02])


def past_knots(batch: Batch, origins: np.ndarray) -> np.ndarray:
    """By region. They are whole periods apart, and closest near the origin, where they matter most."""
    cases, period = batch.cases, batch.problem.data.period
    seen = (cases.weights > 0).any(axis=1)
    periods = np.maximum((origins - np.where(seen, cases.times[:, 1:], np.inf).min(axis=1)) / period, 1)[:, None]
    count = np.minimum(np.ceil(periods), PAST_STEPS)
    if any(family.support != "counts" for family in batch.likelihood.densities.families):
        # A walk that could pass through every value would leave a fitted variance at zero.
        spare = np.array([[layout.n_obs - batch.likelihood.space.size] for layout in batch.layouts])
        count = np.clip(spare // 2, 1, count)
    number = np.minimum(np.arange(PAST_STEPS, -1, -1), count)
    return origins[:, None] - period * np.rint(number + (np.ceil(periods) - count) * (number / count) ** 2)


def future_knots(origin: float, ahead: np.ndarray) -> np.ndarray:
    """From the origin to the last of the times `ahead`."""
    count = min(len(ahead), _FUTURE_STEPS)
    number = np.arange(count + 1)
    return np.append(origin, ahead)[np.rint(number + (len(ahead) - count) * (number / count) ** 2).astype(int)]


def candidate_sizes(drift: float | None, periods: float) -> tuple[np.ndarray, np.ndarray]:
    """Standard deviations over one period, and their prior chances, for data that span `periods`."""
    return (_SIZES / np.sqrt(periods), _CHANCES) if drift is None else (np.array([drift]), np.ones(1))
