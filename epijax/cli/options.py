"""The options of a fit, which the commands share."""

import argparse
from typing import Any

_KEYS = ("starts", "intervals", "level", "seed", "optimizer", "solver", "device")


def add_fit_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--starts", type=int, metavar="N", help="run exactly N starts (default: until several agree)")
    parser.add_argument(
        "--intervals", metavar="METHOD", help="wald (default), symmetric, profile, bootstrap or sandwich"
    )
    parser.add_argument("--level", type=float, metavar="P", help="the coverage of intervals (default: 0.95)")
    parser.add_argument("--seed", type=int, metavar="N", help="the seed of everything random (default: 0)")
    parser.add_argument("--optimizer", metavar="NAME", help="auto, gauss-newton, bfgs, lbfgs, adam or nelder-mead")
    parser.add_argument("--solver", metavar="NAME", help="auto, rk4, or a diffrax solver such as tsit5 or kvaerno5")
    parser.add_argument("--device", metavar="KIND", help="cpu or gpu")


def fit_options(args: argparse.Namespace) -> dict[str, Any]:
    return {key: getattr(args, key) for key in _KEYS}
