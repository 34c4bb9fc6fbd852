"""The [uncertainty] table: how a study's days become an uncertainty set."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from gridhedge.formulations.distributions import Empirical, Wasserstein
from gridhedge.formulations.sets import Box
from gridhedge.kernels.arrays import Floats
from gridhedge.network.days import Days
from gridhedge.network.factors import Factors
from gridhedge.network.schema import Name, NotNegative, Positive, Table

Share = Annotated[float, Field(ge=0, le=1)]


class UncertaintyTable(Table):
    """Each model reads its own keys, so one file can hold the settings of several."""

    model: Literal["deterministic", "stochastic", "wasserstein"] = "stochastic"
    per_bus: bool = False
    certain: list[Name] = Field(default_factory=list)
    cvar_weight: Share = 0.0
    cvar_level: Share = 0.95
    radius: NotNegative | None = None
    confidence: Annotated[float, Field(ge=0, lt=1)] | None = None
    support: Literal["box", "none"] = "box"
    support_margin: NotNegative = 0.05
    slack_cost_per_mwh: Positive | None = None

    def slack_price(self) -> float | None:
        """The price of slack in every uncertain row, if the set holds values that cannot occur."""
        if self.model != "wasserstein" or self.support != "none":
            return None
        if self.slack_cost_per_mwh is None:
            raise ValueError(
                'support = "none" allows negative load and output, for which there is no recourse;'
                ' set slack_cost_per_mwh to price them, or use support = "box"'
            )
        return self.slack_cost_per_mwh

    def training(self, factors: Factors, days: Days) -> Floats:
        """Return (days, hours, factors), with each certain column at its hourly mean."""
        used = [factor.column for factor in factors.listed]
        for column in self.certain:
            if column not in used:
                raise ValueError(f"certain lists {column!r}, but the study uses no such column")
        values = factors.values(days)
        return np.where(np.isin(used, self.certain), np.tensordot(days.weights, values, 1), values)

    def build(self, factors: Factors, days: Days) -> tuple[Empirical | Wasserstein, str]:
        """Return the set, and a line that describes it."""
        values = self.training(factors, days)
        samples = values.reshape(len(days), -1)
        basis = f"{len(days)} training day{'s' * (len(days) > 1)}"
        if self.cvar_weight and self.model != "stochastic":
            raise ValueError('cvar_weight needs model = "stochastic"')
        if self.model == "deterministic":
            return Empirical([days.weights @ samples]), f"the mean of {basis}"
        if self.model == "stochastic":
            weight, level = self.cvar_weight, self.cvar_level
            risk = Empirical(samples, days.weights, cvar_weight=weight, cvar_level=level)
            return risk, basis + f", with weight {weight:g} on CVaR at {level:g}" * (weight > 0)
        support = self._support(factors, values)
        if (self.radius is None) == (self.confidence is None):
            raise ValueError('model = "wasserstein" needs exactly one of radius and confidence')
        if self.radius is not None:
            ball = Wasserstein(samples, self.radius, support, weights=days.weights)
        elif support is None:
            raise ValueError('confidence needs support = "box"; without one, give a radius')
        else:
            assert self.confidence is not None
            ball = Wasserstein.from_confidence(
                samples, self.confidence, support, weights=days.weights
            )
        inside = f"a box with a margin of {self.support_margin:g}" if support else "no support"
        return ball, f"radius {ball.radius:.4g} around {basis}, with {inside}"

    def _support(self, factors: Factors, training: Floats) -> Box | None:
        for factor in factors.listed:
            if factor.role == "price" and factor.column not in self.certain:
                raise ValueError(
                    f"the price {factor.column!r} is uncertain, and a Wasserstein ball has no valid"
                    " bounds for that; list it under certain to use its hourly mean"
                )
        if self.support == "none":
            if self.certain:
                raise ValueError('certain needs support = "box", which can hold a column still')
            return None
        fixed = np.isin([factor.column for factor in factors.listed], self.certain)
        lower, upper = factors.support(self.support_margin)
        return Box(*(np.where(fixed, training[0], side).ravel() for side in (lower, upper)))
