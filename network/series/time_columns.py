"""Decide which columns hold the timestamps."""

from dataclasses import dataclass, replace

from gridhedge.network.series import date_formats
from gridhedge.network.series.date_formats import is_clock, is_date, is_numbered, words
from gridhedge.network.series.layout import FileLayout
from gridhedge.network.series.settings import Reading, listed

_FEWEST_INTERVALS = 23
_QUALIFIERS = {"of", "the", "no", "number", "settlement", "delivery", "trading", "local", "utc"}
_QUALIFIERS |= date_formats.START | date_formats.END


@dataclass(frozen=True)
class Roles:
    """Positions of columns."""

    date: tuple[int, ...]  # one of dates or full timestamps, or those of any year, month and day
    clock: int | None = None  # times of day, or numbers of hours or periods
    minute: int | None = None  # or the number of the interval within its hour
    across: tuple[int, ...] = ()  # with one row a day, a column for each interval
    spare: tuple[int, ...] = ()  # repeat the time, as the interval's end or in another zone

    @property
    def used(self) -> list[int]:
        return [j for j in (*self.date, self.clock, self.minute) if j is not None]


def find_roles(reading: Reading, layout: FileLayout) -> Roles:
    header, first = layout.header, layout.sample[0]
    names = [words(name) for name in header]
    everything = range(len(header))
    chosen = [reading.find("time_columns", n, header) for n in reading.settings.time_columns or ()]
    allowed = chosen or list(everything)

    def named(vocabulary: set[str]) -> list[int]:
        fits = [j for j in allowed if names[j] & vocabulary and is_numbered(first[j])]
        return [j for j in fits if names[j] <= vocabulary | _QUALIFIERS]

    def best(options: list[int]) -> int:
        return min(
            options, key=lambda j: (bool(names[j] & date_formats.END), "utc" not in names[j])
        )

    dates = [j for j in everything if is_date(first[j])]
    clocks = [j for j in everything if is_clock(first[j]) and j not in dates]
    parts = [named(part) for part in (date_formats.YEAR, date_formats.MONTH, date_formats.DAY)]
    timed = [j for j in dates if j in allowed and _has_times(layout, j)]
    if options := timed or [j for j in dates if j in allowed]:
        roles = Roles((best(options),))
    elif all(parts[1:]):
        roles = Roles(tuple(part[0] for part in parts if part))
    else:
        roles = Roles((chosen[0] if chosen else layout.date_column,))

    if not timed:
        across = [j for j in everything if is_clock(header[j]) or is_numbered(header[j])]
        hours = named(date_formats.HOUR) or named(date_formats.PERIOD) or named({"time", "zeit"})
        others = [j for j in chosen if j not in roles.date]
        options = [j for j in clocks if j in allowed] or hours or others
        if len(across) >= _FEWEST_INTERVALS and set(options) <= set(across) - set(chosen):
            roles = replace(roles, across=tuple(across))
        elif options:
            within = named(date_formats.MINUTE) or named(date_formats.PERIOD)
            minutes = (
                [j for j in within if j not in (*hours, *roles.date)] if options == hours else []
            )
            roles = replace(roles, clock=best(options), minute=minutes[0] if minutes else None)
    if unused := [header[j] for j in chosen if j not in roles.used]:
        raise reading.error(f"time_columns: the timestamps are complete without {listed(unused)}")
    spare = tuple(j for j in (*dates, *clocks) if j not in roles.used)
    if spare:
        reading.notes.append(
            f"The time is taken from {listed([header[j] for j in roles.used])}, and not from "
            f"{listed([header[j] for j in spare])}."
        )
    return replace(roles, spare=spare)


def _has_times(layout: FileLayout, column: int) -> bool:
    """Whether a column holds more than dates, which a workbook gives as midnights."""
    cells = date_formats.texts([row[column] for row in layout.sample if is_date(row[column])])
    try:
        return len(cells) > 0 and len(set(date_formats.read_parts(cells, "timestamp").seconds)) > 1
    except ValueError:
        return True  # and reading the whole column will name the line
