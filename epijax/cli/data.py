"""Print the data of a problem file as epijax understands them.

The output is CSV with the columns region, series, time, date and value. Notes go to standard error.
Only the [data] table is needed.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

from epijax.cli.notes import note
from epijax.errors import EpijaxError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", type=Path, metavar="PROBLEM.toml", help="a problem file")
    parser.add_argument("--repairs", action="store_true", help="list each value that was changed instead")


def run(args: argparse.Namespace) -> int:
    from epijax.data import load_toml, read_section, write_csv
    from epijax.data.toml_file import check_top_level

    problem = load_toml(args.problem)
    check_top_level(problem, args.problem)
    if "data" not in problem:
        raise EpijaxError(f'{args.problem.name} needs a [data] table with at least file = "cases.csv".')
    data = read_section(problem["data"], args.problem.parent, **_wanted(problem))
    note(*data.notes)
    write_csv(data.repairs if args.repairs else data.to_frame(), sys.stdout)
    return 0


def _wanted(problem: dict[str, Any]) -> dict[str, list[str]]:
    """The series that a fit would read. A model that is absent or unfinished must not stop a look at the data."""
    observed = _observed(problem.get("observe", []))
    if observed and "model" in problem and isinstance(parameters := problem.get("parameters", {}), dict):
        from epijax.problem.builtin import as_model
        from epijax.problem.file import series_used

        try:
            return series_used(as_model(problem["model"]), problem["observe"], parameters)
        except EpijaxError as error:
            note(f"Covariates and other columns that the model uses are left out, since it cannot be read. {error}")
    return {"observed": observed}


def _observed(observe: Any) -> list[str]:
    """The series on the left of each `~`."""
    entries = observe if isinstance(observe, list) else [observe]
    lines = [line.strip() for entry in entries for line in str(entry).splitlines()]
    names = []
    for line in (line for line in lines if line and not line.startswith("#")):
        name, found, _ = line[1:].partition(line[0]) if line[0] in "`'\"" else line.partition("~")
        if not (found and name.strip() and "~" in line):
            raise EpijaxError(f"Cannot read {line!r} under `observe`. Write it as 'cases ~ poisson(new(infection))'.")
        names.append(name.strip())
    return names
