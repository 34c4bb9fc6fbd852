"""The cells of a CSV, TSV or xlsx file as text, and numbers in any locale's format."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gridhedge.kernels.base.arrays import Floats
from gridhedge.network.common.files import decode, marked_encoding, read_bytes
from gridhedge.network.common.xlsx import read_workbook

MAX_LINES = 3_000_000
MAX_CELLS = 40_000_000
SEPARATORS = ("\t", ";", "|", ",")

_NOT_READ = {
    "a PDF file": rb"%PDF-",
    "an HDF5 or NetCDF file": rb"\x89HDF|CDF[\x01\x02\x05]",
    "a Feather file": rb"ARROW1",
    "a Parquet file": rb"PAR1",
    "an ods workbook": rb"(?s)PK\x03\x04.*opendocument",
    "JSON": rb'\s*(?:\[\s*)?\{\s*"',
    "XML or HTML": rb"(?i)\s*<(?:\?xml|!doctype|html|table|feed)",
}
_DATUM = re.compile(r"[-+−]?[0-9](?:[-+0-9.,:/ TZ]*[0-9Z])?")
_SPACES = "'’\u00a0\u202f\u2009"  # like a space, these only ever group thousands
_OTHER = {".": ",", ",": "."}
_UNSIGNED = {
    mark: rf"(?:(?:[0-9]++(?:[{mark}][0-9]*+)?|[{mark}][0-9]++)(?:[eE][-+]?[0-9]++)?"
    rf"|[1-9][0-9]{{0,2}}(?:(?:[{other}][0-9]{{3}})+|(?: [0-9]{{3}})+)(?:[{mark}][0-9]*+)?)"
    for mark, other in _OTHER.items()
}
# These search cells joined by line ends, with one more at each end, so no loop runs in Python.
_NOT_NUMBER = {mark: re.compile(rf"\n(?![-+]?{u}\n|\n|\Z)") for mark, u in _UNSIGNED.items()}
_ONLY_WITH = {
    mark: re.compile(rf"\n[-+]?(?={_UNSIGNED[mark]}\n)(?!{_UNSIGNED[other]}\n)")
    for mark, other in _OTHER.items()
}
_EITHER = re.compile(r"\n[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}\n")


class CellError(ValueError):
    """`position` counts from 0. `reason` reads on from the name of the cell or its column."""

    def __init__(self, position: int, reason: str) -> None:
        super().__init__(f"cell {position + 1} {reason}")
        self.position, self.reason = position, reason


def read_sheets(path: Path, notes: list[str] | None = None) -> dict[str, list[list[str]]]:
    """Return the rows of each sheet. A text file is one sheet, named by its stem.

    Row i is line i + 1, so empty rows stay, and rows may differ in length. Cells are stripped.
    A sentence for each assumption is added to `notes`.
    """
    content = read_content(path, None, [] if notes is None else notes)
    if not isinstance(content, str):
        return content
    text, separator = find_separator(path, content)
    return {path.stem: split_rows(text.removesuffix("\n").split("\n"), separator)}


def read_content(
    path: Path, encoding: str | None, notes: list[str], data: bytes | None = None
) -> str | dict[str, list[list[str]]]:
    """Return a text file's text or a workbook's sheets, by content and not by extension."""
    data = read_bytes(path) if data is None else data
    for name, start in _NOT_READ.items():
        if re.match(start, data[:200].removeprefix(b"\xef\xbb\xbf")):
            raise ValueError(f"{path}: is {name}, which is not read here; save the table as CSV")
    if data.startswith(b"PK\3\4"):
        return read_workbook(path, data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path}: is an xls workbook or has a password; save it as plain xlsx")
    encoding = marked_encoding(data) or encoding
    if encoding is None and not data.isascii():
        text = data.decode("utf-8", "ignore")
        if text.isascii():  # with even one true UTF-8 letter, other bytes are damage
            encoding = "cp1252"
            notes.append("The file is not UTF-8, so its encoding is taken as Windows-1252.")
    return decode(path, data, encoding or "utf-8")


def find_separator(path: Path, text: str) -> tuple[str, str]:
    """Return the text, with Excel's `sep=;` line blanked, and the separator of its cells."""
    if stated := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        text, separator = text[stated.end() :], stated[1]
        if separator not in SEPARATORS:
            raise ValueError(f"{path}, line 1: the separator must be one of {SEPARATORS}")
    else:
        lines = [line for line in text[:200_000].split("\n")[:300] if not line.startswith("#")]

        def merit(separator: str) -> tuple[int, int]:
            rows = [row for row in split_rows(lines, separator) if len(row) > 1]
            return sum(len(c) for row in rows for c in row if _DATUM.fullmatch(c)), len(rows)

        separator = max(SEPARATORS, key=merit)
    if text.count("\n") > MAX_LINES or (
        len(text) > MAX_CELLS and text.count(separator) > MAX_CELLS
    ):
        raise ValueError(
            f"{path}: holds more than the limit of {MAX_LINES:,} lines or {MAX_CELLS:,} cells"
        )
    return text, separator


def split_rows(lines: Sequence[str], separator: str) -> list[list[str]]:
    """One row for each line. A cell that spans lines leaves empty rows after its own.

    A line with broken quotes keeps them, so that `"2"5` does not pass for 25.
    """
    rows: list[list[str]] = []
    padding = re.compile(f'" +(?=[{separator}]|$)')
    while len(rows) < len(lines):
        start = len(rows)
        rest = (padding.sub('"', lines[i]) + "\n" for i in range(start, len(lines)))
        reader = csv.reader(rest, delimiter=separator, strict=True, skipinitialspace=True)
        try:
            for row in reader:
                rows.append([cell.strip() for cell in row])
                rows.extend([] for _ in range(start + reader.line_num - len(rows)))
        except csv.Error:
            rows.append([cell.strip() for cell in lines[len(rows)].split(separator)])
    return rows


def find_decimal(cells: Sequence[str]) -> str | None:
    """The decimal mark of the first number that can be read in only one way; text is ignored.

    Give it all the cells of a table, so that one column decides for the others.
    """
    text = _joined(cells)
    if "," not in text and "." not in text:
        return None
    found = {mark: hit.start() for mark, rule in _ONLY_WITH.items() if (hit := rule.search(text))}
    return min(found, key=found.__getitem__, default=None)


def parse_numbers(cells: Sequence[str], decimal: str | None = None) -> Floats:
    """Return the numbers in stripped cells, with NaN for empty ones, or raise `CellError`.

    Thousands may be grouped by the other mark, a space or an apostrophe. Without `decimal`, the
    cells must show which mark it is: 1,234 or 1.234 alone is refused.
    """
    if len(cells) == 0:
        return np.empty(0)
    text = _joined(cells)
    mark = decimal or find_decimal(cells)
    if mark is None and (either := _EITHER.search(text)):
        at = text.count("\n", 0, either.start())
        raise CellError(
            at,
            f"holds {cells[at]!r}, where the mark may separate decimals or thousands; "
            'set decimal = "." or ","',
        )
    mark = mark or "."
    if bad := _NOT_NUMBER[mark].search(text):
        at = text.count("\n", 0, bad.start())
        raise CellError(at, f"holds {cells[at][:60]!r}, but needs a number such as 1234{mark}5")
    plain = text.replace(_OTHER[mark], "").replace(" ", "").replace(",", ".")
    plain = plain.replace("\n\n", "\nnan\n").replace("\n\n", "\nnan\n")
    values = np.array(plain[1:-1].split("\n"), dtype=np.float64)
    if np.isinf(values).any():
        at = int(np.isinf(values).argmax())
        raise CellError(at, f"holds {cells[at][:60]!r}, but needs a finite number")
    return values


def _joined(cells: Sequence[str]) -> str:
    text = "\n".join(cells)
    if text.count("\n") >= len(cells):
        text = "\n".join(cell.replace("\n", "?") for cell in cells)
    for space in _SPACES:
        text = text.replace(space, " ")
    return "\n" + text.replace("−", "-") + "\n"
