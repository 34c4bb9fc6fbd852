"""Generating units that may be built."""

from typing import Annotated, Literal

from pydantic import Field

from gridhedge.kernels.arrays import Ints
from gridhedge.network.expression import Terms
from gridhedge.network.grid import Grid
from gridhedge.network.schema import Count, Name, NotNegative, Places, Positive, Price, Table


class _Units(Table):
    name: Name
    buses: Places
    capacity_mw: Positive
    max_units: Count = 1
    investment_per_mw_year: NotNegative
    cost_per_mwh: Price = 0.0

    def _add_units(self, grid: Grid, buses: Ints) -> tuple[Terms, Terms]:
        """Return the capacity built at each bus and the power that it gives."""
        count = grid.model.build(
            self.name,
            grid.at_buses(buses),
            size=self.capacity_mw,
            unit="MW",
            cost=self.investment_per_mw_year * self.capacity_mw * grid.years,
            most=self.max_units,
        )
        power = grid.model.operate(len(buses))
        grid.inject(buses, active=power)
        grid.model.pay(self.name, grid.priced(power, self.cost_per_mwh))
        return self.capacity_mw * count, power


class Dispatchable(_Units):
    """Units that run anywhere between zero and their capacity."""

    kind: Literal["dispatchable"]
    reactive_min_mvar: Annotated[float, Field(le=0)] = 0.0
    reactive_max_mvar: NotNegative = 0.0

    def add_to(self, grid: Grid) -> None:
        buses = grid.find_buses(self.buses)
        places, require = grid.at_buses(buses), grid.model.require
        capacity, power = self._add_units(grid, buses)
        require(f"{self.name} capacity", places, capacity - power)
        reactive, count = (
            grid.model.operate(len(buses), -float("inf")),
            capacity * (1 / self.capacity_mw),
        )
        grid.inject(buses, reactive=reactive)
        require(f"{self.name} reactive range", places, self.reactive_max_mvar * count - reactive)
        require(f"{self.name} reactive range", places, reactive - self.reactive_min_mvar * count)


class Renewable(_Units):
    """Units at unity power factor that give at most their profile, and curtail for free."""

    kind: Literal["renewable"]
    profile: Name

    def add_to(self, grid: Grid) -> None:
        buses = grid.find_buses(self.buses)
        places = grid.at_buses(buses)
        capacity, power = self._add_units(grid, buses)
        available = capacity * grid.factors.use(self.profile, "output", places)
        grid.model.require(f"{self.name} output", places, available - power)
