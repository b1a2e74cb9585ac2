"""Standard errors and Wald intervals from the curvature at an optimum."""

import functools
import statistics
from typing import NamedTuple

import numpy as np

from epijax.inference.inspection import Point

# Eigenvalues of a matrix with a unit diagonal below this are rounding error.
_SINGULAR = 1e-13
# A standard error of this many log units, or typical sizes, is no estimate at all; above the smaller it is weak.
UNDETERMINED, WEAK = 4.0, 0.75


class Curvature(NamedTuple):
    """The shape of one region's optimum, in coordinates."""

    covariance: np.ndarray
    """Zero along `flat`, and for coordinates on a bound."""
    flat: np.ndarray
    """Unit columns: the directions in which the likelihood does not change."""
    on_bound: np.ndarray
    left_to_gain: float
    is_saddle: bool


def curvature_at(point: Point, z: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Curvature:
    """Fisher's matrix decides what is flat, since it is singular exactly where the exact Hessian is only nearly so."""
    on_bound = (z <= lower + 1e-9) | (z >= upper - 1e-9)
    fisher = np.nan_to_num(point.fisher, nan=0.0, posinf=0.0, neginf=0.0)
    curves = np.diag(fisher) > 1e-8
    free = np.flatnonzero(~on_bound & curves)
    unit = 1 / np.sqrt(np.diag(fisher)[free])
    strengths, axes = np.linalg.eigh(fisher[np.ix_(free, free)] * np.outer(unit, unit))
    directions = np.zeros((len(z), len(free)))
    directions[free] = unit[:, None] * axes
    firm = strengths > _SINGULAR
    flat = np.concatenate([directions[:, ~firm], np.eye(len(z))[:, ~on_bound & ~curves]], axis=1)
    # In this basis Fisher's matrix is the identity, so the Hessian is well conditioned.
    basis = directions[:, firm] / np.sqrt(strengths[firm])
    hessian = basis.T @ np.nan_to_num(point.hessian, nan=0.0, posinf=0.0, neginf=0.0) @ basis
    ratios, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    basis = basis @ axes
    lengths = np.linalg.norm(basis, axis=0)
    # Along a ridge the exact Hessian is noise, and Fisher's matrix is the better guide.
    trusted = (ratios > 0) & (lengths < 100 * UNDETERMINED)
    root = basis / np.sqrt(np.where(trusted, ratios, 1.0))

    pressed = ((z <= lower) & (point.gradient >= 0)) | ((z >= upper) & (point.gradient <= 0))
    gradient, moving = point.gradient[~pressed], fisher[np.ix_(~pressed, ~pressed)]
    ridged = moving + np.diag(1e-2 + 1e-12 * np.diag(moving))
    left = 0.5 * float(gradient @ np.linalg.solve(ridged, gradient))
    is_saddle = bool(np.any((ratios < -1e-3) & (lengths < UNDETERMINED)))
    return Curvature(root @ root.T, np.linalg.qr(flat)[0] if flat.size else flat, on_bound, left, is_saddle)


def propagate(curvature: Curvature, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The delta method: the covariance of quantities, which of them are undetermined, and which rest on a bound."""
    lengths = np.linalg.norm(slopes, axis=1)
    undetermined = np.linalg.norm(slopes @ curvature.flat, axis=1) > 1e-4 * lengths
    pinned = (lengths > 0) & ~np.any(slopes[:, ~curvature.on_bound] != 0, axis=1)
    covariance = slopes @ curvature.covariance @ slopes.T
    for unknown in (undetermined, pinned):
        covariance[unknown], covariance[:, unknown] = np.nan, np.nan
    covariance[undetermined, undetermined] = np.inf
    return covariance, undetermined, pinned


@functools.cache
def critical_value(level: float, degrees: int | None) -> float:
    """Student's t for least squares, and otherwise the normal quantile."""
    if degrees is None:
        return statistics.NormalDist().inv_cdf(0.5 + level / 2)
    from scipy.special import stdtrit

    return float(stdtrit(degrees, 0.5 + level / 2))


def wald_limits(estimate: np.ndarray, margin: np.ndarray, least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Limits that are symmetric on the log scale beside one bound, and on the logit scale between two."""
    with np.errstate(all="ignore"):
        above, below = estimate - least, most - estimate
        spread = np.array([[-1.0], [1.0]]) * margin * (1 / above + 1 / below)
        between = least + (most - least) / (1 + below / above * np.exp(-spread))
        limits = np.select(
            [np.isfinite(least) & np.isfinite(most), np.isfinite(least), np.isfinite(most)],
            [between, least + above * np.exp(spread), most - below * np.exp(-spread)],
            estimate + np.array([[-1.0], [1.0]]) * margin,
        )
    return np.where(margin == 0, estimate, limits)
