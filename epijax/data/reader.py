"""`read`: the steps from a source to `Data`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epijax.data import constants, layouts, limits, sources, times
from epijax.data.dataset import Data, Deferred, skip_small_regions
from epijax.data.options import Options, checked, describe_source
from epijax.data.series import Timeline
from epijax.data.table import Table, fold, plural
from epijax.data.track import Log, Track
from epijax.errors import EpijaxError, suggest

Names = str | int | Sequence[str | int] | None


def read(
    source: Any = None,
    *,
    time: Names = None,
    region: Names = None,
    series: Names = None,
    rename: Mapping[Any, str] | Sequence[str] | None = None,
    columns: Names = None,
    date_format: str | None = None,
    weeks: str | None = None,
    origin: Any = None,
    unit: str = "day",
    cumulative: Names = None,
    falls: str = "mask",
    negatives: str = "keep",
    from_: Any = None,
    until: Any = None,
    where: Mapping[str, Any] | None = None,
    missing: Any = None,
    min_total: float | None = None,
    line_list: bool = False,
    period: str | None = None,
    join: Mapping[str, Any] | None = None,
    file: Any = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Data:
    """Read surveillance data as it was published.

    Args:
        source: A path (CSV, TSV, text columns, a workbook or Parquet, compressed or not), a pandas or polars
            DataFrame, or a mapping of names to arrays. `file` is another name for it.
        time: The column of numbers or dates, or [year, week]. Omit it when dates run across the header.
        region: The columns that name a region, or "*" if each column is one.
        series: The columns to read (default: all that hold numbers). For a wide table or a line list, a name.
        rename: New names for columns, as {old: new}. Other options take either name.
        columns: Columns that hold one value per region, such as a population.
        date_format: A strptime format, "excel" or "unix", for dates that are ambiguous or unusual.
        weeks: "iso" or "mmwr". A week is dated by its last day.
        origin: The date at which t = 0 (default: the first date kept).
        unit: "day", "week" or "year".
        cumulative: Series that hold running totals. They become counts per interval.
        falls: What to do when a running total falls: "mask", "redistribute" or "error".
        negatives: What to do with negative values in other series: "keep", "mask" or "error".
        from_: The first date or time to keep.
        until: The last date or time to keep.
        where: The rows to keep, as {column: value or values}.
        missing: Further marks for a missing value.
        min_total: Regions with a smaller total are skipped.
        line_list: Whether each row is one case.
        period: "day" or "week": count cases, or sum values, over such periods.
        join: Values per region from a second table, as {"file": ..., "on": ..., "columns": [...]}.
        sheet: The name of a sheet, or its number from 1.
        encoding: The code page of a file that is not Unicode.
        decimal: "." or ",", where numbers such as 1.234 could be read either way.

    >>> data = read({"date": ["2020-03-01", "2020-03-02", "2020-03-05"], "n": [0, 2, 9]}, time="date", cumulative="n")
    >>> data.table[["start", "time", "value"]].to_numpy().tolist()
    [[-1.0, 0.0, nan], [0.0, 1.0, 2.0], [1.0, 4.0, 7.0]]
    """
    given = {key: value for key, value in locals().items() if key not in ("source", "file")}
    if (source is None) == (file is None):
        raise EpijaxError("Give one source of data: a path, a DataFrame or a mapping of names to arrays.")
    return read_with(file if source is None else source, checked(given))


def read_with(source: Any, options: Options, per_region: Sequence[str] = (), optional: Sequence[str] = ()) -> Data:
    """The `optional` series are read too, if the table has a column for each series and one of exactly that name."""
    notes: list[str] = []
    wanted = [*options.time, *options.region, *options.series, *options.where, *options.rename]
    wanted = [name for name in wanted if name not in options.rename.values()] or list(layouts.TIME_NAMES)
    table = sources.load(source, wanted, notes, sheet=options.sheet, encoding=options.encoding)
    table, resolved = _rename(table, options)
    if resolved.series and not resolved.line_list and table.find(resolved.series[0]) is not None:
        taken = {table.find(name) for name in (*resolved.series, *resolved.time, *resolved.region)}
        found = [name for name in optional if name in table.header and table.find(name) not in taken]
        options, resolved = (dataclasses.replace(each, series=(*each.series, *found)) for each in (options, resolved))
    panel = layouts.arrange(table, resolved, notes)
    cumulative = _cumulative(panel, resolved)
    timeline = Timeline(panel, dataclasses.replace(resolved, cumulative=cumulative), notes)
    finished, errors = _finish_all(timeline, cumulative)
    names = pd.Index(panel.regions, name="region")
    topics = {note: name for name, (_, log) in finished.items() for note in log.notes}
    data = Data(
        table=_stack(
            [
                (name, track, {"start": timeline.in_units(track.start), "value": track.value, "row": track.row})
                for name, (track, _) in finished.items()
            ],
            timeline,
        ),
        constants=pd.DataFrame(constants.gather(panel, resolved, per_region, notes), index=names, dtype=float),
        origin=None if timeline.origin is None else times.to_timestamps(np.array([timeline.origin]))[0],
        unit=options.unit,
        period=timeline.period / timeline.scale,
        cumulative=tuple(name for name in cumulative if name in finished),
        notes=(*notes, *topics),
        repairs=_repairs([log for _, log in finished.values()], timeline),
        source=_record(source, options, timeline),
        _deferred=Deferred(
            errors,
            topics,
            pd.DataFrame(constants.spare(panel, resolved), index=names, dtype=float),
            tuple(name for name in panel.cells if name in errors),
        ),
    )
    if len(data.regions) < len(names):
        data = data.select(regions=data.regions)
    return _note_unknown_constants(skip_small_regions(data))


def _rename(table: Table, options: Options) -> tuple[Table, Options]:
    """The table with its new names, and the options in terms of those."""
    if not options.rename:
        return table, options
    header, new_names = list(table.header), {}
    for old, new in options.rename.items():
        if table.find(old) is None and table.find(new) is not None:
            old, new = new, old  # Written as new = old, which can only mean one thing.
        column = table.index(old, "rename")
        new_names[fold(old)] = new_names[fold(header[column])] = header[column] = new

    def renamed(names: Any) -> tuple[str, ...]:
        return tuple(name if name in header else new_names.get(fold(name), name) for name in names)

    lists: dict[str, Any] = {key: renamed(getattr(options, key)) for key in ("time", "region", "series", "cumulative")}
    where = dict(zip(renamed(options.where), options.where.values(), strict=True))
    join = options.join and {
        **options.join,
        "on": dict(zip(renamed(options.join["on"]), options.join["on"].values(), strict=True)),
    }
    resolved = dataclasses.replace(options, where=where, join=join, columns=renamed(options.columns), **lists)
    return dataclasses.replace(table, header=header), resolved


def _cumulative(panel: layouts.Panel, options: Options) -> tuple[str, ...]:
    """The series that are listed as cumulative, however they are spelt there."""
    found = []
    for name in options.cumulative:
        column = panel.table.find(name)
        same = [
            each
            for each in panel.cells
            if fold(each) == fold(name) or (column is not None and panel.table.find(each) == column)
        ]
        if not same and column is None:
            raise EpijaxError(f"`cumulative` lists {name!r}, which is not a series. {suggest(name, panel.cells)}")
        found += [name] if name in same else same
    return tuple(dict.fromkeys(found))


def _finish_all(timeline: Timeline, cumulative: tuple[str, ...]) -> tuple[dict[str, tuple[Track, Log]], dict[str, str]]:
    """Series that were not asked for by name keep their errors until they are."""
    panel = timeline.panel
    limits.check_values(len(panel.cells) * len(timeline.order), panel.table.name)
    finished, errors = {}, {}
    for name in sorted(panel.cells):
        try:
            finished[name] = timeline.finish(name, name in cumulative)
        except EpijaxError as error:
            if timeline.options.series:
                raise
            errors[name] = str(error)
    if not finished:
        raise EpijaxError(next(iter(errors.values())))
    text = {
        name: f"{panel.table.name}: column {name!r} is empty or holds text, not numbers." for name in panel.text_columns
    }
    return finished, text | errors


def _stack(parts: list[tuple[str, Track, dict[str, np.ndarray]]], timeline: Timeline) -> pd.DataFrame:
    """One frame sorted by region, from parts that are in order of series."""
    region = np.concatenate([track.region for _, track, _ in parts])
    order = np.argsort(region, kind="stable") if len(parts) > 1 else slice(None)
    part = np.repeat(np.arange(len(parts)), [len(track.time) for _, track, _ in parts])
    columns = {
        "region": pd.Index(timeline.panel.regions).take(region[order]),
        "series": pd.Index([name for name, _, _ in parts]).take(part[order]),
        "time": timeline.in_units(np.concatenate([track.time for _, track, _ in parts])[order]),
    }
    return pd.DataFrame(
        columns | {key: np.concatenate([more[key] for *_, more in parts])[order] for key in parts[0][2]}
    )


def _repairs(logs: list[Log], timeline: Timeline) -> pd.DataFrame:
    nothing = timeline.entries.take(np.zeros(0, int))
    changes = [(log.series, *repair) for log in logs for repair in log.repairs] or [("", "", nothing, nothing.value)]
    parts = [
        (
            series,
            track,
            {"row": track.row, "change": np.full(len(after), change, object), "before": track.value, "after": after},
        )
        for series, change, track, after in changes
    ]
    frame = _stack(parts, timeline)
    return frame.sort_values(["region", "series", "time"], ignore_index=True) if len(parts) > 1 else frame


def _record(source: Any, options: Options, timeline: Timeline) -> dict[str, Any]:
    record = {"file": describe_source(source), **options.to_json()}
    if timeline.origin is not None:
        record["origin"] = times.show(timeline.origin, True)
    if len(timeline.panel.time_columns) == 1 and not options.time:
        record["time"] = [timeline.panel.table.header[timeline.panel.time_columns[0]]]
    return record


def _note_unknown_constants(data: Data) -> Data:
    notes = [
        f"{name} is unknown for {plural(int(unknown.sum()), 'region')} (first: {unknown.idxmax()!r})."
        for name in data.constants.columns
        if (unknown := data.constants[name].isna()).any()
    ]
    return dataclasses.replace(data, notes=(*data.notes, *notes)) if notes else data
