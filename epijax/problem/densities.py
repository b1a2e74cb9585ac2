"""The families of all observed series, summed into one loss."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from epijax.problem.families import Family

Arguments = tuple[tuple[Array, ...], ...]

# Keeps the loss finite when a curve meets the data exactly.
_ROUNDING = 1e-32


@dataclass(frozen=True)
class Densities:
    """Every method takes `values` and `weights` by series and step.

    Least-squares series of one family share one variance, at its best value SSE/n. The loss is thus always a
    negative log-likelihood, and free of units. Their weights are inverse relative variances; any other weight
    multiplies the log-density.
    """

    families: tuple[Family, ...]

    @property
    def is_least_squares(self) -> bool:
        return len(set(self.families)) == 1 and self.families[0].residual is not None

    @property
    def variance_count(self) -> int:
        return len({family for family in self.families if family.residual})

    def pools(self, arguments: Arguments, values: Any, weights: Any) -> dict[Family, tuple[Array, Array, Array]]:
        """For each least-squares family: its SSE, its number of values, and the size of the data in the same terms."""
        pools: dict[Family, tuple[Any, ...]] = {}
        for family, args, y, weight in zip(self.families, _masked(arguments, weights), values, weights, strict=True):
            if family.residual:
                size = weight * (y**2 if family.support == "real" else 1.0)
                parts = weight * family.residual(y, *args) ** 2, weight > 0, size
                pools[family] = tuple(a + jnp.sum(b) for a, b in zip(pools.get(family, (0, 0, 0)), parts, strict=True))
        return pools

    def variances(self, arguments: Arguments, values: Any, weights: Any) -> dict[Family, Array]:
        pools = self.pools(arguments, values, weights).items()
        return {family: (sse + _ROUNDING * size + 1e-300) / jnp.maximum(n, 1) for family, (sse, n, size) in pools}

    def loss(self, arguments: Arguments, values: Any, weights: Any) -> Array:
        """The negative log-likelihood without its constants."""
        variances, loss = self.variances(arguments, values, weights), jnp.zeros(())
        for family, args, y, weight in zip(self.families, _masked(arguments, weights), values, weights, strict=True):
            if family.residual:
                loss += 0.5 * jnp.sum(weight > 0) * jnp.log(variances[family])
            else:
                loss += jnp.sum(weight * family.kernel(y, *args))
        return loss

    def log_likelihood(self, arguments: Arguments, values: Any, weights: Any) -> Array:
        total = -self.loss(arguments, values, weights)
        for family, y, weight in zip(self.families, values, weights, strict=True):
            if family.residual:
                terms = family.constant(y) - 0.5 + 0.5 * jnp.log(jnp.where(weight > 0, weight, 1.0))
                total += jnp.sum(jnp.where(weight > 0, terms, 0.0))
            else:
                total += jnp.sum(weight * family.constant(y))
        return total

    def quadratic(
        self, arguments: Arguments, slopes: Arguments, values: Any, weights: Any
    ) -> tuple[Array, Array, Array]:
        """The loss, its gradient and Fisher's matrix, given the derivatives of the arguments."""
        variances, size = self.variances(arguments, values, weights), len(slopes[0][0])
        gradient, fisher = jnp.zeros(size), jnp.zeros((size, size))
        for index, (family, args) in enumerate(zip(self.families, _masked(arguments, weights), strict=True)):
            weight, known = weights[index], [jnp.sqrt(variances[family])] if family.residual else []
            information = family.information(*args, *known)
            for at, slope in enumerate(slopes[index]):
                score = weight * _partial(family.kernel, (values[index], *args, *known), at + 1)
                if slope.ndim == 1:
                    gradient += jnp.sum(score) * slope
                    fisher += jnp.sum(weight * information[at]) * jnp.outer(slope, slope)
                else:
                    slope = jnp.where(weight > 0, slope, 0.0)
                    gradient += slope @ score
                    fisher += (slope * (weight * information[at])) @ slope.T
        return self.loss(arguments, values, weights), gradient, fisher


def _partial(function: Callable[..., Array], args: tuple[Array, ...], at: int) -> Array:
    """The derivative of an elementwise function. Forward mode compiles to far fewer kernels than reverse mode."""
    return jax.jvp(lambda arg: function(*args[:at], arg, *args[at + 1 :]), (args[at],), (jnp.ones_like(args[at]),))[1]


def _masked(arguments: Arguments, weights: Any) -> Arguments:
    """Harmless arguments where nothing was observed: a NaN that is only masked later still spoils gradients."""

    def harmless(args: tuple[Array, ...], weight: Array) -> tuple[Array, ...]:
        return tuple(
            jnp.where(weight > 0, arg, 0.5 if i == 0 else 1.0) if arg.ndim else arg for i, arg in enumerate(args)
        )

    return tuple(map(harmless, arguments, weights))
