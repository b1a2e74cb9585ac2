"""From cells to numbers, whatever the decimal and thousands marks."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from epijax.data.options import Options
from epijax.data.table import Table, as_text, distinct, quote
from epijax.errors import EpijaxError

MISSING = frozenset({"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "nat", "."})
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_WRITTEN = {
    ".": re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:(?:[, ']\d{{3}})+|(?:,\d\d)+,\d{{3}}))(?:\.\d*)?|\.\d+){_EXPONENT}"
    ),
    ",": re.compile(rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[. ']\d{{3}})+)(?:,\d+)?|,\d+){_EXPONENT}"),
}
_PLAIN = {
    ".": str.maketrans("", "", ", '"),
    ",": str.maketrans(",", ".", ". '"),
}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_TYPOGRAPHY = str.maketrans("−–’", "--'")


def tidy(cell: object) -> str:
    text = as_text(cell)
    return text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY)


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _WRITTEN.values())


def holds_numbers(cells: np.ndarray) -> bool:
    """Whether a column is meant to be numbers, though a few cells may be spoilt."""
    if cells.dtype.kind != "O":
        return cells.dtype.kind in "iuf" and not pd.isna(cells).all()
    written = [text for text in map(tidy, distinct(cells)[1][:200]) if text.casefold() not in MISSING]
    return 2 * sum(map(is_number, written)) >= max(1, len(written))


def to_numbers(cells: np.ndarray, table: Table, options: Options, place: Callable[[int], str]) -> np.ndarray:
    """Floats, NaN where missing. `place` says where the cell at an index is, for messages."""
    if cells.dtype.kind in "iufb":
        codes, values = None, cells.astype(float)
    else:
        codes, uniques = distinct(cells)
        values = _convert(uniques, table, options, lambda i: place(int(np.argmax(codes == i))))
    if marks := [float(mark) for mark in options.missing if re.fullmatch(r"[-+]?\d+\.?\d*", mark)]:
        values[np.isin(values, marks)] = np.nan
    values = values if codes is None else values[codes]
    if np.isinf(values).any():
        raise EpijaxError(f"{place(int(np.argmax(np.isinf(values))))}: the value is infinite. Correct or empty it.")
    return values


def _convert(uniques: np.ndarray, table: Table, options: Options, place: Callable[[int], str]) -> np.ndarray:
    if (plain := _plain_numbers(uniques, options)) is not None:
        return plain
    values = np.full(len(uniques), np.nan)
    missing = MISSING | {mark.casefold() for mark in options.missing}
    written = {}
    for i, cell in enumerate(uniques):
        if isinstance(cell, str) and cell.isdecimal():
            values[i] = float(cell)
        elif isinstance(cell, float | bool | np.floating | np.bool_):
            values[i] = cell
        elif (text := tidy(cell)).casefold() not in missing and as_text(cell).casefold() not in missing:
            written[i] = text
    mark = options.decimal or _mark_shown(written.values()) or _mark_implied(written, values, table, place)
    for i, text in written.items():
        if not _WRITTEN[mark].fullmatch(text):
            if is_number(text):
                raise EpijaxError(
                    f"{place(i)}: {text!r} does not fit the decimal mark {mark!r} of this column. "
                    "Write all its numbers one way."
                )
            raise EpijaxError(
                f"{place(i)}: {quote(text)} is not a number. Correct it, "
                f"or if it marks a missing value, add missing = [{quote(text)}]."
            )
        values[i] = float(text.translate(_PLAIN[mark]))
    return values


def _plain_numbers(uniques: np.ndarray, options: Options) -> np.ndarray | None:
    """A short cut for the usual column, in which no cell needs a closer look."""
    try:
        joined = "\n".join(uniques)
        if options.decimal == "," or options.missing or re.search(r"[^-+.\deE\n]", joined):
            return None
        if "." in joined and not re.search(r"\.(?!\d{3}$)\d", joined, re.MULTILINE):
            return None
        return np.where(uniques == "", "nan", uniques).astype(float)
    except (TypeError, ValueError):
        return None


def _mark_shown(written: Iterable[str]) -> str | None:
    """The decimal mark, if some number can be read only one way."""
    for text in written:
        marks = [mark for mark, pattern in _WRITTEN.items() if pattern.fullmatch(text)]
        if len(marks) == 1:
            return marks[0]
    return None


def _mark_implied(written: dict[int, str], whole: np.ndarray, table: Table, place: Callable[[int], str]) -> str:
    """The decimal mark of a column whose only marks are like those in 1,234 and 1.234."""
    doubtful = {i: text for i, text in written.items() if _EITHER.fullmatch(text)}
    if not doubtful:
        return "."
    i, text = next(iter(doubtful.items()))
    mark = text[-4]
    # A program that writes 950 without decimals does not pad 2.1 to 2.100.
    padded = any(0 < value < math.inf for value in whole) and any(other.endswith("0") for other in doubtful.values())
    if mark == "." and table.separator != ";" and not padded:
        return "."
    if mark == "," and table.separator == ",":
        return "."
    others = (tidy(cell) for cells in table.columns[:50] for cell in cells[:200] if isinstance(cell, str))
    shown = _mark_shown(others) if table.separator != "," else None
    if shown is None or (shown == mark and padded):
        raise EpijaxError(
            f"{place(i)}: {text!r} could be {text.replace(mark, '')} or have three decimals. "
            "Say which mark comes before decimals: decimal = '.' or decimal = ','."
        )
    return shown
