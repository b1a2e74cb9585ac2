"""Statements for a model whose right-hand side is the user's own JAX code."""

import collections
import os
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from epijax.errors import EpijaxError
from epijax.model.expression import TIME, Call, Name, Node, Number, call
from epijax.model.statements import Definition, Equation, Statement, parse_model
from epijax.model.syntax import Line


def _named(names: tuple[str, ...], values: Sequence[Any]) -> tuple[Any, ...]:
    """A tuple that also answers to `.name` and `["name"]`, so that existing code fits as it is."""

    class Named(collections.namedtuple("Named", names, rename=True)):  # type: ignore[misc]
        def __getitem__(self, key: Any) -> Any:
            if isinstance(key, str) and key not in names:
                raise EpijaxError(f"The model's function asks for {key!r}, but was given only {', '.join(names)}.")
            return super().__getitem__(names.index(key) if isinstance(key, str) else key)

    return Named(*values)


@dataclass(frozen=True, eq=False)
class External:
    """Calls the user's function with the time, the states and the parameters, and returns each state's rate."""

    function: Callable[..., Any]
    states: tuple[str, ...]
    parameters: tuple[str, ...]

    def __call__(self, t: Any, *values: Any) -> tuple[Any, ...]:
        count = len(self.states)
        try:
            rates = self.function(t, _named(self.states, values[:count]), _named(self.parameters, values[count:]))
        except (TypeError, ValueError, LookupError, AttributeError) as error:
            raise EpijaxError(self._explain(error)) from error
        if isinstance(rates, Mapping) and set(rates) == set(self.states):
            return tuple(rates[name] for name in self.states)
        if count == 1 and not isinstance(rates, Mapping | Sequence) and jnp.shape(rates) == jnp.shape(values[0]):
            return (rates,)
        if isinstance(rates, Mapping) or getattr(rates, "ndim", 1) == 0 or len(rates) != count:
            raise EpijaxError(f"The model's function must return one rate for each of {', '.join(self.states)}.")
        return tuple(rates)

    def _explain(self, error: Exception) -> str:
        """Code written for SciPy fails in a few usual ways, under a long traceback."""
        frames = traceback.extract_tb(error.__traceback__)[1:]
        own = [each for each in frames if each.filename == frames[0].filename]
        place = f" at line {own[-1].lineno} of {os.path.basename(own[-1].filename)}" if own else ""
        if isinstance(error, jax.errors.TracerBoolConversionError):
            return f"The model's function branches on a value{place}. In place of `if`, use jnp.where(test, yes, no)."
        if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            return f"The model's function uses NumPy or math{place}. Use jax.numpy, as in jnp.exp, and return a list."
        return (
            f"The model's function failed{place}: {str(error).splitlines()[0] if str(error) else repr(error)}. It is "
            f"called as f(t, y, params), with the tuples y = ({', '.join(self.states)}) and "
            f"params = ({', '.join(self.parameters)}). For an array, write jnp.array(y)."
        )


def _item(rates: tuple[Any, ...], position: float) -> Any:
    return rates[int(position)]


def is_external_rate(node: Node) -> bool:
    return isinstance(node, Call) and node.function is _item


def external_statements(
    function: Callable[..., Any], initial: Mapping[str, Any], parameters: Sequence[str], time: Any, text: str
) -> tuple[Statement, ...]:
    if not callable(function) or not isinstance(initial, Mapping) or not initial or isinstance(parameters, str):
        raise EpijaxError("Give a function f(t, y, params), a dict of initial values and a list of parameter names.")
    if isinstance(parameters, Mapping):
        raise EpijaxError("Give only a list of parameter names here. Their values go to Problem or simulate.")
    external = External(function, tuple(initial), tuple(parameters))
    line = Line(getattr(function, "__name__", "function"), "The model's function")
    rates = Definition("`rates", call(external, TIME, *map(Name, (*initial, *parameters))), line)
    equations = [Equation(name, call(_item, Name(rates.name), Number(i)), line) for i, name in enumerate(initial)]
    values = {name: value if isinstance(value, str) else jnp.asarray(value).tolist() for name, value in initial.items()}
    written = "\n".join([text, *(f"`{name}`({time}) = {value}" for name, value in values.items())])
    return (rates, *equations, *parse_model(written))
