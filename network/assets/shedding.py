"""Load shedding and spill (a dump load), each at a penalty."""

from typing import Literal

import numpy as np

from gridhedge.network.common.schema import NotNegative, Places, Table
from gridhedge.network.model.grid import Grid, PowerBound

SHED, SPILLED = "shed load", "spilled power"


class Shedding(Table):
    """Sheds any part of a bus's load, at the load's own power factor.

    If `whole`, a schedule that is fixed in advance connects or sheds all of it.
    """

    kind: Literal["shedding"]
    cost_per_mwh: NotNegative
    """The value of lost load."""
    whole: bool = False
    """Binary load shedding: all of a load or none, by a first-stage schedule. Else any part, at
    its power factor."""

    def add_to(self, grid: Grid) -> None:
        feeder, model = grid.feeder, grid.model
        buses = np.flatnonzero(feeder.load_mw > 0)
        places, load = grid.at_buses(buses), grid.load[buses]
        off = model.schedule(SHED, 1, places)[0] if self.whole else None
        if grid.in_outage:  # the critical load must be served
            return
        if off:
            shed = model.operate(len(buses), -np.inf)
            model.require("shedding a whole load", places, load * off - shed, zero=True)
        else:
            shed = model.operate(len(buses), name=SHED, places=places)
            model.require("shedding at most the load", places, load - shed)
        grid.inject(buses, shed, feeder.load_mvar[buses] / feeder.load_mw[buses] * shed)
        grid.model.pay_for_slack(SHED, shed, self.cost_per_mwh)


class Spill(Table):
    """Dumps active power at some buses."""

    kind: Literal["spill"]
    buses: Places = "all"
    """Where power may be spilled; `"all"` leaves out the source."""
    cost_per_mwh: NotNegative
    """The penalty on spilled energy."""

    def add_to(self, grid: Grid) -> None:
        buses = grid.find_buses(self.buses)
        spilled = grid.model.operate(len(buses), name=SPILLED, places=grid.at_buses(buses))
        grid.inject(buses, -spilled)
        grid.surplus += spilled.total()
        grid.withdrawals.append(PowerBound(False, buses, np.inf, np.inf))
        grid.model.pay_for_slack(SPILLED, spilled, self.cost_per_mwh)
