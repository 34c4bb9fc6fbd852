"""The series of a study: its local clock, and the columns that its loads and assets use."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gridhedge.kernels.base.arrays import Ints
from gridhedge.network.assets.generators import Renewable
from gridhedge.network.assets.substation import Connection
from gridhedge.network.common.schema import PricePeriod, about
from gridhedge.network.days import at_offset
from gridhedge.network.feeder.feeder import Feeder
from gridhedge.network.intervals import HOUR, Intervals, on_clock, start_seconds
from gridhedge.network.model.derived_columns import (
    mixed_column,
    net_load_columns,
    shifted_column,
    with_mixes,
    with_net_load,
    with_shift,
)
from gridhedge.network.model.tariff import TARIFF, tariff_prices, with_months
from gridhedge.network.series.time_zones import zone_named
from gridhedge.network.study.outage_columns import with_outage
from gridhedge.network.study.schema import LoadTable, StudyFile

WIND_KEYS = {"power_curve", "hub_height_m", "measured_height_m", "shear_exponent"}
TRACE = 0.02  # of its capacity: the most that an idle unit is taken to draw


def on_local_clock(file: StudyFile, frame: pd.DataFrame, notes: list[str]) -> Intervals:
    """Choose the clock that days and hourly prices follow, and add to `notes` which it is.

    Format 1 has days on a fixed offset. But that reads hourly prices on the wrong clock for part of
    the year, so with those it too follows the series.
    """
    name, hours = file.days.time_zone, file.days.utc_offset_hours
    seconds, is_zoned = start_seconds(frame), getattr(frame.index, "tz", None) is not None
    if name is not None:
        if hours is not None:
            raise ValueError("give at most one of time_zone and utc_offset_hours")
        if not is_zoned:
            raise ValueError("time_zone needs series that have a zone; set series.time_zone")
        return on_clock(frame, _zone_offsets(name, seconds), f"time_zone = {name!r}")
    has_tariff = any(
        key.endswith("_per_mwh") and isinstance(value, list)
        for asset in file.asset
        for key, value in asset
    )
    clocks = {
        own: np.array(offsets)[(np.searchsorted(times, seconds, "right") - 1).clip(0)]
        for own, (times, offsets) in frame.attrs["clocks"].items()
    }
    if clocks:  # a file that follows the clock changes knows more than one that does not
        source = max(clocks, key=lambda own: bool(np.ptp(clocks[own])))
        is_stand_in = hours is None or (file.format == 1 and HOUR * hours in clocks[source])
        if is_stand_in and (file.format > 1 or has_tariff):
            instead = ", and not utc_offset_hours" * (hours is not None)
            notes.append(f"Days and hourly prices follow the local clock of {source}{instead}.")
            return on_clock(frame, clocks[source], f"the clock of {source}")
    elif is_zoned and has_tariff and hours is None:
        notes.append("Hourly prices are read on UTC; days.time_zone would give the local clock.")
    return at_offset(frame, hours or 0.0)


def _zone_offsets(name: str, seconds: Ints) -> Ints:
    if (zone := zone_named(name)) is None:
        raise ValueError(
            f'time_zone is {name!r}, but must be an IANA name, such as "Europe/Berlin"'
        )
    local = pd.to_datetime(seconds, unit="s", utc=True).tz_convert(zone).tz_localize(None)
    return np.asarray(local.to_numpy().astype("datetime64[s]").astype(np.int64) - seconds)


def with_tariffs(file: StudyFile, series: Intervals) -> tuple[StudyFile, Intervals]:
    """Turn the periods of each tariff into a column, and name that in their place."""
    assets = list(file.asset)
    for i, asset in enumerate(file.asset):
        for key, periods in asset:
            if isinstance(periods, list) and isinstance(periods[0], PricePeriod):
                with about(f"asset.{i}.{key}"):
                    series = series.with_values(
                        [TARIFF + key], tariff_prices(series, periods)[None]
                    )
                assets[i] = assets[i].model_copy(update={key: TARIFF + key})
    return file.model_copy(update={"asset": assets}), series


def used_columns(file: StudyFile, feeder: Feeder, series: Intervals, notes: list[str]) -> Intervals:
    """Add the derived columns, and keep only those in use, which decide what days are alike."""
    stated, used = series.columns, set()
    renewables = {i: own for i, own in enumerate(file.asset) if isinstance(own, Renewable)}
    series = _without_traces(series, [own.column for own in renewables.values()], notes)
    for i, table in enumerate(file.load):
        with about(f"load.{i}"):
            if (table.profile is None) == (table.synthetic_mix is None):
                raise ValueError("give exactly one of profile and synthetic_mix")
            if table.synthetic_mix:
                buses = _mixed_buses(file, feeder, table)
                series = with_mixes(series, table.synthetic_mix, buses, [table.seed, i])
    is_hourly = file.format == 1 and file.days.step_minutes == 60 and not file.replay.mend
    lowest = series.means().min(axis=(0, 1)) if is_hourly else series.values.min(axis=0)
    for name, least in zip(series.columns, lowest, strict=True):
        if name in _load_columns(file, feeder) and least < 0:
            series = with_net_load(series, name)
            if name in stated:
                notes.append(
                    f"The load {name!r} falls to {least:g}. Below 0 it feeds in, and cannot be shed"
                    " or curtailed."
                )
    for i, asset in renewables.items():
        with about(f"asset.{i} ({asset.name})"):
            series = _with_output(series, asset)
    for own in (*file.load, *file.asset):
        keys = [key for key in type(own).model_fields if key.endswith(("profile", "_per_mwh"))]
        used |= {value for key in keys if isinstance(value := getattr(own, key), str)}
    if not used <= set(stated):
        return series  # all stay, for the error to list
    return series.with_columns(used | set(series.columns[len(stated) :]) or stated)


def with_calendar(file: StudyFile, feeder: Feeder, series: Intervals) -> Intervals:
    """Add what the model must know of a real day: its month, and the hours of each outage."""
    connection = next((own for own in file.asset if isinstance(own, Connection)), None)
    if connection and connection.demand_charge_per_mw_month:
        series = with_months(series)
    loads = [
        part
        for name in _load_columns(file, feeder)
        for part in (
            net_load_columns(name) if net_load_columns(name)[0] in series.columns else [name]
        )
    ]
    renewables = (own for own in file.asset if isinstance(own, Renewable))
    outputs = list(dict.fromkeys(shifted_column(own.column, own.shift_days) for own in renewables))
    for i, outage in enumerate(file.outage):
        with about(f"outage.{i}"):
            if connection is None:
                raise ValueError('an outage needs an asset of the kind "grid", which can fail')
            if file.days.method in ("seasons", "hours"):
                raise ValueError(
                    f'an outage needs real days, and not method = "{file.days.method}"'
                )
            series = with_outage(series, i, outage, 60 * file.days.step_minutes, loads, outputs)
    return series


def _mixed_buses(file: StudyFile, feeder: Feeder, table: LoadTable) -> list[str]:
    loaded = np.array(feeder.buses)[(feeder.load_mw != 0) | (feeder.load_mvar != 0)].tolist()
    listed = {bus for own in file.load for bus in own.buses or ()}
    return [bus for bus in loaded if (bus in table.buses if table.buses else bus not in listed)]


def _load_columns(file: StudyFile, feeder: Feeder) -> list[str]:
    mixed = (
        mixed_column(bus, reactive)
        for table in file.load
        if table.synthetic_mix
        for bus in _mixed_buses(file, feeder, table)
        for reactive in (False, True)
    )
    return list(dict.fromkeys([*(own.profile for own in file.load if own.profile), *mixed]))


def _with_output(series: Intervals, asset: Renewable) -> Intervals:
    if (asset.profile is None) == (asset.wind_speed is None):
        raise ValueError("give exactly one of profile and wind_speed")
    if asset.wind_speed:
        profile = asset.wind_profile(series.column(asset.wind_speed))
        series = series.with_values([asset.column], profile[None])
    elif unused := sorted(asset.model_fields_set & WIND_KEYS):
        raise ValueError(f"{unused[0]} needs wind_speed")
    return with_shift(series, asset.column, asset.shift_days) if asset.shift_days else series


def _without_traces(series: Intervals, outputs: Sequence[str], notes: list[str]) -> Intervals:
    """Clip what units draw while idle. A column that is further below 0 is refused later."""
    for name, least in zip(series.columns, series.means().min(axis=(0, 1)), strict=True):
        values = series.column(name)
        if name in outputs and least >= -TRACE and values.min() < 0:
            notes.append(
                f"The output {name!r} is below 0 in {np.count_nonzero(values < 0)} intervals, down"
                f" to {values.min():g}. Those are taken as 0."
            )
            series = series.with_values([name], values.clip(0.0)[None])
    return series
