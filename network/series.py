"""Read time series from plain CSV. Whatever is not plain is refused with its line and value."""

import csv
import io
import os
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from gridhedge.kernels.arrays import Floats, Ints
from gridhedge.network.files import locate, read_text

BUNDLED_SERIES = {"germany-2018": "germany_2018_hourly.csv.gz"}

_DATE = r"[0-9]{4}-[0-9]{2}-[0-9]{2}"
_TIME = r"[T ][0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]{1,9})?)?"
_LOCAL_STAMP = rf"{_DATE}(?:{_TIME})?"
_ZONED_STAMP = rf"{_DATE}{_TIME}(?:Z|[+-][0-9]{{2}}(?::?[0-9]{{2}})?)"
_NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_END_WORDS = {"end", "ends", "ending", "to", "until", "hourending", "endtime", "enddate"}


@dataclass(frozen=True)
class _Cells:
    """The text of a table: a header, and for each row under it the line that it came from."""

    path: Path
    header: list[str]
    columns: list["pd.Series[str]"]
    lines: Ints

    def error(self, row: int, reason: str) -> ValueError:
        return ValueError(f"{self.path}, line {self.lines[row]}: {reason}")


def read_series(source: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a CSV file, or the bundled "germany-2018", into float columns indexed by interval start.

    The file is UTF-8, comma separated and perhaps gzipped. It has one header line, and evenly
    spaced ISO 8601 stamps in its first column. Stamps with a zone are converted to UTC; stamps
    without one give an index without one. Anything else raises `ValueError`.
    """
    cells = _split(locate(source, BUNDLED_SERIES))
    index = _stamps(cells)
    if fault := uneven_step(index):
        row, reason = fault
        raise cells.error(row, f"{cells.columns[0][row]!r} {reason}")
    columns = {name: _numbers(cells, at) for at, name in enumerate(cells.header) if at > 0}
    return pd.DataFrame(columns, index=index)


def uneven_step(index: pd.DatetimeIndex) -> tuple[int, str] | None:
    """Return the position of a stamp that breaks the even spacing, and how; None if none does."""
    steps = np.diff((index if index.tz is None else index.tz_convert(None)).to_numpy())
    if steps.size == 0:
        return None
    backwards = np.flatnonzero(steps <= np.timedelta64(0))
    if backwards.size:
        row = int(backwards[0]) + 1
        if index[row] in index[:row]:
            return row, "repeats an earlier stamp; if the clocks changed, give stamps a UTC offset"
        return row, "is earlier than the stamp before it; stamps must be in order, oldest first"
    lengths, counts = np.unique(steps, return_counts=True)
    usual = lengths[counts.argmax()]
    uneven = np.flatnonzero(steps != usual)
    if uneven.size == 0:
        return None
    step = steps[uneven[0]]
    minute = np.timedelta64(1, "m")
    return int(uneven[0]) + 1, (
        f"comes {step / minute:g} minutes after the stamp before it, but the usual step is "
        f"{usual / minute:g} minutes; {'gaps' if step > usual else 'uneven steps'} are not allowed"
    )


def _split(path: Path) -> _Cells:
    reader = csv.reader(io.StringIO(read_text(path)), strict=True, skipinitialspace=True)
    try:
        numbered = [
            (reader.line_num, row) for row in reader if len(row) > 1 or "".join(row).strip()
        ]
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {reader.line_num}: this is not comma-separated text: {error}"
        ) from None
    if len(numbered) < 2:
        raise ValueError(f"{path}: needs a header line and at least one line of data")
    (header_line, header), *body = numbered
    header = [name.strip() for name in header]
    if reason := _header_fault(header):
        raise ValueError(f"{path}, line {header_line}: {reason}")
    lines, rows = zip(*body, strict=True)
    ragged = np.flatnonzero(np.fromiter(map(len, rows), np.int64) != len(header))
    if ragged.size:
        row = rows[ragged[0]]
        raise ValueError(
            f"{path}, line {lines[ragged[0]]}: has {len(row)} cells, but the header on line "
            f"{header_line} has {len(header)}: {','.join(row)[:100]!r}"
        )
    columns = [pd.Series(column, dtype=str).str.strip() for column in zip(*rows, strict=True)]
    return _Cells(path, header, columns, np.array(lines))


def _header_fault(header: list[str]) -> str | None:
    first = header[0]
    if len(header) < 2 or first.startswith("#") or ";" in first or "\t" in first:
        return (
            "the first line must name the time column and the data columns, with commas between "
            f"them, but is {','.join(header)[:100]!r}"
        )
    if re.match(_DATE, first):
        return f"the first line must be a header, but starts with the stamp {first!r}"
    if _END_WORDS.intersection(word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+", first)):
        return f"{first!r} seems to hold the end of each interval, but stamps must give the start"
    if "" in header[1:]:
        return f"column {header.index('', 1) + 1} has no name"
    repeated = [name for name, count in Counter(header).items() if count > 1]
    return f"more than one column is named {repeated[0]!r}" if repeated else None


def _stamps(cells: _Cells) -> pd.DatetimeIndex:
    text = cells.columns[0]
    zoned = bool(re.fullmatch(_ZONED_STAMP, text[0]))
    spelled = text.str.fullmatch(_ZONED_STAMP if zoned else _LOCAL_STAMP)
    stamps = pd.to_datetime(text.where(spelled), format="ISO8601", utc=zoned, errors="coerce")
    if stamps.isna().any():
        row = int(stamps.isna().to_numpy().argmax())
        if re.fullmatch(_LOCAL_STAMP if zoned else _ZONED_STAMP, text[row]):
            reason = f"and the first stamp, {text[0]!r}, must both have a time zone or both none"
        else:
            reason = "is not a valid ISO 8601 stamp, such as 2018-01-31T23:00 or 2018-01-31T23:00Z"
        raise cells.error(row, f"{text[row]!r} {reason}")
    return pd.DatetimeIndex(stamps, name=cells.header[0] or None)


def _numbers(cells: _Cells, column: int) -> Floats:
    text = cells.columns[column]
    values = text.where(text.str.fullmatch(_NUMBER), "nan").to_numpy(object).astype(np.float64)
    if not np.isfinite(values).all():
        row = int(np.isfinite(values).argmin())
        found = f"holds {text[row]!r}" if text[row] else "is empty"
        raise cells.error(
            row,
            f"column {cells.header[column]!r} {found}, but needs a finite number such as 1234.5",
        )
    return values
