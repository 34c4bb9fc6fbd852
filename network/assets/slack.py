"""Slack with a price: load that is not served, and power that is dumped."""

from typing import Literal

import numpy as np

from gridhedge.network.grid import Draw, Grid
from gridhedge.network.schema import NotNegative, Table

SHED, SPILLED = "shed load", "spilled power"


class Shedding(Table):
    """Sheds any part of a bus's load, at the load's own power factor."""

    kind: Literal["shedding"]
    cost_per_mwh: NotNegative

    def add_to(self, grid: Grid) -> None:
        feeder = grid.feeder
        buses = np.flatnonzero(feeder.load_mw > 0)
        shed = grid.model.operate(len(buses))
        grid.inject(buses, shed, feeder.load_mvar[buses] / feeder.load_mw[buses] * shed)
        grid.model.require(
            "shedding at most the load", grid.at_buses(buses), grid.load[buses] - shed
        )
        grid.model.pay_for_slack(SHED, shed, self.cost_per_mwh)


class Spill(Table):
    """Dumps active power at any bus but the source."""

    kind: Literal["spill"]
    cost_per_mwh: NotNegative

    def add_to(self, grid: Grid) -> None:
        buses = grid.find_buses("all")
        spilled = grid.model.operate(len(buses))
        grid.inject(buses, -spilled)
        grid.draws.append(Draw(False, buses, np.inf, np.inf))
        grid.model.pay_for_slack(SPILLED, spilled, self.cost_per_mwh)
