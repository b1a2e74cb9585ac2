"""Fit a problem and print the estimates."""

import argparse
from pathlib import Path

from epijax.cli.inputs import add_problem_arguments, load_problem
from epijax.cli.options import add_fit_options, fit_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem_arguments(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="write the results to this folder")
    add_fit_options(parser)


def run(args: argparse.Namespace) -> int:
    problem = load_problem(args)
    import epijax as ej
    from epijax.data import write_csv
    from epijax.inference import tables

    if len(problem.regions) == 1:
        result = ej.fit(problem, **fit_options(args))
        solutions = [result.solution]
    else:
        result = ej.fit_regions(problem, **fit_options(args))
        solutions = list(result.solutions.values())
    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
        write_csv(tables.fits_table(problem, solutions), args.out / "fits.csv")
        write_csv(result.to_frame(), args.out / "estimates.csv")
        write_csv(result.fitted, args.out / "fitted.csv")
    print(result)
    return 0 if any(each.estimates for each in solutions) else 1
