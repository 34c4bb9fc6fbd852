"""The [uncertainty] table: how a study's data becomes an uncertainty set."""

from statistics import NormalDist
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from gridhedge.formulations.distributions import Empirical, Wasserstein
from gridhedge.formulations.mean_support import MeanSupport
from gridhedge.formulations.sets import Box, Budget
from gridhedge.kernels.arrays import Floats
from gridhedge.network.factors import Factors
from gridhedge.network.schema import Count, Name, NotNegative, Positive, Share, Table

Uncertainty = Empirical | Wasserstein | Budget | MeanSupport
Level = Annotated[float, Field(ge=0, lt=1)]


class UncertaintyTable(Table):
    """Each model reads its own keys, so one file can hold the settings of several."""

    model: Literal["deterministic", "stochastic", "wasserstein", "robust", "mean_support"] = (
        "stochastic"
    )
    per_bus: bool = False
    certain: list[Name] = Field(default_factory=list)
    cvar_weight: Share = 0.0
    cvar_level: Share = 0.95
    radius: NotNegative | None = None
    confidence: Level | None = None
    support: Literal["box", "none"] = "box"
    support_margin: NotNegative = 0.05
    slack_cost_per_mwh: Positive | None = None
    interval: Literal["quantiles", "mean", "support"] = "quantiles"
    coverage: Level = 0.95
    budget_share: Share | None = None
    budget: NotNegative | None = None
    rule: Literal["affine", "lifted"] | None = None
    memory_hours: Count = 24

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

    def build(self, factors: Factors) -> tuple[Uncertainty, str]:
        """Return the set, and a line that describes it."""
        timeline = factors.timeline
        samples, weights = factors.training(), timeline.weights
        basis = f"{len(samples)} training day{'s' * (len(samples) > 1)}"
        if timeline.own_periods:
            basis = f"{timeline.typical.max() + 1} representative days"
        if unused := [column for column in self.certain if column not in factors.used]:
            raise ValueError(f"certain lists {unused[0]!r}, but the study uses no such column")
        if self.cvar_weight and self.model != "stochastic":
            raise ValueError('cvar_weight needs model = "stochastic"')
        if self.model == "deterministic":
            return Empirical([factors.pick(timeline.mean).ravel()]), f"the mean of {basis}"
        if self.model == "stochastic":
            weight, level = self.cvar_weight, self.cvar_level
            risk = Empirical(samples, weights, cvar_weight=weight, cvar_level=level)
            return risk, basis + f", with weight {weight:g} on CVaR at {level:g}" * (weight > 0)
        if prices := [factor.column for factor in factors.listed if factor.role == "price"]:
            raise ValueError(
                f'the price {prices[0]!r} is uncertain, and model = "{self.model}" has no valid'
                " bounds for that; list it under certain to use its mean in each period"
            )
        if self.model == "robust":
            return self._budget(factors)
        if self.model == "mean_support":
            points, words = self._budget(factors)
            return MeanSupport(points.nominal, points), f"the mean of {basis}, and {words}"
        ball = self._ball(factors, samples, weights)
        inside = f"a box with a margin of {self.support_margin:g}" if ball.support else "no support"
        return ball, f"radius {ball.radius:.4g} around {basis}, with {inside}"

    def _ball(self, factors: Factors, samples: Floats, weights: Floats) -> Wasserstein:
        if (self.radius is None) == (self.confidence is None):
            raise ValueError('model = "wasserstein" needs exactly one of radius and confidence')
        support = None
        if self.support == "box":
            lower, upper = (side.ravel() for side in self._support(factors))
            # Means of days can leave the days' range by a rounding error.
            support = Box(
                np.minimum(lower, samples.min(axis=0)), np.maximum(upper, samples.max(axis=0))
            )
        if self.confidence is None:
            return Wasserstein(samples, self.radius or 0.0, support, weights=weights)
        if support is None:
            raise ValueError('confidence needs support = "box"; without one, give a radius')
        return Wasserstein.from_confidence(samples, self.confidence, support, weights=weights)

    def _support(self, factors: Factors) -> tuple[Floats, Floats]:
        """Each period's range in all the data, widened on both sides by a share of its width."""
        values = factors.pick(factors.timeline.history)
        low, high = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
        widening = self.support_margin * (high - low)
        return factors.physical(low - widening), factors.physical(high + widening)

    def _budget(self, factors: Factors) -> tuple[Budget, str]:
        """One budget for each period; or for each factor and year, as a share of its periods."""
        if self.budget is not None and self.budget_share is not None:
            raise ValueError("give at most one of budget and budget_share")
        timeline = factors.timeline
        nominal, values = factors.pick(timeline.mean), factors.pick(timeline.history)
        tail = (1 - self.coverage) / 2
        if self.interval == "support":
            (low, high), words = (
                self._support(factors),
                f"the range of the data with a margin of {self.support_margin:g}",
            )
        elif self.interval == "quantiles":
            low, high = np.nanquantile(values, [tail, 1 - tail], axis=0)
            words = f"intervals that hold {100 * self.coverage:g}% of the days"
        else:  # (28)-(29) of Melgar-Dominguez et al.
            error = np.nanstd(values, axis=0) / np.sqrt(np.isfinite(values).sum(axis=0))
            low, high = (
                nominal + sign * NormalDist().inv_cdf(1 - tail) * error for sign in (-1, 1)
            )
            words = f"{100 * self.coverage:g}% confidence intervals of the mean"
        down, up = nominal - factors.physical(low), factors.physical(high) - nominal
        periods = len(timeline.hours)
        if self.budget is None:
            groups = timeline.year[:, None] * len(factors) + np.arange(len(factors))
            each = int(np.count_nonzero(timeline.year == 0))
            budget = round(each * (1 if self.budget_share is None else self.budget_share), 9)
            scope = f"{each} periods for each factor"
        else:
            groups, budget = np.arange(periods).repeat(len(factors)), self.budget
            scope = f"{len(factors)} values in each period"
        # Days that all agree can differ from their mean by a rounding error.
        down, up = (
            np.where(side > 1e-12 * np.abs(nominal), side, 0.0).ravel() for side in (down, up)
        )
        points = Budget(nominal.ravel(), down, up, budget, groups=groups.ravel())
        return points, f"{words}, with a budget of {budget:g} of {scope}"
