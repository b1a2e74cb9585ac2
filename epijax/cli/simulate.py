"""Solve a problem's model at given values, and print the result as CSV.

Each parameter needs a value: a fixed one or a start in the problem file, or --set. The times are those of the
data unless --times is given, and then the file needs no [data].
"""

import argparse
import datetime
import re
import sys
from pathlib import Path
from typing import Any

from epijax import _runtime
from epijax.cli.data_file import fraction
from epijax.cli.inputs import load_problem
from epijax.errors import EpijaxError

_MOST_TIMES = 1_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", type=Path, metavar="PROBLEM.toml", help="a problem file")
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="a parameter's value")
    parser.add_argument("--times", metavar="FIRST:LAST[:STEP]", help="times or dates, both ends included")
    parser.add_argument("--noise", action="store_true", help="draw the observed series from their families")
    parser.add_argument("--draws", type=int, default=1, metavar="N", help="how many noisy copies (default: 1)")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="the seed of the noise (default: 0)")


def run(args: argparse.Namespace) -> int:
    _runtime.use_compilation_cache()
    import epijax as ej
    from epijax.data import load_toml, write_csv
    from epijax.problem.file import with_table

    values, content = dict(map(_assignment, args.set)), load_toml(args.problem)
    options: dict[str, Any] = {"times": _times(args.times), "noise": args.noise, "draws": args.draws, "seed": args.seed}
    if content.keys() <= {"model", "observe", "parameters", "fit"} and "model" in content and args.times:
        if not isinstance(given := content.get("parameters", {}), dict):
            raise EpijaxError(f"{args.problem.name}: parameters must be a table, under the heading [parameters].")
        given = {name: with_table(name, each, args.problem.parent) for name, each in given.items()}
        result = ej.simulate(content["model"], given | values, observe=content.get("observe"), **options)
    else:
        result = ej.simulate(load_problem(args), values, **options)
    write_csv(result.to_frame(), sys.stdout)
    return 0


def _assignment(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    try:
        numbers = [fraction(part) for part in value.split(",")]
    except ValueError:
        raise EpijaxError(f"--set takes NAME=VALUE with a number, as in --set beta=0.5; not {text!r}.") from None
    return name.strip(), numbers if len(numbers) > 1 else numbers[0]


def _times(text: str | None) -> list[Any] | None:
    if text is None:
        return None
    parts = (text + ":1" * (text.count(":") == 1)).split(":")
    try:
        if re.match(r"\d{4}-\d\d-", text):
            first: Any = datetime.datetime.fromisoformat(parts[0])
            last: Any = datetime.datetime.fromisoformat(parts[1])
            step: Any = datetime.timedelta(days=float(":".join(parts[2:])))
        else:
            first, last, step = map(float, parts)
        count = int((last - first) / step + 1e-9) + 1
    except (ValueError, IndexError, ZeroDivisionError, OverflowError):
        count = 0
    if not 0 < count <= _MOST_TIMES:
        raise EpijaxError(
            "--times takes FIRST:LAST[:STEP], as in 0:100 or 2020-03-01:2020-06-01:7, for up to "
            f"{_MOST_TIMES:,} times; not {text!r}."
        )
    return [first + index * step for index in range(count)]
