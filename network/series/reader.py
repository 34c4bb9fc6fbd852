"""Read a series file, from its bytes to even steps."""

import datetime
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.network.series.columns import split_columns
from gridhedge.network.series.layout import find_layout
from gridhedge.network.series.meters import find_meters, registers, side_by_side
from gridhedge.network.series.resample import (
    check_spacing,
    held,
    is_energy,
    mean_steps,
    without_gaps,
)
from gridhedge.network.series.settings import Reading, counted, listed
from gridhedge.network.series.time_columns import find_roles
from gridhedge.network.series.time_zones import Starts, place, shown, stated_zones
from gridhedge.network.series.timestamps import DAY, read_timestamps
from gridhedge.network.series.values import values_across, values_down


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
    is_typical: bool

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
        frame.attrs["assumptions"] = tuple(dict.fromkeys(notes))
        return frame


def read(reading: Reading) -> Series:
    layout = find_layout(reading)
    roles = find_roles(reading, layout)
    columns = split_columns(reading, layout, [*roles.used, *roles.spare])
    timestamps = read_timestamps(columns, roles)
    time_name = " ".join(layout.header[j] for j in roles.used)
    telling, meters = find_meters(columns, roles, timestamps) or ([], None)
    values, labels = (values_across if roles.across else values_down)(columns, roles, telling)
    filled = np.asarray(~np.isnan(values).all(axis=1))
    rows = np.arange(len(values))
    if roles.across:  # the columns of a 25th hour, or of a repeated one, are empty on most days
        rare = filled.reshape(-1, len(roles.across)).mean(axis=0) < 0.5
        labelled = timestamps.seconds[: len(roles.across)]
        extra = (labelled > DAY) | pd.Index(labelled).duplicated()
        extra |= rare & (labelled == DAY) & (labelled[0] == 0)
        rows = rows[filled | ~np.tile(extra, len(columns.lines))]
    said = stated_zones(columns, roles.used) + layout.preamble

    def placed(own: Ints) -> tuple[Starts, Floats]:
        starts = _cut(reading, place(reading, timestamps.pick(own), filled[own], time_name, said))
        return starts, values[own[starts.rows]]

    if meters is None:
        starts, values = placed(rows)
    else:
        meters = meters.repeat(len(roles.across) or 1)[rows]
        parts = {name: placed(rows[meters == name]) for name in pd.unique(meters)}
        starts, values, labels = side_by_side(reading, parts, labels)
    names, energy = list(labels), _energy(reading, labels, starts.step)
    starts, values, summed = _even(reading, starts, values, names, energy)
    start, ahead = int(starts.seconds[0]), starts.local - starts.seconds
    series = Series(
        values=values,
        names=names,
        energy=summed,
        start=start,
        step=starts.step,
        zoned=starts.zoned,
        midnight=start - int(starts.local[0]) % DAY,
        offsets=np.array([starts.seconds, ahead])[:, np.diff(ahead, prepend=DAY) != 0],
        time_name=time_name or None,
        is_typical=timestamps.is_typical,
    )
    return _divided(reading, _stepped(reading, series))


def _even(
    reading: Reading, starts: Starts, values: Floats, names: list[str], energy: list[str]
) -> tuple[Starts, Floats, list[str]]:
    """A value for every step, with the differences of any readings; and the columns of energy."""
    rising, moves = registers(reading, values, names, energy, starts.lines), np.diff(starts.seconds)
    energy = [name for j, name in enumerate(names) if j in rising or name in energy]
    is_held = reading.settings.step_minutes and moves.all() and not starts.were_ends
    if is_held and (moves % starts.step).any():
        values[:-1, rising] = np.diff(values[:, rising], axis=0)
        (starts, values), rising = held(reading, starts, values, np.isin(names, energy)), []
    check_spacing(reading, starts)
    values = without_gaps(reading, starts, values, names, rising)
    if rising:  # one interval lacks a reading at one of its ends
        rises, edge = np.diff(values[:, rising], axis=0), (1, 0) if starts.were_ends else (0, 1)
        if len(rising) < len(names):
            reading.notes.append("The interval that lacks a reading takes its neighbour's rise.")
            values[:, rising] = np.pad(rises, (edge, (0, 0)), "edge")
        else:
            starts, values = starts.later(starts.step * edge[0]), rises[:, np.argsort(rising)]
    return starts, values, energy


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
