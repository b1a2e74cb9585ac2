"""From a grid of cells to a table: find the header under any titles, and drop what is blank."""

import dataclasses
import re
from collections.abc import Collection

import numpy as np

from epijax.data import dates
from epijax.data.table import POSITION, Table, as_text, fold, plural, quote
from epijax.errors import EpijaxError

SAMPLE_ROWS = 200
_FIGURE = re.compile(r"[-+]?[.,]?\d[\d.,:/ TWeE+Z-]*|\d{1,2}[ -][A-Za-z]{3,9}[ -]\d{2,4}")


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    name: str
    cells: np.ndarray
    lengths: np.ndarray | None = None
    """How many cells each row had before it was padded; None for a sheet, where cells cannot slip."""
    separator: str | None = None


def to_table(grid: Grid, wanted: Collection[str], notes: list[str]) -> Table:
    """`wanted` holds names that the caller expects in the header."""
    used = _not_blank(grid.cells)
    if not len(used):
        raise EpijaxError(f"{grid.name} is empty.")
    sample = [
        [as_text(cell) for cell in grid.cells[row]]
        for row in used[: max(20, min(SAMPLE_ROWS, 5000 // grid.cells.shape[1]))]
    ]
    top = _aligned_header(sample) if grid.separator == " " else _header_row(sample, wanted)
    header = sample[top]
    if grid.separator == " " and (header[0] == "#" or header[0].endswith(":")):
        header = [*header[1:], ""]
    header[0] = header[0].lstrip("# ") or header[0]
    if headless := _is_data(header, wanted):
        header = [""] * len(header)
    body = used[top + (not headless) :]
    if not len(body):
        raise EpijaxError(f"{grid.name} has a header but no rows of data.")
    if grid.lengths is not None:
        body, header = _check_widths(grid, body, header, int(grid.lengths[used[top]]), notes)
    cells = grid.cells[body]
    kept = [i for i, name in enumerate(header) if name or (cells[:, i] != "").any()]
    names = [header[i] or f"column{i + 1}" for i in kept]
    return Table(grid.name, names, [cells[:, i] for i in kept], body + 1, grid.separator)


def _not_blank(cells: np.ndarray) -> np.ndarray:
    keep = cells[:, 0] != "" if cells.size else np.zeros(0, bool)
    keep[~keep] = (cells[~keep] != "").any(axis=-1)
    return np.flatnonzero(keep)


def _filled(row: list[str]) -> int:
    return len(row) - row.count("")


def _header_row(sample: list[list[str]], wanted: Collection[str]) -> int:
    """The row with most of the wanted names, or else the one from which the table has its full width."""
    filled = [_filled(row) + (row[0] == "" and _filled(row) > 1) for row in sample]  # The corner may be blank.
    usual = sorted(filled)[len(filled) * 3 // 4]
    full = [i for i, count in enumerate(filled) if count >= min(usual, max(2, 0.7 * usual))]

    def has_figures(i: int) -> bool:
        return _figures(sample[i]) >= max(1, filled[i] // 8)

    runs = (i for i, after in zip(full, [*full[1:], full[-1]], strict=True) if has_figures(i) and has_figures(after))
    figures_begin = next(runs, full[0])
    names = {fold(name) for name in wanted if not POSITION.fullmatch(name)}
    near = [i for i in range(min(len(sample), figures_begin + 12)) if 2 * filled[i] >= usual]
    hits = {i: len(names & {fold(cell) for cell in sample[i][:50] if cell}) for i in near}
    if any(hits.values()):
        return max(near, key=lambda i: (hits[i], i in full, not has_figures(i), -i))
    above = [i for i in full if i < figures_begin]
    return max(above, key=lambda i: (filled[i], i)) if above else figures_begin  # In a wide table, the dates.


def _aligned_header(sample: list[list[str]]) -> int:
    """In text columns any line of prose looks like a row, so the table is taken to be the longest run of figures."""
    best, begin = (0, 0), 0
    for i, row in enumerate(sample):
        if not _figures(row) or (i and not _figures(sample[i - 1])) or _filled(row) != _filled(sample[i - 1]):
            begin = i
        if _figures(row) and i + 1 - begin > best[0]:
            best = (i + 1 - begin, begin)
    first = best[1]
    while first and _figures(sample[first - 1]) > _filled(sample[first - 1]) / 2:
        first -= 1
    above = [cell for cell in sample[first - 1] if cell] if first else []
    marked = bool(above) and (above[0] == "#" or above[0].endswith(":"))
    return first - 1 if len(above) - marked >= max(1, _filled(sample[first]) - 1) else first


def _figures(row: list[str]) -> int:
    return sum(bool(_FIGURE.fullmatch(cell)) for cell in row)


def _is_data(row: list[str], wanted: Collection[str]) -> bool:
    if all(POSITION.fullmatch(name) for name in wanted) and wanted:
        return _figures(row) > 0
    return bool(row[0]) and _figures(row) == _filled(row) and not (len(row) > 1 and all(map(dates.readings, row)))


def _check_widths(
    grid: Grid, body: np.ndarray, header: list[str], width: int, notes: list[str]
) -> tuple[np.ndarray, list[str]]:
    """Refuse rows whose cells may have slipped into the wrong columns."""
    lengths = np.asarray(grid.lengths)[body]
    named = max((i + 1 for i, name in enumerate(header) if name), default=width)
    width = named if grid.separator == " " else width
    if (lengths == width + 1).all() and (grid.cells[body, 0] == np.arange(1, len(body) + 1).astype(str)).all():
        return body, ["", *header[:-1]]  # R writes its row numbers without a heading.
    for row in body[lengths > width]:
        if (grid.cells[row, width:] != "").any() and not grid.cells[row, 0].startswith("#"):
            raise EpijaxError(
                f"{grid.name}, row {row + 1} has {np.asarray(grid.lengths)[row]} cells where {width} are expected. "
                f"Put quotes round any cell that holds the separator {grid.separator!r}."
            )
    comment = np.array([grid.cells[row, 0].startswith("#") for row in body[lengths != width]], dtype=bool)
    keep = np.ones(len(body), bool)
    keep[lengths != width] = ~comment
    short = body[keep & (lengths < named) & (lengths > 1)]
    if len(short) and grid.separator == " ":
        raise EpijaxError(
            f"{grid.name}, row {short[0] + 1} has fewer cells than the others, from {quote(grid.cells[short[0], 0])} "
            "on. In columns between spaces, write NA for a missing value."
        )
    if len(short):
        notes.append(
            f"{grid.name}: {plural(len(short), 'row')} ended early (first: row {short[0] + 1}); "
            "the last cells were taken as missing."
        )
    return body[keep], header
