"""The arguments that name a problem, which the commands share."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from epijax import _runtime

if TYPE_CHECKING:
    from epijax.problem import Problem


def add_problem_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", type=Path, metavar="PROBLEM.toml", help="a problem file")


def load_problem(args: argparse.Namespace) -> "Problem":
    """The problem, after its notes have gone to standard error."""
    _runtime.use_compilation_cache()
    from epijax.problem import Problem

    problem = Problem.from_file(args.problem)
    for note in problem.data.notes:
        print(f"note: {note}", file=sys.stderr)
    return problem
