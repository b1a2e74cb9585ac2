"""Sums and logarithms in the forms that XLA turns into vector instructions on a CPU."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from epijax.engine.workers import current_devices

Tree = Any

_FRACTION_BITS, _BIAS = 52, 1023
_BITS_OF_ONE, _BITS_OF_ROOT_HALF, _BITS_OF_TWO_TO_52 = 0x3FF0000000000000, 0x3FE6A09E667F3BCD, 0x4330000000000000


def sum_over_steps(term: Callable[[Tree], Tree], rows: Tree) -> Tree:
    """The sum of `term` over the first axis of `rows`.

    On a CPU one loop, with the lanes inside it, keeps every intermediate value in the fastest cache, and is three
    times as fast as operations on whole arrays. A GPU wants the arrays.
    """
    if current_devices()[0].platform != "cpu":
        return jax.tree.map(lambda terms: terms.sum(axis=0), jax.vmap(term)(rows))
    term = jax.jit(term, inline=True)  # Traced once, for the shapes and for the loop.
    shapes = term.eval_shape(jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape[1:], each.dtype), rows))
    zeros = jax.tree.map(lambda each: jnp.zeros(each.shape), shapes)
    return lax.scan(lambda totals, row: (jax.tree.map(lax.add, totals, term(row)), None), zeros, rows)[0]


@jax.custom_jvp
def log(x: Any) -> Array:
    """Good to a few units in the last place, below 1e308. XLA's own calls the C library for one number at a time."""
    return _log(jnp.asarray(x, float), None)


@jax.custom_jvp
def log1p(x: Any) -> Array:
    x = jnp.asarray(x, float)
    return _log(1 + x, x)


log.defjvp(lambda x, change: (log(x[0]), change[0] / x[0]))
log1p.defjvp(lambda x, change: (log1p(x[0]), change[0] / (1 + x[0])))


@jax.jit
def _log(x: Array, less_one: Array | None) -> Array:
    """With x = 2^e (1 + f) and s = f / (2 + f), it is e log 2 + 2 (s + s³/3 + s⁵/5 + ...), where |s| < 0.172."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    biased = lax.shift_right_logical(bits + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF), _FRACTION_BITS)
    # AVX2 cannot convert a 64-bit integer, so the exponent is written into the last bits of 2^52.
    exponent = lax.bitcast_convert_type(biased | _BITS_OF_TWO_TO_52, float) - (2.0**_FRACTION_BITS + _BIAS)
    # By a product and not from the bits: a loop can drop the rules above, and then this is what is differentiated.
    f = x * lax.bitcast_convert_type((2 * _BIAS + 1 - biased) << _FRACTION_BITS, float) * 0.5 - 1
    if less_one is not None:
        f = lax.select(exponent == 0, less_one, f)
    s = f / (2 + f)
    # In pairs, since Horner's rule would make each product wait for the one before.
    terms: list[Any] = [2 / odd for odd in range(1, 21, 2)]
    power = s * s
    while len(terms) > 1:
        pairs = [low + high * power for low, high in zip(terms[::2], terms[1::2], strict=False)]
        power, terms = power * power, pairs + terms[2 * len(pairs) :]
    at_ends = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return lax.select((x > 0) & (x < 1e308), exponent * math.log(2) + s * terms[0], at_ends)
