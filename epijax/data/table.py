"""A table as the user wrote it: named columns of cells that are not yet interpreted."""

import dataclasses
import datetime
import functools
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from epijax.errors import EpijaxError, suggest

POSITION = re.compile(r"(?:column)?([1-9]\d{0,5})")
_INVISIBLE = re.compile("[\u200b\ufeff\u200e\u200f\u00ad]")


def fold(name: str) -> str:
    """A name without the case, spacing and punctuation that people vary.

    >>> fold(" New_Cases ") == fold("new cases")
    True
    """
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", name).casefold())


def as_text(cell: Any) -> str:
    """A cell as a person would type it: 7.0 is '7', a date is ISO and a missing cell is empty."""
    if isinstance(cell, str):
        return " ".join((cell if cell.isascii() else unicodedata.normalize("NFC", _INVISIBLE.sub("", cell))).split())
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    if isinstance(cell, np.datetime64):
        cell = pd.Timestamp(cell)
    if isinstance(cell, pd.Period):
        cell = cell.end_time.date() if cell.end_time - cell.start_time > pd.Timedelta(hours=23) else cell.start_time
    if isinstance(cell, datetime.date):
        return cell.isoformat().removesuffix("T00:00:00")
    return str(cell)


def distinct(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Codes and the distinct cells that they index, so that each spelling is interpreted only once."""
    try:
        codes, uniques = pd.factorize(cells)
    except TypeError:  # Cells that hold lists or other unhashable things.
        codes, uniques = pd.factorize(np.array([str(cell) for cell in cells], dtype=object))
    if (codes < 0).any():
        return np.where(codes < 0, len(uniques), codes), np.array([*uniques, ""], dtype=object)
    return codes, uniques


def texts(cells: np.ndarray) -> tuple[np.ndarray, list[str]]:
    codes, uniques = distinct(cells)
    return codes, [as_text(cell) for cell in uniques]


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quote(cell: Any) -> str:
    text = as_text(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    name: str
    header: list[str]
    columns: list[np.ndarray]
    rows: np.ndarray
    """The number of each row in the user's file."""
    separator: str | None = None
    garbled: bool = False
    """Whether text outside ASCII is in a code page that could not be told."""

    @functools.cached_property
    def _folded(self) -> list[str]:
        return [fold(name) for name in self.header]

    def find(self, name: str) -> int | None:
        """The column with this name, or else one that differs in case or spacing, or else at this position."""
        for wanted, names in ((name, self.header), (fold(name), self._folded)):
            found = [i for i, other in enumerate(names) if other == wanted]
            if any(not pd.Series(self.columns[i]).equals(pd.Series(self.columns[found[0]])) for i in found[1:]):
                raise EpijaxError(
                    f"{self.name}: columns {found[0] + 1} and {found[-1] + 1} are both named {name!r}. "
                    f"Rename one, or choose by position, as in 'column{found[0] + 1}'."
                )
            if found:
                return found[0]
        position = POSITION.fullmatch(name)
        return int(position[1]) - 1 if position and int(position[1]) <= len(self.header) else None

    def index(self, name: str, key: str, *, hint: str = "") -> int:
        """Like `find`, for a column that the option `key` requires."""
        found = self.find(name)
        if found is None:
            if self.garbled and not name.isascii():
                hint = " The file is not UTF-8: name its code page, as in encoding = 'cp1251'."
            raise EpijaxError(f"{self.name} has no column {name!r} (for `{key}`). {suggest(name, self.header)}{hint}")
        return found

    def take(self, keep: np.ndarray) -> "Table":
        if keep.all():
            return self
        return dataclasses.replace(self, columns=[cells[keep] for cells in self.columns], rows=self.rows[keep])

    def place(self, row: int, column: str) -> str:
        return f"{self.name}, row {row}, column {column!r}"
