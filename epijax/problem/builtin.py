"""Built-in models by name, and how their data are observed if nobody says."""

import inspect
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from epijax import models
from epijax.data import Data
from epijax.errors import EpijaxError, suggest
from epijax.model import Model

NAMES = tuple(name for name in models.__all__ if "_from_" not in name)
_NAMED = re.compile(r"\s*([A-Za-z][\w -]*?)\s*(?:\(([^()\n]*)\))?\s*")


def is_builtin(model: Any) -> bool:
    """Whether this is a name, with options or without, and not model text."""
    return isinstance(model, Mapping) or (isinstance(model, str) and _NAMED.fullmatch(model[:1000]) is not None)


def as_model(model: Any) -> Model:
    """From a `Model`, model text, `"hiv"`, `"hiv(stages=3)"` or `{"name": "hiv", "stages": 3}`."""
    if not is_builtin(model):
        return model if isinstance(model, Model) else Model(model)
    options = dict(model) if isinstance(model, Mapping) else _parse(model)
    written = str(options.pop("name", ""))
    name = re.sub("[ -]", "_", written.lower()).replace("generalized", "generalised")
    if name not in NAMES:
        raise EpijaxError(f"There is no built-in model {written!r}. {suggest(name, NAMES)} Or write out its flows.")
    build = getattr(models, name)
    known = list(inspect.signature(build).parameters)
    for key in options:
        if key not in known:
            raise EpijaxError(f"The model {name} has no option {key!r}. {suggest(key, known)}")
    return build(**options)


def _parse(text: str) -> dict[str, Any]:
    name, _, listed = text.strip().removesuffix(")").partition("(")
    options: dict[str, Any] = {}
    for item in filter(str.strip, listed.split(",")):
        key, equals, value = (part.strip().strip("'\"") for part in item.partition("="))
        if not equals:
            raise EpijaxError(f"Give the options of a built-in model by name, as in hiv(stages=3); not {text!r}.")
        options[key] = int(value) if value.isdecimal() else {"true": True, "false": False}.get(value.lower(), value)
    return {**options, "name": name.strip()}


def usual_series(model: Model, data: Data) -> list[str]:
    """The cases, and for a model with deaths those too. Without such names, there must be only one series."""
    # A column that could not be read still counts, or another would quietly be fitted in its place.
    series = sorted((*data.series, *data._deferred.faulty))
    named = {name.casefold(): name for name in series}
    if len(named) == 1:
        return series
    if "cases" not in named:
        raise EpijaxError(
            f"The data have several series ({', '.join(series[:12])}). Name the one to fit: with --value-column "
            "on the command line, or with `observe` or `series` in a problem file. If each row is one case, a "
            "problem file needs line_list = true."
        )
    chosen = [named[name] for name in ("cases", "deaths") if name in named and (name == "cases" or "D" in model.states)]
    data.select(series=chosen)  # It says why one could not be read.
    return chosen


def usual_observations(
    model: Model, data: Data, *, prevalence: bool = False
) -> tuple[list[str], dict[str, Any], list[str]]:
    """Observation lines for a built-in model, the parameter settings that go with them, and what they assume."""
    lines, notes, series = [], [], usual_series(model, data)
    is_hiv, is_curve = "I1" in model.states, not model.flows
    has_fraction = not (is_hiv or is_curve)
    for number, name in enumerate(series):
        if number or (name.casefold() == "deaths" and "D" in model.states):
            mean, meaning = "new(death)", "deaths in each row's interval"
        elif (prevalence or is_hiv) and name not in data.cumulative:
            mean, meaning = "I", "the number infected at each row's time"
        else:
            flow = "I" if is_curve else "onset" if "onset" in model.flows else "infection"
            mean, meaning = f"new({flow})", "new cases in each row's interval"
        if has_fraction and not number:
            mean, meaning = f"rho * {mean}", f"{meaning}, of which a fitted share rho is reported"
        values = data.table.loc[data.table["series"] == name, "value"].dropna().to_numpy()
        are_counts = bool(np.all((values >= 0) & (values % 1 == 0)))
        family = f"negbin({mean}, k{'_deaths' * number})" if are_counts else f"normal({mean})"
        noise = "with negative binomial noise" if are_counts else "fitted by least squares, since not all are counts"
        lines.append(f"{name if name.isidentifier() else f'`{name}`'} ~ {family}")
        notes.append(f"Assumed that {name} holds {meaning}, {noise}: {lines[-1]}")
    return lines, {"rho": {"upper": 1}} if has_fraction else {}, notes
