"""Counting cases per day or week, and summing days to weeks."""

import dataclasses

import numpy as np

from epijax.data import limits
from epijax.data.track import Log, Track
from epijax.errors import EpijaxError


@dataclasses.dataclass(frozen=True)
class Bins:
    """Periods of `width` days, one of which ends on day `anchor`."""

    width: float
    anchor: float

    @classmethod
    def of(cls, period: str, weeks: str | None, dated: bool, first: float) -> "Bins":
        if period == "day":
            return cls(1.0, 0.0)
        # Days count from Thursday 1 January 1970: day 2 is a Saturday and day 3 a Sunday.
        return cls(7.0, (2.0 if weeks == "mmwr" else 3.0) if dated else np.floor(first) + 6)

    def end(self, time: np.ndarray) -> np.ndarray:
        return self.anchor + self.width * np.ceil((np.floor(time) - self.anchor) / self.width)


def count_cases(cases: Track, bins: Bins, opens: float, closes: float, log: Log) -> Track:
    """Every region gets every period from the first case to the last: a period with no row had no case."""
    first, last = bins.end(np.array([cases.time.min(), cases.time.max()]))
    size = round((last - first) / bins.width) + 1
    regions, local = np.unique(cases.region, return_inverse=True)
    limits.check_values(size * len(regions), log.file)
    slot = local * size + np.round((bins.end(cases.time) - first) / bins.width).astype(np.int64)
    row = np.zeros(size * len(regions), np.int64)
    row[slot[::-1]] = cases.row[::-1]
    time = np.tile(first + bins.width * np.arange(size), len(regions))
    # A week that the window cuts covers only its days inside the window.
    start, time = np.maximum(time - bins.width, np.ceil(opens) - 1), np.minimum(time, np.floor(closes))
    return Track(np.repeat(regions, size), time, start, np.bincount(slot, minlength=len(row)).astype(float), row)


def totals_at_ends(track: Track, bins: Bins, log: Log) -> Track:
    """Running totals on the last day of each period."""
    ends = track.take(track.time == bins.end(track.time))
    if not len(ends.time):
        raise EpijaxError(f"{log.file}: {log.series} has no total on the last day of a period. Remove `period`.")
    return ends._replace(start=ends.time - bins.width)


def sum_up(track: Track, bins: Bins, step: float, log: Log) -> Track:
    """Sums over whole periods. One that lacks a day is missing, since its sum would be too low."""
    if track.repeats().any():
        raise EpijaxError(
            f"{log.file}, {log.place(track, int(np.argmax(track.repeats())))}: {log.series} is given twice for this "
            "time, so it cannot be summed. Delete one row, or tell them apart with `region` or `where`."
        )
    ends = track._replace(time=bins.end(track.time))
    firsts = np.flatnonzero(~ends.repeats())
    known = ~np.isnan(track.value)
    present = np.add.reduceat(known.astype(int), firsts)
    sums = ends.take(firsts)
    sums = sums._replace(start=sums.time - bins.width, value=np.add.reduceat(np.where(known, track.value, 0), firsts))
    whole = present == round(bins.width / step)
    log.note(sums, ~whole & (present > 0), "incomplete " + ("week" if bins.width == 7 else "day"), "masked {}")
    log.repair("incomplete period masked", sums, np.nan, ~whole & (present > 0))
    return sums._replace(value=np.where(whole, sums.value, np.nan))
