"""Statements for a model whose right-hand side is the user's own JAX code."""

import collections
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from epijax.errors import EpijaxError
from epijax.model.expression import TIME, Name, Number, call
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
        rates = self.function(t, _named(self.states, values[:count]), _named(self.parameters, values[count:]))
        if isinstance(rates, Mapping) and set(rates) == set(self.states):
            return tuple(rates[name] for name in self.states)
        if count == 1 and not isinstance(rates, Mapping | Sequence) and jnp.shape(rates) == jnp.shape(values[0]):
            return (rates,)
        if isinstance(rates, Mapping) or getattr(rates, "ndim", 1) == 0 or len(rates) != count:
            raise EpijaxError(f"The model's function must return one rate for each of {', '.join(self.states)}.")
        return tuple(rates)


def _item(rates: tuple[Any, ...], position: float) -> Any:
    return rates[int(position)]


def external_statements(
    function: Callable[..., Any], initial: Mapping[str, Any], parameters: Sequence[str], time: Any, text: str
) -> tuple[Statement, ...]:
    if not callable(function) or not isinstance(initial, Mapping) or not initial or isinstance(parameters, str):
        raise EpijaxError("Give a function f(t, y, params), a dict of initial values and a list of parameter names.")
    external = External(function, tuple(initial), tuple(parameters))
    line = Line(getattr(function, "__name__", "function"), "The model's function")
    rates = Definition("`rates", call(external, TIME, *map(Name, (*initial, *parameters))), line)
    equations = [Equation(name, call(_item, Name(rates.name), Number(i)), line) for i, name in enumerate(initial)]
    values = {name: value if isinstance(value, str) else jnp.asarray(value).tolist() for name, value in initial.items()}
    written = "\n".join([text, *(f"`{name}`({time}) = {value}" for name, value in values.items())])
    return (rates, *equations, *parse_model(written))
