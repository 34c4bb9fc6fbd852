"""Read a series file, from its bytes to even steps."""

import datetime
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.network.series.columns import Columns, read_numbers, split_columns
from gridhedge.network.series.layout import find_layout
from gridhedge.network.series.resample import is_energy, mean_steps, without_gaps
from gridhedge.network.series.settings import Reading, counted, listed
from gridhedge.network.series.time_columns import Roles, find_roles
from gridhedge.network.series.time_zones import Starts, place, shown
from gridhedge.network.series.timestamps import DAY, read_timestamps

ACROSS = "value"  # the name of the one column that a table with a row for each day gives
_SENTINELS = (-999.0, -9999.0, -99999.0)


@dataclass(frozen=True, eq=False)
class Series:
    """Values in even steps. Times are seconds since 1970, in UTC if `zoned`."""

    values: Floats  # (steps, columns)
    names: list[str]
    energy: list[str]
    start: int
    step: int
    zoned: bool
    midnight: int  # one on the file's clock
    offsets: Ints  # each time from which that clock has a new offset from UTC, and the offset
    time_name: str | None

    @property
    def end(self) -> int:
        return self.start + self.step * len(self.values)

    def energy_times(self, factor: float) -> "Series":
        return replace(
            self, values=self.values * np.where(np.isin(self.names, self.energy), factor, 1)
        )

    def in_steps(self, step: int, origin: int) -> "Series":
        """Power is averaged and energy summed. Part steps at the ends are cut off."""
        values, start = mean_steps(self.values, self.start, self.step, step, origin)
        return replace(self, values=values, start=start, step=step).energy_times(step / self.step)

    def frame(self, notes: list[str]) -> pd.DataFrame:
        seconds = self.start + self.step * np.arange(len(self.values))
        timestamps = (seconds * 10**6).astype("datetime64[us]")
        index = pd.DatetimeIndex(timestamps, tz="UTC" if self.zoned else None, name=self.time_name)
        frame = pd.DataFrame(self.values, index=index, columns=self.names)
        frame.attrs["assumptions"] = tuple(notes)
        return frame


def read(reading: Reading) -> Series:
    layout = find_layout(reading)
    roles = find_roles(reading, layout)
    columns = split_columns(reading, layout, [*roles.used, *roles.spare])
    timestamps = read_timestamps(columns, roles)
    values, labels = _across(columns, roles) if roles.across else _down(columns, roles)
    names = list(labels)
    time_name = " ".join(layout.header[j] for j in roles.used)
    filled = np.asarray(~np.isnan(values).all(axis=1))
    rows = np.arange(len(values))
    if roles.across:  # the columns of a 25th hour, or of a repeated one, are empty on most days
        rare = filled.reshape(-1, len(roles.across)).mean(axis=0) < 0.5
        labelled = timestamps.seconds[: len(roles.across)]
        extra = (labelled > DAY) | pd.Index(labelled).duplicated()
        extra |= rare & (labelled == DAY) & (labelled[0] == 0)
        rows = rows[filled | ~np.tile(extra, len(columns.lines))]
        timestamps = timestamps.pick(rows)
    starts = place(reading, timestamps, filled[rows], time_name, layout.preamble)
    starts = _cut(reading, starts)
    values = without_gaps(reading, starts, values[rows[starts.rows]], names)
    for j in np.flatnonzero(np.isin(values.min(axis=0), _SENTINELS)):
        reading.notes.append(
            f"{values[:, j].min():g} in {names[j]!r} is taken as a value, though it may mark a gap."
        )
    start, ahead = int(starts.seconds[0]), starts.local - starts.seconds
    series = Series(
        values=values,
        names=names,
        energy=_energy(reading, labels, starts.step),
        start=start,
        step=starts.step,
        zoned=starts.zoned,
        midnight=start - int(starts.local[0]) % DAY,
        offsets=np.array([starts.seconds, ahead])[:, np.diff(ahead, prepend=DAY) != 0],
        time_name=time_name or None,
    )
    return _divided(reading, _stepped(reading, series))


def _chosen(reading: Reading, header: list[str]) -> dict[str, int] | None:
    wanted = reading.settings.columns
    if wanted is None:
        return None
    pairs = wanted.items() if isinstance(wanted, dict) else zip(wanted, wanted, strict=True)
    return {new: reading.find("columns", old, header) for new, old in pairs}


def _down(columns: Columns, roles: Roles) -> tuple[Floats, dict[str, str]]:
    """The values, and for each column's name all that the file says of it."""
    reading, layout, header = columns.reading, columns.layout, columns.layout.header
    times = {*roles.used, *roles.spare}
    if (chosen := _chosen(reading, header)) is not None:
        if taken := [header[j] for j in chosen.values() if j in times]:
            raise reading.error(f"columns: {taken[0]!r} holds timestamps, and not values")
        numbers = read_numbers(columns, list(chosen.values()), strict=True)
    else:
        others = [j for j in range(len(header)) if j not in times]
        numbers = read_numbers(columns, others, strict=False)
        if not header[0] and 0 in numbers and (np.abs(np.diff(numbers[0])) == 1).all():
            reading.notes.append(
                "The first column has no name and counts the rows; it is left out."
            )
            del numbers[0]
        for j in numbers:
            if not header[j]:
                raise reading.error(
                    f"has a number in column {j + 1}, which has no name on line "
                    f"{layout.header_line}; name it, or choose others with columns",
                    columns.lines[np.isnan(numbers[j]).argmin()],
                )
        if twice := [name for name, n in Counter(header[j] for j in numbers).items() if n > 1]:
            raise reading.error(f"more than one column is named {twice[0]!r}", layout.header_line)
        chosen = {header[j]: j for j in numbers}
    if not chosen:
        raise reading.error(f"no column holds numbers: {listed(header)}", layout.header_line)
    labels = {name: f"{header[j]} {layout.units[j]}" for name, j in chosen.items()}
    return np.column_stack([numbers[j] for j in chosen.values()]), labels


def _across(columns: Columns, roles: Roles) -> tuple[Floats, dict[str, str]]:
    reading, layout = columns.reading, columns.layout
    numbers = read_numbers(columns, list(roles.across), strict=True)
    reading.notes.append(f"Each row is taken as a day, and its intervals as the column {ACROSS!r}.")
    known = {*roles.used, *roles.spare, *roles.across}
    others = [j for j, name in enumerate(layout.header) if name and j not in known]
    if others:
        reading.notes.append(f"Left out: {listed([layout.header[j] for j in others])}.")
    names = list(_chosen(reading, [ACROSS]) or [ACROSS])
    values = np.column_stack(list(numbers.values())).reshape(-1, 1).repeat(len(names), axis=1)
    beside = [layout.sample[0][j] for j in others]
    label = next(filter(is_energy, [*beside, *layout.units, *layout.preamble.split("\n")]), "")
    return values, dict.fromkeys(names, label)


def _cut(reading: Reading, starts: Starts) -> Starts:
    first, last = reading.settings.first_day, reading.settings.last_day
    if starts.seconds.size == 0:
        raise reading.error("holds no values")
    if first is None and last is None:
        return starts
    days = (starts.local // DAY).astype("datetime64[D]")
    kept = days >= np.datetime64(first or datetime.date.min)
    kept &= days <= np.datetime64(last or datetime.date.max)
    if not kept.any():
        raise reading.error(
            f"first_day and last_day leave nothing of the series, which runs from {days[0]} "
            f"to {days[-1]}"
        )
    cut = starts.pick(kept)
    reading.notes.append(
        f"Kept the intervals from {shown(cut.local[0])} to {shown(cut.local[-1] + cut.step)} on "
        f"the file's clock, and left out {counted(int((~kept).sum()), 'other')}."
    )
    return cut


def _energy(reading: Reading, labels: dict[str, str], step: int) -> list[str]:
    names = list(labels)
    if reading.settings.energy is not None:
        return [names[reading.find("energy", name, names)] for name in reading.settings.energy]
    energy = [name for name, label in labels.items() if is_energy(label)]
    if step != 3600 or reading.settings.step_minutes not in (None, 60):
        rule = "No column is taken as energy per interval, to be summed; energy can name some"
        if energy:
            rule = f"Taken by their unit as energy per interval, to be summed: {listed(energy)}"
        reading.notes.append(f"The step is {counted(step / 60, 'minute')}. {rule}.")
    return energy


def _stepped(reading: Reading, series: Series) -> Series:
    minutes = reading.settings.step_minutes
    if minutes is None or 60 * minutes == series.step:
        return series
    try:
        stepped = series.in_steps(60 * minutes, series.midnight)
    except ValueError as error:
        raise reading.error(f"step_minutes: {error}") from None
    if len(stepped.values) == 0:
        raise reading.error(f"step_minutes: the series holds no whole step of {minutes} minutes")
    if lost := (series.end - series.start) - (stepped.end - stepped.start):
        reading.notes.append(f"Left out {counted(lost / 60, 'minute')} of part steps at the ends.")
    return stepped


def _divided(reading: Reading, series: Series) -> Series:
    divisors = np.ones(len(series.names))
    for name, divisor in reading.settings.divide_by.items():
        j = reading.find("divide_by", name, series.names)
        divisors[j] = (np.abs(series.values[:, j]).max() or 1.0) if divisor == "peak" else divisor
    # A share of the peak is no longer an amount to sum.
    shares = [name.lower() for name, by in reading.settings.divide_by.items() if by == "peak"]
    energy = [name for name in series.energy if name.lower() not in shares]
    return replace(series, values=series.values / divisors, energy=energy)
