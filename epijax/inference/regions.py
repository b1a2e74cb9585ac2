"""`fit_regions`: regions and starts as lanes of one compiled program."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from epijax.engine.workers import current_devices, in_parallel, on_device
from epijax.errors import EpijaxError
from epijax.inference.fitting import check_problem, solve_batch
from epijax.inference.multistart import MANY_REGIONS
from epijax.inference.region_results import RegionFits
from epijax.inference.settings import Settings
from epijax.inference.solution import INVALID, Solution
from epijax.problem import Problem
from epijax.problem.batch import make_batches


def fit_regions(
    problem: Problem,
    *,
    starts: int | None = None,
    intervals: str | None = None,
    level: float | None = None,
    seed: int | None = None,
    optimizer: Any = None,
    solver: Any = None,
    device: Any = None,
    progress: bool | None = None,
) -> RegionFits:
    """Fit every region, on all cores, with the options of `fit`.

    A region with bad data or no fit gets a status and a reason, and the others go on. `progress` shows a bar on
    standard error; by default, if that is a terminal or a notebook.
    """
    check_problem(problem)
    settings = Settings.of(
        problem.options, starts=starts, intervals=intervals, level=level, seed=seed, optimizer=optimizer, solver=solver
    )
    solutions: dict[str, Solution] = {}
    with on_device(device), progress_bar(len(problem.regions), progress) as bar:
        _ = problem.layouts  # Built once, before the threads need it.
        for done in in_parallel(lambda chunk: solve_regions(problem, chunk, settings), chunks(problem.regions)):
            solutions.update((each.region, each) for each in done)
            bar.update(len(done))
    first = solutions[problem.regions[0]]
    if all(each.status == INVALID for each in solutions.values()):
        raise EpijaxError(f"No region can be fitted. In {first.region}: {first.cautions[-1]}")
    return RegionFits(problem, {region: solutions[region] for region in problem.regions}, settings)


def chunks(regions: Sequence[str]) -> list[Sequence[str]]:
    """Shares of the work: large enough to fill the blocks, and small enough to bound memory."""
    size = 192 if current_devices()[0].platform == "cpu" else 4096
    count = 1 if len(regions) < 16 else 2 * -(-len(regions) // (2 * size))
    edges = np.linspace(0, len(regions), count + 1).astype(int)
    return [regions[first:last] for first, last in zip(edges[:-1], edges[1:], strict=True)]


def solve_regions(problem: Problem, regions: Sequence[str], settings: Settings) -> list[Solution]:
    """A solution for each of some regions, in any order."""
    batches, faults = make_batches(problem, regions)
    invalid = [Solution(region, INVALID, (str(error),)) for region, error in faults.items()]
    return invalid + [each for batch in batches for each in solve_batch(batch, settings, MANY_REGIONS)]


def progress_bar(total: int, shown: bool | None, unit: str = "region") -> Any:
    from tqdm import tqdm

    if shown is None:
        shown = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(total=total, unit=unit, disable=not shown, delay=1, leave=False)
