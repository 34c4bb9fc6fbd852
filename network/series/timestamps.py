"""Parse the timestamp columns into a day and a time of day for each row."""

import calendar
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gridhedge.kernels.base.arrays import Ints
from gridhedge.network.common.delimited import CellError, parse_numbers
from gridhedge.network.series import date_formats
from gridhedge.network.series.columns import Columns
from gridhedge.network.series.date_formats import NO_OFFSET, Parts, Texts, read_parts
from gridhedge.network.series.other_formats import YEAR_OF
from gridhedge.network.series.time_columns import Roles

DAY = 86400
YEARS = (1900, 2200)

_ORDERS = {"dmy": [2, 1, 0], "mdy": [2, 0, 1], "ymd": [0, 1, 2]}
_FIRST = {"dmy": "day", "mdy": "month", "ymd": "year"}
_NO_DAY = -(10**9)
_EXCEL_1970 = 25569
_SAYS_TYPICAL = re.compile(r"typical (?:\w+ )?year|\btmy", re.IGNORECASE)


@dataclass(frozen=True)
class Timestamps:
    """Times as written, in seconds."""

    midnight: Ints  # since 1970
    seconds: Ints  # since midnight; 24:00 and the 25th hour stay on their day
    offset: Ints  # ahead of UTC, or NO_OFFSET
    lines: Ints
    marks: str | None = None  # "start" or "end", if the cells themselves show it
    counted: bool = False  # the intervals may be counted from midnight, whatever the clock says
    is_typical: bool = False  # the year is of no account

    def pick(self, rows: Ints) -> "Timestamps":
        arrays = self.midnight[rows], self.seconds[rows], self.offset[rows], self.lines[rows]
        return Timestamps(*arrays, self.marks, self.counted, self.is_typical)


def read_timestamps(columns: Columns, roles: Roles) -> Timestamps:
    """With one row a day, there is a timestamp for each cell, row by row."""
    timestamps = _dates(columns, roles.date)
    header = columns.layout.header
    if roles.across:
        try:
            times = _times(date_formats.texts([header[j] for j in roles.across]), hours=False)
        except CellError as fault:
            reason = f"the header {fault.reason}"
            raise columns.reading.error(reason, columns.layout.header_line) from None
        rows, across = np.divmod(
            np.arange(len(timestamps.lines) * len(roles.across)), len(roles.across)
        )
        timestamps, times = timestamps.pick(rows), replace(times.pick(across), counted=True)
    elif roles.clock is not None:
        hours = bool(date_formats.words(header[roles.clock]) & date_formats.HOUR)
        try:
            times = _times(columns.text(roles.clock), hours=hours)
        except CellError as fault:
            raise columns.error(roles.clock, fault) from None
        starts_late = times.marks == "end" and hours and times.seconds.min() > 3600
        if starts_late and not columns.reading.settings.stamps:
            raise columns.reading.error(
                f'{header[roles.clock]!r} may count from 0 or 1; set stamps = "start" or "end"',
                columns.lines[0],
            )
        if roles.minute is not None:
            minutes = _parts(columns, roles.minute, "number").seconds
            numbered = not date_formats.words(header[roles.minute]) & date_formats.MINUTE
            if numbered:
                if minutes.min() != 1 or minutes.max() not in (1, 2, 4, 6, 12):
                    raise columns.reading.error(
                        f"{header[roles.minute]!r} does not number the intervals of an hour from "
                        "1; name the timestamp columns in time_columns",
                        columns.layout.header_line,
                    )
                minutes = minutes * (60 // minutes.max())
            if times.marks == "end" and minutes.min() > 0:  # hour 1, minute 60 ends at 01:00
                minutes = minutes - 60
            elif times.marks == "end" and minutes.any():
                raise columns.reading.error(
                    "hours count from 1 but minutes from 0, so the timestamps are ambiguous",
                    columns.layout.header_line,
                )
            marks = "end" if numbered or times.marks == "end" else None
            times = replace(times, seconds=times.seconds + 60 * minutes, marks=marks)
    else:
        return timestamps
    # A date written as a midnight with an offset has that of midnight, which no later hour shares.
    times = replace(times, midnight=timestamps.midnight, lines=timestamps.lines)
    return replace(times, is_typical=timestamps.is_typical)


def _parts(columns: Columns, column: int, kind: str) -> Parts:
    try:
        return read_parts(columns.text(column), kind)
    except CellError as fault:
        raise columns.error(column, fault) from None


def _times(cells: Texts, *, hours: bool) -> Timestamps:
    """Times of day, or hours or periods numbered from 0 or 1."""
    zeros = np.zeros(len(cells), np.int64)
    if not date_formats.is_numbered(cells[0]):
        parts = read_parts(cells, "clock")
        return Timestamps(
            zeros, parts.seconds, parts.offset, zeros, "start" if parts.interval else None
        )
    numbers = read_parts(cells, "number").seconds
    if numbers.max() > 300 and (numbers % 100 < 60).all() and numbers.max() <= 2400:  # as 2330
        seconds = numbers // 100 * 3600 + numbers % 100 * 60
        return Timestamps(zeros, seconds, zeros + NO_OFFSET, zeros)
    from_one = numbers.min() > 0
    count = int(numbers.max()) + (not from_one)
    steps = [s for s in (3600, 1800, 900, 600, 300) if 23 * 3600 <= count * s <= 25 * 3600]
    if not steps and not (hours and count <= 25):
        raise CellError(
            int(numbers.argmax()),
            f"counts to {numbers.max()}, but a day has 24, 48, 96, 144 or 288 intervals",
        )
    step = steps[0] if steps else 3600
    return Timestamps(
        zeros, numbers * step, zeros + NO_OFFSET, zeros, "end" if from_one else None, True
    )


def _dates(columns: Columns, where: tuple[int, ...]) -> Timestamps:
    zeros = np.zeros(len(columns.lines), np.int64)
    if len(where) > 1:
        date = np.array([_parts(columns, j, "number").seconds for j in where])
        date = date if len(where) == 3 else np.vstack([zeros + _any_year(*date), date])
        parts = Parts(date, zeros > 0, zeros, zeros + NO_OFFSET, False)
    elif (numeric := _numeric(columns, where[0])) is not None:
        return numeric
    else:
        parts = _parts(columns, where[0], "timestamp")
    days = _ordered_days(columns, where[-1], parts)
    if (parts.date.max(axis=0) < 100).any():
        columns.reading.notes.append("Years of two digits are taken to lie from 1970 to 2069.")
    marks = "start" if parts.interval else None
    is_typical = len(where) == 2 or bool(_SAYS_TYPICAL.search(columns.layout.preamble))
    one = _in_one_year(days) if is_typical or (np.abs(np.diff(days)) > 300).any() else None
    if one is not None:
        columns.reading.notes.append("The dates are taken as those of a typical year.")
    midnight = DAY * (days if one is None else one)
    times = Timestamps(midnight, parts.seconds, parts.offset, columns.lines, marks)
    return replace(times, is_typical=one is not None)


def _any_year(month: Ints, day: Ints, wanted: int = YEAR_OF[8760]) -> int:
    """The `wanted` year, unless it differs from the dates in having a 29 February."""
    is_leap = bool(((month == 2) & (day == 29)).any())
    return wanted if calendar.isleap(wanted) == is_leap else YEAR_OF[8784 if is_leap else 8760]


def _in_one_year(days: Ints) -> Ints | None:
    """The days without their years, if they then follow one another. The last may be a new year."""
    dates = pd.DatetimeIndex(days.astype("datetime64[D]"))
    month, day = dates.month.to_numpy(np.int64), dates.day.to_numpy(np.int64)
    year = np.full(len(days), _any_year(month, day, int(dates.year[0])))
    year[-1] += len(days) > 1 and month[-1] < month[-2]
    moved = _days(np.array([year, month, day]))
    return moved if np.isin(np.diff(moved), (0, 1)).all() else None


def _numeric(columns: Columns, column: int) -> Timestamps | None:
    """A spreadsheet's serial days, or Unix time. Digits such as 20240131 are a date."""
    first = columns.layout.sample[0][column]
    digits = first.replace(",", ".").partition(".")[0]
    unix = len(digits) in (10, 13) and digits[:2] not in ("19", "20")
    if date_formats.is_date(first) or not digits.isdecimal() or not (unix or len(digits) == 5):
        return None
    try:
        values = parse_numbers(
            [cell.strip().replace(",", ".") for cell in columns.text(column)], "."
        )
        values = values.clip(-1e15, 1e15)
        if unix:
            seconds = np.round(values / 10 ** (len(digits) - 10))
        else:
            seconds = np.round((values - _EXCEL_1970) * 1440) * 60
        valid = (seconds >= (YEARS[0] - 1970) * 365 * DAY) & (
            seconds < (YEARS[1] - 1970) * 365 * DAY
        )
        if not valid.all():
            raise CellError(int(valid.argmin()), "holds no time like that of the first row")
    except CellError as fault:
        raise columns.error(column, fault) from None
    kind = "Unix time" if unix else "a spreadsheet's days since 1900, to the nearest minute"
    columns.reading.notes.append(f"The timestamps are taken as {kind}.")
    days, rest = np.divmod(seconds.astype(np.int64), DAY)
    return Timestamps(days * DAY, rest, np.full(len(days), 0 if unix else NO_OFFSET), columns.lines)


def _ordered_days(columns: Columns, column: int, parts: Parts) -> Ints:
    """Days since 1970, in the one order of day, month and year that the dates allow."""
    reading, given = columns.reading, columns.reading.settings.date_order
    # Rows come in runs of one date, so only the first of each needs the calendar.
    new = np.r_[True, (np.diff(parts.date) != 0).any(axis=0) | np.diff(parts.ambiguous)]
    rows = np.flatnonzero(new)
    date, ambiguous = parts.date[:, rows], parts.ambiguous[rows]
    orders = [given] if given else list(_ORDERS) if ambiguous.any() else ["ymd"]
    tried = {o: _days(np.where(ambiguous, date[_ORDERS[o]], date)) for o in orders}
    valid = {order: days for order, days in tried.items() if days.min() > _NO_DAY}

    def fault(at: int, reason: str) -> ValueError:
        row = int(rows[at])
        return columns.error(column, CellError(row, f"holds {columns.text(column)[row]!r}{reason}"))

    if not valid:
        order = max(tried, key=lambda o: int(tried[o].argmin()))
        how = f" with the {_FIRST[order]} first (date_order)" if ambiguous.any() else ""
        reason = f", which is no date from {YEARS[0]} to {YEARS[1]}{how}"
        raise fault(int(tried[order].argmin()), reason)
    order, why = next(iter(valid)), "no other order fits every date"
    if any(not np.array_equal(days, valid[order]) for days in valid.values()):
        unbroken = [o for o, days in valid.items() if np.ptp(days) < len(pd.unique(days))]
        at = int(ambiguous.argmax())
        if len(unbroken) == 1:
            order, why = unbroken[0], "only then are the days consecutive"
        elif (
            order == "dmy"
            and date[2, at] > 99
            and columns.text(column)[rows[at]][:6].count(".") > 1
        ):
            why = "that is usual for dates with dots"
        else:
            options = " or ".join(f'"{o}"' for o in valid)
            firsts = " or the ".join(_FIRST[o] for o in valid)
            raise fault(at, f", where the {firsts} may come first; set date_order = {options}")
    if ambiguous.any() and not given:
        reading.notes.append(f"Dates are read with the {_FIRST[order]} first, as {why}.")
    days: Ints = valid[order][np.cumsum(new) - 1]
    return days


def _days(date: Ints) -> Ints:
    year, month, day = date
    year = np.where(year < 100, 1970 + (year - 70) % 100, year)
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    first, following = (m.astype("datetime64[D]").astype(np.int64) for m in (months, months + 1))
    valid = (year >= YEARS[0]) & (year <= YEARS[1]) & (month >= 1) & (month <= 12)
    return np.where(valid & (day >= 1) & (day <= following - first), first + day - 1, _NO_DAY)
