"""What an earlier fit of the same regions found."""

from typing import Any, NamedTuple

import numpy as np


class Earlier(NamedTuple):
    """For one region, in values. In a `Batch` it has regions on the first axis, and is in coordinates."""

    optima: np.ndarray
    """By start and coordinate, best first; NaN in unused places."""
    limits: np.ndarray
    """The points at the ends of profiles, by coordinate and side; NaN where there was no profile."""
    loglik_per_value: Any
    was_confirmed: Any
    """Whether several starts agreed on the best."""
    shuffle: Any
    """Added to the seed. The same for all regions, and another each day, so that no fresh start is repeated."""

    def only(self, is_kept: np.ndarray) -> "Earlier":
        return self._replace(
            optima=np.where(is_kept[:, None, None], self.optima, np.nan),
            limits=np.where(is_kept[:, None, None, None], self.limits, np.nan),
            was_confirmed=self.was_confirmed & is_kept,
        )
