"""Resolve timestamps: their order, each interval's start, the time zone and daylight saving."""

import datetime
import re
import zoneinfo
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridhedge.kernels.base.arrays import Ints
from gridhedge.network.common.delimited import split_rows
from gridhedge.network.series.columns import Columns
from gridhedge.network.series.date_formats import END, NO_OFFSET, START, utc_name, words
from gridhedge.network.series.settings import Reading, counted
from gridhedge.network.series.timestamps import DAY, Timestamps

_SKIPPED = np.iinfo(np.int64).min  # NaT: a time that the clocks jump over
_LABELS = {  # of standard time: its hours from UTC, its summer label, and a zone with both
    "CET": (1, "CEST", "Europe/Brussels"), "MEZ": (1, "MESZ", "Europe/Berlin"),
    "EET": (2, "EEST", "Europe/Helsinki"), "WET": (0, "WEST", "Europe/Lisbon"),
    "GMT": (0, "BST", "Europe/London"), "AEST": (10, "AEDT", "Australia/Sydney"),
    "EST": (-5, "EDT", "America/New_York"), "CST": (-6, "CDT", "America/Chicago"),
    "MST": (-7, "MDT", "America/Denver"), "PST": (-8, "PDT", "America/Los_Angeles"),
}  # fmt: skip
_PAIRS = {f"{label}/{summer}": zone for label, (_, summer, zone) in _LABELS.items()}
_OFFSET = r"(?:UTC|GMT)?([-+])([01]?[0-9])(?::?([0-5][0-9]))?"
_NAMED_ZONE = re.compile(
    rf"{'|'.join(_PAIRS)}|(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific)/[\w/-]+"
    r"|(?<![a-z])(?:UTC|GMT)(?: ?[-+−–] ?[0-9:.,]*[0-9])?(?![a-z])",
    re.IGNORECASE,
)
_SAYS_END = re.compile(
    r"end of (?:the |each )?(?:period|interval|hour)|(?:period|interval|hour)[- ]ending", re.I
)


@dataclass(frozen=True)
class Starts:
    """The start of each interval, oldest first, in seconds since 1970; UTC if the zone is known."""

    seconds: Ints
    local: Ints  # the same on the file's clock
    rows: Ints  # the timestamp that each comes from
    lines: Ints
    step: int
    zoned: bool
    were_ends: bool  # the timestamps

    def pick(self, kept: NDArray[np.bool_] | Ints) -> "Starts":
        arrays = self.seconds[kept], self.local[kept], self.rows[kept], self.lines[kept]
        return Starts(*arrays, self.step, self.zoned, self.were_ends)

    def later(self, by: Ints | int) -> "Starts":
        return replace(self, seconds=self.seconds + by, local=self.local + by)


def shown(seconds: int | np.integer) -> str:
    return str(np.datetime64(int(seconds), "s")).replace("T", " ").removesuffix(":00")


def stated_zones(columns: Columns, used: list[int]) -> str:
    """A line for each zone that stands in the cells, or under a heading above the header."""
    layout, found = columns.layout, list[str]()
    zones = [j for j, name in enumerate(layout.header) if words(name) & {"zone", "timezone", "tz"}]
    for j in (*used, *zones):
        cells = columns.frame[j].iloc[:: 1 + len(columns.lines) // 2000].dropna().astype(str)
        ends = {cell.rpartition(" ")[2].strip("()") for cell in cells}
        for label, (hours, summer, zone) in _LABELS.items():
            if ends and ends <= {label, summer}:
                found.append(zone if summer in ends else f"UTC{hours:+}")
        found += list(ends) if j in zones and len(ends) == 1 else []
    for heads, cells_under in pairwise(split_rows(layout.preamble.split("\n"), layout.separator)):
        for head, cell in zip(heads, cells_under, strict=False):
            if re.fullmatch(r"time[ _]?zone|utc_offset_seconds", head, re.IGNORECASE):
                if re.fullmatch(r"[-+]?[0-9]+(?:\.[0-9]+)?", cell):
                    cell = utc_name(round(float(cell) * (1 / 60 if "seconds" in head else 60)))
                found.append(cell)
    return "".join(f"time zone {own}\n" for own in found)


def place(
    reading: Reading, timestamps: Timestamps, filled: NDArray[np.bool_], name: str, preamble: str
) -> Starts:
    """`name` is that of the time columns. A row that is not `filled` may be at a skipped time."""
    rows = np.arange(len(filled))
    moves = np.diff(timestamps.midnight + timestamps.seconds)
    if newest_first := bool((moves < 0).sum() > (moves > 0).sum()):
        reading.notes.append("The rows run newest first, and are reversed.")
        rows = rows[::-1]
        timestamps = timestamps.pick(rows)
    wall, filled = timestamps.midnight + timestamps.seconds, filled[rows]
    zoned = timestamps.offset != NO_OFFSET
    if zoned.any() != zoned.all():
        raise reading.error(
            "this timestamp and the first must both have a time zone, or both none",
            timestamps.lines[(zoned != zoned[0]).argmax()],
        )
    step = _usual_step(reading, wall - timestamps.offset * zoned, timestamps.lines)
    # After 23:45, some meters write 00:00 under the same date for 24:00.
    rolled = np.r_[False, (timestamps.seconds[1:] == 0) & (np.diff(wall) == step - DAY)]
    wall = wall + DAY * rolled
    late = wall[0] % step
    if late % 900 and late < step / 3 and not DAY % step and not (np.diff(wall) % step).any():
        reading.notes.append(f"The timestamps are moved back by {counted(late / 60, 'minute')}.")
        wall = wall - late
    why = None
    if said := _SAYS_END.search(preamble):
        why = f"the file says {said[0]!r}"
    elif step < DAY <= wall[-1] - wall[0] + step and (wall[0] % DAY, wall[-1] % DAY) == (step, 0):
        why = "they run from one step past midnight to midnight"
    elif rolled.any() or (timestamps.seconds == DAY).any():
        why = "the days run to 24:00"
    shift = step * _marks_end(reading, timestamps, name, why)
    local = wall - shift

    zone = _zone(reading, name, preamble, stated=bool(zoned[0]))
    if zoned[0]:
        if (wild := np.abs(timestamps.offset) > 14 * 3600).any():
            raise reading.error("no zone is that far from UTC", timestamps.lines[wild.argmax()])
        seconds = local - timestamps.offset
    elif zone is None:
        seconds = local
    else:
        seconds = _to_utc(timestamps, wall, shift, step, zone, filled)
        if (lost := (seconds == _SKIPPED) & filled).any():
            raise reading.error(
                f"there is a value for {shown(local[lost.argmax()])}, which the clocks of {zone} "
                'skip; if the file keeps one offset all year, give it, as in time_zone = "+01:00"',
                timestamps.lines[lost.argmax()],
            )
        if skipped := int((seconds == _SKIPPED).sum()):
            reading.notes.append(f"Left out {counted(skipped, 'empty row')} that the clocks skip.")
    kept = np.flatnonzero(seconds != _SKIPPED)
    if (np.diff(seconds[kept]) < 0).any():
        kept = kept[np.argsort(seconds[kept], kind="stable")]
        if not newest_first:
            reading.notes.append("The rows are out of order, and are sorted by time.")
    if zoned[0] and zone is not None:
        local = _on_clock(seconds, zone)
    known = bool(zoned[0]) or zone is not None
    return Starts(
        seconds[kept], local[kept], rows[kept], timestamps.lines[kept], step, known, shift > 0
    )


def _usual_step(reading: Reading, seconds: Ints, lines: Ints) -> int:
    steps = np.diff(np.sort(seconds, kind="stable"))
    lengths, counts = np.unique(steps[steps > 0], return_counts=True)
    if lengths.size == 0:
        raise reading.error(
            "needs two different timestamps to show its step; if the time of day is in another "
            "column, name both in time_columns",
            lines[0],
        )
    return int(lengths[counts.argmax()])


def _marks_end(reading: Reading, timestamps: Timestamps, name: str, why: str | None) -> bool:
    if reading.settings.stamps:
        if timestamps.marks == "start" and reading.settings.stamps == "end":
            raise reading.error('stamps is "end", but each timestamp gives both start and end')
        return reading.settings.stamps == "end"
    named = words(name)
    if timestamps.marks == "start":
        return False
    if timestamps.marks == "end":
        why = "the intervals are numbered from 1"
    elif named & END and not named & START:
        why = f"their name is {name!r}"
    elif why is None or named & START:
        reading.notes.append(
            'Each timestamp is taken as the start of its interval; if not, set stamps = "end".'
        )
        return False
    reading.notes.append(f"Each timestamp is taken as the end of its interval, as {why}.")
    return True


def _zone(reading: Reading, name: str, preamble: str, *, stated: bool) -> datetime.tzinfo | None:
    if given := reading.settings.time_zone:
        if (zone := zone_named(given)) is None:
            raise reading.error(
                f"time_zone is {given!r}, but must be a name from the IANA database such as "
                '"Europe/Berlin", or an offset such as "-06:00"'
            )
        if stated:
            reading.notes.append("The timestamps have their own offsets, which override time_zone.")
        return zone
    if stated:
        return None
    lead = rf"(?<!\w)(?:{re.escape(name)}|(?:dates?|times?)\b.*?) in |time[ _]?zone\W+"
    said = (_NAMED_ZONE.match(preamble, own.end()) for own in re.finditer(lead, preamble, re.I))
    found = _NAMED_ZONE.search(name) or next(filter(None, said), None)
    if found and (zone := zone_named(found[0])) is not None:
        reading.notes.append(f"The timestamps are taken to be in {found[0]}, as the file says.")
        return zone
    reading.notes.append(
        "No time zone is known, so the timestamps stay as written; time_zone would give one."
    )
    return None


def zone_named(name: str) -> datetime.tzinfo | None:
    if name.upper() in ("UTC", "GMT", "Z"):
        return datetime.UTC
    if offset := re.fullmatch(_OFFSET, re.sub("[−–]", "-", name.upper().replace(" ", ""))):
        minutes = (60 * int(offset[2]) + int(offset[3] or 0)) * (-1 if offset[1] == "-" else 1)
        return datetime.timezone(datetime.timedelta(minutes=minutes))
    for spelled in (_PAIRS.get(name.upper(), name), name.title()):
        try:
            return zoneinfo.ZoneInfo(spelled)
        except (KeyError, ValueError, OSError):
            continue
    return None


def _to_utc(
    timestamps: Timestamps,
    wall: Ints,
    shift: int,
    step: int,
    zone: datetime.tzinfo,
    filled: NDArray[np.bool_],
) -> Ints:
    """Files label the days on which the clocks change in three ways; take the one that fits."""

    def faults(seconds: Ints) -> int:
        real = seconds[filled & (seconds != _SKIPPED)]
        uneven = np.diff(np.sort(real, kind="stable")) != step
        return int(filled.sum() - real.size + uneven.sum())

    def moved(seconds: Ints, by: Ints | int) -> Ints:
        return np.where(seconds == _SKIPPED, _SKIPPED, seconds + by)

    options = [_localised(wall - shift, zone)]  # by the clock at the start of the interval
    if faults(options[0]) and shift:  # by the clock at its end
        options.append(moved(_localised(wall, zone), -shift))
    if faults(options[0]) and timestamps.counted:  # by the time since midnight
        days, day = np.unique(timestamps.midnight, return_inverse=True)
        midnight, following = (
            _localised(d, zone, "shift_forward")[day] for d in (days, days + DAY)
        )
        seconds = midnight + wall - shift - timestamps.midnight
        options.append(np.where(seconds < following, seconds, _SKIPPED))
    return min(options, key=faults)


def _localised(wall: Ints, zone: datetime.tzinfo, skipped: str = "NaT") -> Ints:
    """Of a time that occurs twice, the first in the file is the earlier."""
    day, days = pd.factorize(wall - wall % DAY)
    before, after = ((_on_clock(d, zone) - d)[day] for d in (days - DAY, days + 2 * DAY))
    seconds: Ints = wall - before
    near = _index(wall[before != after])  # pandas is slow, so it gets only the days near a change
    near = near.tz_localize(zone, ambiguous=~near.duplicated(), nonexistent=skipped)  # type: ignore[arg-type]
    seconds[before != after] = _seconds(near)
    return seconds


def _on_clock(seconds: Ints, zone: datetime.tzinfo) -> Ints:
    return _seconds(_index(seconds).tz_localize("UTC").tz_convert(zone).tz_localize(None))


def _index(seconds: Ints) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(seconds.astype("datetime64[s]"))


def _seconds(index: pd.DatetimeIndex) -> Ints:
    naive = index if index.tz is None else index.tz_convert(None)
    return naive.as_unit("s").to_numpy().view(np.int64)
