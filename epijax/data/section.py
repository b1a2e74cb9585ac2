"""Problem files: the TOML itself, and its [data] table."""

import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from epijax.data import decoding, limits
from epijax.data.dataset import Data
from epijax.data.options import KEYS, check_keys, checked
from epijax.data.reader import read_with
from epijax.errors import EpijaxError

_SECTION_KEYS = ("file", *(key.rstrip("_") for key in KEYS))


def load_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    path = Path(path)
    try:
        with path.open("rb") as stream:
            raw = stream.read(limits.MAX_TOML_BYTES + 1)
    except (OSError, ValueError) as error:
        raise decoding.unreadable(path, error) from None
    if len(raw) > limits.MAX_TOML_BYTES:
        raise EpijaxError(f"{path.name} is over {limits.MAX_TOML_BYTES / 1e6:g} MB, too large for a problem file.")
    text, guessed = decoding.decode(raw, path.name, None, [])
    if guessed and decoding.NOT_WESTERN.search(text):
        raise EpijaxError(f"{path.name} is not UTF-8 text. A problem file is TOML: save it as UTF-8.")
    text = re.sub(r"\r\n?", "\n", text)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise EpijaxError(f"{path.name} is not valid TOML: {error}.{_explain(str(error), text, path)}") from None


def _explain(error: str, text: str, path: Path) -> str:
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".parquet", ".gz"):
        return f' Give a problem file that names the data: [data] file = "{path.name}".'
    at = re.search(r"line (\d+), column (\d+)", error)
    if at is None:
        return ""
    line = text.split("\n")[int(at[1]) - 1][:200]
    hint = ""
    if re.search("[“”‘’]", line):
        hint = '\nUse straight quotes: "like this".'
    elif "\\" in line:
        hint = "\nWrite a path with forward slashes, or in 'single quotes'."
    elif "Invalid value" in error:
        hint = '\nText needs "quotes"; true and false are in lower case.'
    return f"\n  {line}\n  {' ' * min(int(at[2]) - 1, 200)}^{hint}"


def read_section(
    section: Mapping[str, Any], folder: Path, *, observed: Sequence[str] = (), columns: Sequence[str] = ()
) -> Data:
    """Read what a problem file's [data] table describes.

    Paths are relative to `folder`. `observed` is the default for `series`, and `columns` names values that are
    wanted per region, from the joined table or else the main one.
    """
    if not isinstance(section, Mapping):
        raise EpijaxError('The problem needs a [data] table with at least file = "cases.csv".')
    check_keys(section, _SECTION_KEYS, "key in [data]:")
    given = {"from_" if key == "from" else key: value for key, value in section.items() if key != "file"}
    given.setdefault("series", list(observed))
    if isinstance(join := given.get("join"), Mapping):
        given["join"] = {**join, "file": _path(join, folder, "[data.join]")}
    return read_with(_path(section, folder, "[data]"), checked(given), list(columns))


def _path(section: Mapping[str, Any], folder: Path, title: str) -> Path:
    file = section.get("file")
    if not isinstance(file, str | os.PathLike) or not str(file):
        raise EpijaxError(f'{title} needs the path of a file, as in file = "cases.csv".')
    path = Path(folder) / os.path.expanduser(file)
    return path if os.path.exists(path) else Path(folder) / str(file).replace("\\", "/")
