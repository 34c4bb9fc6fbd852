"""The [[series]] tables of a study, and the one frame that they make together."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from pydantic import Field

from gridhedge.kernels.base.arrays import Ints
from gridhedge.network.common.files import locate
from gridhedge.network.common.schema import Name, Table, about
from gridhedge.network.intervals import HOUR
from gridhedge.network.series import BUNDLED_SERIES
from gridhedge.network.series.reader import Series, read
from gridhedge.network.series.settings import Reading, Settings, counted
from gridhedge.network.series.time_zones import shown
from gridhedge.network.series.timestamps import DAY

LEAP_DAY = 32 * 2 + 29


class _Source(Table):
    file: Name = Field(
        description="A CSV, TSV, xlsx, Parquet, EPW or NEM12 file, or the name of a bundled series."
    )


class SeriesTable(Settings, _Source):
    """A file of time series, and how to read it."""


def study_frame(tables: list[SeriesTable], folder: Path) -> pd.DataFrame:
    """Return the columns of all files over the time that they share, in steps that divide an hour.

    Energy per interval becomes energy per hour, so the mean over an hour is that hour's sum.
    Each sentence of `attrs["assumptions"]` begins with the name of its file. `attrs["clocks"]` has
    the `Series.offsets` of each file that is on a local clock, by the file's name.
    """
    files: list[Series] = []
    notes: list[list[str]] = []
    for i, table in enumerate(tables):
        with about(f"series.{i}"):
            source = table.file if table.file in BUNDLED_SERIES else folder / table.file
            reading = Reading(locate(source, BUNDLED_SERIES), table)
            series = read(reading)
            _check(reading, series, files)
        if series.energy and series.step != HOUR:
            reading.notes.append("Energy per interval is converted to energy per hour.")
        files.append(replace(series.energy_times(HOUR / series.step), energy=[]))
        notes.append(reading.notes)

    if real := [series for series in files if not series.is_typical]:
        span = max(own.start for own in real), min(own.end for own in real)
    else:
        span = files[0].start, files[0].end
    for i, series in enumerate(files):
        if series.is_typical and (real or i):
            files[i] = _in_years(series, *span)
            notes[i].append("Its typical year is lined up with the others by month, day and hour.")
    # The finest step keeps its peaks, and a coarser value holds throughout its interval.
    coarsest = max(files, key=lambda own: (not (own.start - own.midnight) % own.step, own.step))
    step, origin = math.gcd(*(series.step for series in files)), coarsest.start
    if any(HOUR % series.step for series in files):
        step, origin = HOUR, coarsest.midnight
    aligned = []
    for i, series in enumerate(files):
        with about(f"series.{i}: {tables[i].file}"):
            aligned.append(series.in_steps(step, origin))
        if series.step != step or (series.start - origin) % step:
            is_held = series.step > step and not (series.start - origin) % step
            how = "Each value is held for" if is_held else "Averaged to"
            notes[i].append(
                f"{how} steps of {counted(step / 60, 'minute')}, from {shown(aligned[i].start)}."
            )
    start, end = max(s.start for s in aligned), min(s.end for s in aligned)
    if start >= end:
        spans = (
            f"{table.file} runs from {shown(series.start)} to {shown(series.end)}"
            for table, series in zip(tables, files, strict=True)
        )
        raise ValueError(f"series: the files share no whole step: {'; '.join(spans)}")
    for series, own in zip(files, notes, strict=True):
        if lost := (series.end - series.start) - (end - start):
            own.append(
                f"Left out {counted(round(lost / HOUR, 2), 'hour')} outside the time that all "
                f"series cover, {shown(start)} to {shown(end)}{' UTC' if series.zoned else ''}."
            )
    values = [s.values[(start - s.start) // step : (end - s.start) // step] for s in aligned]
    names = [name for series in files for name in series.names]
    joined = replace(aligned[0], values=np.hstack(values), names=names, start=start)
    frame = joined.frame(
        [f"{table.file}: {note}" for table, own in zip(tables, notes, strict=True) for note in own]
    )
    clocks = zip(tables, files, strict=True)
    frame.attrs["clocks"] = {
        own.file: s.offsets.tolist() for own, s in clocks if s.offsets[1].any()
    }
    return frame


def _in_years(typical: Series, start: int, end: int) -> Series:
    """Its values for the same dates from `start` to `end`, as far as it has them without a break.

    29 February takes the values of the day before.
    """
    ahead, step = int(typical.offsets[1, 0]), typical.step

    def places(seconds: Ints) -> Ints:
        times = pd.DatetimeIndex((seconds + ahead).astype("datetime64[s]"))
        return np.asarray((32 * times.month + times.day) * DAY + (seconds + ahead) % DAY, np.int64)

    own = pd.Index(places(typical.start + step * np.arange(len(typical.values))))
    wanted = np.arange(start - (start - typical.start) % step, end, step)
    own, keys = own[~own.duplicated()], places(wanted)
    rows = own.get_indexer(pd.Index(keys))
    rows = np.where(
        (rows < 0) & (keys // DAY == LEAP_DAY), own.get_indexer(pd.Index(keys - DAY)), rows
    )
    first = int((rows >= 0).argmax())
    rows = rows[first:][: np.append(rows[first:] < 0, True).argmax()]
    if not len(rows):
        return typical
    return replace(typical, values=typical.values[rows], start=int(wanted[first]))


def _check(reading: Reading, series: Series, earlier: list[Series]) -> None:
    if series.step > HOUR:
        raise reading.error(
            f"its step is {counted(series.step / 60, 'minute')}, but a study needs an hour or "
            "less; step_minutes = 60 holds each value throughout its interval"
        )
    if repeated := [name for other in earlier for name in other.names if name in series.names]:
        raise reading.error(
            f"an earlier series also has a column {repeated[0]!r}; rename one with columns"
        )
    if earlier and series.zoned != earlier[0].zoned:
        has = "has a time zone and series.0 has none" if series.zoned else "has no time zone"
        raise reading.error(
            f"{has}, so the files cannot be aligned; set time_zone in "
            f"series.{0 if series.zoned else len(earlier)}"
        )
