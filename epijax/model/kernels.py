"""The arithmetic behind splines, covariates, weekdays, delays and reproduction numbers."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.errors import EpijaxError

_SQUARINGS = 36


@functools.cache
def _natural_spline(knots: int) -> np.ndarray:
    """From values at the knots to the B-spline coefficients of the natural cubic spline through them."""
    conditions = (np.eye(knots + 2, k=-1) + 4 * np.eye(knots + 2) + np.eye(knots + 2, k=1)) / 6
    conditions[[0, -1]] = 0
    conditions[0, :3] = conditions[-1, -3:] = (1, -2, 1)
    return np.linalg.inv(conditions)[:, 1:-1]


def knot_logs(values: Any, knots: float) -> Array:
    if jnp.shape(values) not in ((), (int(knots),)):
        raise EpijaxError(f"the spline has {knots:g} knots, but its values have shape {jnp.shape(values)}.")
    return jnp.broadcast_to(jnp.log(values), (int(knots),))


def spline_coefficients(logs: Array) -> Array:
    return jnp.matmul(_natural_spline(len(logs)), logs)


def spline(coefficients: Array, position: Any) -> Array:
    """`position` runs from 0 at the first knot to 1 at the last. Outside, the end values hold."""
    size = len(coefficients)
    distance = jnp.abs(jnp.clip(position, 0, 1) * (size - 3) - np.arange(-1, size - 1))
    basis = (jnp.maximum(2 - distance, 0) ** 3 - 4 * jnp.maximum(1 - distance, 0) ** 3) / 6
    return jnp.exp(jnp.sum(coefficients * basis))


def roughness(logs: Array, sd: Any) -> Array:
    """The negative log-density of a random walk from knot to knot."""
    return jnp.sum(0.5 * (jnp.diff(logs) / sd) ** 2 + jnp.log(sd))


def _next_row(times: Array, t: Any) -> Array:
    return jnp.minimum(jnp.searchsorted(times, t, method="scan_unrolled"), len(times) - 1)


def interpolated(values: Any, times: Any, t: Any) -> Array:
    values, times = jnp.asarray(values), jnp.asarray(times)
    row = jnp.maximum(_next_row(times, t), 1)
    share = jnp.clip((t - times[row - 1]) / (times[row] - times[row - 1]), 0, 1)
    return values[row - 1] + share * (values[row] - values[row - 1])


def stepwise(values: Any, times: Any, t: Any) -> Array:
    return jnp.asarray(values)[_next_row(jnp.asarray(times), t)]


def by_day(ratios: Any) -> Array:
    """Seven effects with a mean of 1, from seven in any unit or from six as multiples of Sunday's."""
    if jnp.shape(ratios) not in ((6,), (7,)):
        raise EpijaxError("weekday() needs 7 values from Monday on, or the first 6 as multiples of Sunday's.")
    effects = jnp.append(ratios, 1.0)[:7]
    return effects / jnp.mean(effects)


def weekday(effects: Array, days_since_monday: Any) -> Array:
    """A day is the interval that ends at its time, as a row of data is."""
    return effects[jnp.ceil(days_since_monday - 1e-10).astype(int) % 7]


def mean_stages(mean: Any, sd: Any) -> Any:
    """The mean length m of a chain with this spread. Its length has variance 1/4, so (sd/mean)² = (m + 1/4)/m²."""
    spread = (sd / mean) ** 2
    return (1 + (1 + spread) ** 0.5) / (2 * spread)


def chain_length(mean: Any, sd: Any, most: float) -> Array:
    return jnp.clip(mean_stages(mean, sd), 0.5, most - 0.5)


def chain_entries(length: Any, most: float) -> Array:
    """The share that passes through 0, 1, 2, ... stages: three neighbours, which shift smoothly with `length`."""
    distance = jnp.abs(jnp.asarray(length)[..., None] - np.arange(int(most) + 1))
    return jnp.where(distance < 0.5, 0.75 - distance**2, 0.5 * jnp.maximum(1.5 - distance, 0) ** 2)


def chain(inflow: Any, waiting: Any, entries: Array, rate: Any) -> Array:
    """The rate of change of those who wait, by the number of stages left on the last axis."""
    arriving = jnp.asarray(inflow)[..., None] * entries[..., 1:]
    waiting = waiting + jnp.zeros_like(arriving)
    behind = jnp.concatenate([waiting[..., 1:], jnp.zeros_like(waiting[..., :1])], axis=-1)
    return arriving + jnp.asarray(rate)[..., None] * (behind - waiting)


def delayed(inflow: Any, waiting: Any, entries: Array, rate: Any) -> Array:
    return inflow * entries[..., 0] + rate * jnp.atleast_1d(waiting)[..., 0]


def dominant_eigenvalue(matrix: Any) -> Array:
    """Of a matrix with no negative entry off its diagonal.

    A high power of the shifted matrix projects onto the leading eigenvector. Unlike an eigendecomposition it has
    finite derivatives where other eigenvalues repeat, as they do in every staged model.
    """
    matrix = jnp.asarray(matrix, float)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
        raise EpijaxError(f"spectral_radius() needs a square matrix, not a value of shape {matrix.shape}.")
    identity, fixed = jnp.eye(len(matrix)), jax.lax.stop_gradient(matrix)
    lift = jnp.maximum(-jnp.min(jnp.diag(fixed)), 0)
    # A shift of about the radius breaks the tie between +r and -r, as in a host and vector model.
    radius = jnp.exp(_squared(fixed + lift * identity, 6)[1])
    projector = _squared(matrix + (lift + radius + 1e-100) * identity, _SQUARINGS)[0]
    return jnp.sum(projector * matrix.T) / jnp.trace(projector)


def _squared(matrix: Array, times: int) -> tuple[Array, Array]:
    """The matrix to the power 2^times, rescaled, and the log of its growth for each factor."""

    def square(power: Array, weight: Array) -> tuple[Array, Array]:
        size = jnp.sum(jnp.abs(power)) + 1e-150
        return (power / size) @ (power / size), weight * jnp.log(size)

    power, logs = jax.lax.scan(square, matrix, jnp.asarray(0.5 ** np.arange(times)))
    return power, jnp.sum(logs)
