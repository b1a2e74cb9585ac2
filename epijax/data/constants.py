"""Values that a region has once, such as its population: from the main table or a joined one."""

import contextlib
import dataclasses
from collections.abc import Sequence

import numpy as np

from epijax.data import rows, sources
from epijax.data.layouts import Panel
from epijax.data.numbers import holds_numbers, to_numbers
from epijax.data.options import Options
from epijax.data.table import Table, distinct
from epijax.errors import EpijaxError, suggest


def gather(panel: Panel, options: Options, wanted: Sequence[str], notes: list[str]) -> dict[str, np.ndarray]:
    """One array by region for each name in `columns`, in the join, or in `wanted`, which may be in either table."""
    found, offered = _joined(panel, options, wanted, notes) if options.join else ({}, [])
    for name in (*options.columns, *wanted):
        if name in found:
            continue
        column = panel.table.find(name)
        if column is None or panel.row_region is None:
            known = [*offered, *(each for i, each in enumerate(panel.table.header) if i not in panel.time_columns)]
            advice = "" if options.join else " A second table can supply it through `join`."
            raise EpijaxError(f"No column {name!r} gives a value per region. {suggest(name, known)}{advice}")
        found[name] = _per_group(panel.table, column, panel.row_region, panel.regions, options, "")
    return found


def spare(panel: Panel, options: Options) -> dict[str, np.ndarray]:
    """The columns of the main table that happen to be constant within each region."""
    found: dict[str, np.ndarray] = {}
    if panel.row_region is None:
        return found
    at_most = len(set(panel.row_region[:2000].tolist())) + 1
    for i in sorted(
        set(range(len(panel.table.header))) - {*panel.time_columns, *map(panel.table.find, options.region)}
    ):
        head = panel.table.columns[i][:2000]
        if len(distinct(head)[1]) <= at_most and holds_numbers(head[:20]):
            with contextlib.suppress(EpijaxError):
                found[panel.table.header[i]] = _per_group(panel.table, i, panel.row_region, panel.regions, options, "")
    return found


def _numbers(table: Table, column: int, options: Options) -> np.ndarray:
    return to_numbers(table.columns[column], table, options, lambda i: table.place(table.rows[i], table.header[column]))


def _per_group(
    table: Table, column: int, codes: np.ndarray, names: list[str], options: Options, fix: str
) -> np.ndarray:
    values = _numbers(table, column, options)
    known = ~np.isnan(values)
    result = np.full(len(names), np.nan)
    result[codes[known][::-1]] = values[known][::-1]
    if (differs := known & (values != result[codes])).any():
        i = int(np.argmax(differs))
        raise EpijaxError(
            f"{table.place(table.rows[i], table.header[column])}: {names[codes[i]]!r} has {values[i]:.10g} here and "
            f"{result[codes[i]]:.10g} before, but needs one value. {fix or 'Choose another column.'}"
        )
    return result


def _joined(
    panel: Panel, options: Options, wanted: Sequence[str], notes: list[str]
) -> tuple[dict[str, np.ndarray], list[str]]:
    join = dict(options.join or {})
    on = join["on"] or {name: name for name in options.region}
    if not on or "*" in on:
        raise EpijaxError("`join` needs `on`: the column that names the regions.")
    listed = join.get("columns", ())
    table = sources.load(
        join["file"], [*on.values(), *listed], notes, sheet=join.get("sheet"), encoding=join.get("encoding")
    )
    table = rows.keep_where(table, join.get("where", {}))
    keys = [table.index(name, "join.on") for name in on.values()]
    codes, labels = rows.labels(table, keys)
    match = _match(_keys_of_regions(panel, list(on), options), labels)
    if (match < 0).all():
        raise EpijaxError(
            f"No region matches a row of {table.name}, whose keys look like {labels[-1]!r}. Check `on` in `join`."
        )
    used = np.isin(codes, match)
    table, codes = table.take(used), codes[used]
    names = [*listed, *(name for name in wanted if table.find(name) is not None)]
    names = names or [name for i, name in enumerate(table.header) if i not in keys and holds_numbers(table.columns[i])]
    options = dataclasses.replace(options, decimal=join.get("decimal"))
    found = {}
    for name in names:
        column = table.index(name, "join.columns")
        if join.get("sum"):
            values = np.bincount(codes, _numbers(table, column, options), len(labels))
        else:
            fix = "In `join`, keep one row with `where`, or add them up with sum = true."
            values = _per_group(table, column, codes, labels, options, fix)
        found[name] = np.where(match < 0, np.nan, values[match])
    return found, table.header


def _keys_of_regions(panel: Panel, on: list[str], options: Options) -> list[str]:
    if panel.row_region is None:
        return panel.regions
    codes, labels = rows.labels(panel.table, [panel.table.index(name, "join.on") for name in on])
    key = np.zeros(len(panel.regions), np.int64)
    key[panel.row_region] = codes
    if (differs := key[panel.row_region] != codes).any():
        region = panel.regions[panel.row_region[np.argmax(differs)]]
        raise EpijaxError(f"Region {region!r} has several values of {', '.join(on)}, so `join` cannot match on that.")
    return [labels[code] for code in key]


def _match(keys: list[str], labels: list[str]) -> np.ndarray:
    """The label for each key, or -1. A code that lost its leading zeros matches if only one label can be meant."""
    exact = {label: i for i, label in enumerate(labels) if label}
    match = np.array([exact.get(key, -1) for key in keys])
    if (match < 0).any():
        loose: dict[str, int] = {}
        taken = set(match.tolist())
        for label, i in exact.items():
            key = rows.loose_key(label)
            loose[key] = -1 if key in loose or i in taken else i
        match[match < 0] = [loose.get(rows.loose_key(keys[i]), -1) for i in np.flatnonzero(match < 0)]
    return match
