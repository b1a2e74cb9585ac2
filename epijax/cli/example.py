"""List the bundled examples, or write one out and fit it."""

import argparse
from pathlib import Path

from epijax import examples
from epijax.cli import fit
from epijax.cli.notes import note


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="the example (default: list them)")
    parser.add_argument("--dir", type=Path, default=Path(), help="where to write its files (default: here)")


def run(args: argparse.Namespace) -> int:
    if args.name is None:
        for name in examples.NAMES:
            print(f"{name:<18}{examples.title(name)}")
        return 0
    path = examples.write(args.name, args.dir)
    note(f"The problem is in {path}. Edit it, then run: epijax fit {path}")
    parser = argparse.ArgumentParser()
    fit.add_arguments(parser)
    return fit.run(parser.parse_args(["--", str(path)]))
