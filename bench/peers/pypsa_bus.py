"""Capacity expansion on one bus in PyPSA, passed to HiGHS in memory."""

from typing import Any, NamedTuple

import numpy as np

from gridhedge.kernels.base.arrays import Floats


class Bus(NamedTuple):
    """Costs are for a MW and year, and for a MWh. The battery ends each `cycle` empty."""

    load: Floats
    available: dict[str, Floats]
    capital: dict[str, float]  # of each generator, and of "battery"
    marginal: dict[str, float]
    hours: float  # of the battery at full power
    efficiency: float  # each way
    cycle: int


def least_cost(bus: Bus, threads: int, time_limit: float, options: dict[str, Any]) -> float:
    """NaN if time runs out. `options` go to HiGHS."""
    import pypsa

    network, hours = pypsa.Network(), np.arange(len(bus.load))
    network.set_snapshots(hours)
    network.snapshot_weightings["objective"] = 8760 / len(hours)
    network.add("Bus", "bus")
    network.add("Load", "load", bus="bus", p_set=bus.load)
    for name, price in bus.marginal.items():
        network.add(
            "Generator", name, bus="bus", p_nom_extendable=True, marginal_cost=price,
            capital_cost=bus.capital[name], p_max_pu=bus.available.get(name, 1.0),
        )  # fmt: skip
    network.add(
        "StorageUnit", "battery", bus="bus", p_nom_extendable=True, max_hours=bus.hours,
        capital_cost=bus.capital["battery"], efficiency_store=bus.efficiency,
        efficiency_dispatch=bus.efficiency,
        state_of_charge_set=np.where((hours + 1) % bus.cycle, np.nan, 0.0),
    )  # fmt: skip
    options = options | {"threads": threads, "time_limit": time_limit, "output_flag": False}
    _, ending = network.optimize(
        solver_name="highs",
        io_api="direct",
        solver_options=options,
        include_objective_constant=False,
    )
    return float(network.objective) if ending == "optimal" else np.nan
