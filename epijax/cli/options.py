"""The options of a fit and of a forecast, which the commands share."""

import argparse
from typing import Any

_KEYS = ("starts", "intervals", "level", "seed", "optimizer", "solver", "device")


def add_fit_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--starts", type=int, metavar="N", help="run exactly N starts (default: until several agree)")
    parser.add_argument(
        "--intervals", metavar="METHOD", help="wald (default), symmetric, profile, calibrated, bootstrap or sandwich"
    )
    parser.add_argument("--level", type=float, metavar="P", help="the coverage of intervals (default: 0.95)")
    parser.add_argument("--seed", type=int, metavar="N", help="the seed of everything random (default: 0)")
    parser.add_argument("--optimizer", metavar="NAME", help="auto, gauss-newton, bfgs, lbfgs, adam or nelder-mead")
    parser.add_argument("--solver", metavar="NAME", help="auto, rk4, or a diffrax solver such as tsit5 or dopri8")
    parser.add_argument("--device", metavar="KIND", help="cpu or gpu")


def fit_options(args: argparse.Namespace, **instead: Any) -> dict[str, Any]:
    return {key: getattr(args, key) for key in _KEYS} | instead


def add_forecast_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--horizon", type=int, required=True, metavar="N", help="how many periods ahead")
    parser.add_argument("--quantiles", type=numbers, metavar="P,P,...", help="their levels (default: the hubs' 23)")
    parser.add_argument("--draws", type=int, metavar="N", help="the number of sample paths")
    parser.add_argument(
        "--drift", type=drift, metavar="SD", help="of log transmission over one period (default: auto; 0 for none)"
    )
    parser.add_argument("--drifting", action="append", metavar="NAME", help="what drifts (default: infection flows)")
    parser.add_argument("--starts", type=int, metavar="N", help="run exactly N starts (default: until several agree)")
    parser.add_argument("--seed", type=int, metavar="N", help="the seed of everything random (default: 0)")
    parser.add_argument("--device", metavar="KIND", help="cpu or gpu")


def numbers(text: str) -> list[float]:
    return [float(each) for each in text.split(",")]


def drift(text: str) -> float | str:
    return text if text == "auto" else float(text)


def given(args: argparse.Namespace, *keys: str) -> dict[str, Any]:
    return {key: getattr(args, key) for key in keys if getattr(args, key) is not None}


def forecast_options(args: argparse.Namespace) -> dict[str, Any]:
    return given(args, "horizon", "quantiles", "draws", "drift", "drifting", "seed", "device")
