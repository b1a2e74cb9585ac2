"""From text to a grid of cells."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Iterator

import numpy as np

from epijax.data import dates, limits
from epijax.data.grid import SAMPLE_ROWS, Grid
from epijax.errors import EpijaxError

_SEPARATORS = "\t;|,"  # On a tie the earlier wins, since commas also occur inside numbers.
_CHUNK_CELLS = 10_000  # Rows that live briefly stay in cache, and escape the garbage collector.


class _Stripped(dict[str, str]):
    """Cells without their outer spaces. Equal cells share one string, which keeps large files small in memory."""

    def __missing__(self, cell: str) -> str:
        if len(self) > 50_000:
            self.clear()
        self[cell] = stripped = cell.strip()
        return stripped


def split(text: str, name: str) -> Grid:
    _check_is_table(text, name)
    declared = re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', text)
    text = (text[declared.end() :] if declared else text).rstrip("\x1a")
    separator = declared[1] if declared else _separator(text[:50_000])
    limits.check_cells(text.count("\n") + text.count(separator) * (separator != " "), name)
    blocks, lengths, width, height = [], [], 1, 0
    stripped = _Stripped()
    for chunk in _chunks(_records(text, separator), name):
        lengths.append(np.fromiter(map(len, chunk), np.int32, len(chunk)))
        width, height = max(width, int(lengths[-1].max())), height + len(chunk)
        limits.check_cells(width * height, name)
        cells = map(stripped.__getitem__, itertools.chain.from_iterable(chunk))
        blocks.append(np.fromiter(cells, object, lengths[-1].sum()))
    return Grid(name, _pad(np.concatenate(blocks), np.concatenate(lengths), width), np.concatenate(lengths), separator)


def _pad(flat: np.ndarray, lengths: np.ndarray, width: int) -> np.ndarray:
    if len(flat) == width * len(lengths):
        return flat.reshape(-1, width)
    cells = np.full((len(lengths), width), "", dtype=object)
    cells[np.arange(width) < lengths[:, None]] = flat
    return cells


def _check_is_table(text: str, name: str) -> None:
    start = text[:2000].lstrip()
    if not text.strip():
        raise EpijaxError(f"{name} is empty.")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise EpijaxError(
            f"{name}, line {line}: a NUL byte, so this is no text table. Save it as CSV, xlsx or Parquet."
        )
    if re.match(r"<(!doctype|html|\?xml|table)", start, re.IGNORECASE):
        raise EpijaxError(f"{name} is a web page or XML, not a table. Download the raw file, or save it as CSV.")
    if re.match(r'\{\s*"|\[\s*[\[{]', start):
        raise EpijaxError(f"{name} is JSON. Load it with pandas and pass the DataFrame, or save it as CSV.")
    if start.startswith("version https://git-lfs"):
        raise EpijaxError(f"{name} is a Git LFS pointer, not the data. Fetch the file with `git lfs pull`.")


def _records(text: str, separator: str, *, strict: bool = True) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.strip().replace("\t", " ") for line in io.StringIO(text, newline=""))
        paired = '"' not in text or all(line.count('"') % 2 == 0 for line in text.splitlines())
        return csv.reader(
            lines, delimiter=" ", skipinitialspace=True, quoting=csv.QUOTE_MINIMAL if paired else csv.QUOTE_NONE
        )
    if '" ' in text:  # Spaces after a closing quote are harmless, but a strict reader refuses them.
        text = re.sub(rf'(?<!")" +(?=[{re.escape(separator)}\r\n]|\Z)', '"', text)
    return csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=strict)


def _chunks(records: Iterator[list[str]], name: str) -> Iterator[list[list[str]]]:
    chunk: list[list[str]] = []
    done, size = 0, 1
    while True:
        try:
            chunk.extend(itertools.islice(records, size))
        except csv.Error as error:
            raise EpijaxError(
                f"{name}, row {done + len(chunk) + 1}: a quotation mark is unmatched or a cell is huge ({error}). "
                "Close the quote, or double a quotation mark that belongs to the text."
            ) from None
        if not chunk:
            return
        yield chunk
        done, size, chunk = done + len(chunk), max(1, min(250, _CHUNK_CELLS // (len(chunk[-1]) + 1))), []


def _separator(sample: str) -> str:
    """The separator that gives the most rows of one width."""
    lines = itertools.islice(io.StringIO(sample, newline=""), SAMPLE_ROWS)
    sample = "".join(line for line in lines if line.strip() and not line.startswith("# "))
    scores = {}
    for separator in filter(sample.__contains__, _SEPARATORS):
        try:
            widths = collections.Counter(map(len, _records(sample, separator, strict=False)))
        except csv.Error:
            return separator
        scores[separator] = max((rows for width, rows in widths.items() if width > 1), default=0)
    best = max(scores, key=scores.__getitem__, default=",")
    # Columns of numbers between spaces, perhaps under a preamble whose prose has commas.
    aligned = len(re.findall(r"^ *[^\s,;|]+(?: +[-+.\d][^\s,;|]*)+ *\r?$", sample, re.MULTILINE))
    if scores.get(best, 0) > aligned:
        return best
    last = sample.strip().rpartition("\n")[2]
    return " " if (aligned or " " in last) and not dates.readings(last) else best
