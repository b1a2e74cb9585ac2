"""What a contender is given, what it hands back, and the sampling of slow ones."""

import signal
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np

from benchmarks.models import Model

STARTS = 16


class Region(NamedTuple):
    name: str
    population: float
    values: np.ndarray  # times by series; NaN is missing


@dataclass(frozen=True)
class Task:
    model: Model
    times: np.ndarray  # the first is the initial time
    regions: list[Region]
    starts: np.ndarray  # in the unit cube; epijax chooses its own
    problem_file: Path
    seconds: float  # of warm time, after which a peer begins no more work
    device: str


@dataclass(frozen=True)
class Outcome:
    compile_seconds: float
    warm_seconds: float
    estimates: dict[str, np.ndarray] = field(default_factory=dict)
    starts: int | None = None  # finished in the warm time; None when the tool decides for itself
    note: str = ""


# Fits one region from one start, and returns the loss and the place reached in the unit cube.
Search = Callable[[Region, np.ndarray], tuple[float, np.ndarray]]


def run_sample(task: Task, search: Search, *, compile_seconds: float = 0.0, note: str = "") -> Outcome:
    """Fit whole regions until the task's time is up. At twice that time, drop the start under way."""
    found: list[list[tuple[float, np.ndarray]]] = []
    began, elapsed = time.perf_counter(), 0.0
    signal.signal(signal.SIGALRM, _interrupt)
    signal.setitimer(signal.ITIMER_REAL, 2 * task.seconds)
    try:
        for region in task.regions:
            found.append([])
            for start in task.starts:
                found[-1].append(search(region, start))
                elapsed = time.perf_counter() - began
            if elapsed > task.seconds:
                break
        signal.setitimer(signal.ITIMER_REAL, 0)
    except _OutOfTime:
        elapsed = elapsed or time.perf_counter() - began
    estimates = {
        region.name: task.model.natural(min(ends, key=lambda end: np.nan_to_num(end[0], nan=np.inf))[1])
        for region, ends in zip(task.regions, found, strict=False)
        if ends and len(ends) == len(found[0])
    }
    return Outcome(compile_seconds, elapsed, estimates, sum(map(len, found)), note)


class _OutOfTime(BaseException):
    """Not an Exception, which an optimiser may catch and call a failed start."""


def _interrupt(*_: object) -> NoReturn:
    raise _OutOfTime
