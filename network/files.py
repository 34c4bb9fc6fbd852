"""Where an input file is, and its text."""

import codecs
import gzip
import os
import zlib
from collections.abc import Mapping
from pathlib import Path

DATA_FOLDER = Path(__file__).parent / "data"
MAX_BYTES = 256 * 2**20  # after unpacking, so that a small archive cannot exhaust memory


def locate(source: str | os.PathLike[str], bundled: Mapping[str, str]) -> Path:
    """Return the file that a path or a bundled name means. Only a string can be such a name."""
    if isinstance(source, str) and source in bundled:
        return DATA_FOLDER / bundled[source]
    path = Path(source)
    if not path.is_file():
        problem = "this is a folder, not a file" if path.is_dir() else "there is no such file"
        raise ValueError(f"{path}: {problem}; the bundled names are: {', '.join(bundled)}")
    return path


def read_text(path: Path, *, keep_bad_bytes: bool = False) -> str:
    """Return the UTF-8 text of a file, unpacked if it is gzipped, with plain line ends.

    With `keep_bad_bytes`, a byte that is not UTF-8 becomes U+FFFD. That suits a format in which
    such a byte is either in a comment or a syntax error.
    """
    try:
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{path}: cannot be read: {error}") from None
    if len(data) > MAX_BYTES:
        raise ValueError(f"{path}: holds more than the limit of {MAX_BYTES // 2**20} MiB")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise ValueError(f"{path}: is UTF-16 text; save it as UTF-8")
    if b"\0" in data:
        raise ValueError(f"{path}: is not UTF-8 text; it may be a spreadsheet or an archive")
    data = data.removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    try:
        return data.decode("utf-8", "replace" if keep_bad_bytes else "strict")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path}, line {line}: byte 0x{data[error.start]:02x} is not UTF-8; "
            "save the file as UTF-8"
        ) from None
