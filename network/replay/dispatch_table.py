"""The whole dispatch of a replay, as columns for a spreadsheet or another power flow."""

from dataclasses import dataclass

import numpy as np

from gridhedge.kernels.base.arrays import Floats
from gridhedge.network.replay.ac_check import real_voltages
from gridhedge.network.replay.years import ReplayedYear

IDLE = 1e-7  # a power below which a unit has not run


@dataclass(frozen=True, eq=False)
class DispatchTable:
    """Columns by heading, for each year of the horizon. A column that a year lacks is 0 there.

    `assets` has powers as injections. `buses` has each bus's load net of all its assets, but for
    the source's own supply, with which an AC power flow gives the replay's voltages again.
    """

    times: list[str]
    assets: list[dict[str, Floats]]
    buses: list[dict[str, Floats]]


def asset_columns(year: ReplayedYear) -> dict[str, Floats]:
    grid, flow = year.plan.grid, year.flow
    columns, places = {"load, MW": year.value(grid.load.total())[:, 0]}, grid.at_buses()
    for name, powers in grid.injected.items():
        for unit, terms in zip(("MW", "Mvar"), powers, strict=True):
            buses = np.unique(terms.row)
            values = year.value(terms[buses])
            for k in np.flatnonzero(np.abs(values).max(axis=0, initial=0.0) > IDLE):
                columns[f"{name} at {places[buses[k]]}, {unit}"] = values[:, k].copy()
    for store in grid.stores:
        capacity, stored = store.capacity.of_plan(year.plan.inputs.x), year.value(store.stored)
        for j in np.flatnonzero(capacity > IDLE).tolist():
            name = f"{store.name} at {store.places[j]}"
            columns[f"{name}, stored MWh"] = stored[:, j]
            columns[f"{name}, state of charge"] = stored[:, j] / capacity[j]
    for rows, short in year.shortfalls:
        columns[f"{rows.name}, missed by {rows.unit}"] = short.sum(axis=1)
    for ride, hours in year.outages:
        column = columns[f"hours that it would last in an {ride.outage.name}"] = (
            np.nan * flow.loss_mw
        )
        column[ride.starts] = hours
    if not len(year.feeder.r_pu):
        return columns
    voltages = real_voltages(year.feeder, flow)
    return columns | {
        "line losses, MW": flow.loss_mw,
        "lowest voltage, p.u.": np.fmin.reduce(voltages, axis=1),
        "highest voltage, p.u.": np.fmax.reduce(voltages, axis=1),
        "highest loading": flow.loading.max(axis=1, initial=0.0),
    }


def bus_columns(year: ReplayedYear) -> dict[str, Floats]:
    feeder, columns = year.feeder, {}
    for bus, place in enumerate(year.plan.grid.at_buses()):
        for unit, net in (("MW", year.active), ("Mvar", year.reactive)):
            if bus != feeder.source and net[:, bus].any():
                columns[f"net load at {place}, {unit}"] = 0.0 - net[:, bus]
    return columns | {f"tap ratio on line {line}": own for line, own in year.ratios.items()}
