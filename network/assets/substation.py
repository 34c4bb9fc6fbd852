"""The connection to the upstream grid, at the feeder's source."""

import math
from typing import Annotated, Literal, cast

import numpy as np
from pydantic import Field

from gridhedge.kernels.base.arrays import Floats
from gridhedge.network.assets.demand_charge import add_demand_charge, add_peaks
from gridhedge.network.common.schema import NotNegative, Price, Table, Tariff
from gridhedge.network.model.expression import Affine
from gridhedge.network.model.grid import Grid, YearlyLimit


class Connection(Table):
    """Buys and sells active power. Reactive power has one price in either direction."""

    kind: Literal["grid"]
    buy_per_mwh: Tariff
    """A price: one number, one for each hour of the day, a column, or the periods of a tariff."""
    sell_per_mwh: Tariff = 0.0
    """A price. It may exceed the buying price only under an export limit."""
    demand_charge_per_mw_month: NotNegative = 0.0
    """Charged on each calendar month's highest import, at the series' own step."""
    import_limit_mw: NotNegative | None = None
    """At any time."""
    export_limit_mw: NotNegative | None = None
    """At any time; 0 forbids export."""
    reactive_per_mvarh: NotNegative = 0.0
    """For reactive power either way."""
    emission_t_per_mwh: NotNegative | str | None = None
    """The carbon intensity of purchases: a number or a column."""
    emission_cost_per_t: NotNegative = 0.0
    """The carbon price."""
    emission_cap_t_year: NotNegative | None = None
    """The yearly cap on the emissions of purchases alone; `emissions.cap_t_year` covers all."""
    yearly_power_factor: Annotated[float, Field(gt=0, le=1)] | None = None
    """The minimum, from each year's sums of active and reactive energy."""

    @property
    def _prices(self) -> tuple[Price, Price]:
        """A study has turned each tariff into a column."""
        return cast(Price, self.buy_per_mwh), cast(Price, self.sell_per_mwh)

    def add_to(self, grid: Grid) -> None:
        rate = self.demand_charge_per_mw_month
        peaks = add_peaks(grid, self.import_limit_mw) if rate else None
        if grid.in_outage:
            return
        source = np.array([grid.feeder.source])
        bought, sold = (
            grid.model.operate(1, name=name, places=grid.at_buses(source))
            for name in ("grid purchases", "grid sales")
        )
        if self.reactive_per_mvarh:
            given, taken = grid.model.operate(1), grid.model.operate(1)
            grid.model.pay("reactive power", grid.priced(given + taken, self.reactive_per_mvarh))
            reactive = given - taken
        else:
            reactive = grid.model.operate(1, -np.inf)
        grid.bought += bought
        grid.surplus += sold
        grid.inject(source, bought - sold, reactive)
        grid.model.pay("grid purchases", grid.priced(bought, self._prices[0]))
        grid.model.pay("grid sales", grid.priced(-sold, self._prices[1]))
        if peaks:
            add_demand_charge(grid, bought, rate, *peaks)
        for name, limit, power in (
            ("import", self.import_limit_mw, bought),
            ("export", self.export_limit_mw, sold),
        ):
            if limit is not None:
                label = f"{name} limit of {limit:g} MW"
                grid.model.require(label, grid.at_buses(source), limit - power, kind="limit")
                if power is sold:
                    grid.export_room = label, limit - sold + bought
        if self.export_limit_mw is None:
            self._refuse_arbitrage(grid)
        elif self.export_limit_mw:
            grid.complementary.append(("traded_mwh", bought, sold))
        self._add_yearly_rows(grid, bought, sold, reactive)

    def _add_yearly_rows(self, grid: Grid, bought: Affine, sold: Affine, reactive: Affine) -> None:
        emitted = grid.emit(bought, self.emission_t_per_mwh, self.emission_cost_per_t)
        if (cap := self.emission_cap_t_year) is not None:
            if self.emission_t_per_mwh is None:
                raise ValueError("emission_cap_t_year needs emission_t_per_mwh")
            grid.cap_emissions(emitted, cap, "emission_cap_t_year")
        if (factor := self.yearly_power_factor) is not None:
            name, ratio = f"yearly power factor of {factor:g}", math.tan(math.acos(factor))
            for sign in (1, -1):  # |Σ Q| ≤ tan φ Σ P
                rate = ratio * (bought - sold) - sign * reactive
                grid.yearly.append(YearlyLimit(name, rate, per_loss=(ratio, -sign)))

    def _refuse_arbitrage(self, grid: Grid) -> None:
        """Selling above the buying price would make the problem unbounded below."""

        days = grid.parameters.history

        def hourly(price: Price) -> Floats:
            if isinstance(price, str):
                return days.column(price)
            each = np.repeat(price, days.values.shape[1] // np.size(price))
            return np.broadcast_to(each, days.values.shape[:2])

        buy, sell = map(hourly, self._prices)
        if np.any(sell > buy):
            day, hour = np.argwhere(sell > buy)[0]
            raise ValueError(
                f"sell_per_mwh ({sell[day, hour]:g}) is above buy_per_mwh ({buy[day, hour]:g}) on"
                f" {days.labels[day]} at {days.clock_time(hour)}, so buying and selling at"
                " once would earn money; lower it, give both the same column, or set"
                " export_limit_mw"
            )
