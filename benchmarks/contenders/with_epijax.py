"""epijax through its public calls. Compile time is the first call less the median of the later ones."""

import statistics
import time

import numpy as np

from benchmarks.task import STARTS, Outcome, Task
from epijax import Problem, fit, fit_regions


def default(task: Task) -> Outcome:
    return _run(task, None)


def every_start(task: Task) -> Outcome:
    return _run(task, STARTS)


def _run(task: Task, starts: int | None) -> Outcome:
    problem, many = Problem.from_file(task.problem_file), len(task.regions) > 1
    seconds: list[float] = []
    while len(seconds) < 4 or (sum(seconds[1:]) < 1 and len(seconds) < 40):
        began = time.perf_counter()
        if many:
            result = fit_regions(problem, starts=starts, device=task.device)
            table = result.estimates
        else:
            result = fit(problem, starts=starts, device=task.device)
            result.summary()  # the intervals count, even if they are computed late
        seconds.append(time.perf_counter() - began)
    names = [unknown.name for unknown in task.model.unknowns]
    if many:
        wide = table.pivot(index="region", columns="parameter", values="estimate")[names]
        estimates = dict(zip(wide.index, wide.to_numpy(float), strict=True))
    else:
        whole = dict.fromkeys(name.partition("[")[0] for name in names)
        estimates = {task.regions[0].name: np.hstack([result.params[name] for name in whole])}
    # A region without an answer still counts in the share at the optimum.
    estimates = {region.name: estimates.get(region.name, np.full(len(names), np.nan)) for region in task.regions}
    warm = statistics.median(seconds[1:])
    return Outcome(max(seconds[0] - warm, 0.0), warm, estimates, starts and starts * len(task.regions))
