"""The operators and functions that model text may use, and evaluation of a tree with them."""

import functools
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from epijax.errors import EpijaxError, suggest
from epijax.model import kernels
from epijax.model.expression import Call, Name, Node, Number, is_keyword, walk
from epijax.model.syntax import INTERNAL, Line

CONSTANTS = {"pi": math.pi, "π": math.pi}


class Function(NamedTuple):
    """`scaling` tells the search for starting values how the size of the result follows from the arguments.

    It is `same` (like the largest argument), `pure` (argument and result are plain numbers near 1),
    `first` (like the first argument), `test` (the result is 0 or 1), or `own` (a rule in `problem.magnitudes`).
    """

    apply: Callable[..., Any]
    scaling: str
    least: int = 1
    most: float = 1


def _power(base: Any, exponent: Any) -> Array:
    """A power that stays finite, with its derivatives, when a state reaches or dips below zero."""
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 64:
        return jax.lax.integer_pow(jnp.asarray(base, float), int(exponent))
    undefined = (base == 0) | ((base < 0) & (exponent != jnp.round(exponent)))
    limit = jnp.where(exponent > 0, 0.0, jnp.where(exponent == 0, 1.0, jnp.inf))
    return jnp.where(undefined, limit, jnp.power(jnp.where(undefined, 1.0, base), exponent))


def _sqrt(value: Any) -> Array:
    return jnp.where(value <= 0, 0.0, jnp.sqrt(jnp.where(value <= 0, 1.0, value)))


def _index(vector: Any, *positions: float | slice) -> Array:
    shape = jnp.shape(vector)
    if len(positions) > len(shape):
        raise EpijaxError(f"[...] is applied to a value of shape {shape}. Give the parameter a `size` or an array.")
    for position, length in zip(positions, shape, strict=False):
        if not isinstance(position, slice) and not -length <= position < length:
            raise EpijaxError(f"Position {position:g} is outside a vector of {length}. Positions count from 0.")
    return vector[tuple(each if isinstance(each, slice) else int(each) for each in positions)]


def _list(*items: Any) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*(jnp.asarray(item, float) for item in items)))


def _seasonal(amplitude: Any, since_peak: Any, period: Any) -> Array:
    return 1 + amplitude * jnp.cos(2 * math.pi * since_peak / period)


def _fold(operation: Callable[[Any, Any], Array]) -> Callable[..., Array]:
    return lambda *args: functools.reduce(operation, args)


def _test(comparison: Callable[[Any, Any], Array]) -> Function:
    return Function(lambda left, right: comparison(left, right).astype(float), "test", 2, 2)


FUNCTIONS = {
    "+": Function(_fold(jnp.add), "own", 2, math.inf),
    "neg": Function(jnp.negative, "same"),
    "*": Function(jnp.multiply, "own", 2, 2),
    "/": Function(jnp.divide, "own", 2, 2),
    "@": Function(jnp.matmul, "own", 2, 2),
    "^": Function(_power, "own", 2, 2),
    "<": _test(jnp.less),
    "<=": _test(jnp.less_equal),
    ">": _test(jnp.greater),
    ">=": _test(jnp.greater_equal),
    "step": Function(lambda value: jnp.where(value >= 0, 1.0, 0.0), "test"),
    "where": Function(lambda test, yes, no: jnp.where(test != 0, yes, no), "own", 3, 3),
    "min": Function(_fold(jnp.minimum), "same", 2, math.inf),
    "max": Function(_fold(jnp.maximum), "same", 2, math.inf),
    "abs": Function(jnp.abs, "same"),
    "sqrt": Function(_sqrt, "own"),
    "exp": Function(jnp.exp, "pure"),
    "expm1": Function(jnp.expm1, "pure"),
    "log": Function(jnp.log, "own"),
    "log10": Function(jnp.log10, "own"),
    "log1p": Function(jnp.log1p, "pure"),
    "logit": Function(lambda value: jnp.log(value) - jnp.log1p(-value), "pure"),
    "sigmoid": Function(lambda value: jax.lax.logistic(jnp.asarray(value)), "pure"),
    "softplus": Function(lambda value: jnp.logaddexp(value, 0.0), "pure"),
    "sin": Function(jnp.sin, "pure"),
    "cos": Function(jnp.cos, "pure"),
    "tan": Function(jnp.tan, "pure"),
    "arctan": Function(jnp.arctan, "pure"),
    "atan": Function(jnp.arctan, "pure"),
    "sinh": Function(jnp.sinh, "pure"),
    "cosh": Function(jnp.cosh, "pure"),
    "tanh": Function(jnp.tanh, "pure"),
    "erf": Function(lambda value: jax.lax.erf(jnp.asarray(value)), "pure"),
    "sum": Function(jnp.sum, "same"),
    "spectral_radius": Function(kernels.dominant_eigenvalue, "same"),
    "list": Function(_list, "same", 1, math.inf),
    "index": Function(_index, "own", 2, 3),
    "slice": Function(lambda first, last: slice(int(first), int(last)), "test", 2, 2),
    # What the forms expand to. No text can spell these names.
    "`seasonal": Function(_seasonal, "own"),
    "`knot logs": Function(kernels.knot_logs, "first"),
    "`spline coefficients": Function(kernels.spline_coefficients, "first"),
    "`spline": Function(kernels.spline, "first"),
    "`roughness": Function(kernels.roughness, "test"),
    "`covariate": Function(kernels.interpolated, "first"),
    "`stepwise": Function(kernels.stepwise, "first"),
    "`by day": Function(kernels.by_day, "own"),
    "`weekday": Function(kernels.weekday, "first"),
    "`chain length": Function(kernels.chain_length, "own"),
    "`chain rate": Function(jnp.divide, "own"),
    "`chain entries": Function(kernels.chain_entries, "test"),
    "`chain": Function(kernels.chain, "first"),
    "`delayed": Function(kernels.delayed, "first"),
}


class Form(NamedTuple):
    """A function that is more than arithmetic: it is written out as statements, or analyses the model."""

    usage: str
    least: int = 1
    most: float = 1
    options: tuple[str, ...] = ()


OF_INFECTION = ("R0", "Rt", "growth_rate")
OF_COURSE = ("peak_time", "peak_size", "final_size", "value_at")
FORMS = {
    "change": Form("change(before, after, date), with a width as a fourth argument for a gradual one", 3, 4),
    "seasonal": Form("seasonal(amplitude, peak, period)", 3, 3),
    "spline": Form("spline(values, knots), with sd=, from= or until= if wanted", 2, 2, ("sd", "from", "until")),
    "covariate": Form("covariate(column)"),
    "stepwise": Form("stepwise(column)"),
    "weekday": Form("weekday(w)"),
    "delay": Form("delay(flow, mean, sd) or delay(flow, mean, stages=k)", 2, 3, ("stages",)),
    "stages": Form("stages(state)"),
    **{name: Form(f"{name}(flow, ...)", 1, math.inf) for name in (*OF_INFECTION, "doubling_time")},
    **{name: Form(f"{name}(x), with until= if wanted", options=("until",)) for name in OF_COURSE[:3]},
    "value_at": Form("value_at(x, time)", 2, 2),
}


def check_calls(node: Node, line: Line, also: Collection[str] = ()) -> None:
    """Refuse functions that are not on the list, and wrong numbers of arguments."""
    options: set[int] = set()
    for each in walk(node):
        if not isinstance(each, Call) or not isinstance(name := each.function, str) or id(each) in options:
            continue
        if name in also:
            options.update(id(arg) for arg in each.args if name in FORMS and is_keyword(arg))
            continue
        if name in FORMS:
            raise line.error(f"{name}() cannot be used here.", name)
        if is_keyword(each):
            raise line.error(f"there is no option {name[:-1]!r} here.", name[:-1])
        if name in ("new", "total"):
            raise line.error(f"{name}() belongs in an observation, and not inside another new() or total().", name)
        if name not in FUNCTIONS:
            known = [key for key in (*FUNCTIONS, *also) if key.isidentifier() and key not in INTERNAL]
            advice = "Use log()." if name == "ln" else suggest(name, known, most=40)
            raise line.error(f"there is no function {name!r}. For a product, write {name} * (...). {advice}", name)
        least, most = FUNCTIONS[name].least, FUNCTIONS[name].most
        if not least <= len(each.args) <= most:
            count = f"{least}" if least == most else f"at least {least}"
            raise line.error(f"{name}() takes {count} argument(s), not {len(each.args)}.", name)


def evaluate(node: Node, values: Mapping[str, Any]) -> Any:
    if isinstance(node, Number):
        return float(node.value)
    if isinstance(node, Name):
        return values[node.name]
    apply = FUNCTIONS[node.function].apply if isinstance(node.function, str) else node.function
    return apply(*[evaluate(arg, values) for arg in node.args])
