"""The public face of a model."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import Array

from epijax.errors import EpijaxError
from epijax.model.dynamics import Dynamics
from epijax.model.expansion import build_system
from epijax.model.expression import Name
from epijax.model.external import external_statements
from epijax.model.statements import is_date, is_hidden, parse_model
from epijax.model.system import System


class _VectorField(eqx.Module):
    system: System = eqx.field(static=True)

    def __call__(self, t: Any, y: Mapping[str, Any], args: Mapping[str, Any]) -> dict[str, Array]:
        dynamics = Dynamics(self.system)
        states = _picked(y, self.system.states, "state")
        return dynamics.rates(t, states, dynamics.constants(_parameters(self.system, args)))[0]


def _parameters(system: System, given: Any) -> dict[str, Any]:
    if any(map(is_hidden, system.parameters)):
        raise EpijaxError(
            "This model takes covariates, weekdays or a spline's ends from data, so it can only be solved as part of "
            "a Problem. A spline with from= and until= needs no data."
        )
    if dates := [name for name in system.parameters if is_date(name)]:
        raise EpijaxError(
            f"The date {dates[0]} has a time only on the axis of some data, so this model can only be solved as part "
            "of a Problem. Write a number or a parameter in its place."
        )
    given = {"t0": 0.0, **given} if isinstance(given, Mapping) and system.initial_time == Name("t0") else given
    return _picked(given, system.parameters, "parameter")


def _picked(given: Any, names: Sequence[str], what: str) -> dict[str, Any]:
    if missing := [name for name in names if not isinstance(given, Mapping) or name not in given]:
        raise EpijaxError(f"Give a dict with a value for each {what}. It lacks {', '.join(missing)}.")
    return {name: jnp.asarray(given[name], float) for name in names}


class Model(eqx.Module):
    """A system of differential equations, or a closed-form curve.

    >>> model = Model('''
    ...     infection: S -> I @ beta * S * I / N
    ...     recovery:  I -> R @ gamma * I
    ...     S(0) = N - 1
    ...     I(0) = 1
    ... ''')
    >>> model.states, model.parameters
    (('S', 'I', 'R'), ('beta', 'N', 'gamma'))

    `term` is a `diffrax.ODETerm` whose state and `args` are dicts by name. `text` is None for a model made
    from Python code.
    """

    system: System = eqx.field(static=True)
    text: str | None = eqx.field(static=True)
    term: diffrax.ODETerm

    def __init__(self, text: str | System) -> None:
        if callable(text) or isinstance(text, diffrax.AbstractTerm):
            raise EpijaxError("For your own code, use Model.from_function or Model.from_term, which name its states.")
        self.system = text if isinstance(text, System) else build_system(parse_model(text))
        self.text = None if isinstance(text, System) else textwrap.dedent(text).strip() + "\n"
        self.term = diffrax.ODETerm(_VectorField(self.system))

    @classmethod
    def from_function(
        cls,
        function: Callable[..., Any],
        *,
        initial: Mapping[str, Any],
        parameters: Sequence[str],
        initial_time: float | str = 0,
        definitions: str = "",
    ) -> "Model":
        """A model from `function(t, y, params)`, which returns the derivatives as a sequence, an array or a dict.

        `initial` names the states in order, each with a number, an array or an expression. `y` and `params` are
        tuples that can also be read by name. `definitions` is model text for derived or observed quantities.

        >>> def decay(t, y, params):
        ...     return [-params.rate * y.A]
        >>> Model.from_function(decay, initial={"A": "A0"}, parameters=["rate"]).parameters
        ('rate', 'A0')
        """
        return cls(build_system(external_statements(function, initial, parameters, initial_time, definitions)))

    @classmethod
    def from_term(cls, term: diffrax.ODETerm, **options: Any) -> "Model":
        """A model from a `diffrax.ODETerm`, with the options of `from_function`."""
        if not isinstance(term, diffrax.ODETerm):
            raise EpijaxError(f"from_term takes a diffrax.ODETerm, not {type(term).__name__}.")
        return cls.from_function(term.vector_field, **options)

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(name for name in self.system.states if not is_hidden(name))

    @property
    def flows(self) -> tuple[str, ...]:
        return tuple(name for name in self.system.flows if not is_hidden(name))

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(name for name in self.system.parameters if not (is_hidden(name) or is_date(name)))

    def initial_state(self, params: Mapping[str, Any]) -> dict[str, Array]:
        """The `y0` that goes with `term`."""
        dynamics = Dynamics(self.system)
        constants = dynamics.constants(_parameters(self.system, params))
        return dynamics.initial(dynamics.start(constants), constants)

    def __str__(self) -> str:
        return self.text or repr(self)

    def __repr__(self) -> str:
        if self.text:
            return f'Model("""\n{textwrap.indent(self.text, "    ")}""")'
        return f"Model(states={self.states}, parameters={self.parameters})"
