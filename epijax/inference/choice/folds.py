"""Cross-validation in time order: fit to the rows up to a time, and score the next ones. Each fold is a lane."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from epijax.engine.lanes import map_lanes, stack
from epijax.engine.workers import in_parallel
from epijax.inference.blocks import chunks
from epijax.inference.choice.entrants import Entrant
from epijax.inference.multistart import MANY_REGIONS, ONE_OUTBREAK
from epijax.inference.pointwise import rows_lane, variance_families
from epijax.inference.search import Optima, search
from epijax.problem.batch import make_batch
from epijax.problem.layout import Layout

COLUMNS = ("region", "model", "fold", "until", "n_train", "n_test", "loglik", "mae")


class Fold(NamedTuple):
    """`until` and `end` are the times of the last row that is fitted, and of the last that is scored."""

    whole: Layout
    number: int
    until: float
    end: float

    def training(self, label: str) -> Layout:
        """Later rows are erased, not only unweighted, so that nothing that places the starts can see them."""
        case = self.whole.case
        known = case.times[1:] <= self.until
        columns = {name: np.where(known, column, column[known][-1]) for name, column in case.columns.items()}
        erased = case._replace(values=np.where(known, case.values, 1.0), weights=case.weights * known, columns=columns)
        return self.whole._replace(region=label, case=erased)


def cross_validate(entrants: list[Entrant], regions: Sequence[str], folds: int) -> pd.DataFrame:
    """One row for each region, model and fold. A region that is too short for the folds has none."""
    least = max(each.k for each in entrants) + 1
    rows = []
    for entrant in entrants:
        fitted = [region for region in regions if entrant.has_fit(region)]
        shares = chunks(fitted, size=max(192 // folds, 8)) if fitted else []
        for part in in_parallel(lambda share, each=entrant: _validated(each, share, folds, least), shares):  # type: ignore[misc]
            rows += part
    table = pd.DataFrame(rows, columns=list(COLUMNS))
    models = {each.name: at for at, each in enumerate(entrants)}
    order = {"region": {name: at for at, name in enumerate(regions)}, "model": models}
    return table.sort_values(
        ["region", "model", "fold"], key=lambda c: c.map(order[c.name]) if c.name in order else c, ignore_index=True
    )


def folds_of(layout: Layout, count: int, least: int) -> list[Fold]:
    """Equal blocks of the later half of the times, or of fewer, so that the first fit has `least` values."""
    times, rows = np.unique(
        np.broadcast_to(layout.case.times[1:], layout.case.weights.shape)[layout.case.weights > 0], return_counts=True
    )
    earliest = int(np.searchsorted(np.cumsum(rows), least)) + 1
    first = max(min(-(-len(times) // 2), len(times) - count), earliest)
    if len(times) - first < count:
        return []
    edges = times[first - 1 + np.arange(count + 1) * (len(times) - first) // count]
    return [Fold(layout, number + 1, *edges[number : number + 2]) for number in range(count)]


def _validated(entrant: Entrant, regions: Sequence[str], count: int, least: int) -> list[tuple]:
    problem, is_single = entrant.problem, len(entrant.solutions) == 1
    groups: dict[tuple[int, bool], dict[str, Fold]] = {}
    for layout in map(problem.layouts, regions):
        for fold in folds_of(layout, count, least):
            group = groups.setdefault((len(layout.case.times), layout.long_intervals), {})
            group[str(len(group))] = fold
    rows = []
    for group in groups.values():
        batch = make_batch(problem, [fold.training(label) for label, fold in group.items()])
        # The same blocks as the original fit's, so that its compiled programs serve again.
        batch, effort = (batch.replace(most_lanes=32), ONE_OUTBREAK) if is_single else (batch, MANY_REGIONS)
        for optima in search(batch, entrant.settings, effort):
            rows += _scored(entrant.name, optima, group)
    return rows


def _scored(name: str, optima: Optima, group: Mapping[str, Fold]) -> list[tuple]:
    batch, folds = optima.batch, [group[layout.region] for layout in optima.batch.layouts]
    cases = stack([fold.whole.case for fold in folds])._replace(centre=batch.cases.centre, scale=batch.cases.scale)
    until, end = (np.array([getattr(fold, key) for fold in folds]) for key in ("until", "end"))
    factors = np.ones((len(folds), len(variance_families(batch.likelihood))))
    # The step was checked against the fitted rows alone, and the outbreak may be faster after them.
    lanes = batch.replace(cases=cases, substeps=4 * batch.substeps).lanes(most=16)
    terms = map_lanes(rows_lane, batch.likelihood, lanes, (optima.z, until, factors))

    times, seen = cases.times[:, None, 1:], cases.weights > 0
    trained = seen & (times <= until[:, None, None])
    tested = seen & ~trained & (times <= end[:, None, None])
    errors = np.abs(cases.values - np.stack([each[0] for each in terms.arguments], axis=1))
    loglik, error = (np.where(tested, each, 0.0).sum(axis=(1, 2)) for each in (terms.log_density, errors))
    # A fold with no fit, or whose prediction is not finite, has predicted as badly as can be.
    failed = ~(np.isfinite(optima.loss) & np.isfinite(loglik))
    n_train, n_test = trained.sum(axis=(1, 2)), tested.sum(axis=(1, 2))
    scores = zip(
        n_train, n_test, np.where(failed, -np.inf, loglik), np.where(failed, np.inf, error / n_test), strict=True
    )
    return [
        (fold.whole.region, name, fold.number, fold.until, *score) for fold, score in zip(folds, scores, strict=True)
    ]
