"""Batteries."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from gridhedge.kernels.base.arrays import Ints
from gridhedge.network.assets.generators import ReactiveRange
from gridhedge.network.common.schema import Count, NotNegative, Positive, Share
from gridhedge.network.model.expression import Affine
from gridhedge.network.model.grid import Grid, PowerBound, Store

Efficiency = Annotated[float, Field(gt=0, le=1)]


class Battery(ReactiveRange):
    """In the model, each day starts and ends at the state of charge `initial_charge`.

    With `investment_per_mwh`, energy is bought apart from power, in units of `energy_mwh`.

    With `modes`, a schedule that is fixed in advance lets each period either charge or discharge.
    Without, the model may do both at once, and the plan reports it if it does. The replay never
    does, and needs no such schedule.
    """

    usual_power_factor = 0.95
    kind: Literal["battery"]
    energy_mwh: Positive
    """The energy capacity of one unit."""
    charge_efficiency: Efficiency = 1.0
    """The fraction of the charging power that is stored."""
    discharge_efficiency: Efficiency = 1.0
    """The fraction of the energy drawn from storage that reaches the bus."""
    investment_per_mwh: NotNegative | None = None
    """Paid once. With it, energy is sized separately from power."""
    max_energy_units: Count | None = None
    """The most energy units at one bus, if energy is sized separately; else `max_units`."""
    initial_charge: Share | Literal["planned", "free"] = "planned"
    """The state of charge at midnight: a share; one level that the plan chooses; or `"free"`, a
    level for each day, which becomes `"planned"` if the replay cannot follow it."""
    least_charge: Share = 0.0
    """The minimum state of charge."""
    modes: bool = False
    """Forbids simultaneous charging and discharging, by a first-stage binary for each period."""

    def add_to(self, grid: Grid) -> None:
        if grid.timeline.by_hour:
            raise ValueError('a battery needs whole days, which days.method = "hours" takes apart')
        if isinstance(self.initial_charge, float) and self.initial_charge < self.least_charge:
            raise ValueError("initial_charge is below least_charge")
        buses, model = grid.find_buses(self.buses), grid.model
        places = grid.at_buses(buses)
        count, discharge = self._add_units(grid, buses)
        charge = model.operate(len(buses), name=f"{self.name} charging", places=places)
        grid.inject(buses, active=-charge)
        model.require(f"{self.name} power", places, self.capacity_mw * count - charge - discharge)
        each = self.capacity_mw * self.max_units
        grid.withdrawals.append(PowerBound(False, buses, each, each * len(buses)))
        grid.complementary.append(("cycled_mwh", charge, discharge))
        grid.charging += (charge - discharge).total()
        self._add_range(grid, buses, count)
        self._store(grid, places, self._energy(grid, places, count), charge, discharge)
        if self.modes:
            self._add_modes(grid, buses, count, charge, discharge)

    def _energy(self, grid: Grid, places: list[str], count: Affine) -> Affine:
        if self.investment_per_mwh is None:
            if self.max_energy_units:
                raise ValueError("max_energy_units needs investment_per_mwh")
            return self.energy_mwh * count
        if self.investment_limit is not None:
            raise ValueError("investment_limit cannot be set beside investment_per_mwh")
        once = self.investment_per_mwh * self.energy_mwh
        most = self.max_energy_units or self.max_units
        units = grid.model.build(
            f"{self.name} energy", places, size=self.energy_mwh, unit="MWh",
            cost=self._charge(grid, once), most=most, integer=not self.continuous,
        )  # fmt: skip
        self._limit_spending(grid, once * units)
        return self.energy_mwh * units

    def _store(
        self, grid: Grid, places: list[str], energy: Affine, charge: Affine, discharge: Affine
    ) -> None:
        model, timeline, name = grid.model, grid.timeline, self.name
        stored = model.operate(len(places), -np.inf)  # at the end of the period
        model.require(f"{name} full", places, energy - stored, unit="MWh")
        model.require(f"{name} empty", places, stored - self.least_charge * energy, unit="MWh")
        gain = self.charge_efficiency * charge - (1 / self.discharge_efficiency) * discharge
        before = stored - timeline.length * gain
        start = self._at_midnight(grid, places, energy)
        grid.stores.append(Store(name, places, stored, before, energy, start))
        for label, periods, now, earlier in (
            ("energy balance", timeline.opens_day, before - start, None),
            ("energy balance", ~timeline.opens_day, before, -stored),
            ("daily cycle", np.roll(timeline.opens_day, -1), stored - start, None),
        ):
            model.chain(f"{name} {label}", places, periods, now, earlier, zero=True, unit="MWh")

    def _at_midnight(self, grid: Grid, places: list[str], energy: Affine) -> Affine:
        model, name, later = grid.model, self.name, ~grid.timeline.opens_day
        if isinstance(self.initial_charge, float):
            return self.initial_charge * energy
        if self.initial_charge == "planned":
            most = self.energy_mwh * (self.max_energy_units or self.max_units)
            level = model.build(
                f"{name} at midnight", places, size=0.0, unit="MWh", cost=0.0, most=most,
                integer=False,
            )  # fmt: skip
            for room in (energy - level, level - self.least_charge * energy):
                model.limit("state of charge at midnight", places, room, "physics")
            return level
        if grid.timeline.planned is not None:
            return (1 + self.least_charge) / 2 * energy
        start = model.operate(len(places), -np.inf)  # it keeps its value through the day
        model.chain(f"{name} daily cycle", places, later, start, -start, zero=True, unit="MWh")
        return start

    def _add_modes(
        self, grid: Grid, buses: Ints, count: Affine, charge: Affine, discharge: Affine
    ) -> None:
        model, places, most = grid.model, grid.at_buses(buses), self.capacity_mw * self.max_units
        charging, settings = model.schedule(f"{self.name} charging", 1, places)
        if grid.timeline.planned is not None:
            return
        periods = len(grid.timeline.hours)
        built = count[np.arange(len(buses)).repeat(periods)]
        model.limit(
            "modes of a battery", np.repeat(places, periods).tolist(), built - settings, "physics"
        )
        # For one unit, this form keeps the LP relaxation from using the same power both ways.
        allowed = count if self.max_units == 1 else Affine.of(len(buses))
        for room in (most * charging - charge, most * (allowed - charging) - discharge):
            model.require(f"{self.name} mode", places, room)
