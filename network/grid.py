"""The one grid model: what assets add to a feeder, and what a flow law reads from them."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from gridhedge.kernels.arrays import Floats, Ints
from gridhedge.network.expression import Terms
from gridhedge.network.factors import Factors
from gridhedge.network.feeder import Feeder
from gridhedge.network.model import Model
from gridhedge.network.schema import Places, Price

HOURS_A_YEAR = 8760


class Grid:
    """A feeder being modelled. Powers are in MW and Mvar, and a period's weight is in hours."""

    def __init__(self, feeder: Feeder, factors: Factors, hours: Floats) -> None:
        self.feeder, self.factors, self.model = feeder, factors, Model(hours)
        self.years = float(hours.sum()) / HOURS_A_YEAR  # turns a cost per year into the model's
        count = len(feeder.buses)
        self.load = Terms.zero(count)  # active load before any is shed
        self.active = Terms.zero(count)  # net injection
        self.reactive = Terms.zero(count)
        self.added_rating = Terms.zero(count - 1)
        self.losses = Terms.zero(1)  # a stand-in for them, once the flow law is added

    def inject(
        self, buses: Ints, active: Terms | None = None, reactive: Terms | None = None
    ) -> None:
        if active is not None:
            self.active += active.to(buses, self.active.size)
        if reactive is not None:
            self.reactive += reactive.to(buses, self.active.size)

    def find_buses(self, places: Places) -> Ints:
        """Look up buses by name. "all" is every bus but the source."""
        if isinstance(places, str):
            return np.delete(np.arange(len(self.feeder.buses)), self.feeder.source)
        return look_up("bus", places, self.feeder.buses)

    def find_lines(self, places: Places) -> Ints:
        names = self.feeder.line_names
        return np.arange(len(names)) if isinstance(places, str) else look_up("line", places, names)

    def at_buses(self, buses: Ints) -> list[str]:
        return [f"bus {self.feeder.buses[bus]}" for bus in buses]

    def at_lines(self, lines: Ints) -> list[str]:
        names = self.feeder.line_names
        return [f"line {names[line]}" for line in lines]

    def priced(self, amount: Terms, price: Price) -> Terms:
        """Multiply by a price: one number, one for each hour, or a series column."""
        if isinstance(price, str):
            return amount * self.factors.use(price, "price", [""] * amount.size)
        return amount * np.reshape(price, (-1, 1))


def look_up(kind: str, wanted: Sequence[str], names: Sequence[str]) -> Ints:
    """Return the positions of `wanted` among `names`."""
    position = {name: i for i, name in enumerate(names)}
    for name, count in Counter(wanted).items():
        if name not in position:
            hint = "; a line is named from the source outwards, as in " + names[0]
            raise ValueError(f"the feeder has no {kind} {name!r}" + hint * (kind == "line"))
        if count > 1:
            raise ValueError(f"{kind} {name} is listed {count} times")
    return np.array([position[name] for name in wanted], int)
