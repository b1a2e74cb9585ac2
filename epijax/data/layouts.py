"""Long, wide, one column a region, or a line list: each becomes one `Panel`."""

import dataclasses
import difflib
import re
from collections.abc import Callable

import numpy as np

from epijax.data import dates, limits, rows, times
from epijax.data.numbers import holds_numbers, is_number, tidy
from epijax.data.options import Options
from epijax.data.table import Table, fold, plural, texts
from epijax.errors import EpijaxError

TIME_NAMES = ("time", "t", "date", "day", "week", "year")


@dataclasses.dataclass(frozen=True, eq=False)
class Panel:
    """One entry for each region and time that the file mentions, in the file's order."""

    table: Table
    regions: list[str]
    region: np.ndarray
    time: np.ndarray
    row: np.ndarray
    dated: bool
    cells: dict[str, np.ndarray]
    """The cells of each series, one an entry."""
    heading: Callable[[str, int], str]
    """The column in which a series has an entry."""
    row_region: np.ndarray | None
    """The region of each row of the table, unless regions are columns."""
    time_columns: tuple[int, ...] = ()
    text_columns: tuple[str, ...] = ()
    """Columns that were passed over because they hold no numbers."""


def arrange(table: Table, options: Options, notes: list[str]) -> Panel:
    whole, table = table, rows.keep_where(table, options.where)
    if options.time:
        time = [table.index(name, "time") for name in options.time]
    elif not options.line_list and (across := _times_across(table, options)):
        return _wide(table, across, options, notes)
    else:
        time = [_obvious_time(table, options)]
        notes.append(f"Time is taken from column {table.header[time[0]]!r}.")
    if table is not whole and len(time) == 1 and not options.date_format and whole.columns[time[0]].dtype.kind == "O":
        options = dataclasses.replace(options, date_format=dates.sole_format(texts(whole.columns[time[0]])[1]))
    return _long(table, time, options, notes)


def _times_across(table: Table, options: Options) -> list[int]:
    if any(fold(name) in TIME_NAMES for name in table.header):
        return []
    written = [tidy(name) for name in table.header]
    dated = [i for i, name in enumerate(written) if dates.readings(name, options.weeks)]
    numbered = [i for i, name in enumerate(written) if is_number(name)]
    if options.date_format and not dated:
        dated = [i for i, name in enumerate(written) if re.search(r"\d.*\d", name)]
    found = dated if len(dated) >= 2 else numbered if len(numbered) >= 3 else []
    # A heading like its neighbours that is no valid date is a slip to report, not a column to pass over.
    slips = [i for i, name in enumerate(written) if re.fullmatch(r"\d+([-/.]W?\d+){1,3}", name)]
    between = [i for i in range(found[0], found[-1]) if re.match(r"\d", written[i])] if found else []
    return sorted({*found, *slips, *between}) if found else []


def _obvious_time(table: Table, options: Options) -> int:
    def holds_dates(cells: np.ndarray) -> bool:
        written = [text for text in map(tidy, cells[:20]) if text]
        return bool(written) and 2 * sum(bool(dates.readings(text)) for text in written) > len(written)

    taken = {table.find(name) for name in (*options.series, *options.region)}
    free = [i for i in range(len(table.header)) if i not in taken]
    named = [i for i in free if fold(table.header[i]) in TIME_NAMES]
    dated = [i for i in free if holds_dates(table.columns[i])]
    if len(dated) == 1 or (not dated and len(named) == 1):
        return (dated or named)[0]
    choices = [table.header[i] for i in sorted({*named, *dated}) or free][:12]
    raise EpijaxError(f"Which column of {table.name} holds the time? Set `time` to one of: {', '.join(choices)}.")


def _only_series(options: Options, layout: str, default: str) -> str:
    names = options.series or options.cumulative or (default,)
    if len(names) > 1:
        raise EpijaxError(f"{layout} holds one series, but {len(names)} are asked for: {', '.join(names)}.")
    return names[0]


def _wide(table: Table, across: list[int], options: Options, notes: list[str]) -> Panel:
    table = rows.drop_annotations(table, None, notes)
    name = _only_series(options, "A table with times across its header", "value")
    headings = np.array([table.header[i] for i in across], object)
    moments, dated = times.to_times(headings, "date headings", table, options, lambda _: f"{table.name}, header", notes)
    others = sorted(set(range(len(table.header))) - set(across))
    columns = [table.index(column, "region") for column in options.region]
    if not columns and len(table.rows) > 1:
        columns = [i for i in others if not holds_numbers(table.columns[i]) and rows.is_varied(table.columns[i])]
        if len(columns := columns or others) != 1:
            choices = ", ".join(table.header[i] for i in others) or "(there is none)"
            raise EpijaxError(f"Which column of {table.name} names the regions? Set `region` to some of: {choices}.")
        notes.append(f"Regions are taken from column {table.header[columns[0]]!r}.")
    codes, regions = rows.regions_of(table, columns, notes)
    if len(regions) < len(codes):
        code = int(np.argmax(np.bincount(codes)))
        first, second = table.rows[codes == code][:2]
        raise EpijaxError(
            f"{table.name}: rows {first} and {second} are both region {regions[code]!r}. "
            "Add a column to `region` that tells them apart, or keep one with `where`."
        )
    limits.check_values(len(codes) * len(across), table.name)
    return Panel(
        table,
        regions,
        region=np.repeat(codes, len(across)),
        time=np.tile(times.drop_clock(moments, np.zeros(len(moments))) if dated else moments, len(codes)),
        row=np.repeat(table.rows, len(across)),
        dated=dated,
        cells={name: _side_by_side(table, across)},
        heading=lambda _, i: headings[i % len(across)],
        row_region=codes,
        time_columns=tuple(across),
    )


def _side_by_side(table: Table, columns: list[int]) -> np.ndarray:
    return np.stack([table.columns[i] for i in columns], axis=1).ravel()


def _long(table: Table, time: list[int], options: Options, notes: list[str]) -> Panel:
    table = rows.drop_annotations(table, time[0], notes)
    table, moments, dated = _row_times(table, time, options, notes)
    if spread := _regions_across(table, time, moments, options):
        return _spread(table, spread, moments, dated, options)
    columns = [table.index(name, "region") for name in options.region]
    codes, regions = rows.regions_of(table, columns, notes)
    if dated:
        moments = np.floor(moments) if options.line_list else times.drop_clock(moments, codes)
    chosen: dict[str, int] = {}
    text: tuple[str, ...] = ()
    if options.line_list:
        cells = {_only_series(options, "A line list", "cases"): np.ones(len(codes))}
    else:
        chosen, text = _series_columns(table, {*time, *columns}, options)
        cells = {name: table.columns[i] for name, i in chosen.items()}
    heading = lambda name, _: table.header[chosen[name]]  # noqa: E731
    return Panel(table, regions, codes, moments, table.rows, dated, cells, heading, codes, tuple(time), text)


def _row_times(table: Table, time: list[int], options: Options, notes: list[str]) -> tuple[Table, np.ndarray, bool]:
    name = " and ".join(table.header[i] for i in time)
    cells = table.columns[time[0]] if len(time) == 1 else times.combine(table, time, options)
    moments, dated = times.to_times(cells, name, table, options, lambda i: table.place(table.rows[i], name), notes)
    blank = np.isnan(moments)
    if blank.all():
        raise EpijaxError(f"{table.name}: column {name!r} is empty, so it cannot be the `time`.")
    if blank.any() and not options.line_list:
        found = [table.find(series) for series in options.series]
        values = [i for i in found if i is not None] or [i for i in range(len(table.header)) if i not in time]
        for i in np.flatnonzero(blank):
            if any(is_number(tidy(table.columns[column][i])) for column in values):
                raise EpijaxError(
                    f"{table.place(table.rows[i], name)}: the time is missing. Fill it or delete the row."
                )
    if blank.any():
        notes.append(f"Left out {plural(blank.sum(), 'row')} with no {name!r} (first: row {table.rows[blank][0]}).")
    return table.take(~blank), moments[~blank], dated


def _series_columns(table: Table, used: set[int], options: Options) -> tuple[dict[str, int], tuple[str, ...]]:
    if options.series:
        hint = "" if options.region else " If each column is a region, set region = '*'."
        return {name: table.index(name, "series", hint=hint) for name in options.series}, ()
    used = used | {
        table.index(name, "columns") for name in (*options.columns, *options.where) if table.find(name) is not None
    }
    others = [i for i in range(len(table.header)) if i not in used]
    numeric = [i for i in others if holds_numbers(table.columns[i])]
    if not numeric:
        raise EpijaxError(
            f"{table.name} has no column of numbers besides the time. Name one with `series`, "
            "or if each row is one case, set line_list = true."
        )
    names = {i: table.header[i] if table.header.count(table.header[i]) == 1 else f"column{i + 1}" for i in numeric}
    return {name: i for i, name in names.items()}, tuple(table.header[i] for i in others if i not in names)


def _regions_across(table: Table, time: list[int], moments: np.ndarray, options: Options) -> list[int]:
    """The columns that are regions: all of them for region = '*', or those listed if the series is no column."""
    if options.region == ("*",):
        skipped = {*time, *(table.find(name) for name in options.where)}
        if table.header[0] == "column1" and "column2" not in table.header:
            skipped.add(0)  # Row numbers under a blank heading, as pandas and R write them.
        found = [i for i in range(len(table.header)) if i not in skipped and holds_numbers(table.columns[i])]
        if not found:
            raise EpijaxError(f"region = '*' makes each column of numbers a region, but {table.name} has none.")
        return found
    if options.line_list or not options.region or len(options.series) != 1 or table.find(options.series[0]) is not None:
        return []
    columns = [table.index(name, "region") for name in options.region]
    mistyped = difflib.get_close_matches(fold(options.series[0]), map(fold, table.header), cutoff=0.8)
    numeric = all(holds_numbers(table.columns[i]) and rows.is_varied(table.columns[i]) for i in columns)
    return columns if numeric and not mistyped and len(np.unique(moments)) == len(moments) else []


def _spread(table: Table, columns: list[int], moments: np.ndarray, dated: bool, options: Options) -> Panel:
    columns = sorted({table.index(table.header[i], "region") for i in columns}, key=table.header.__getitem__)
    regions = [table.header[i] for i in columns]
    rows.check_legible(table, regions)
    limits.check_values(len(moments) * len(columns), table.name)
    return Panel(
        table,
        regions,
        region=np.tile(np.arange(len(columns)), len(moments)),
        time=np.repeat(times.drop_clock(moments, np.zeros(len(moments))) if dated else moments, len(columns)),
        row=np.repeat(table.rows, len(columns)),
        dated=dated,
        cells={_only_series(options, "A table with one column a region", "value"): _side_by_side(table, columns)},
        heading=lambda _, i: regions[i % len(columns)],
        row_region=None,
    )
