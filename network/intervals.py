"""A series at its own step, placed on the local clock."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from gridhedge.kernels.base.arrays import Floats, Ints, Mask
from gridhedge.network.series.resample import uneven_step
from gridhedge.network.series.timestamps import DAY

HOUR = 3600
HOURS = 24


@dataclass(frozen=True, eq=False)
class Intervals:
    """Even steps that divide an hour. A day on which the clocks change has more or fewer."""

    values: Floats  # (intervals, columns)
    columns: tuple[str, ...]
    step: int  # seconds
    local: Ints  # each start on the local clock, in seconds since 1970
    offset: Ints | None  # by which that clock is ahead of UTC, if the series has a time zone

    def __len__(self) -> int:
        return len(self.local)

    @cached_property
    def dates(self) -> Ints:
        """The whole days, counted from 1970."""
        return np.arange(-(-self.local[0] // DAY), (self.local[-1] + self.step) // DAY)

    @cached_property
    def day(self) -> Ints:
        """The place among `dates`, which is out of range before the first and after the last."""
        return np.asarray(self.local // DAY - self.dates[0])

    @property
    def is_whole(self) -> Mask:
        return (self.day >= 0) & (self.day < len(self.dates))

    def slot(self, steps: int) -> Ints:
        """The part of the day, of so many equal ones on the clock."""
        return self.local % DAY * steps // DAY

    def means(self, steps: int = HOURS) -> Floats:
        """The means of the whole days, by day and `slot`.

        A time that the clocks repeat has the mean of both, and one that they skip has the values
        from before it.
        """
        whole, size = self.is_whole, steps * len(self.dates)
        slot, sums = (
            (steps * self.day + self.slot(steps))[whole],
            np.zeros((size, len(self.columns))),
        )
        np.add.at(sums, slot, self.values[whole])
        counts = np.bincount(slot, minlength=size)
        known = np.maximum.accumulate(np.where(counts > 0, np.arange(size), slot[0]))
        return np.reshape(sums[known] / counts[known, None], (len(self.dates), steps, -1))

    def column(self, name: str) -> Floats:
        return self.values[:, column_index(name, self.columns)]

    def delayed(self, days: Ints | int) -> Ints:
        """For each delay, the interval so many days earlier. The whole days wrap around."""
        whole = np.flatnonzero(self.is_whole)
        earlier = np.arange(len(self)) - np.asarray(days)[..., None] * (DAY // self.step)
        return np.asarray(whole[0] + (earlier - whole[0]) % len(whole))

    def with_values(self, names: Sequence[str], columns: Floats) -> "Intervals":
        """Add or replace columns, given as rows."""
        every = tuple(dict.fromkeys([*self.columns, *names]))
        values = np.pad(self.values, ((0, 0), (0, len(every) - len(self.columns))))
        values[:, [every.index(name) for name in names]] = columns.T
        return replace(self, values=values, columns=every)

    def with_columns(self, wanted: Collection[str]) -> "Intervals":
        kept = [i for i, name in enumerate(self.columns) if name in wanted]
        columns = tuple(self.columns[i] for i in kept)
        return replace(self, values=self.values[:, kept], columns=columns)

    def stamps(self) -> list[str]:
        """Each start in ISO 8601, with the offset from UTC if that is known."""
        text = np.datetime_as_string(self.local.astype("datetime64[s]"))
        if self.offset is None:
            return list(text.tolist())
        distinct, which = np.unique(self.offset // 60, return_inverse=True)
        ends = [f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in distinct]
        return list(np.char.add(text, np.array(ends)[which]).tolist())


def column_index(name: str, columns: Sequence[str]) -> int:
    if name not in columns:
        raise ValueError(f"no series has a column {name!r}; the columns are {', '.join(columns)}")
    return columns.index(name)


def start_seconds(frame: pd.DataFrame) -> Ints:
    """Check that the index has even steps, and return it in seconds since 1970."""
    if not isinstance(frame, pd.DataFrame) or not isinstance(frame.index, pd.DatetimeIndex):
        raise ValueError("frame must be a DataFrame indexed by time, as read_series returns")
    index = frame.index
    if len(index) < 2:
        raise ValueError("the series holds no whole day: it has fewer than two rows")
    if index.hasnans:
        raise ValueError(f"frame has no timestamp in row {index.isna().argmax()}")
    if fault := uneven_step(index):
        raise ValueError(f"in frame, {index[fault[0]]} {fault[1]}")
    utc = index if index.tz is None else index.tz_convert(None)
    step = (utc[1] - utc[0]).total_seconds()
    if HOUR % step or step % 1:
        raise ValueError(f"the step must be an hour or divide one, but is {step / 60:g} minutes")
    return utc.to_numpy().astype("datetime64[s]").astype(np.int64)


def on_clock(frame: pd.DataFrame, offset: Ints | int, clock: str) -> Intervals:
    """Place a frame on the clock that is `offset` seconds ahead of it. `clock` names that."""
    seconds, values = start_seconds(frame), _finite_values(frame)
    local, step = seconds + offset, int(seconds[1] - seconds[0])
    if (odd := local % step != 0).any():
        start = pd.Timestamp(local[odd.argmax()], unit="s")
        raise ValueError(
            f"with {clock} {'an' if odd.argmax() else 'the first'} interval starts at"
            f" {start:%H:%M:%S}, so steps of {step / 60:g} minutes do not line up with the hours"
        )
    ahead = None if getattr(frame.index, "tz", None) is None else local - seconds
    intervals = Intervals(values, tuple(map(str, frame.columns)), step, local, ahead)
    if not len(intervals.dates):
        raise ValueError(
            f"the series holds no whole day: it has {len(values) * step / HOUR:g} hours from "
            f"{pd.Timestamp(local[0], unit='s'):%Y-%m-%d %H:%M}, with {clock}"
        )
    return intervals


def _finite_values(frame: pd.DataFrame) -> Floats:
    if frame.columns.empty or frame.columns.has_duplicates:
        raise ValueError("frame must have at least one column, and no two with the same name")
    for name, dtype in frame.dtypes.items():
        if dtype.kind not in "iufb":
            raise ValueError(f"column {name!r} must hold real numbers, not {dtype}")
    values = frame.to_numpy(dtype=np.float64, na_value=np.nan)
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0].tolist()
        raise ValueError(
            f"column {frame.columns[column]!r} must be finite, but is {values[row, column]} "
            f"at {frame.index[row]}"
        )
    return values
