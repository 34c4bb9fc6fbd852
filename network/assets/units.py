"""Generating units, which exist or may be built."""

import math
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from gridhedge.kernels.arrays import Ints
from gridhedge.network.assets.investing import Purchased
from gridhedge.network.expression import Terms
from gridhedge.network.grid import Draw, Grid
from gridhedge.network.schema import Count, Name, NotNegative, Places, Positive, Price


class _Units(Purchased):
    buses: Places
    existing: bool = False  # then each bus has `max_units`, at no cost
    capacity_mw: Positive
    max_units: Count = 1
    max_sites: Annotated[int, Field(ge=0)] | None = None
    investment_per_mw_year: NotNegative | None = None
    investment_per_unit: NotNegative | None = None
    lifetime_years: Positive | None = None
    upkeep_per_unit_year: NotNegative = 0.0
    cost_per_mwh: Price = 0.0

    def _add_units(self, grid: Grid, buses: Ints) -> tuple[Terms, Terms]:
        """Return the number of units at each bus and the power that they give."""
        count = self._present(len(buses)) if self.existing else self._build(grid, buses)
        power = grid.model.operate(
            len(buses), name=f"{self.name} output", places=grid.at_buses(buses)
        )
        grid.inject(buses, active=power)
        grid.model.pay(self.name, grid.priced(power, self.cost_per_mwh))
        return count, power

    def _present(self, sites: int) -> Terms:
        for key in sorted(self.model_fields_set):
            if key.startswith(("investment", "lifetime", "upkeep", "max_sites")):
                raise ValueError(f"existing units are not bought, so {key} does not apply")
        return Terms.of(sites) * self.max_units

    def _build(self, grid: Grid, buses: Ints) -> Terms:
        if (self.investment_per_mw_year is None) == (self.investment_per_unit is None):
            raise ValueError("give exactly one of investment_per_mw_year and investment_per_unit")
        model, timeline, places = grid.model, grid.timeline, grid.at_buses(buses)
        once, level = (
            self.investment_per_unit or 0.0,
            np.average(timeline.price_level, weights=timeline.hours),
        )
        yearly = (
            self.investment_per_mw_year or 0.0
        ) * self.capacity_mw + self.upkeep_per_unit_year * level
        if self.lifetime_years and self.investment_per_unit is None:
            raise ValueError("lifetime_years needs investment_per_unit")
        cost = (
            once * timeline.years / (self.lifetime_years or timeline.years)
            + yearly * timeline.years
        )
        count = model.build(
            self.name, places, size=self.capacity_mw, unit="MW", cost=cost, most=self.max_units
        )
        self._limit_spending(grid, once * count)
        if self.max_sites is not None:
            site = model.build(self.name, places, size=0.0, unit="MW", cost=0.0)
            model.limit("units at a site", places, self.max_units * site - count, kind="law")
            model.limit(
                f"at most {self.max_sites} sites", [self.name], self.max_sites - site.total()
            )
        return count

    def _add_reactive(
        self, grid: Grid, buses: Ints, least: Terms, most: Terms, drawn: float
    ) -> None:
        """`drawn` is the most reactive power that one unit takes."""
        reactive, places = grid.model.operate(len(buses), -np.inf), grid.at_buses(buses)
        grid.inject(buses, reactive=reactive)
        for room in (most - reactive, reactive - least):
            grid.model.require(f"{self.name} reactive range", places, room, unit="Mvar")
        sites = len(buses) if self.max_sites is None else min(self.max_sites, len(buses))
        units = float(self._affordable(self.investment_per_unit or 0.0, sites * self.max_units))
        grid.draws.append(Draw(True, buses, drawn * self.max_units, drawn * units))


class ReactiveRange(_Units):
    reactive_min_mvar: Annotated[float, Field(le=0)] = 0.0
    reactive_max_mvar: NotNegative = 0.0

    def _add_range(self, grid: Grid, buses: Ints, count: Terms) -> None:
        least, most = self.reactive_min_mvar, self.reactive_max_mvar
        if least or most:
            self._add_reactive(grid, buses, least * count, most * count, -least)


class Dispatchable(ReactiveRange):
    """Units that run anywhere between zero and their capacity. A day's first period has no ramp."""

    kind: Literal["dispatchable"]
    ramp_mw_per_hour: NotNegative | None = None
    ramp_down_mw_per_hour: NotNegative | None = None  # if it differs

    def add_to(self, grid: Grid) -> None:
        buses, timeline = grid.find_buses(self.buses), grid.timeline
        count, power = self._add_units(grid, buses)
        places = grid.at_buses(buses)
        grid.model.require(f"{self.name} capacity", places, self.capacity_mw * count - power)
        self._add_range(grid, buses, count)
        up, down = self.ramp_mw_per_hour, self.ramp_down_mw_per_hour
        for way, sign, rate in (("up", 1, up), ("down", -1, up if down is None else down)):
            if rate is not None and rate * timeline.length < self.capacity_mw:
                room = rate * timeline.length * count - sign * power
                name = f"{self.name} ramp {way}"
                grid.model.chain(name, places, ~timeline.opens_day, room, sign * power)


class Renewable(_Units):
    """Units that give their profile or, if `curtailable`, any less for free."""

    kind: Literal["renewable"]
    profile: Name
    curtailable: bool = True
    power_factor: Annotated[float, Field(gt=0, le=1)] = 1.0

    def add_to(self, grid: Grid) -> None:
        buses = grid.find_buses(self.buses)
        places = grid.at_buses(buses)
        count, power = self._add_units(grid, buses)
        available = self.capacity_mw * count * grid.factors.use(self.profile, "output", places)
        grid.model.require(f"{self.name} output", places, available - power)
        if not self.curtailable:
            grid.model.require(f"{self.name} cannot be curtailed", places, power - available)
        if self.power_factor < 1:
            ratio = math.tan(math.acos(self.power_factor))
            most = ratio * (power if self.curtailable else available)  # the second is a mere bound
            self._add_reactive(grid, buses, -most, most, ratio * self.capacity_mw)
