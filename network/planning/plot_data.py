"""The numbers behind the figures of a plan, so that a saved plan can be drawn again."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.network.feeder.power_flow import power_flow
from gridhedge.network.model.grid import Grid
from gridhedge.network.model.scenarios import Scenarios
from gridhedge.network.model.tariff import TARIFF
from gridhedge.network.planning.successive_linearisation import Solved
from gridhedge.network.replay.dispatch_table import DispatchTable
from gridhedge.network.study.study import Study

MOST_PARAMETERS = 6  # beyond so many columns, each role is shown by its mean
WEEK = 7
VOLTAGES = "lowest voltage, p.u.", "highest voltage, p.u."  # columns of the dispatch table
DIGITS = 6


@dataclass(frozen=True, eq=False)
class ReplayWeek:
    """Up to seven days of a replay, by interval, and why they were chosen.

    `days` has the first interval of each date. `powers` are each asset's injection in MW, `charge`
    each battery's state of charge over all its places, and `voltage` the lowest and the highest of
    any bus. `year` counts from 1, and is None unless the horizon has several.
    """

    reasons: tuple[str, ...]
    year: int | None
    days: dict[str, int]
    load: Floats
    powers: dict[str, Floats]
    charge: dict[str, Floats]
    voltage: Floats | None


@dataclass(frozen=True, eq=False)
class DailyVoltage:
    """Each date's lowest and highest voltage, in the year of the worst one.

    The worst is the furthest past its limit, or else the nearest to it. `is_low` says to which.
    """

    year: int | None
    dates: tuple[str, ...]
    ends: Floats
    is_low: bool


@dataclass(frozen=True, eq=False)
class PlotData:
    """The plot data of a plan. `voltage_before` is each bus's range with the loads alone.

    `dispatch` is in MW, for the mean day of the first year. `history` has each parameter's minimum,
    mean and maximum in those periods, and then its mean in the worst case.

    `capital` is what is paid once, by asset, and `storage_mwh` each battery's capacity. `inputs`
    has the keys of each table of the study, as text. Older results lack the fields with defaults.
    """

    buses: tuple[str, ...]
    line_from: Ints
    line_to: Ints
    voltage_before: Floats
    periods: tuple[str, ...]
    load: Floats
    dispatch: dict[str, Floats]
    history: dict[str, Floats]
    voltage_limits: tuple[float, ...] = ()
    currency: str | None = None
    capital: dict[str, float] = field(default_factory=dict)
    storage_mwh: dict[str, float] = field(default_factory=dict)
    inputs: dict[str, str] = field(default_factory=dict)
    weeks: tuple[ReplayWeek, ...] = ()
    daily_voltage: DailyVoltage | None = None


def plot_data(
    study: Study, solved: Solved, days: Scenarios, table: DispatchTable | None
) -> PlotData:
    """`days` are those of the voltages before planning, and `table` is the replay's dispatch."""
    assert solved.dispatcher is not None
    grid, x, flow = solved.formulation.grid, solved.dispatcher.x, study.tables.flow
    limits = flow.voltage_min_pu, flow.voltage_max_pu
    found = replace(
        _of_the_model(solved, days),
        voltage_limits=limits,
        currency=study.tables.finance.currency,
        capital=_capital(grid, x),
        storage_mwh={own.name: float(own.capacity.of_plan(x).sum()) for own in grid.stores},
        inputs=dict(_inputs(study)),
    )
    return _with_replay(found, study, grid, table) if table else found


def _of_the_model(solved: Solved, days: Scenarios) -> PlotData:
    dispatcher, case = solved.dispatcher, solved.result.worst_case
    assert dispatcher is not None
    assert case is not None
    grid, feeder, timeline = dispatcher.grid, dispatcher.grid.feeder, dispatcher.grid.timeline
    parameters, shown = grid.parameters, timeline.year == 0
    mean = parameters.mean()
    xi = days.points.reshape(len(days.points), *mean.shape)
    loads = (
        own.at(dispatcher.x, xi[..., :0], xi)[days.weights > 0]
        for own in (grid.load, grid.reactive_load)
    )
    before = power_flow(feeder, *loads, threads=dispatcher.threads).voltage_pu
    load = grid.at_mean(grid.load.total())[shown, 0]
    run, dispatch = dispatcher.run(mean.reshape(1, -1)), {}
    if run is not None:
        dispatch = {name: run.value(power)[0, shown, 0] for name, power in grid.powers.items()}
    names = np.array([parameter.column for parameter in parameters.listed])
    is_shown = np.array([parameter.role != "calendar" for parameter in parameters.listed], bool)
    if len(set(names[is_shown])) > MOST_PARAMETERS:
        names = np.array([f"mean of each {parameter.role}" for parameter in parameters.listed])
    past = parameters.pick(timeline.history)
    worst = (case.weights @ case.points).reshape(mean.shape)
    history = {}
    for name in dict.fromkeys(names[is_shown].tolist()):
        own, usual, bad = (a[..., names == name].mean(axis=-1) for a in (past, mean, worst))
        history[name] = np.array([np.fmin.reduce(own), usual, np.fmax.reduce(own), bad])[:, shown]
    return PlotData(
        feeder.buses,
        feeder.line_from,
        feeder.line_to,
        np.array([np.fmin.reduce(before), np.fmax.reduce(before)]),
        timeline.labels[: shown.sum()],
        load,
        {name: power for name, power in dispatch.items() if np.abs(power).max() > 1e-6},
        history,
    )


def _capital(grid: Grid, x: Floats) -> dict[str, float]:
    parts: dict[str, Floats] = {}
    for own in grid.model.candidates:
        if not own.schedule and x[own.columns].any():
            parts.setdefault(own.asset, np.zeros(len(x)))[own.columns] = x[own.columns]
    return {
        asset: sum((float(own.spent.of_plan(part).sum()) for own in grid.purchases), 0.0)
        for asset, part in parts.items()
    }


def _inputs(study: Study) -> Iterator[tuple[str, str]]:
    """The keys that the study sets, by table, with the tables numbered as in ``--set``."""
    series = study.series

    def text(value: Any) -> str:
        if isinstance(value, str) and value.startswith(TARIFF) and value in series.columns:
            prices = series.values[:, series.columns.index(value)]
            return f"a tariff from {prices.min():g} to {prices.max():g}"
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key} = {text(own)}" for key, own in value.items()) + "}"
        if isinstance(value, list):
            return f"[{', '.join(map(text, value))}]"
        return (
            f"{value:.10g}" if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
        )

    yield "file", study.path.name
    used_up = {"solver": {"time_limit_s"}}  # it holds the time that was left, not what was set
    tables = study.tables.model_dump(mode="json", exclude_unset=True, exclude=used_up)
    for name, keys in tables.items():
        if isinstance(keys, list):
            for i, own in enumerate(keys):
                leading = {key: own[key] for key in ("kind", "name") if key in own}
                yield f"{name}.{i}", text(leading | own)[1:-1]
        elif isinstance(keys, dict) and keys:
            yield name, text(keys)[1:-1]


def _with_replay(found: PlotData, study: Study, grid: Grid, table: DispatchTable) -> PlotData:
    dates, starts = np.unique([time[:10] for time in table.times], return_index=True)
    years, zero, places = table.assets, np.zeros(len(table.times)), grid.at_buses()

    def total(name: str, ending: str) -> Floats:
        """By year and interval, over all the places of an asset."""
        keys = [f"{name} at {place}, {ending}" for place in places]
        return np.array([sum((own[key] for key in keys if key in own), zero) for own in years])

    def numbered(year: int) -> int | None:
        return year + 1 if len(years) > 1 else None

    load = np.array([own["load, MW"] for own in years])
    powers = {name: own for name in grid.injected if (own := total(name, "MW")).any()}
    charge = {
        name: total(name, "stored MWh") / size for name, size in found.storage_mwh.items() if size
    }
    scores, voltage, daily = {"the peak load": load}, None, None
    if VOLTAGES[0] in years[0]:
        voltage = np.array([[own[name] for own in years] for name in VOLTAGES])
        if not np.isnan(voltage).all():
            is_low, excess = _worse_side(voltage, *found.voltage_limits)
            scores["the worst voltage"] = excess
            year = int(np.nanargmax(excess)) // len(zero)
            lowest, highest = voltage[:, year]
            both = np.fmin.reduceat(lowest, starts), np.fmax.reduceat(highest, starts)
            daily = DailyVoltage(
                numbered(year), tuple(dates.tolist()), np.array(both).round(DIGITS), is_low
            )
    kinds = {"shedding": "shed load", "renewable": "renewable output"}
    for kind, reason in (kinds | ({} if daily else {"grid": "grid purchases"})).items():
        names = (getattr(own, "name", kind) for own in study.tables.asset if own.kind == kind)
        if parts := [powers[name] for name in names if name in powers]:
            by_day = np.add.reduceat(np.sum(parts, axis=0).clip(0.0), starts, axis=1)
            scores[f"the most {reason}"] = by_day.repeat(np.diff(starts, append=len(zero)), axis=1)

    weeks = []
    for (year, first), reasons in _chosen_weeks(scores, starts).items():
        edges = np.append(starts, len(zero))[first : first + WEEK + 1]
        part = np.s_[..., year, edges[0] : edges[-1]]
        days = dict(zip(dates[first:].tolist(), (edges[:-1] - edges[0]).tolist(), strict=False))
        shown, stored = (
            {name: own[part].round(DIGITS) for name, own in columns.items()}
            for columns in (powers, charge)
        )
        ends = None if voltage is None else voltage[part].round(DIGITS)
        loads = load[part].round(DIGITS)
        weeks.append(ReplayWeek(tuple(reasons), numbered(year), days, loads, shown, stored, ends))
    return replace(found, weeks=tuple(weeks), daily_voltage=daily)


def _worse_side(voltage: Floats, low: float, high: float) -> tuple[bool, Floats]:
    """Whether it is the low one, and its excess. A side that never moves is the source's own."""
    sides = (True, low - voltage[0]), (False, voltage[1] - high)
    moving = [own for own in sides if np.nanmax(own[1]) - np.nanmin(own[1]) > 1e-9]
    return max(moving or sides[:1], key=lambda own: np.nanmax(own[1]))


def _chosen_weeks(scores: dict[str, Floats], starts: Ints) -> dict[tuple[int, int], list[str]]:
    """The year and first day of a week around each score's peak. One week may hold several."""
    chosen: dict[tuple[int, int], list[str]] = {}
    for reason, score in scores.items():
        by_day = np.fmax.reduceat(score, starts, axis=1)
        year, day = divmod(int(np.nanargmax(by_day)), len(starts))
        around = year, max(min(day - WEEK // 2, len(starts) - WEEK), 0)
        is_peak = by_day >= by_day[year, day] - 1e-9
        holding = (own for own in chosen if is_peak[own[0], own[1] : own[1] + WEEK].any())
        chosen.setdefault(next(holding, around), []).append(reason)
    return chosen
