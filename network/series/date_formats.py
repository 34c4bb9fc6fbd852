"""Date and time formats, and the names that their columns go by.

A cell's shape is its text with every digit made 0. A column has few shapes, so each is matched
once, and the digits of all its cells are then read as slices of one array.
"""

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridhedge.kernels.base.arrays import Ints
from gridhedge.network.common.delimited import CellError

Texts = NDArray[np.object_]

LONGEST = 80
NO_OFFSET = 10**6
YEAR, MONTH, DAY = (
    {"year", "yr", "jahr", "année", "año", "y", "yy", "yyyy"},
    {"month", "mo", "monat", "mois", "mes", "mon", "m", "mm"},
    {"day", "dy", "tag", "jour", "día", "d", "dd"},
)
HOUR = {"hour", "hr", "he", "hourending", "stunde", "heure", "hora", "ora", "h", "hh"}
MINUTE = {"minute", "min", "mi", "mn", "mm"}
PERIOD = {"period", "interval", "sp", "periodo"}
END = {"end", "ends", "ending", "to", "until", "hourending", "endtime", "enddate", "he"}
END |= {"bis", "ende", "fin"}
START = {"start", "starting", "begin", "beginning", "from", "von", "beginn", "début"}
TIME = {"time", "date", "datetime", "timestamp", "stamp", "mtu", "epoch", "unix", "datum", "zeit"}
TIME |= {"uhrzeit", "zeitstempel", "fecha", "horodate"} | DAY | HOUR | PERIOD

_MONTHS = (
    "january januar janvier enero",
    "february februar février febrero",
    "march märz mrz mars marzo",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august août agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember décembre diciembre",
)
_WORD = r"[^\W\d_]"
_DATES = (
    r"(?P<y>0000)[-/.年] ?(?P<m>00?)[-/.月] ?(?P<d>00?)日?",
    r"(?P<a>00?)(?P<mark>[-/.]) ?(?P<b>00?)[-/.] ?(?P<c>0000|00)",
    rf"(?P<d>00?)(?:st|nd|rd|th)?[-/. ]*(?P<name>{_WORD}{{3,10}})[-/., ]*(?P<y>0000|00)",
    rf"(?P<name>{_WORD}{{3,10}})[-/. ]*(?P<d>00?)(?:st|nd|rd|th)?[-/, ]+(?P<y>0000|00)",
    rf"(?P<y>0000)[-/ ](?P<name>{_WORD}{{3,10}})[-/ ](?P<d>00?)",
    r"(?P<y>0000)(?P<m>00)(?P<d>00)",
)
_CLOCK = (
    r"(?P<H>00?)(?:[:.h]?(?P<M>00)(?::?(?P<S>00)(?:[.,]0+)?)?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?| uhr| ?h)?"
    r"(?: ?(?P<utc>z|\(?(?:utc|gmt|bst)\)?))?(?: ?(?P<sign>[-+])(?P<OH>00?)(?::?(?P<OM>00))?)?"
    r"(?: ?\(?(?:dst|[cew]es?t|mes?z|(?:ae|[ecmp])[sd]t|[ab*])\)?)?"
)
_END = r"(?P<end>(?: - | ?– ?| to | bis |/|-(?=00?[-/.]0))0.*)?"
_TIMESTAMPS = [
    re.compile(rf"(?:{_WORD}{{2,10}}\.?,? )??{date}(?:(?:t|[,:_]? *| - ){_CLOCK})?{_END}")
    for date in _DATES
]
_TIME_OF_DAY = re.compile(rf"(?:(?:he|h|hr|hour|p|sp|period)[ _]?)?{_CLOCK}{_END}")
_NUMBERED = re.compile(
    r"(?:(?:he|h|hr|hour|p|sp|period)[ _]?)?(?P<H>0{1,4})(?:[.,](?P<F>0)|[ab*]| dst)?"
)
_CHUNK = 2**15  # rows, so that the characters stay in the cache


@dataclass(frozen=True)
class Parts:
    """The fields of a column of timestamps. `date` is year, month, day unless `ambiguous`."""

    date: Ints  # (3, rows)
    ambiguous: NDArray[np.bool_]  # as in 01/02/2024, where `date` is in the order written
    seconds: Ints  # since midnight
    offset: Ints  # seconds ahead of UTC, or NO_OFFSET
    interval: bool  # the cells give an end as well


def words(name: str) -> set[str]:
    return set(re.findall(rf"{_WORD}+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def texts(cells: list[str]) -> Texts:
    return np.array(cells, dtype=object)


def is_date(cell: str) -> bool:
    """Whether a cell is a date, perhaps with a time. Bare digits are not taken for one."""
    if len(cell) > LONGEST or re.fullmatch(r"[0-9]*(?:[-+.,][0-9]*)?|[0-9]{8}[.,].*", cell):
        return False
    return _match(_shape(cell), "timestamp") is not None


def is_clock(cell: str) -> bool:
    marked = re.search(r"[0-9](?::[0-9]|h[0-9]| ?[ap]m|\s[-–]\s[0-9])", cell, re.IGNORECASE)
    return bool(marked) and len(cell) <= LONGEST and _match(_shape(cell), "clock") is not None


def is_numbered(cell: str) -> bool:
    return bool(_NUMBERED.fullmatch(_shape(cell))) and not re.search("[.,][1-9]", cell)


def read_parts(cells: Texts, kind: str) -> Parts:
    """Read a column of "timestamp", "clock" or "number" cells. A number goes into `seconds`."""
    fields = np.zeros((7, len(cells)), np.int64)
    for start in range(0, len(cells), _CHUNK):
        chunk = cells[start : start + _CHUNK]
        width = min(max(map(len, chunk)), LONGEST + 1) or 1
        codes = chunk.astype(f"U{width}").view(np.uint32).reshape(len(chunk), width)
        digits = codes - np.uint32(48)
        shapes = np.where(digits < 10, np.uint32(48), codes)
        same = bool((shapes == shapes[0]).all())
        group = np.zeros(len(chunk), int) if same else pd.factorize(_strings(shapes))[0]
        for rows in np.split(np.argsort(group, kind="stable"), np.bincount(group).cumsum()[:-1]):
            cell = chunk[rows[0]]
            match = _match(_shape(cell), kind) if len(cell) <= LONGEST else None
            if match is None:
                raise _unreadable(cells, start + int(rows[0]), kind)
            if same:
                fields[:, start : start + _CHUNK] = _fields(match, digits, kind)
            else:
                fields[:, start + rows] = _fields(match, digits[rows], kind)
    seconds, offset, interval = fields[4], fields[5], bool(fields[6].any())
    if (seconds < 0).any():
        raise _unreadable(cells, int(seconds.argmin()), kind)
    # 00:00-01:00 reads as an offset from UTC, but no zone has a new one in each row.
    if offset.max() <= 0 and (kind == "clock" or len(pd.unique(offset)) > 2):
        length = (-offset - seconds) % 86400
        if len(cells) == 1 or np.mean(length == np.median(length)) > 0.5:
            offset, interval = np.full_like(offset, NO_OFFSET), True
    return Parts(fields[:3], fields[3] > 0, seconds, offset, interval)


def _strings(codes: NDArray[np.uint32]) -> Texts:
    return codes.view(f"U{codes.shape[1]}").ravel().astype(object)


def _unreadable(cells: Texts, row: int, kind: str) -> CellError:
    wanted = {
        "timestamp": "a date such as 2024-01-31 23:00",
        "clock": "a time such as 23:00",
        "number": "an integer",
    }
    found = f"holds {cells[row][:LONGEST]!r}" if cells[row] else "is empty"
    return CellError(row, f"{found}, but needs {wanted[kind]}")


def utc_name(minutes: int) -> str:
    """The zone that is so many minutes ahead of UTC."""
    return "UTC{}{:02}:{:02}".format("+-"[minutes < 0], *divmod(abs(minutes), 60))


def _shape(cell: str) -> str:
    """Keeps each character's position, which `lower` alone does not for İ."""
    return re.sub(r"\s", " ", re.sub("[0-9]", "0", cell.replace("İ", "i").lower())).rstrip()


@lru_cache(maxsize=1024)
def _match(shape: str, kind: str) -> re.Match[str] | None:
    for pattern in {"timestamp": _TIMESTAMPS, "clock": [_TIME_OF_DAY], "number": [_NUMBERED]}[kind]:
        match = pattern.fullmatch(shape, len(shape) - len(shape.lstrip()))
        if match and ("name" not in pattern.groupindex or _month(match["name"])):
            return match
    return None


def _month(name: str) -> int:
    found = [i for i, names in enumerate(_MONTHS, 1) if f" {name}" in f" {names}"]
    return found[0] if len(found) == 1 else 0


def _fields(match: re.Match[str], digits: NDArray[np.uint32], kind: str) -> Ints:
    """Rows: the date (three), whether it is ambiguous, seconds, offset, whether it has an end.

    Seconds are -1 for an impossible time.
    """
    has = {name: text for name, text in match.groupdict().items() if text}

    def number(name: str) -> Ints:
        value: Ints = np.zeros(len(digits), np.int64)
        for at in range(*match.span(name)) if name in has else ():
            value = 10 * value + digits[:, at]
        return value

    fields = np.zeros((7, len(digits)), np.int64)
    fields[5], fields[6] = NO_OFFSET, "end" in has
    if kind == "number":
        fields[4] = np.where(number("F") == 0, number("H"), -1)
        return fields
    fields[3] = "a" in has
    fields[:3] = [number(name) for name in ("abc" if "a" in has else "ymd")]
    if "name" in has:
        fields[1] = _month(has["name"])
    hour, minute, second = number("H"), number("M"), number("S")
    valid = (minute < 60) & (second < 60)
    if "half" in has:
        valid &= hour <= 12
        hour = hour % 12 + 12 * (has["half"] == "p")
    seconds = 3600 * hour + 60 * minute + second
    valid &= seconds <= 3600 * (24 if kind == "timestamp" else 25)
    fields[4] = np.where(valid, seconds, -1)
    if "sign" in has:
        fields[5] = (3600 * number("OH") + 60 * number("OM")) * (-1 if has["sign"] == "-" else 1)
    elif "utc" in has:
        fields[5] = 3600 * ("bst" in has["utc"])
    return fields
