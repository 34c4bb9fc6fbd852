"""Split the rows of a table into columns, and read those that hold numbers."""

import io
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.network.common.delimited import CellError, find_decimal, parse_numbers, split_rows
from gridhedge.network.series.date_formats import Texts
from gridhedge.network.series.layout import FileLayout, as_lines
from gridhedge.network.series.settings import Reading, counted, listed

_MISSING = ("", "-", "--", "–", "—", "?", "n/a", "na", "n/e", "nan", "null", "none", "#n/a")
MISSING = {*_MISSING, *map(str.upper, _MISSING), "NaN", "None", "Null", "unavailable", "unknown"}
SENTINELS = -999.0, -999.9, -9900.0, -9999.0, -9999.9, -99999.0, 9999.0, 99999.0, 999999.0
ROWS_AT_ONCE = 200_000
_DECLARED = re.compile(
    r"(?:missing|no ?_?data|fill.?value).*?(?<![\w.-])(-9+(?:\.\d+)?|9{3,}(?:\.9+)?)(?!\d)", re.I
)
_DRESSING = re.compile(r'[$€£¥] ?| [$€£¥]|^="|"$', re.MULTILINE)
_NUMBER_LIKE = re.compile(r"\n[^\w\n]*\d[-+\d.,'’eE\u00a0\u202f\u2009 ]*(?=\n|\Z)")
_NO_MARK = "\1"  # as the decimal mark, it leaves all but integers as text


@dataclass(frozen=True)
class Columns:
    """The rows that are not empty. pandas has made numbers of the columns that are plainly so."""

    reading: Reading
    layout: FileLayout
    frame: pd.DataFrame
    lines: Ints
    decimal: str | None

    def text(self, column: int) -> Texts:
        cells = self.frame[column]
        if cells.dtype != object or pd.api.types.infer_dtype(cells, skipna=False) != "string":
            cells = cells.astype(object).where(cells.notna(), "").astype(str)
        return cells.to_numpy(object)

    def error(self, column: int, fault: CellError, advice: str = "") -> ValueError:
        name = self.layout.header[column]
        reason = f"column {repr(name) if name else column + 1} {fault.reason}{advice}"
        return self.reading.error(reason, self.lines[fault.position])


def split_columns(reading: Reading, layout: FileLayout, times: Collection[int]) -> Columns:
    """The columns `times` stay text."""
    sample = [cell for row in layout.sample for j, cell in enumerate(row) if j not in times]
    decimal = reading.settings.decimal or find_decimal(sample)
    body, separator, count = layout.body, layout.separator, layout.line_count
    marks = MISSING | {own for own in _given_marks(reading) or () if isinstance(own, str)}
    frame = None
    # pandas would read "2"5 as 25, and lose count of the lines at a cell that spans two.
    if '"' not in body or not re.search(rf'"(?<=[^\n "{separator}]")[^\n"{separator}]', body):
        frame = _parse(body, layout, times, decimal, marks)
    if frame is None or len(frame) != count:
        frame = _parse(_repaired(reading, layout), layout, times, decimal, marks)
    if frame is None or len(frame) != count:
        raise reading.error("its lines cannot be split into cells; look for control characters")

    lines = layout.first_line + np.arange(count)
    if frame[layout.date_column].isna().any():
        filled = frame.notna().any(axis=1).to_numpy()
        frame, lines = frame[filled], lines[filled]
    if len(frame) == 0:
        raise reading.error("needs at least one line of data")
    # An unquoted comma in a number adds a cell, and moves the others under the wrong names.
    named = max((j + 1 for j, name in enumerate(layout.header) if name), default=0)
    for j in range(max(named, layout.date_column + 1), len(layout.header)):
        if frame[j].dtype.kind in "iuf" and (extra := frame[j].notna().to_numpy()).any():
            raise reading.error(
                f"has a number in column {j + 1}, which has no name on line {layout.header_line}; "
                "name it, or put quotes around numbers that hold the separator",
                lines[extra.argmax()],
            )
    _note_short_rows(reading, layout, frame, lines)
    return Columns(reading, layout, frame, lines, decimal)


def _given_marks(reading: Reading) -> list[float | str] | None:
    given = reading.settings.missing
    return given if given is None or isinstance(given, list) else [given]


def _parse(
    body: str, layout: FileLayout, times: Collection[int], decimal: str | None, marks: set[str]
) -> pd.DataFrame | None:
    """A long file goes in chunks, whose cells become numbers before the next takes memory."""
    data, width = body.encode(errors="replace") + b"\n", len(layout.header)
    options: dict[str, Any] = {"sep": layout.separator, "header": None, "names": range(width)}
    options |= {"decimal": decimal or _NO_MARK, "na_values": marks, "keep_default_na": False}
    options |= {"skip_blank_lines": False, "skipinitialspace": True, "low_memory": False}
    chunks = []
    try:
        kinds = dict.fromkeys(times, object)
        for chunk in pd.read_csv(io.BytesIO(data), dtype=kinds, chunksize=ROWS_AT_ONCE, **options):
            for j in set(range(width)) - set(times) if layout.line_count > ROWS_AT_ONCE else ():
                if chunk[j].dtype.kind not in "iufb":
                    with suppress(CellError):
                        chunk[j] = parse_numbers(chunk[j].fillna("").tolist(), decimal)
            chunks.append(chunk)
        frame = pd.concat(chunks) if chunks[1:] else chunks[0]
        is_number = np.array([[kind.kind in "iuf" for kind in own.dtypes] for own in chunks])
        if mixed := np.flatnonzero(is_number.any(axis=0) & ~is_number.all(axis=0)).tolist():
            frame[mixed] = pd.read_csv(io.BytesIO(data), dtype=object, usecols=mixed, **options)
    except (ValueError, OverflowError):
        return None
    return frame


def _is_text(cells: list[str]) -> bool:
    """Whether no cell is a number. A column that has some is one of numbers, perhaps damaged."""
    return not _NUMBER_LIKE.search("\n" + "\n".join(cells))


def _repaired(reading: Reading, layout: FileLayout) -> str:
    rows, width = split_rows(layout.body.split("\n"), layout.separator), len(layout.header)
    for line, row in enumerate(rows, layout.first_line):
        if any(row[width:]):
            raise reading.error(
                f"has {len(row)} cells, more than the header on line {layout.header_line} names",
                line,
            )
    return as_lines([row[:width] for row in rows], layout.separator)


def _note_short_rows(
    reading: Reading, layout: FileLayout, frame: pd.DataFrame, lines: Ints
) -> None:
    """A line that lacks a cell in the middle has its later ones under the wrong names."""
    last = max(j for row in layout.sample for j, cell in enumerate(row) if cell)
    suspects = lines[frame[last].isna().to_numpy()]
    if suspects.size:
        text = pd.Series(layout.body.split("\n")).iloc[suspects - layout.first_line]
        short = suspects[text.str.count(re.escape(layout.separator)).to_numpy() < last]
        if short.size:
            reading.notes.append(
                f"Cells are lacking in {counted(short.size, 'line')}, first in line {short[0]}; "
                "they are taken to be the last ones."
            )


def read_numbers(columns: Columns, wanted: list[int], *, strict: bool) -> dict[int, Floats]:
    """NaN marks a missing value. Unless `strict`, a column of words or of nothing is left out."""
    reading, header = columns.reading, columns.layout.header
    values: dict[int, Floats] = {}
    texts: dict[int, list[str]] = {}
    wordy, dressed = [], []
    for j in wanted:
        if columns.frame[j].dtype.kind in "iuf":
            values[j] = columns.frame[j].to_numpy(np.float64)
            if np.isinf(values[j]).any():
                at = int(np.isinf(values[j]).argmax())
                raise columns.error(j, CellError(at, "is infinite, but needs a finite number"))
            continue
        cells = pd.Series(list(map(str.strip, columns.text(j))), dtype=object)
        texts[j] = cells.mask(cells.isin(MISSING), "").tolist()
        bare, is_dressed = _DRESSING.subn("", "\n".join(texts[j]))
        if is_dressed and bare.count("\n") == len(texts[j]) - 1:
            texts[j] = bare.split("\n")
            dressed.append(j)
        if not strict and _is_text(texts[j]):
            wordy.append(header[j])
            del texts[j]
    if not strict and {*texts, *(j for j in values if not np.isnan(values[j]).all())} - {*dressed}:
        wordy += [header[j] for j in dressed if texts.pop(j, None)]  # such as a cost beside a use

    decimal = columns.decimal or next(filter(None, map(find_decimal, texts.values())), None)
    for j, text in texts.items():
        # Where commas separate the cells, a point in a number is no thousands separator.
        plain = columns.layout.separator == "," and "," not in "".join(text)
        try:
            values[j] = parse_numbers(text, decimal or ("." if plain else None))
        except CellError as fault:
            has_advice = strict or "decimal =" in fault.reason
            advice = "" if has_advice else "; correct it, or leave the column out with columns"
            raise columns.error(j, fault, advice) from None
    if decimal == "," and reading.settings.decimal is None:
        reading.notes.append("The comma is taken as the decimal mark.")
    elif reading.settings.decimal is None and any(
        "," in "".join(own)
        for own in (*texts.values(), *([row[j] for j in values] for row in columns.layout.sample))
    ):
        reading.notes.append("Commas in numbers are taken as thousands separators.")
    if reading.settings.decimal is None:
        _note_borrowed_marks(columns, values)

    for j in values:
        values[j] = _without_marks(columns, header[j], values[j])
    empty = [] if strict else [j for j in values if np.isnan(values[j]).all()]
    for what, names in (("text", wordy), ("no values", [header[j] for j in empty if header[j]])):
        if names:
            reading.notes.append(f"Left out for holding {what}: {listed(names)}.")
    return {j: values[j] for j in wanted if j in values and j not in empty}


def _without_marks(columns: Columns, name: str, values: Floats) -> Floats:
    """A mark is given, is declared above the header, or is a sentinel far from all other values."""
    marks = _given_marks(columns.reading)
    if marks is None:
        marks = [float(own) for own in _DECLARED.findall(columns.layout.preamble)]
        for end in {np.fmin.reduce(values), np.fmax.reduce(values)} & {*SENTINELS}:
            marks += [end] * bool(np.all(values[(values != end) & ~np.isnan(values)] / end < 0.25))
    is_marked = np.isin(values, [own for own in marks if not isinstance(own, str)])
    if not is_marked.any():
        return values
    mark = values[is_marked.argmax()]
    columns.reading.notes.append(f"{mark:g} in {name!r} is taken as a gap; missing = [] keeps it.")
    return np.where(is_marked, np.nan, values)


def _note_borrowed_marks(columns: Columns, values: dict[int, Floats]) -> None:
    """Say how 1,200 was read in a column whose first rows do not show what the mark means."""
    marks = "," if columns.layout.separator == "," else ",."
    for j in values:
        sample = [row[j] for row in columns.layout.sample]
        marked = [cell for cell in sample if any(mark in cell for mark in marks)]
        if marked and find_decimal(sample) is None and columns.decimal:
            number = parse_numbers(marked[:1], columns.decimal)[0]
            columns.reading.notes.append(
                f"In {columns.layout.header[j]!r}, {marked[0]!r} is read as {number:g}, by the "
                "decimal mark of the other columns."
            )
