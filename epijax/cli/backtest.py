"""Refit and forecast at past origins, and print the scores beside a flat baseline's."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from epijax.cli.inputs import add_problem_arguments, load_problem
from epijax.cli.options import add_forecast_options, forecast_options, given
from epijax.errors import EpijaxError

if TYPE_CHECKING:
    from epijax.data import Data


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem_arguments(parser)
    add_forecast_options(parser)
    parser.add_argument(
        "--origins", metavar="LIST", help="dates or times, as A,B,C, or A..B for every period (default: up to 10)"
    )
    parser.add_argument("--window", type=window, metavar="N|DATE", help="fit only the last N periods, or from DATE on")
    parser.add_argument("--scores", type=Path, metavar="FILE", help="write each forecast's scores to this new CSV file")
    parser.add_argument("--forecasts", type=Path, metavar="FILE", help="write the quantiles to this new CSV file")


def window(text: str) -> int | str:
    return int(text) if text.isdecimal() and len(text) < 8 else text


def run(args: argparse.Namespace) -> int:
    _check_new([path for path in (args.scores, args.forecasts) if path])
    problem = load_problem(args)
    import epijax as ej
    from epijax.data import write_csv

    problem = problem.replace(options={**problem.options, **given(args, "starts", "seed")})
    origins = (
        None
        if args.origins is None
        else [time for part in args.origins.split(",") for time in _times(problem.data, part)]
    )
    result = ej.backtest(problem, origins=origins, window=args.window, **forecast_options(args))
    if args.scores:
        write_csv(result.to_frame(), args.scores)
    if args.forecasts:
        write_csv(result.forecast.to_frame(), args.forecasts)
    print(result)
    return 0


def _check_new(paths: list[Path]) -> None:
    for path in paths:
        if path.is_file() or path.is_dir() or [each.resolve() for each in paths].count(path.resolve()) > 1:
            raise EpijaxError(f"{path} would be overwritten. Remove it, or choose another name.")
        if not path.parent.is_dir():
            raise EpijaxError(f"There is no folder {path.parent} to write {path.name} in.")


def _times(data: "Data", text: str) -> list[float | str]:
    first, is_range, last = (part.strip() for part in text.partition(".."))
    if not is_range:
        return [first]
    times = data.table["time"]
    inside = times[times.between(data.time_of(first), data.time_of(last))]
    if inside.empty:
        raise EpijaxError(f"The data have no row from {first} to {last} to serve as an origin.")
    return sorted(set(inside))
