"""From a path to bytes, and from bytes to text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path

from epijax.data import limits
from epijax.errors import EpijaxError, suggest

_PACKED = {b"\x1f\x8b": gzip.open, b"BZh[1-9]1AY&SY": bz2.open, b"\xfd7zXZ\x00": lzma.open}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Western words have an accent here and there. Other scripts, read as Western, give runs of them, or symbols.
NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|[\ufffd¡-©«-¬®-³µ-¹¼-¿×÷ƒ†‡ˆ‰‹›˜™]")


def load_bytes(path: Path) -> bytes:
    """The content of a file, unpacked if it is compressed."""
    try:
        limits.check_bytes(path.stat().st_size, path.name)
        with path.open("rb") as stream:
            raw = _read_limited(stream, path.name)
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None
    try:
        return _unpack(raw, path.name)
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError) as error:
        raise EpijaxError(f"{path.name} cannot be unpacked ({error}). Download or save it again.") from None


def unreadable(path: Path, error: Exception) -> EpijaxError:
    if re.match(r"(.*[/\\])?(https?|ftp):[/\\]", str(path)):
        return EpijaxError("epijax reads local files only. Download the file, and give its path.")
    if isinstance(error, FileNotFoundError):
        try:
            hint = suggest(path.name, sorted(other.name for other in path.parent.iterdir()))
        except OSError:
            hint = "Its folder is not there either."
        return EpijaxError(f"There is no file {str(path)!r}. {hint if hint.startswith(('Did', 'Its')) else ''}".strip())
    return EpijaxError(f"Cannot read {str(path)!r}: {getattr(error, 'strerror', None) or error}.")


def _read_limited(stream: io.BufferedIOBase, name: str) -> bytes:
    parts, size = [], 0
    while part := stream.read(1 << 22):
        size += len(part)
        limits.check_bytes(size, name)
        parts.append(part)
    return b"".join(parts)


def _unpack(raw: bytes, name: str) -> bytes:
    for magic, opener in _PACKED.items():
        if re.match(magic, raw):
            with opener(io.BytesIO(raw)) as stream:  # type: ignore[operator]
                raw = _read_limited(stream, name)
            break
    if not raw.startswith(b"PK\x03\x04"):
        return raw
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        limits.check_bytes(sum(member.file_size for member in archive.infolist()), name)
        members = [member for member in archive.namelist() if not member.endswith("/") and "__MACOSX" not in member]
        if {"[Content_Types].xml", "mimetype"} & set(members):
            return raw
        if len(members) != 1:
            raise EpijaxError(f"{name} is an archive of {len(members)} files. Unpack it, and name the one to read.")
        return archive.read(members[0])


def decode(raw: bytes, name: str, encoding: str | None, notes: list[str]) -> tuple[str, bool]:
    """The text of a file, and whether its encoding is a guess."""
    marked = next((codec for mark, codec in _MARKS if raw.startswith(mark)), None)
    if codec := marked or encoding or _unmarked_utf16(raw):
        try:
            return raw.decode(codec), False
        except LookupError:
            raise EpijaxError(f"Unknown encoding {codec!r}. Common ones are 'utf-8', 'cp1252' and 'gbk'.") from None
        except UnicodeError as error:
            line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise EpijaxError(f"{name}, line {line}: this is not {codec} text. Save the file as UTF-8.") from None
    try:
        return raw.decode("utf-8"), False
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
    text = raw.decode("utf-8", "replace")
    broken = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) > 2 * broken:
        notes.append(f"{name}, line {line}: bytes that are not UTF-8 were replaced.")
        return text, True
    notes.append(
        f"{name} is not UTF-8 (line {line}) and was read as Windows-1252. If names look wrong, set `encoding`."
    )
    return raw.decode("cp1252", "replace"), True


def _unmarked_utf16(raw: bytes) -> str | None:
    even, odd = raw[0:400:2], raw[1:400:2]
    if odd.count(0) > len(odd) / 2 > 4 * even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > 4 * odd.count(0) else None
