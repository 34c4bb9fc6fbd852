"""What assets share in paying for what they build."""

import numpy as np

from gridhedge.kernels.arrays import Floats
from gridhedge.network.expression import Terms
from gridhedge.network.grid import Grid
from gridhedge.network.schema import Name, NotNegative, Table


class Purchased(Table):
    """An asset with costs that are paid once, at the start, and that may have a limit."""

    name: Name
    investment_limit: NotNegative | None = None

    def _limit_spending(self, grid: Grid, spent: Terms) -> None:
        if spent.value.any() and grid.timeline.years < 1:
            raise ValueError(
                "a cost that is paid once needs a [horizon] of years to be set against"
            )
        if self.investment_limit is not None:
            if spent.value.size and not spent.value.any():
                raise ValueError("investment_limit caps what is paid once, but nothing here is")
            room = self.investment_limit - spent.total()
            grid.model.limit(f"investment limit of {self.investment_limit:g}", [self.name], room)

    def _affordable(self, price: Floats | float, most: float) -> Floats:
        """How many units at this price the limit allows, up to `most`."""
        if self.investment_limit is None:
            return np.asarray(most, float)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.fmin(np.floor(self.investment_limit / np.asarray(price) + 1e-9), most)
