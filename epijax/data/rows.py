"""Which rows hold data, and which region each belongs to."""

import collections
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from epijax.data.decoding import NOT_WESTERN
from epijax.data.numbers import MISSING, tidy
from epijax.data.table import Table, as_text, distinct, plural, quote, texts
from epijax.errors import EpijaxError, suggest

_SUMMARY = re.compile(
    r"(grand |sub-?)?(totals?|totale|totaal|sum|summe|gesamt|insgesamt|average|mean):?", re.IGNORECASE
)
_REMARK = re.compile(r"^[*#`]|[^\W\d]:\s|(\S+ ){4}")


def keep_where(table: Table, where: Mapping[str, tuple[Any, ...]]) -> Table:
    for name, wanted in where.items():
        codes, written = texts(table.columns[table.index(name, "where")])
        keep = np.zeros(len(written), bool)
        for value in wanted:
            matches = _matches(written, value)
            if not any(matches):
                text = as_text(value)
                raise EpijaxError(f"{table.name}: no row has {name} = {text!r} (for `where`). {suggest(text, written)}")
            keep |= matches
        table = table.take(keep[codes])
    return table


def _matches(written: list[str], value: Any) -> list[bool]:
    wanted = as_text(value)
    if isinstance(value, str):
        return [text.casefold() == wanted.casefold() for text in written]
    return [loose_key(text) == loose_key(wanted) for text in written]


def loose_key(text: str) -> str:
    """A code without the case, leading zeros and trailing '.0' that spreadsheets add or lose."""
    return re.sub(r"^0*(\d+?)(?:\.0*)?$", r"\1", text).casefold()


def drop_annotations(table: Table, time: int | None, notes: list[str]) -> Table:
    """Leave out units under the header, repeated headers, rows of totals and footnotes."""
    keep = np.ones(len(table.rows), bool)
    for i in reversed(range(len(keep)) if len(table.columns) > 1 else ()):
        first, *rest = (as_text(cells[i]) for cells in table.columns)
        if any(rest) or not _REMARK.search(first):
            break
        keep[i] = False
    if time is not None and table.columns[time].dtype.kind == "O":
        codes, written = texts(table.columns[time])
        wordy = np.array([not re.search(r"\d", text) for text in written])[codes]
        for i in np.flatnonzero(wordy)[:10_000]:
            keep[i] &= not _is_annotation([tidy(cells[i]) for cells in table.columns], time, i, table.header)
    if not keep.any():
        raise EpijaxError(f"{table.name} has a header but no rows of data.")
    if not keep.all():
        i = int(np.argmin(keep))
        label = next(filter(None, (as_text(cells[i]) for cells in table.columns)), "")
        notes.append(
            f"{table.name}: left out {plural((~keep).sum(), 'row')} of headings, totals or remarks "
            f"(first: row {table.rows[i]}, {quote(label)})."
        )
    return table.take(keep)


def _is_annotation(row: list[str], time: int, position: int, header: list[str]) -> bool:
    blank = row[time].casefold() in MISSING
    if _SUMMARY.fullmatch(row[time]) or (blank and any(map(_SUMMARY.fullmatch, row))) or row == header:
        return True
    under_header, alone = position < 2, not blank and sum(map(bool, row)) == 1
    return (under_header or alone) and not any(re.fullmatch(r"[^A-Za-z]*\d[^A-Za-z]*", cell) for cell in row)


def labels(table: Table, columns: list[int]) -> tuple[np.ndarray, list[str]]:
    """A code for each row, and the sorted labels that the codes index."""
    codes, names = np.zeros(len(table.rows), np.int64), [""]
    for column in columns:
        part, written = texts(table.columns[column])
        if column == columns[0]:
            codes, names = part, written
            continue
        codes, pairs = pd.factorize(codes * len(written) + part)
        names = [
            " / ".join(filter(None, (names[pair // len(written)], written[pair % len(written)]))) for pair in pairs
        ]
    ordered = sorted(set(names))
    position = {name: i for i, name in enumerate(ordered)}
    return np.array([position[name] for name in names], np.int64)[codes], ordered


def regions_of(table: Table, columns: list[int], notes: list[str]) -> tuple[np.ndarray, list[str]]:
    if not columns:
        return np.zeros(len(table.rows), np.int64), ["all"]
    codes, names = labels(table, columns)
    check_legible(table, names)
    if names[0] == "":
        blank = table.rows[codes == 0]
        notes.append(f"{plural(len(blank), 'row')} with no region (first: row {blank[0]}) form the region '(blank)'.")
        renamed, order = np.unique(np.array(["(blank)", *names[1:]], object), return_inverse=True)
        codes, names = order[codes], renamed.tolist()
    spellings = collections.defaultdict(list)
    for name in names:
        spellings[unicodedata.normalize("NFKC", name).casefold().rstrip(".")].append(name)
    if alike := next((group for group in spellings.values() if len(group) > 1), None):
        notes.append(f"{alike[0]!r} and {alike[1]!r} are separate regions. If they are one, spell them alike.")
    return codes, names


def check_legible(table: Table, names: list[str]) -> None:
    if table.garbled and (name := next(filter(NOT_WESTERN.search, names), None)):
        raise EpijaxError(
            f"{table.name} has damaged text or an unknown encoding: a name reads {quote(name)}. Save it as UTF-8, "
            "or set `encoding` to its code page, such as 'cp1250', 'cp1251', 'gbk', 'cp932' or 'cp949'."
        )


def is_varied(cells: np.ndarray) -> bool:
    return len(distinct(cells)[1]) > 1
