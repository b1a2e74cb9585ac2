"""The sizes past which input is refused. Each is far above real use; docs/data.md states them."""

from epijax.errors import EpijaxError

MAX_BYTES = 500_000_000
MAX_CELLS = 100_000_000
MAX_SHEET_CELLS = 25_000_000
MAX_VALUES = 50_000_000
MAX_PERIODS = 200_000
MAX_TOML_BYTES = 5_000_000


def check_bytes(size: int, name: str) -> None:
    if size > MAX_BYTES:
        raise EpijaxError(
            f"{name} holds more than {MAX_BYTES / 1e6:g} MB, the most that epijax reads (unpacked). "
            "Save only the rows and columns that you need."
        )


def check_cells(count: int, name: str) -> None:
    if count > MAX_CELLS:
        raise EpijaxError(
            f"{name} has more than {MAX_CELLS:,} cells, the most that epijax reads. "
            "Save only the rows and columns that you need."
        )


def check_sheet(width: int, height: int, name: str) -> None:
    if width * height > MAX_SHEET_CELLS:
        raise EpijaxError(
            f"{name} has a sheet that reaches row {height:,} and column {width:,}, over the limit of "
            f"{MAX_SHEET_CELLS:,} cells. Delete any stray cell far from the table, or save the sheet as CSV."
        )


def check_values(count: int, name: str) -> None:
    if count > MAX_VALUES:
        raise EpijaxError(
            f"{name} would give {count:,} values, and the limit is {MAX_VALUES:,}. "
            "Keep fewer with `series`, `where`, `from` and `until`."
        )
