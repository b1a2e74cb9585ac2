"""Every kind of source ends in one `Table`."""

import dataclasses
import datetime
import io
import os
import re
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epijax.data import decoding, delimited, limits
from epijax.data.grid import Grid, to_table
from epijax.data.table import Table, as_text, fold
from epijax.errors import EpijaxError, suggest


def load(
    source: Any, wanted: Collection[str], notes: list[str], *, sheet: str | int | None, encoding: str | None
) -> Table:
    if not isinstance(source, str | os.PathLike):
        return _from_frame(_as_frame(source), "the table")
    path = Path(os.path.expanduser(source))
    raw = decoding.load_bytes(path)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _from_workbook(raw, path.name, sheet, wanted, notes)
    if sheet is not None:
        raise EpijaxError(f"`sheet` is given, but {path.name} is not a workbook. Remove `sheet`.")
    if raw.startswith(b"PAR1"):
        return _from_frame(_parquet(raw, path.name), path.name)
    text, guessed = decoding.decode(raw, path.name, encoding, notes)
    return dataclasses.replace(to_table(delimited.split(text, path.name), wanted, notes), garbled=guessed)


def _as_frame(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, pd.Series):
        return source.to_frame("value" if source.name is None else source.name)
    if hasattr(source, "to_pandas"):
        try:
            return _as_frame(source.to_pandas())
        except ImportError:
            return _as_frame(source.to_dict(as_series=False))
    if isinstance(source, Mapping):
        columns = {name: _as_column(cells) for name, cells in source.items()}
        try:
            return pd.DataFrame(columns)
        except (ValueError, TypeError):
            shapes = ", ".join(f"{name}: {np.asarray(cells, dtype=object).shape}" for name, cells in columns.items())
            raise EpijaxError(f"The columns must be flat and of one length, but their shapes are {shapes}.") from None
    if isinstance(source, np.ndarray) and source.dtype.names:
        return pd.DataFrame(source)
    raise EpijaxError(
        f"Cannot read data from a {type(source).__name__}. Give a path, a DataFrame, "
        "or a mapping of names to arrays such as {'day': days, 'cases': cases}."
    )


def _as_column(cells: Any) -> Any:
    if isinstance(cells, pd.Series):
        return cells.array  # By position, as arrays are, and not aligned on the index.
    return np.asarray(cells) if hasattr(cells, "__array__") and not hasattr(cells, "mask") else cells


def _from_frame(frame: pd.DataFrame, name: str) -> Table:
    if frame.empty:
        raise EpijaxError(f"There are no rows of data in {name}.")
    limits.check_cells(frame.size, name)
    header = [" ".join(map(as_text, key)).strip() if isinstance(key, tuple) else as_text(key) for key in frame.columns]
    columns = [_cells(column) for _, column in frame.items()]
    for level, label in reversed(list(enumerate(frame.index.names))):
        index = frame.index.get_level_values(level)
        dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
        label = as_text(label) or ("date" if dated else "" if index.dtype.kind in "iu" else "index")
        if label and label not in header:
            header, columns = [label, *header], [_cells(index.to_series()), *columns]
    table = Table(name, header, columns, np.arange(1, len(frame) + 1))
    return table.take(~np.logical_and.reduce([pd.isna(cells) for cells in columns]))


def _cells(column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "m":
        return (column / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy()
    return column.to_numpy(float, na_value=np.nan) if column.dtype.kind in "iuf" else column.to_numpy(object)


def _parquet(raw: bytes, name: str) -> pd.DataFrame:
    try:
        import pyarrow.parquet
    except ImportError:
        raise EpijaxError(f"{name} is Parquet, which needs pyarrow: pip install 'epijax[parquet]'.") from None
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(raw))
        about = file.metadata
        limits.check_cells(about.num_rows * about.num_columns, name)
        limits.check_bytes(sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups)), name)
        return file.read(use_pandas_metadata=True).to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise EpijaxError(f"{name} is damaged Parquet ({error}). Download or save it again.") from None


def _from_workbook(raw: bytes, name: str, sheet: str | int | None, wanted: Collection[str], notes: list[str]) -> Table:
    import python_calamine as calamine

    try:
        _check_extent(raw, name)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        visible = [each.name for each in book.sheets_metadata if each.visible == calamine.SheetVisibleEnum.Visible]
        titles = visible if sheet is None else [_sheet_named(sheet, book.sheet_names, name)]
        sheets = {title: book.get_sheet_by_name(title).to_python(skip_empty_area=False) for title in titles}
    except BaseException as error:
        # Some damage makes the Rust parser panic, with a class that cannot be imported and is no Exception.
        expected = calamine.CalamineError, zipfile.BadZipFile, ValueError, OverflowError
        if not isinstance(error, expected) and type(error).__name__ != "PanicException":
            raise
        raise EpijaxError(f"{name} cannot be read as a workbook ({error}). Save it again as xlsx or CSV.") from None
    sheets = {title: rows for title, rows in sheets.items() if rows}
    if not sheets:
        raise EpijaxError(f"{name} is empty.")
    title = _choose_sheet(sheets, wanted, name)
    if len(sheets) > 1:
        notes.append(f"{name}: read sheet {title!r} of {len(sheets)}. Set `sheet` for another.")
    cells = np.array([[_sheet_cell(cell) for cell in row] for row in sheets[title]], dtype=object)
    return to_table(Grid(name, cells), wanted, notes)


def _check_extent(raw: bytes, name: str) -> None:
    """A sheet is loaded as a full rectangle, so one stray cell far away can ask for all the memory there is."""
    if not raw.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        for member in archive.namelist():
            if re.search(r"worksheets/[^/]+\.xml$", member):
                xml = archive.read(member)
                filled = rb'"[^>/]*>(?!</)'  # A cell that has only a style closes at once.
                columns = set(re.findall(rb' r="([A-Z]+)\d+' + filled, xml))
                widths = (sum((c - 64) * 26**i for i, c in enumerate(reversed(letters))) for letters in columns)
                height = max(map(int, re.findall(rb' r="[A-Z]+(\d+)' + filled, xml)), default=0)
                limits.check_sheet(max(widths, default=0), height, name)


def _sheet_named(sheet: str | int, titles: list[str], name: str) -> str:
    by_folded = {fold(title): title for title in titles}
    if str(sheet) in titles or fold(str(sheet)) in by_folded:
        return str(sheet) if str(sheet) in titles else by_folded[fold(str(sheet))]
    if isinstance(sheet, int) and 1 <= sheet <= len(titles):
        return titles[sheet - 1]
    raise EpijaxError(f"{name} has no sheet {sheet!r} (they count from 1). {suggest(str(sheet), titles)}")


def _choose_sheet(sheets: dict[str, list[list[Any]]], wanted: Collection[str], name: str) -> str:
    names = set(map(fold, wanted))

    def score(rows: list[list[Any]]) -> tuple[int, bool]:
        seen = {fold(cell) for row in rows[:50] for cell in row if isinstance(cell, str)}
        return len(names & seen), len(rows) > 1 and len(rows[0]) > 1

    scores = {title: score(rows) for title, rows in sheets.items()}
    best = [title for title in sheets if scores[title] == max(scores.values())]
    if len(best) > 1:
        raise EpijaxError(f"{name} has several sheets that could hold the data. Set `sheet` to one of {best}.")
    return best[0]


def _sheet_cell(cell: Any) -> Any:
    if isinstance(cell, str):
        return cell.strip()
    return as_text(cell) if isinstance(cell, bool | datetime.date | datetime.time | datetime.timedelta) else cell
