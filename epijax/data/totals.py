"""Running totals: notice them, and turn them into counts per interval."""

from typing import Any

import numpy as np

from epijax.data.table import plural
from epijax.data.track import Log, Track
from epijax.errors import EpijaxError


def looks_cumulative(values: np.ndarray) -> bool:
    """Whether values in time order climb as a running total does, allowing for a few small revisions.

    >>> looks_cumulative(np.array([1, 3, 3, 8, 12, 19, 22, 23])), looks_cumulative(np.array([1, 3, 8, 12, 9, 5, 2, 1]))
    (True, False)
    """
    values = np.asarray(values, float)
    values = values[np.isfinite(values)]
    steps = values[1:] - values[:-1]
    rises, falls = steps[steps > 0], -steps[steps < 0]
    if len(rises) < 5 or len(falls) > len(rises) // 10:
        return False
    return bool(values[-1] >= 0.98 * values.max() and values.min() >= 0 and falls.sum() <= 0.1 * rises.sum())


def note_if_cumulative(track: Track, log: Log) -> None:
    edges = [*np.flatnonzero(~track.continues()), len(track.value)]
    sampled = range(0, len(edges) - 1, max(1, len(edges) // 100))
    climbing = sum(looks_cumulative(track.value[edges[i] : edges[i + 1]]) for i in sampled)
    if 2 * climbing > len(sampled) and not (track.value % 1 > 0).any():
        log.notes.append(
            f"{log.series}: the values hardly ever fall. If they are running totals and you fit new counts, "
            f"set cumulative = [{log.series!r}]."
        )


def drop_duplicates(track: Track, log: Log) -> Track:
    """One entry for each region and time: a known total where there is one."""
    if not track.repeats().any():
        return track
    track = track.take(np.lexsort((np.isnan(track.value), track.time, track.region)))
    repeats = track.repeats()
    differs = repeats & ~np.isnan(track.value) & (track.value != np.roll(track.value, 1))
    needed = track.time >= np.max(track.time[track.time < log.opens], initial=-np.inf)
    if (differs & needed).any():
        i = int(np.argmax(differs & needed))
        raise EpijaxError(
            f"{log.file}, {log.place(track, i)}: {log.series} has the running total {track.value[i]:.10g}, but row "
            f"{track.row[i - 1]} has {track.value[i - 1]:.10g} for the same time. Delete one, or if the rows are "
            "different places or groups, tell them apart with `region` or `where`."
        )
    log.note(track, repeats, "row", "dropped {} with a total already given")
    log.repair("duplicate dropped", track, np.nan, repeats)
    return track.take(~repeats)


def difference(track: Track, falls: str, log: Log) -> Track:
    """Each count covers the time since the last known total. A region's first total is only a baseline."""
    known = np.flatnonzero(~np.isnan(track.value))
    totals = track.take(known)
    follows = totals.continues()
    counts = totals._replace(
        value=_steps(totals.value, follows), start=np.where(follows, np.roll(totals.time, 1), totals.start)
    )
    fell = counts.value < 0
    _check_falls(totals, fell, falls, log)
    if falls == "redistribute" and fell.any():
        repaired = _steps(lowest_from_here_on(totals.value, totals.region), follows)
        changed = follows & (repaired != counts.value)
        lowered = plural((changed & ~fell & (totals.time >= log.opens)).sum(), "earlier count")
        log.note(totals, fell, "fall", f"took {{}} in the running total from {lowered}")
        log.repair("fall redistributed", counts, repaired, changed)
    else:
        repaired = np.where(fell, np.nan, counts.value)
        log.note(totals, fell, "fall", "masked {} in the running total")
        log.repair("fall masked", counts, np.nan, fell)
    baseline = ~follows & (totals.value != 0)
    log.note(totals, baseline, "first total", "used {} as a baseline only, since the period covered is unknown")
    log.repair("first total is the baseline", totals, np.nan, baseline)
    value, start = track.value.copy(), track.start.copy()
    value[known], start[known] = repaired, counts.start
    return track._replace(value=value, start=start)


def _steps(totals: np.ndarray, follows: np.ndarray) -> np.ndarray:
    return np.where(follows, totals - np.roll(totals, 1), np.nan)


def lowest_from_here_on(totals: np.ndarray, region: Any = 0) -> np.ndarray:
    """No total can have been higher than a later one. Ranks keep regions apart with no rounding."""
    levels, ranks = np.unique(totals, return_inverse=True)
    offset = np.asarray(region, np.int64) * len(levels)
    return levels[np.minimum.accumulate((ranks + offset)[::-1])[::-1] - offset]


def _check_falls(totals: Track, fell: np.ndarray, falls: str, log: Log) -> None:
    """Revisions are few and small. In counts per period, about as much goes down as goes up."""
    steps = _steps(totals.value, totals.continues())
    rose = steps > 0
    past_peak = totals.region[:1].tolist() == totals.region[-1:].tolist() and fell[-3:].all()
    if fell.sum() >= 3 and (past_peak or 3 * fell.sum() >= rose.sum()):
        undone = -steps[fell].sum() / max(steps[rose].sum(), 1e-300)
        doubt = (
            f"{log.series} is listed under `cumulative`, but it falls in {fell.sum():,} of "
            f"{plural(int(totals.continues().sum()), 'step')} (first: {log.place(totals, int(np.argmax(fell)))}). "
            "If it holds counts per period, such as daily counts, remove it from `cumulative`."
        )
        # Whoever asks to redistribute knows that there are falls.
        if undone > (0.75 if falls == "redistribute" else 0.3):
            raise EpijaxError(f"{log.file}: {doubt}")
        if undone > 0.15:
            log.notes.append(doubt)
    if falls == "error" and (inside := fell & (totals.time >= log.opens)).any():
        i = int(np.argmax(inside))
        raise EpijaxError(
            f"{log.file}, {log.place(totals, i)}: the running total {log.series} falls from {totals.value[i - 1]:.10g} "
            f"to {totals.value[i]:.10g}. Correct it, or set falls = 'mask' or 'redistribute'."
        )
