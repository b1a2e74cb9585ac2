"""The search of a refit: a few starts where the earlier optimum has held, and the full effort elsewhere."""

import numpy as np

from epijax.engine.minimise import Optimizer, Status, losses
from epijax.inference.multistart import Effort, Starts, descend, explore, screen
from epijax.problem.batch import Batch

_CANDIDATES = 16
# Four standard errors. An optimum that trails by more log-likelihood than this has met data unlike the earlier ones.
_SURPRISE = 8.0


def revisit(
    batch: Batch, optimizer: Optimizer, effort: Effort, seed: int, given: np.ndarray | None
) -> tuple[Batch, Starts]:
    """Like `explore`, for any batch. Earlier optima are the first starts; the batch forgets those that did not hold."""
    earlier, known = batch.earlier, np.flatnonzero(batch.is_refit)
    if earlier is None or not len(known):
        return batch, explore(batch, optimizer, effort, seed, given)
    origins = [earlier.optima] if given is None else [earlier.optima, given]
    if not effort.is_exact:
        candidates = batch.draw(seed=seed + int(earlier.shuffle[known[0]]), wave=0, count=_CANDIDATES)
        fresh = screen(batch, candidates, 1, with_users_start=True)
        origins.append(np.where(batch.is_refit[:, None, None], fresh, np.nan))
    best = None if effort.is_exact else np.full(len(batch), np.inf)
    starts = descend(batch, optimizer, np.concatenate(origins, axis=1), best, are_near=True)

    has_held, leading = np.zeros(len(batch), bool), (known, starts.loss[known].argmin(axis=1))
    with np.errstate(invalid="ignore"):
        behind = losses(batch.likelihood, batch.lanes(known), earlier.optima[known, 0]) - starts.loss[leading]
    has_held[known] = (behind < _SURPRISE) & (starts.status[leading] == Status.CONVERGED)
    if len(left := np.flatnonzero(~has_held | effort.is_exact)):
        starts = starts.joined(explore(batch.take(left), optimizer, effort, seed), left)
    return batch.replace(earlier=earlier.only(has_held)), starts
