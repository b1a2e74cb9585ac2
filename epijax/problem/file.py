"""Problem files: the same problem in TOML."""

import os
from collections.abc import Mapping
from pathlib import Path

from epijax.data import load_toml, read_section
from epijax.errors import EpijaxError, suggest
from epijax.model import Model
from epijax.problem.observations import parse_observations
from epijax.problem.parameters import Parameter, as_setting
from epijax.problem.problem import Problem

_KEYS = ("model", "observe", "data", "parameters", "fit")


def load_problem(path: str | os.PathLike[str]) -> Problem:
    path = Path(path)
    content = load_toml(path)
    for key, value in content.items():
        if key not in _KEYS:
            raise EpijaxError(f"{path.name}: unknown key {key!r}. {suggest(key, _KEYS)}")
        if key in ("data", "parameters", "fit") and not isinstance(value, Mapping):
            raise EpijaxError(f"{path.name}: {key} must be a table, written under the heading [{key}].")
    for key in ("model", "observe", "data"):
        if key not in content:
            advice = "" if key == "data" else " It must stand above the first [table]."
            raise EpijaxError(f"{path.name} has no `{key}`.{advice}")
    model, observations = Model(content["model"]), parse_observations(content["observe"])
    parameters = {name: as_setting(name, given) for name, given in content.get("parameters", {}).items()}
    others = (name for each in observations for name in each.column_names)
    by_row = [
        name for name in others if name not in (*parameters, *model.parameters) and not model.system.defines(name)
    ]
    data = read_section(
        content["data"],
        path.parent,
        observed=list(dict.fromkeys([*(each.series for each in observations), *by_row])),
        columns=[each.column for each in parameters.values() if isinstance(each, Parameter) and each.column],
    )
    return Problem(model, data, content["observe"], parameters, options=content.get("fit"))
