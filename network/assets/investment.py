"""Investment costs: budgets, and annuities by the capital recovery factor."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from gridhedge.kernels.base.arrays import Floats
from gridhedge.network.common.schema import Name, NotNegative, Positive, Table
from gridhedge.network.model.expression import Affine
from gridhedge.network.model.grid import Grid, Purchase


class Purchased(Table):
    """An asset with costs that are paid once, at the start, and that may have a limit."""

    name: Name
    """What the output calls it."""
    investment_limit: NotNegative | None = None
    """The investment budget: caps the sum of what is paid once."""
    lifetime_years: Positive | None = None
    """With it, each year bears only the capital recovery factor of what is paid once."""
    interest_rate: Annotated[float, Field(ge=0, le=1)] = 0.0
    """For that factor, as a fraction. Else `finance.discount_rate`."""
    upkeep_share: NotNegative = 0.0
    """Operation and maintenance (O&M) cost, as a fraction of the annuity."""

    def _charge(self, grid: Grid, once: Floats | float, yearly: Floats | float = 0.0) -> Floats:
        """What the periods bear of a cost that is paid once, and of one that is paid each year."""
        rate, life, years = self.interest_rate, self.lifetime_years, grid.timeline.years
        if life is None and (rate or self.upkeep_share):
            raise ValueError("interest_rate and upkeep_share need lifetime_years")
        if np.any(once) or np.any(yearly):
            is_whole = life is None and bool(np.any(once))
            grid.whole_prices[self.name] = is_whole or grid.whole_prices.get(self.name, False)
        if life is not None:
            once = once * capital_recovery(rate, life) * (1 + self.upkeep_share) * years
        return np.asarray(once + yearly * years)

    def _one_price(self, *keys: str) -> list[float]:
        """The values of a yearly price and then of prices that are paid once, with 0 for none."""
        prices = [getattr(self, key) for key in keys]
        if sum(price is not None for price in prices) != 1:
            raise ValueError(f"give exactly one of {', '.join(keys[:-1])} and {keys[-1]}")
        per_site = getattr(self, "investment_per_site", 0.0)
        if self.lifetime_years and prices[0] is not None and not per_site:
            raise ValueError(f"lifetime_years needs {' or '.join(keys[1:])}, and not {keys[0]}")
        return [price or 0.0 for price in prices]

    def _refuse_prices(self, *others: str) -> None:
        """For an asset that exists already."""
        for key in sorted(self.model_fields_set):
            if key.startswith(("investment", "lifetime", "interest", "upkeep", *others)):
                raise ValueError(f"existing units are not bought, so {key} does not apply")

    def _limit_spending(self, grid: Grid, spent: Affine) -> None:
        if spent.value.any() and grid.timeline.years < 1 - 1e-9 and self.lifetime_years is None:
            raise ValueError(
                "a cost that is paid once needs a [horizon] of years to be set against,"
                " or lifetime_years"
            )
        grid.purchases.append(Purchase(spent, self.lifetime_years, self.interest_rate))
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
            count = np.floor(self.investment_limit / np.asarray(price) + 1e-9)
        return np.asarray(np.fmin(count, most))


def capital_recovery(rate: float, years: float) -> float:
    """d (1 + d)^T / ((1 + d)^T − 1), which is 1 / T without interest."""
    return rate / -math.expm1(-years * math.log1p(rate)) if rate else 1 / years
