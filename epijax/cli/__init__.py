"""The `epijax` command.

Each name in COMMANDS is a module here with a docstring (its help), `add_arguments(parser)` and
`run(args) -> int`. Modules import anything slow inside `run`, so that `--help` is instant.
"""

import argparse
import atexit
import gc
import importlib
import io
import os
import sys
from collections.abc import Sequence

from epijax import __version__
from epijax.errors import EpijaxError, FitError

COMMANDS = (
    "fit",
    "check",
    "data",
    "simulate",
    "forecast",
    "backtest",
    "compare",
    "sample",
    "report",
    "example",
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0 when done, 1 if no fit was found and 2 for bad input."""
    _prepare_streams()
    if argv is None:
        # Importing and tracing make many objects that live to the end. Looking through them costs a tenth of a run.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    try:
        status = _dispatch(argv)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has left, as `head` does. Python flushes once more on exit, so that must go nowhere.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        print("epijax: interrupted", file=sys.stderr)
        return 130
    except (EpijaxError, OSError) as error:
        print(f"epijax: error: {error}", file=sys.stderr)
        return 1 if isinstance(error, FitError) else 2
    return status


def _dispatch(argv: Sequence[str] | None) -> int:
    try:
        words, parser = list(sys.argv[1:] if argv is None else argv), _parser()
        # Only a command's own parser takes a positional argument that follows a flag.
        command = parser.get_default("commands").get(words[0]) if words else None
        args = command.parse_intermixed_args(words[1:]) if command else parser.parse_args(words)
    except SystemExit as stop:
        return int(stop.code or 0)
    return args.run(args)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="epijax", description="Fit epidemic models to data.")
    parser.add_argument("--version", action="version", version=f"epijax {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = importlib.import_module(f"epijax.cli.{name}")
        about = (module.__doc__ or "").strip()
        command = commands.add_parser(name, help=about.partition("\n")[0].replace("%", "%%"), description=about)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    parser.set_defaults(commands=commands.choices)
    return parser


def _prepare_streams() -> None:
    """Redirected results are always UTF-8. A terminal keeps its encoding, and shows what it lacks as escapes."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            redirected = stream is sys.stdout and not stream.isatty()
            stream.reconfigure(encoding="utf-8" if redirected else None, errors="backslashreplace")
