"""What the hours of an outage hold, as columns of the interval in which it starts."""

import math
from collections.abc import Sequence

import numpy as np

from gridhedge.kernels.base.arrays import Mask
from gridhedge.network.intervals import HOUR, Intervals
from gridhedge.network.study.site_sections import OutageTable


def ahead_column(column: str, outage: int, step: int) -> str:
    return f"{column} in step {step + 1} of outage.{outage}"


def start_column(outage: int) -> str:
    return f"start of outage.{outage}"


def start_seconds_of(outage: OutageTable, series: Intervals) -> int:
    """A given start on the study's clock. The whole outage must lie within the data."""
    assert outage.start is not None
    seconds = int(np.datetime64(outage.start.replace(tzinfo=None), "s").astype(np.int64))
    if (ahead := outage.start.utcoffset()) is not None:
        if series.offset is None:
            raise ValueError("start has an offset from UTC, but the series have no time zone")
        seconds -= int(ahead.total_seconds())
        later = np.searchsorted(series.local - series.offset, seconds, "right")
        seconds += int(series.offset[max(int(later) - 1, 0)])
    whole = series.local[series.is_whole]
    if not whole[0] <= seconds <= series.local[-1] + series.step - HOUR * outage.hours or (
        seconds > whole[-1]
    ):
        first, last = (str(own)[:10] for own in whole[[0, -1]].astype("datetime64[s]"))
        raise ValueError(f"the {outage.name} is not within the data's days, {first} to {last}")
    return seconds


def starts_of(outage: OutageTable, series: Intervals, step: int) -> Mask:
    """Flag the intervals of each period of `step` seconds in which the outage may start."""
    if outage.start is None:
        return np.ones(len(series), bool)
    flags = series.local // step == start_seconds_of(outage, series) // step
    if not flags.any():
        raise ValueError(f"the {outage.name} starts at a time that the clocks skip")
    return np.asarray(flags)


def steps_of(outage: OutageTable, series: Intervals, step: int) -> float:
    """The periods of `step` seconds until the outage ends, from the start of its first one."""
    late = start_seconds_of(outage, series) % step if outage.start else 0
    return round((late + HOUR * outage.hours) / step, 9)


def with_outage(
    series: Intervals,
    number: int,
    outage: OutageTable,
    step: int,
    loads: Sequence[str],
    outputs: Sequence[str],
) -> Intervals:
    """Add each load and output so many steps ahead. A load is 0 where the outage cannot start.

    After the end of the data comes its beginning.
    """
    hours = len(series) * series.step / HOUR
    if outage.hours > hours:
        raise ValueError(f"hours is {outage.hours:g}, but the data has only {hours:g} hours")
    flags, names, columns = starts_of(outage, series, step), [start_column(number)], []
    for k in range(math.ceil(steps_of(outage, series, step))):
        for name in (*loads, *outputs):
            ahead = np.roll(series.column(name), -k * step // series.step)
            names.append(ahead_column(name, number, k))
            columns.append(ahead * flags if name in loads else ahead)
    return series.with_values(names, np.array([flags, *columns], float))
