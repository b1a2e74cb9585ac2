"""Daily refits: earlier optima as starts, beside a smaller fresh search."""

import os
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from epijax.errors import EpijaxError
from epijax.inference.fitting import solve_batch
from epijax.inference.many.region_results import RegionFits, solutions_of
from epijax.inference.multistart import SAME_LOSS, Effort
from epijax.inference.results import Fit
from epijax.inference.settings import Settings
from epijax.inference.solution import CONVERGED, Solution
from epijax.inference.store.record import digest
from epijax.inference.store.saving import read_results
from epijax.inference.uncertainty.cautions import LONE_START
from epijax.problem import Problem
from epijax.problem.batch import Batch

SMALL_SEARCH = Effort(((1, 16),), agreeing=1)
# New data can promote a rival optimum, so the best few within this much log-likelihood are starts too.
_OPTIMA, _RIVAL = 3, 5.0
# An estimate that moves by more standard errors than this has met data unlike the earlier ones.
_SURPRISE = 4.0


class Earlier(NamedTuple):
    """What an earlier fit found in one region."""

    optima: np.ndarray
    """Values by start and coordinate, best first; NaN in unused places."""
    std_error: np.ndarray
    limits: np.ndarray
    """Values at the ends of profiles, by coordinate and side; NaN where there was no profile."""
    was_confirmed: bool
    """Whether several starts agreed on the best."""
    shuffle: int = 0
    """The same for all regions, and another each day, so that daily refits never repeat a fresh start."""


def earlier_optima(source: Any, problem: Problem) -> dict[str, Earlier]:
    """By region, from a result or from the folder of one. Regions that had no fit are left out."""
    if isinstance(source, str | os.PathLike):
        source = read_results(source, None, or_model=problem.model)
    if not isinstance(source, Fit | RegionFits):
        raise EpijaxError(f"warm_start takes an earlier fit or the folder of one, not {type(source).__name__}.")
    labels, wanted = source.problem.space.labels, problem.space.labels
    if missing := [label for label in wanted if label not in labels]:
        raise EpijaxError(f"The warm start has no estimate of {', '.join(missing)}. Fit this problem afresh.")
    solutions = solutions_of(source)
    regions = [region for region in problem.regions if region in solutions]
    if not regions:
        raise EpijaxError(f"The warm start has none of these regions: it has {next(iter(solutions))!r}, for one.")
    columns, shift = [labels.index(label) for label in wanted], _shift_of_dates(source.problem, problem)
    shuffle = zlib.crc32(np.array([each.loglik for each in solutions.values()]).tobytes())
    found = ((region, _optima(solutions[region], columns, shift)) for region in regions)
    return {region: earlier._replace(shuffle=shuffle) for region, earlier in found if earlier}


def _shift_of_dates(earlier: Problem, problem: Problem) -> np.ndarray:
    """A window that rolls forward moves t = 0, and with it every parameter that is a point in time."""
    if earlier.data.origin is None or problem.data.origin is None:
        return np.zeros(problem.space.size)
    shift = problem.data.time_of(earlier.data.origin)
    return problem.space.pack({name: shift * (name in problem.dates) for name in problem.fitted})


def _optima(solution: Solution, columns: list[int], shift: np.ndarray) -> Earlier | None:
    if (estimates := solution.estimates) is None:
        return None
    optima = np.full((_OPTIMA, len(columns)), np.nan)
    optima[0] = estimates.estimate[columns]
    if (log := solution.starts) is not None:
        is_new = np.diff(log.loglik, prepend=solution.loglik) < -5 * SAME_LOSS
        rivals = log.end[is_new & (log.loglik > solution.loglik - _RIVAL)][: _OPTIMA - 1]
        optima[1 : 1 + len(rivals)] = rivals[:, columns]
    was_confirmed = LONE_START not in solution.cautions
    return Earlier(optima + shift, estimates.std_error[columns], _limits(solution, columns) + shift, was_confirmed)


def _limits(solution: Solution, columns: list[int]) -> np.ndarray:
    limits = np.full((len(columns), 2, len(columns)), np.nan)
    for point in () if solution.limit_points is None else solution.limit_points:
        if point[0] in columns:
            limits[columns.index(point[0]), int(point[1])] = point[2:][columns]
    return limits


def digest_of(earlier: Mapping[str, Earlier]) -> str | None:
    return (
        digest(list(earlier), *(part for each in earlier.values() for part in (each.optima, each.limits)))
        if earlier
        else None
    )


def solve_from(batch: Batch, settings: Settings, effort: Effort, earlier: Mapping[str, Earlier]) -> list[Solution]:
    """Like `solve_batch`. The full `effort` goes only to regions that are new, or whose optimum has not held."""
    regions = [layout.region for layout in batch.layouts]
    unknown = np.full((_OPTIMA, batch.likelihood.space.size), np.nan)
    values = np.stack([earlier[region].optima if region in earlier else unknown for region in regions])
    with np.errstate(invalid="ignore"):
        given = batch.coordinates(values)
    solutions: dict[str, Solution] = {}
    if not settings.starts and len(known := np.flatnonzero([region in earlier for region in regions])):
        part, small = batch.take(known), SMALL_SEARCH._replace(shuffle=earlier[regions[known[0]]].shuffle)
        with np.errstate(invalid="ignore"):
            limits = part.coordinates(np.stack([earlier[regions[index]].limits for index in known]))
        for each in solve_batch(part.replace(earlier_limits=limits), settings, small, given[known]):
            if _has_held(each, earlier[each.region]):
                solutions[each.region] = _confirmed(each) if earlier[each.region].was_confirmed else each
    left = np.flatnonzero([region not in solutions for region in regions])
    return [*solutions.values(), *(solve_batch(batch.take(left), settings, effort, given[left]) if len(left) else ())]


def _has_held(solution: Solution, earlier: Earlier) -> bool:
    if solution.estimates is None or solution.status != CONVERGED:
        return False
    size = len(earlier.std_error)
    moved = np.abs(solution.estimates.estimate[:size] - earlier.optima[0])
    return not np.any(moved > _SURPRISE * np.fmax(earlier.std_error, solution.estimates.std_error[:size]))


def _confirmed(solution: Solution) -> Solution:
    """The starts that agreed on the earlier fit still count."""
    return solution.replace(cautions=tuple(each for each in solution.cautions if each != LONE_START))
