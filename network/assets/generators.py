"""Generating units, which exist or may be built."""

import math
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.network.assets.investment import Purchased
from gridhedge.network.common.schema import Count, Name, NotNegative, Places, Positive, Price
from gridhedge.network.model.derived_columns import shifted_column
from gridhedge.network.model.expression import Affine
from gridhedge.network.model.grid import Grid, PowerBound

CUT_IN, RATED, CUT_OUT = 3.0, 12.0, 25.0  # m/s
CurvePoint = Annotated[list[NotNegative], Field(min_length=2, max_length=2)]


class _Units(Purchased):
    """If `continuous`, a site has any size up to that of `max_units`."""

    buses: Places
    """The candidate buses; `"all"` leaves out the source. A `[site]` needs none."""
    existing: bool = False
    """It is there already, at each of its buses and at no cost."""
    capacity_mw: Positive
    """The rated power of one unit."""
    max_units: Count = 1
    """The most units at one bus."""
    continuous: bool = False
    """Allows any size up to that of `max_units`."""
    least_mw: NotNegative = 0.0
    """The minimum size at a site that is used."""
    min_sites: Annotated[int, Field(ge=0)] = 0
    """The minimum number of buses that are used."""
    max_sites: Annotated[int, Field(ge=0)] | None = None
    """The maximum number of buses that are used."""
    investment_per_mw_year: NotNegative | None = None
    """Give exactly one of this, `investment_per_mw` and `investment_per_unit`."""
    investment_per_mw: NotNegative | None = None
    """Paid once."""
    investment_per_unit: NotNegative | None = None
    """Paid once."""
    investment_per_site: NotNegative = 0.0
    """A set-up cost, paid once for each bus that is used."""
    upkeep_per_unit_year: NotNegative = 0.0
    """Operation and maintenance (O&M) cost, which grows with the horizon's prices."""
    cost_per_mwh: Price = 0.0
    """A price: one number, one for each hour of the day, or a column."""

    def _add_units(self, grid: Grid, buses: Ints) -> tuple[Affine, Affine]:
        """Return the number of units at each bus and their output."""
        count = self._present(len(buses)) if self.existing else self._build(grid, buses)
        power = grid.model.operate(
            len(buses), name=f"{self.name} output", places=grid.at_buses(buses)
        )
        grid.inject(buses, active=power)
        grid.model.pay(self.name, grid.priced(power, self.cost_per_mwh))
        price = self.cost_per_mwh
        paid = grid.parameters.history.column(price) if isinstance(price, str) else price
        grid.has_forced_injection |= bool(np.min(paid) < 0)
        each = self.capacity_mw * self.max_units
        grid.injections.append(PowerBound(False, buses, each, each * self._most_sites(buses)))
        return count, power

    def _most_sites(self, buses: Ints) -> int:
        return len(buses) if self.max_sites is None else min(self.max_sites, len(buses))

    def _present(self, sites: int) -> Affine:
        self._refuse_prices("max_sites", "min_sites", "least_mw", "continuous")
        return Affine.of(sites) * self.max_units

    def _build(self, grid: Grid, buses: Ints) -> Affine:
        yearly, per_mw, per_unit = self._one_price(
            "investment_per_mw_year", "investment_per_mw", "investment_per_unit"
        )
        timeline, once = grid.timeline, per_unit + per_mw * self.capacity_mw
        level = np.average(timeline.price_level, weights=timeline.hours)
        yearly = yearly * self.capacity_mw + self.upkeep_per_unit_year * level
        count = grid.model.build(
            self.name,
            grid.at_buses(buses),
            size=self.capacity_mw,
            unit="MW",
            cost=self._charge(grid, once, yearly),
            most=self.max_units,
            integer=not self.continuous,
        )
        spent = once * count
        if (
            self.max_sites is not None
            or self.min_sites
            or self.least_mw
            or self.investment_per_site
        ):
            spent += self.investment_per_site * self._add_sites(grid, buses, count)
        self._limit_spending(grid, spent)
        return count

    def _add_sites(self, grid: Grid, buses: Ints, count: Affine) -> Affine:
        if self.min_sites > self._most_sites(buses):
            raise ValueError("min_sites is above max_sites, or above the number of buses")
        if self.least_mw > self.capacity_mw * self.max_units:
            raise ValueError("least_mw is above the capacity of a site")
        if self.min_sites and self.continuous and not self.least_mw:
            raise ValueError("min_sites needs least_mw, or a site could hold nothing")
        model, places, is_fixed = grid.model, grid.at_buses(buses), self.min_sites == len(buses)
        cost = self._charge(grid, self.investment_per_site)
        site = model.build(
            self.name, places, size=0.0, unit="MW", cost=cost, least=is_fixed, integer=not is_fixed
        )
        model.limit("units at a site", places, self.max_units * site - count, kind="physics")
        if least := self.least_mw / self.capacity_mw or float(self.min_sites > 0):
            model.limit(f"least size of {self.name}", places, count - least * site)
        if self.max_sites is not None:
            room = self.max_sites - site.total()
            model.limit(f"at most {self.max_sites} sites", [self.name], room)
        if self.min_sites:
            model.limit(
                f"at least {self.min_sites} sites", [self.name], site.total() - self.min_sites
            )
        return site

    def _add_reactive(
        self, grid: Grid, buses: Ints, least: Affine, most: Affine, drawn: float, given: float
    ) -> None:
        """One unit absorbs at most `drawn` of reactive power, and injects at most `given`."""
        reactive, places = grid.model.operate(len(buses), -np.inf), grid.at_buses(buses)
        grid.inject(buses, reactive=reactive)
        for room in (most - reactive, reactive - least):
            grid.model.require(f"{self.name} reactive range", places, room, unit="Mvar")
        units = float(self._most_sites(buses) * self.max_units)
        if not self.continuous:
            units = float(self._affordable(self.investment_per_unit or 0.0, units))
        for bounds, each in ((grid.withdrawals, drawn), (grid.injections, given)):
            bounds.append(PowerBound(True, buses, each * self.max_units, each * units))


class ReactiveRange(_Units):
    usual_power_factor: ClassVar[float]
    reactive_min_mvar: Annotated[float, Field(le=0)] | None = None
    """The minimum reactive output of one unit. Else it is that of its rated power at a power factor
    of 0.8, or for a battery 0.95."""
    reactive_max_mvar: NotNegative | None = None
    """The maximum reactive output of one unit, with the same default."""

    @property
    def reactive_range(self) -> tuple[float, float]:
        usual = self.capacity_mw * math.tan(math.acos(self.usual_power_factor))
        least = -usual if self.reactive_min_mvar is None else self.reactive_min_mvar
        most = usual if self.reactive_max_mvar is None else self.reactive_max_mvar
        return least, most

    def _add_range(self, grid: Grid, buses: Ints, count: Affine) -> None:
        least, most = self.reactive_range
        if least or most:
            self._add_reactive(grid, buses, least * count, most * count, -least, most)


class Dispatchable(ReactiveRange):
    """Units that run anywhere between zero and their capacity. A day's first period has no ramp."""

    usual_power_factor = 0.8
    kind: Literal["dispatchable"]
    ramp_mw_per_hour: NotNegative | None = None
    """The ramp limit of one unit. A day's first period has none."""
    ramp_down_mw_per_hour: NotNegative | None = None
    """The downward ramp limit, if it differs."""
    emission_t_per_mwh: NotNegative | None = None
    """The emission factor of the output."""
    emission_cost_per_t: NotNegative = 0.0
    """The carbon price."""

    def add_to(self, grid: Grid) -> None:
        buses, timeline = grid.find_buses(self.buses), grid.timeline
        count, power = self._add_units(grid, buses)
        places = grid.at_buses(buses)
        grid.model.require(f"{self.name} capacity", places, self.capacity_mw * count - power)
        self._add_range(grid, buses, count)
        grid.emit(power, self.emission_t_per_mwh, self.emission_cost_per_t)
        up, down = self.ramp_mw_per_hour, self.ramp_down_mw_per_hour
        for way, sign, rate in (("up", 1, up), ("down", -1, up if down is None else down)):
            if rate is not None and timeline.by_hour:
                raise ValueError('a ramp needs whole days, which days.method = "hours" takes apart')
            if rate is not None and rate * timeline.length < self.capacity_mw:
                room = rate * timeline.length * count - sign * power
                name, grid.has_forced_injection = f"{self.name} ramp {way}", True
                grid.model.chain(name, places, ~timeline.opens_day, room, sign * power)


class Renewable(_Units):
    """Units whose output follows a profile or, if `curtailable`, stays anywhere below it."""

    kind: Literal["renewable"]
    profile: Name | None = None
    """A column from 0 to 1. Give this or `wind_speed`."""
    wind_speed: Name | None = None
    """A column in m/s, which `power_curve` turns into the profile."""
    power_curve: Annotated[list[CurvePoint], Field(min_length=2)] | None = None
    """Pairs of a speed at the hub and a share of the capacity, with no output outside them. Else a
    cubic from 3 to 12 m/s, and full output up to 25."""
    hub_height_m: Positive | None = None
    """Else the speed is that at the hub."""
    measured_height_m: Positive = 10.0
    """The height that `wind_speed` is for."""
    shear_exponent: Annotated[float, Field(ge=0, le=1)] = 0.143
    """Speed grows with the height to this power."""
    shift_days: int = 0
    """Delays the profile, to make a synthetic one."""
    curtailable: bool = True
    """Whether its output may be curtailed, at no cost."""
    power_factor: Annotated[float, Field(gt=0, le=1)] = 0.95
    """The minimum power factor, leading or lagging."""

    @property
    def column(self) -> str:
        """The one that holds its profile before any shift."""
        return self.profile or f"output of {self.name}"

    def wind_profile(self, speed: Floats) -> Floats:
        if speed.min() < 0:
            raise ValueError(f"wind_speed {self.wind_speed!r} falls to {speed.min():g} m/s")
        hub = speed * ((self.hub_height_m or self.measured_height_m) / self.measured_height_m) ** (
            self.shear_exponent
        )
        if self.power_curve is None:
            cubic = (hub**3 - CUT_IN**3) / (RATED**3 - CUT_IN**3)
            return np.asarray(cubic.clip(0.0, 1.0) * (hub <= CUT_OUT))
        speeds, shares = np.transpose(self.power_curve)
        if np.any(np.diff(speeds) <= 0) or shares.max() > 1:
            raise ValueError("power_curve needs rising speeds, each with a share from 0 to 1")
        return np.asarray(np.interp(hub, speeds, shares, left=0.0, right=0.0))

    def add_to(self, grid: Grid) -> None:
        buses = grid.find_buses(self.buses)
        places = grid.at_buses(buses)
        count, power = self._add_units(grid, buses)
        column = shifted_column(self.column, self.shift_days)
        profile = grid.parameters.use(column, "output", places)
        available = self.capacity_mw * count * profile
        grid.renewable += power.total()
        grid.model.require(f"{self.name} output", places, available - power)
        if not (self.curtailable or grid.in_outage):
            grid.has_forced_injection = True
            grid.model.require(f"{self.name} cannot be curtailed", places, power - available)
        if self.power_factor < 1:
            ratio = math.tan(math.acos(self.power_factor))
            most = ratio * (
                power if self.curtailable or grid.in_outage else available
            )  # the second is a mere bound
            each = ratio * self.capacity_mw
            self._add_reactive(grid, buses, -most, most, each, each)
