"""One series over all regions, and the record of what was changed in it."""

import dataclasses
from typing import NamedTuple

import numpy as np

from epijax.data import times
from epijax.data.table import plural


class Track(NamedTuple):
    """Parallel arrays, sorted by region and then time."""

    region: np.ndarray
    time: np.ndarray
    start: np.ndarray
    value: np.ndarray
    row: np.ndarray

    def take(self, keep: np.ndarray) -> "Track":
        return self if keep.dtype == bool and keep.all() else Track(*(array[keep] for array in self))

    def continues(self) -> np.ndarray:
        """Whether each entry is in the same region as the one before."""
        return np.concatenate([[False], self.region[1:] == self.region[:-1]])[: len(self.region)]

    def repeats(self) -> np.ndarray:
        """Whether each entry has the region and time of the one before."""
        return self.continues() & (self.time == np.roll(self.time, 1))


@dataclasses.dataclass
class Log:
    """Repairs to one series. Those before the window opens are of no concern and are not recorded."""

    series: str
    file: str
    regions: list[str]
    dated: bool
    opens: float
    notes: list[str] = dataclasses.field(default_factory=list)
    repairs: list[tuple[str, Track, np.ndarray]] = dataclasses.field(default_factory=list)

    def place(self, track: Track, i: int) -> str:
        region = f"{self.regions[track.region[i]]}, " if self.regions != ["all"] else ""
        return f"row {track.row[i]}: {region}{'' if self.dated else 'time '}{times.show(track.time[i], self.dated)}"

    def note(self, track: Track, at: np.ndarray, noun: str, text: str) -> None:
        """Summarise the entries marked by `at` in one line, where {} stands for their number."""
        at = at & (track.time >= self.opens)
        if at.any():
            head, _, advice = text.format(plural(at.sum(), noun)).partition(". ")
            self.notes.append(
                f"{self.series}: {head} (first: {self.place(track, int(np.argmax(at)))}). {advice}".strip()
            )

    def repair(self, change: str, before: Track, after: np.ndarray | float, at: np.ndarray) -> None:
        at = at & (before.time >= self.opens)
        if at.any():
            self.repairs.append((change, before.take(at), np.broadcast_to(after, at.shape)[at]))
