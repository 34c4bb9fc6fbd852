"""Capacitor banks, compensators and voltage regulators."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from gridhedge.kernels.base.arrays import Ints
from gridhedge.network.assets.investment import Purchased
from gridhedge.network.common.schema import Count, Name, NotNegative, Places, Positive, Table
from gridhedge.network.model.expression import Affine
from gridhedge.network.model.grid import Grid, PowerBound, Regulators


class BankCost(Table):
    investment_per_bank: NotNegative
    """Paid once."""
    investment_per_step: NotNegative = 0.0
    """Paid once."""


class SwitchableBanks(BankCost):
    max_banks: Count = 1
    """The most switchable banks. Each follows a first-stage schedule."""


class Capacitors(Purchased):
    """At most one bank at a bus, whose steps each give a constant reactive power.

    A switchable bank follows a schedule that is fixed in advance, with one setting for each period.
    """

    kind: Literal["capacitors"]
    name: Name = "capacitors"
    """What the output calls it."""
    buses: Places = "all"
    """The candidate buses; `"all"` leaves out the source."""
    step_mvar: Positive
    """The constant reactive power of one step."""
    max_steps: Count = 1
    """The most steps in one bank."""
    fixed: BankCost | None = None
    switchable: SwitchableBanks | None = None

    def add_to(self, grid: Grid) -> None:
        if not (self.fixed or self.switchable):
            raise ValueError("give the costs of fixed banks, of switchable banks, or of both")
        buses, model = grid.find_buses(self.buses), grid.model
        banks = []
        if self.fixed:
            banks.append(self._bank(grid, buses, "fixed", self.fixed))
            reactive = model.operate(len(buses))
            installed = self.step_mvar * banks[0][1]
            model.require("fixed bank", grid.at_buses(buses), installed - reactive, zero=True)
            grid.inject(buses, reactive=reactive)
        for number in range(1, self.switchable.max_banks + 1) if self.switchable else ():
            assert self.switchable
            banks.append(self._bank(grid, buses, f"switchable bank {number}", self.switchable))
            self._switch(grid, buses, f"{self.name}, switchable bank {number}", *banks[-1][:2])
        sites, _, spent = (sum(parts[1:], parts[0]) for parts in zip(*banks, strict=True))
        if len(banks) > 1:
            model.limit("one bank at a bus", grid.at_buses(buses), 1 - sites)
        self._limit_spending(grid, spent)
        each = self.step_mvar * self.max_steps
        grid.injections.append(PowerBound(True, buses, each, each * len(buses)))

    def _bank(
        self, grid: Grid, buses: Ints, kind: str, cost: BankCost
    ) -> tuple[Affine, Affine, Affine]:
        """Return whether each bus has such a bank, its steps, and what it costs."""
        name, places, model = f"{self.name}, {kind}", grid.at_buses(buses), grid.model
        per_bank = self._charge(grid, cost.investment_per_bank)
        site = model.build(name, places, size=0.0, unit="Mvar", cost=per_bank)
        steps = model.build(
            name,
            places,
            size=self.step_mvar,
            unit="Mvar",
            cost=self._charge(grid, cost.investment_per_step),
            most=self.max_steps,
        )
        model.limit("steps of a bank", places, self.max_steps * site - steps, kind="physics")
        return site, steps, cost.investment_per_bank * site + cost.investment_per_step * steps

    def _switch(self, grid: Grid, buses: Ints, name: str, site: Affine, steps: Affine) -> None:
        """The schedule belongs to the bank and not to each bus, since the bank has one site."""
        model = grid.model
        model.limit("one site for a bank", [name], 1 - site.total(), kind="physics")
        setting, settings = model.schedule(name, self.max_steps)
        model.limit(
            "steps of a bank",
            [name] * settings.size,
            steps.total()[np.zeros(settings.size, int)] - settings,
            kind="physics",
        )
        reactive = model.operate(len(buses))
        room = self.step_mvar * steps - reactive
        model.require("switchable bank", grid.at_buses(buses), room, kind="physics")
        model.require("schedule", [name], self.step_mvar * setting - reactive.total(), zero=True)
        grid.inject(buses, reactive=reactive)


class Compensator(Purchased):
    """Injects or absorbs reactive power up to its capacity, as a second-stage decision."""

    kind: Literal["compensator"]
    name: Name = "compensator"
    """What the output calls it."""
    buses: Places
    """The candidate buses; `"all"` leaves out the source."""
    capacity_mvar: Positive
    """The reactive power that it can inject or absorb."""
    existing: bool = False
    """It is there already, at each of its buses and at no cost."""
    investment_per_mvar_year: NotNegative | None = None
    """Give exactly one of this, `investment_per_mvar` and `existing`."""
    investment_per_mvar: NotNegative | None = None
    """Paid once."""

    def add_to(self, grid: Grid) -> None:
        if self.existing == ({self.investment_per_mvar_year, self.investment_per_mvar} != {None}):
            raise ValueError("give exactly one of existing = true and an investment")
        buses, model, size = grid.find_buses(self.buses), grid.model, self.capacity_mvar
        places, built = grid.at_buses(buses), Affine.of(len(buses))
        if self.existing:
            self._refuse_prices()
        else:
            yearly, once = self._one_price("investment_per_mvar_year", "investment_per_mvar")
            cost = self._charge(grid, once * size, yearly * size)
            built = model.build(self.name, places, size=size, unit="Mvar", cost=cost)
            self._limit_spending(grid, once * size * built)
        reactive = model.operate(len(buses), -np.inf)
        grid.inject(buses, reactive=reactive)
        for bounds in (grid.withdrawals, grid.injections):
            bounds.append(PowerBound(True, buses, size, size * len(buses)))
        for room in (size * built - reactive, size * built + reactive):
            model.require(f"{self.name} range", places, room, unit="Mvar")


class Regulator(Purchased):
    """At the far end of a line. Its tap is continuous, and a second-stage decision."""

    kind: Literal["regulator"]
    name: Name = "regulator"
    """What the output calls it."""
    lines: Places = "all"
    """The candidate lines, named from the source outwards as in `"1-2"`."""
    tap_range: Annotated[float, Field(gt=0, lt=1)] = 0.1
    """Either way. The regulator stands at the line's far end, and its tap is continuous."""
    investment_per_unit: NotNegative
    """Paid once."""

    def add_to(self, grid: Grid) -> None:
        lines = grid.find_lines(self.lines)
        if any(np.isin(lines, other.lines).any() for other in grid.regulators):
            raise ValueError("an earlier regulator lists some of the same lines")
        built = grid.model.build(
            self.name,
            grid.at_lines(lines),
            size=100 * self.tap_range,
            unit="%",
            cost=self._charge(grid, self.investment_per_unit),
        )
        self._limit_spending(grid, self.investment_per_unit * built)
        boost = grid.model.operate(len(lines), -np.inf)
        grid.regulators.append(Regulators(lines, boost, built, self.tap_range))
