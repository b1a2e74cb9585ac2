"""Everything that is computed once, at an optimum."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.engine.lanes import map_lanes
from epijax.engine.solvers import compact
from epijax.inference.block_sizes import few_lanes
from epijax.problem.batch import Batch
from epijax.problem.densities import Arguments, Densities
from epijax.problem.likelihood import Case, Likelihood


class Point(NamedTuple):
    """Derivatives are of the loss with respect to the coordinates."""

    loglik: Any
    sse: Any
    exactness: Any
    """The SSE as a share of the data's own sum of squares."""
    gradient: Any
    fisher: Any
    hessian: Any
    """Exact, except for least squares, where it is the Gauss-Newton matrix."""
    arguments: tuple[tuple[Any, ...], ...]
    """By series, the prepared arguments of its family at each step. The first is the fitted mean."""
    quantities: tuple[Any, ...]
    """In the order of `Likelihood.reported`."""
    slopes: Any
    """The Jacobian of the flattened quantities."""
    prior: Any
    """What priors and other penalties add to `fisher`."""


def inspect(batch: Batch, z: np.ndarray, regions: np.ndarray | None = None) -> Point:
    """One `Point` of arrays, with the rows of `z` on the first axis: one for each region, or for each of `regions`."""
    likelihood = batch.likelihood
    if not likelihood.densities.is_least_squares:
        likelihood = dataclasses.replace(likelihood, solver=compact(likelihood.solver))
    return map_lanes(inspect_lane, likelihood, few_lanes(batch, regions), z)


def inspect_lane(likelihood: Likelihood, z: Array, case: Case, substeps: Any) -> Point:
    densities, data = likelihood.densities, (case.values, case.weights)

    def gradient(z: Array) -> tuple[Array, Any]:
        arguments, slopes = likelihood.linearise(z, case, substeps)
        _, gradient, fisher = likelihood.with_penalty(densities.quadratic(arguments, slopes, *data), z, case)
        return gradient, (gradient, fisher, arguments)

    if densities.is_least_squares or not len(z):
        slope, fisher, arguments = gradient(z)[1]
        hessian = fisher
    else:
        hessian, (slope, fisher, arguments) = jax.jacfwd(gradient, has_aux=True)(z)

    def flattened(z: Array) -> tuple[Array, tuple[Array, ...]]:
        quantities = likelihood.quantities(z, case, substeps)
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, quantities)]), quantities

    slopes, quantities = jax.jacfwd(flattened, has_aux=True)(z)
    arguments = jax.tree.map(lambda each: jnp.broadcast_to(each, case.values.shape[1:]), arguments)
    sse, size = sums_of_squares(densities, arguments, case)
    loglik = densities.log_likelihood(arguments, *data)
    prior = likelihood.with_penalty((jnp.zeros(()), jnp.zeros_like(z), jnp.zeros_like(fisher)), z, case)[2]
    return Point(loglik, sse, sse / (size + 1e-300), slope, fisher, hessian, arguments, quantities, slopes, prior)


def sums_of_squares(densities: Densities, arguments: Arguments, case: Case) -> tuple[Array, Array]:
    """Of the residuals, and of the data in the same terms."""
    if densities.is_least_squares:
        ((sse, _, size),) = densities.pools(arguments, case.values, case.weights).values()
        return sse, size
    residuals = jnp.stack([y - each[0] for y, each in zip(case.values, arguments, strict=True)])
    residuals = jnp.where(case.weights > 0, residuals, 0.0)
    return jnp.sum(case.weights * residuals**2), jnp.sum(case.weights * case.values**2)
