"""A data file and a built-in model, in place of a problem file."""

import argparse
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epijax.cli.notes import note
from epijax.errors import EpijaxError

if TYPE_CHECKING:
    from epijax.problem import Problem

_COLUMNS = {"time_column": "time", "value_column": "series", "region_column": "region"}
_WITH_MODEL = ("population", "fix", *_COLUMNS, "cumulative", "prevalence", "write_problem")


def add_data_file_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("without a problem file").add_argument
    add("--model", metavar="NAME", help="a built-in model, such as seir, logistic or 'hiv(stages=3)'")
    add("--population", metavar="N", help="the size of the population, or the column that holds it")
    add("--fix", action="append", metavar="NAME=VALUE", help="a known parameter, such as gamma=0.2; may be repeated")
    add("--time-column", metavar="NAME", help="the column of dates or times (default: detected)")
    add("--value-column", metavar="NAME", help="the column to fit (default: the only one, or 'cases')")
    add("--region-column", metavar="NAME", help="the column that names the regions")
    add("--cumulative", action="store_true", help="the values are running totals, not new cases")
    add("--prevalence", action="store_true", help="the values are the number infected, not new cases")
    add("--write-problem", type=Path, metavar="FILE", help="write the equivalent problem file, to edit and run")


def flags_given(args: argparse.Namespace) -> list[str]:
    """Those of these options that were used, as they are written."""
    return [f"--{key.replace('_', '-')}" for key in ("model", *_WITH_MODEL) if getattr(args, key, None)]


def from_data_file(args: argparse.Namespace) -> "Problem":
    from epijax.data import read_section
    from epijax.problem.builtin import as_model, is_builtin, usual_series
    from epijax.problem.file import build_problem

    if args.problem.suffix.lower() == ".toml" or not is_builtin(args.model):
        raise EpijaxError("--model takes the name of a built-in model, and goes with a data file, not a problem file.")
    if args.cumulative and args.prevalence:
        raise EpijaxError("The values are either running totals (--cumulative) or the number infected (--prevalence).")
    model = as_model(args.model)
    parameters = dict(map(_assignment, args.fix or ()))
    parameters |= _population(args, model.states, model.parameters, parameters)
    data: dict[str, Any] = {key: getattr(args, option) for option, key in _COLUMNS.items() if getattr(args, option)}
    data = {"file": str(args.problem), **data}
    if "series" not in data:
        columns = [each["column"] for each in parameters.values() if isinstance(each, dict)]
        data["series"] = usual_series(model, read_section(data, Path(), columns=columns))
    if args.cumulative:
        data["cumulative"] = data["series"]
    content = {"model": model, "data": data, "parameters": parameters}
    problem = build_problem(content, Path(), prevalence=args.prevalence)
    if _has_corrections(problem):
        data["negatives"] = "mask"
        problem = build_problem(content, Path(), prevalence=args.prevalence)
    note(*problem.data.notes, *_assumptions(problem, is_kept=args.write_problem is not None))
    if args.write_problem:
        _write(args.write_problem, problem, data)
    return problem


def _has_corrections(problem: "Problem") -> bool:
    """A few negative whole numbers are corrections to counts, and no reason to fit all the rest by least squares."""
    values = problem.data.table["value"].dropna()
    return bool((values % 1 == 0).all() and 0 < (values < 0).mean() <= 0.1)


def fraction(text: str) -> float:
    """A number such as 0.2 or 1/5."""
    above, _, below = text.partition("/")
    if not (divisor := float(below or 1)):
        raise ValueError(text)
    return float(above) / divisor


def _assignment(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), fraction(value)
    except ValueError:
        raise EpijaxError(
            f"--fix takes NAME=VALUE with a number, as in gamma=0.2 or gamma=1/5; not {text!r}."
        ) from None


def _population(
    args: argparse.Namespace, states: tuple[str, ...], names: tuple[str, ...], fixed: Mapping[str, Any]
) -> dict[str, Any]:
    name = "N0" if "N0" in names else "N"
    if "S" not in states and args.population is not None:
        raise EpijaxError("A growth curve takes no --population. Where it has an N, that is the outbreak's final size.")
    if args.population is None:
        if "S" in states and name not in fixed:
            raise EpijaxError("This model needs the size of the population, as in --population 1e6.")
        return {}
    try:
        size = float(args.population.replace(",", ""))
    except ValueError:
        return {name: {"column": args.population}}
    if not 0 < size < float("inf"):
        raise EpijaxError(f"--population must be a positive number, not {args.population}.")
    return {name: size}


def _assumptions(problem: "Problem", *, is_kept: bool) -> list[str]:
    data, lines = problem.data, "".join(f"\n    {line}" for line in str(problem.model).splitlines())
    clock = "the unit of the time column" if data.origin is None else f"{data.unit}s since {data.origin:%Y-%m-%d}"
    start = ", and t0 is the start of the data" * ("t0" in problem.model.parameters and "t0" not in problem.parameters)
    notes = [f"The model, with time in {clock}{start}:{lines}", f"Fitted: {', '.join(problem.fitted)}."]
    if rates := [name for name in ("sigma", "gamma") if name in problem.fitted]:
        notes[-1] += (
            f" One curve seldom determines {' and '.join(rates)} as well as beta: give what is known, as in "
            "--fix gamma=1/5 for an infectious period of 5."
        )
    return notes + ["To change any of this, add --write-problem problem.toml and edit that file."] * (not is_kept)


def _write(path: Path, problem: "Problem", data: Mapping[str, Any]) -> None:
    try:
        file = os.path.relpath(Path(data["file"]).resolve(), path.resolve().parent)
    except ValueError:  # Windows has no relative path from one drive to another.
        file = os.path.abspath(data["file"])
    tables = {"data": {**data, "file": Path(file).as_posix()}, "parameters": problem.parameters}
    text = f'model = """\n{problem.model}"""\nobserve = {_toml(list(problem.observe))}\n'
    for title, table in tables.items():
        text += f"\n[{title}]\n" + "".join(f"{key} = {_toml(value)}\n" for key, value in table.items())
    if path.exists() and path.read_bytes() != text.encode():
        raise EpijaxError(f"{path} exists, and is left as it is. Give --write-problem another name, or run that file.")
    path.write_bytes(text.encode())
    note(f"Wrote {path}. To run it: epijax fit {path}")


def _toml(value: Any) -> str:
    if hasattr(value, "to_dict"):
        return "{ " + ", ".join(f"{key} = {_toml(each)}" for key, each in value.to_dict().items()) + " }"
    return json.dumps(value, ensure_ascii=False)
