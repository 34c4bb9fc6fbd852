"""Resample: refuse or fill gaps, and change the step."""

import math
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from gridhedge.kernels.base.arrays import Floats, Ints, Mask
from gridhedge.network.common.delimited import MAX_CELLS
from gridhedge.network.series.date_formats import words
from gridhedge.network.series.settings import Reading, counted
from gridhedge.network.series.time_zones import Starts, shown
from gridhedge.network.series.timestamps import DAY

STRAIGHT_HOURS = 3  # a longer gap has a daily shape that linear interpolation would miss

_NOT_ENERGY = {"price", "preis", "cost", "intensity", "soc", "capacity", "stored"}
_WATT_HOURS = r"(?:[kmg]?wh|(?:kilo|mega|giga)?watt[- ]?hours?)(?![a-z])"
_PER = r"(?:/|(?<![a-z0-9])(?:per|eur|usd|gbp|chf|ct|c|p|g|kg|t|co2e?)[ _]) ?"
_ZONE_ADVICE = 'if the clocks changed here, set time_zone, such as "Europe/Berlin"'


def uneven_step(index: pd.DatetimeIndex) -> tuple[int, str] | None:
    """Return the position of the first timestamp that breaks the even spacing, and how, or None."""
    steps = np.diff((index if index.tz is None else index.tz_convert(None)).to_numpy())
    if steps.size == 0:
        return None
    backwards = np.flatnonzero(steps <= np.timedelta64(0))
    if backwards.size:
        row = int(backwards[0]) + 1
        if index[row] in index[:row]:
            return row, "repeats an earlier timestamp; if the clocks changed, add UTC offsets"
        return row, "is earlier than the timestamp before it; rows must be in order, oldest first"
    lengths, counts = np.unique(steps, return_counts=True)
    usual = lengths[counts.argmax()]
    uneven = np.flatnonzero(steps != usual)
    if uneven.size == 0:
        return None
    step = steps[uneven[0]]
    minute = np.timedelta64(1, "m")
    return int(uneven[0]) + 1, (
        f"comes {step / minute:g} minutes after the timestamp before it, but the usual step is "
        f"{usual / minute:g} minutes; {'gaps' if step > usual else 'uneven steps'} are not allowed"
    )


def is_energy(name: str) -> bool:
    """Whether a column's name gives a unit of energy, and not of something per unit of energy."""
    name = re.sub("(?<=[a-z])(?=[kKMG]W[hH])", " ", name)
    unit = re.search(rf"(?<![a-z]){_WATT_HOURS}", name, re.IGNORECASE)
    ratio = re.search(rf"{_PER}{_WATT_HOURS}|wh ?/ ?h\b|[€$£¢]", name, re.IGNORECASE)
    return bool(unit) and not ratio and not words(name) & _NOT_ENERGY


def held(reading: Reading, starts: Starts, values: Floats, sums: Mask) -> tuple[Starts, Floats]:
    """Even steps from uneven ones. Each value holds until the next; `sums` are spread over that."""
    step, lengths = 60 * (reading.settings.step_minutes or 0), np.diff(starts.seconds)
    first = starts.seconds[0] + -starts.local[0] % step
    if not 0 < (count := (starts.seconds[-1] - first) // step) * len(sums) <= MAX_CELLS:
        raise reading.error("step_minutes: the series holds no whole step, or too many")
    edges, own = first + step * np.arange(count + 1), values[:-1]
    spans = lengths[:, None] / step
    own = np.hstack([own * np.where(sums, 1, spans), np.isnan(own) * spans])
    totals = np.vstack([np.zeros(own.shape[1]), np.nancumsum(own, axis=0)])
    at_edges = [np.interp(edges, starts.seconds, each) for each in totals.T]
    means, gaps = np.split(np.diff(at_edges).T, 2, 1)
    reading.notes.append(
        "The steps are uneven, so each value holds until the next, for at most "
        f"{counted(round(lengths.max() / 3600, 2), 'hour')}."
    )
    even = starts.pick(np.searchsorted(starts.seconds, edges[:-1], "right") - 1)
    return replace(even.later(edges[:-1] - even.seconds), step=step), np.where(
        gaps > 0, np.nan, means
    )


def without_gaps(
    reading: Reading, starts: Starts, values: Floats, names: list[str], straight: list[int]
) -> Floats:
    """Return a row for every step from the first to the last. `values` has one for each start.

    The columns `straight` have no daily shape to keep.
    """
    at = (starts.seconds - starts.seconds[0]) // starts.step
    if (at[-1] + 1) * len(names) > MAX_CELLS:
        _refuse_gap(reading, starts, at, np.diff(at) - 1, at[:-1] + 1, None)
        raise reading.error(f"filled, it would hold more than the limit of {MAX_CELLS:,} cells")
    if at[-1] >= len(values):
        present, values = values, np.full((at[-1] + 1, len(names)), np.nan)
        values[at] = present
    gaps = {}
    for j in np.flatnonzero(np.isnan(values).any(axis=0)).tolist():
        if (missing := np.isnan(values[:, j])).all():
            reason = f"column {names[j]!r} has no values; leave it out with columns"
            raise reading.error(reason, starts.lines[0])
        gaps[j] = np.flatnonzero(np.diff(np.r_[False, missing, False])).reshape(-1, 2).T
    for j in sorted(gaps, key=lambda j: -np.diff(gaps[j], axis=0).max())[:1]:
        _refuse_gap(reading, starts, at, gaps[j][1] - gaps[j][0], gaps[j][0], names[j])
    for j, (begins, ends) in gaps.items():
        line = starts.lines[np.searchsorted(at, begins[0])]
        what = f"{names[j]!r} in {counted(len(ends), 'gap')}, first at line {line}"
        _fill(reading, starts.step, values[:, j], ends - begins, j in straight, what)
    return values


def check_spacing(reading: Reading, starts: Starts) -> None:
    moves, step = np.diff(starts.seconds), starts.step

    def fault(row: int, reason: str) -> ValueError:
        return reading.error(
            f"the interval from {shown(starts.local[row + 1])} {reason}", starts.lines[row + 1]
        )

    if not moves.all():
        row = int(moves.argmin())
        advice = "check time_zone, or remove one" if starts.zoned else _ZONE_ADVICE
        if np.sum(moves == 0) > max(len(moves) / 4, 3600 / step):
            advice = "if another column has the time or the meter, set time_columns or meter_column"
        raise fault(row, f"repeats that of line {starts.lines[row]}; {advice}")
    if (moves % step).any():
        row = int((moves % step > 0).argmax())
        raise fault(
            row,
            f"starts {counted(moves[row] / 60, 'minute')} after that of line {starts.lines[row]}, "
            f"but the usual step is {counted(step / 60, 'minute')}; uneven steps are not allowed"
            + ", but step_minutes = 60 holds each value until the next"
            * (not starts.were_ends),
        )


def _refuse_gap(
    reading: Reading, starts: Starts, at: Ints, steps: Ints, begins: Ints, name: str | None
) -> None:
    """Name the longest gap, unless it may be filled. One as long as the data may not be."""
    hours, begin = steps.max() * starts.step / 3600, begins[steps.argmax()]
    if hours <= reading.settings.fill_gaps_hours:
        return
    row, advice = np.searchsorted(at, begin), "cut the series with first_day and last_day"
    if steps.max() < len(at) or hours <= 24:
        least = math.ceil(hours * 100) / 100
        advice = f"set fill_gaps_hours = {least:.10g} to fill the longest gap, or {advice}"
    if hours == 1 and not starts.zoned:
        advice = f"{_ZONE_ADVICE}; otherwise {advice}"
    what = f"the interval from {shown(starts.local[row])} follows"
    if at[row] == begin:
        what = f"column {name!r} has no value, in"
        advice = f"leave the column out with columns, {advice}"
    raise reading.error(f"{what} a gap of {counted(hours, 'hour')}; {advice}", starts.lines[row])


def _fill(
    reading: Reading, step: int, column: Floats, steps: Ints, is_straight: bool, what: str
) -> None:
    missing, hours = np.isnan(column), steps * step / 3600
    holes, known = np.flatnonzero(missing), np.flatnonzero(~missing)
    guess = np.interp(holes, known, column[known])
    how = "by linear interpolation"
    if hours.max() > STRAIGHT_HOURS and DAY % step == 0 and not is_straight:
        per_day = DAY // step
        days = np.r_[column, np.full(-len(column) % per_day, np.nan)].reshape(-1, per_day)
        daily = pd.DataFrame(days).interpolate(limit_direction="both").to_numpy().ravel()[holes]
        shaped = np.repeat(hours > STRAIGHT_HOURS, steps) & ~np.isnan(daily)
        guess[shaped] = daily[shaped]
        if shaped.any():
            how = f"from the nearest days where over {STRAIGHT_HOURS} hours, else {how}"
    reading.notes.append(f"Filled {counted(hours.sum(), 'hour')} of {what}, {how}.")
    column[holes] = guess


def mean_steps(values: Floats, start: int, step: int, new: int, origin: int) -> tuple[Floats, int]:
    """Return the means over whole steps of `new` seconds counted from `origin`, and their start.

    A value holds throughout its interval, so any step converts to any other.
    """
    first = start + (origin - start) % new
    count = max((start + len(values) * step - first) // new, 0)
    part = math.gcd(step, new, first - start)
    if count * (new // part) * values.shape[1] > MAX_CELLS:
        raise ValueError(f"the change of step would pass the limit of {MAX_CELLS:,} cells")
    rows = (first - start + part * np.arange(count * (new // part))) // step
    return values[rows].reshape(count, new // part, values.shape[1]).mean(axis=1), first
