"""The [uncertainty] table: how a study's data becomes an uncertainty set."""

from statistics import NormalDist
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from gridhedge.formulations.sets.mean_shift import MeanShift
from gridhedge.formulations.sets.mean_support import MeanSupport
from gridhedge.formulations.sets.moments import Moments
from gridhedge.formulations.sets.polyhedral import Box, Budget
from gridhedge.formulations.sets.product import Product
from gridhedge.formulations.sets.sample_based import Empirical, Wasserstein
from gridhedge.kernels.base.arrays import Floats
from gridhedge.network.common.schema import Count, Name, NotNegative, Positive, Share, Table
from gridhedge.network.model.uncertain_parameters import Parameters
from gridhedge.network.study.auto_ball import auto_ball

Uncertainty = Empirical | Wasserstein | Budget | MeanSupport | MeanShift | Product
ModelName = Literal[
    "deterministic",
    "stochastic",
    "wasserstein",
    "robust",
    "mean_support",
    "moments",
    "mean_shift",
    "worst_sample",
]
Level = Annotated[float, Field(ge=0, lt=1)]


class UncertaintyTable(Table):
    """Each model reads its own keys, so one file can hold the settings of several."""

    model: ModelName = "stochastic"
    """What the plan is made for; see [Studies](studies.md#uncertainty)."""
    per_bus: bool = False
    """Gives each load and each renewable unit an uncertain parameter of its own."""
    certain: list[Name] = Field(default_factory=list)
    """Columns to hold at each period's mean."""
    cvar_weight: Share = 0.0
    """The weight of CVaR beside the mean, under `"stochastic"`."""
    cvar_level: Share = 0.95
    """CVaR is the mean of the costliest 1 − level of the days."""
    radius: NotNegative | Literal["auto"] | None = None
    """The radius of `"wasserstein"`, in the columns' units summed over the day, where a price's
    unit is its range in the training days; or that of `"mean_shift"` in the 1-norm, by period
    and in σ. For `"wasserstein"`, [`"auto"`](uncertainty.md#choosing-the-ball-in-a-study) chooses
    the radius and the box from the training days alone."""
    confidence: Level | None = None
    """Gives that radius instead."""
    radius_inf: NotNegative | None = None
    """The radius in the ∞-norm, for `"mean_shift"`."""
    confidence_inf: Level | None = None
    """Gives that radius instead."""
    support: Literal["box", "none"] = "box"
    """For `"wasserstein"`, a box is each hour's range in the data. `"none"` also serves
    `"moments"`."""
    support_margin: NotNegative = 0.05
    """Widens that range on both sides, as a share of it, within what is physical. Under
    `radius = "auto"` it has no default."""
    slack_cost_per_mwh: Positive | None = None
    """Without a support, load and output can be negative, so each uncertain constraint gets slack
    at this penalty."""
    interval: Literal["quantiles", "mean", "support"] = "quantiles"
    """The robust range around each period's mean: quantiles of the days, a confidence interval of
    the mean, or the support."""
    coverage: Level = 0.95
    """The probability that those quantiles, or that interval, cover."""
    budget_share: Share | None = None
    """Each uncertain parameter's budget in each year, as a share of its periods (1)."""
    budget: NotNegative | None = None
    """Instead, one budget of uncertainty (Γ) for each period."""
    support_sigmas: Positive = 2.0
    """The box of `"moments"` around the mean, within what is physical."""
    components: Count | Annotated[float, Field(gt=0, le=1)] | None = None
    """Turns on PCA: a count, or a share of the variance."""
    rule: Literal["affine", "lifted"] | None = None
    """A decision rule for `"robust"` and `"mean_support"`. Else, perfect information."""
    memory_hours: Count = 24
    """How many hours of observations the decision rule depends on."""

    def slack_price(self) -> float | None:
        """The penalty on slack in every uncertain row, if the set holds unphysical values."""
        if self.model not in ("wasserstein", "moments") or self.support != "none":
            return None
        if self.slack_cost_per_mwh is None:
            raise ValueError(
                'support = "none" allows negative load and output, which have no feasible recourse;'
                ' set slack_cost_per_mwh to price them, or use support = "box"'
            )
        return self.slack_cost_per_mwh

    def refuses_prices(self) -> str | None:
        """Name the setting, if any, under which prices must be certain."""
        if self.model in ("robust", "mean_support") and self.rule:
            return "a rule"
        if self.model in ("wasserstein", "moments") and self.support == "none":
            return f'model = "{self.model}" without a support'
        return None

    def build(self, parameters: Parameters, sets: int) -> tuple[Uncertainty, str]:
        """Return the set, and a line that describes it.

        Moments are taken for `sets` equal runs of periods, which no constraint may link.
        """
        timeline = parameters.timeline
        samples, weights = parameters.training(), timeline.weights
        basis = f"{len(samples)} training day{'s' * (len(samples) > 1)}"
        if timeline.own_periods:
            basis = f"{timeline.typical.max() + 1} representative days"
        if unused := [column for column in self.certain if column not in parameters.used]:
            raise ValueError(f"certain lists {unused[0]!r}, but the study uses no such column")
        if self.cvar_weight and self.model != "stochastic":
            raise ValueError('cvar_weight needs model = "stochastic"')
        if self.radius == "auto" and "model" not in self.model_fields_set:
            raise ValueError('radius = "auto" needs model = "wasserstein"')
        if self.model == "deterministic":
            return Empirical([parameters.mean().ravel()]), f"the mean of {basis}"
        if self.model == "worst_sample":
            worst = [Empirical(own, cvar_weight=1, cvar_level=1) for own in _runs(parameters, sets)]
            return Product(worst), f"the worst sample in each of {sets} blocks of periods"
        if self.model == "stochastic":
            weight, level = self.cvar_weight, self.cvar_level
            risk = Empirical(samples, weights, cvar_weight=weight, cvar_level=level)
            return risk, basis + f", with weight {weight:g} on CVaR at {level:g}" * (weight > 0)
        if self.model == "mean_shift":
            return self._shift(parameters, basis)
        if (who := self.refuses_prices()) and (prices := parameters.in_costs()):
            raise ValueError(
                f"the price {prices[0]!r} is uncertain, and {who} has no valid bounds for that;"
                " list it under certain to use its mean in each period"
            )
        if self.model == "robust":
            return self._budget(parameters)
        if self.model == "moments":
            return self._moments(parameters, sets)
        if self.model == "mean_support":
            points, words = self._budget(parameters)
            return MeanSupport(points.nominal, points), f"the mean of {basis}, and {words}"
        if (self.radius is None) == (self.confidence is None):
            raise ValueError('model = "wasserstein" needs exactly one of radius and confidence')
        if self.radius == "auto":
            return self._auto(parameters, basis)
        ball = self._ball(parameters, samples, weights, self.radius or 0.0)
        inside = f"a box with a margin of {self.support_margin:g}" if ball.support else "no support"
        return ball, f"radius {ball.radius:.4g} around {basis}, with {inside}"

    def _moments(self, parameters: Parameters, sets: int) -> tuple[Product, str]:
        members = []
        for samples in _runs(parameters, sets):
            own = Moments.from_samples(samples)
            reach = self.support_sigmas * np.sqrt(np.diag(own.covariance))
            ends = (own.mean + np.outer([-1, 1], reach)).reshape(2, -1, len(parameters))
            box = Box(*parameters.physical(ends).reshape(2, -1)) if self.support == "box" else None
            members.append(Moments(own.mean, own.covariance, box, self.components))
        words = f"means and covariances of {members[0].size} parameters"
        words += f" in each of {sets} blocks of periods" * (sets > 1)
        words += f", within {self.support_sigmas:g}σ" if self.support == "box" else ", no support"
        if self.components is not None:
            words += f"; PCA keeps up to {max(own.components or 0 for own in members)} components"
        return Product(members), words

    def _auto(self, parameters: Parameters, basis: str) -> tuple[Wasserstein, str]:
        if self.support == "none":
            raise ValueError('radius = "auto" needs support = "box"; without one, give a radius')
        is_given = "support_margin" in self.model_fields_set
        ball, box = auto_ball(parameters, self.support_margin if is_given else None)
        radius = f"radius {ball.radius:.4g} (auto, in each parameter's range)"
        return ball, f"{radius} around {basis}, with {box}"

    def _ball(
        self, parameters: Parameters, samples: Floats, weights: Floats, radius: float
    ) -> Wasserstein:
        support = self._box(parameters, samples) if self.support == "box" else None
        spans = np.ptp(samples.reshape(-1, len(parameters)), axis=0) if len(parameters) else 0.0
        is_price = np.isin([own.column for own in parameters.listed], parameters.in_costs())
        scale = np.resize(1 / np.where(is_price & (spans > 0), spans, 1.0), samples.shape[1])
        scale *= min(parameters.timeline.length, 1.0)  # the radius is in hours at any finer step
        options: dict[str, Any] = {"weights": weights, "scale": scale}
        if self.confidence is None:
            return Wasserstein(samples, radius, support, **options)
        if support is None:
            raise ValueError('confidence needs support = "box"; without one, give a radius')
        return Wasserstein.from_confidence(samples, self.confidence, support, **options)

    def _shift(self, parameters: Parameters, basis: str) -> tuple[MeanShift, str]:
        """Each parameter is measured in its σ over all the data."""
        timeline, samples = parameters.timeline, parameters.training()
        radii = None if self.radius == "auto" else self.radius, self.radius_inf
        levels = self.confidence, self.confidence_inf
        if (radii == (None, None)) == (levels == (None, None)):
            raise ValueError(
                'model = "mean_shift" needs radius or radius_inf, or else confidence or'
                " confidence_inf; radii and confidences do not mix"
                + ', and radius = "auto" is only for "wasserstein"'
                * (self.radius == "auto")
            )
        if timeline.own_periods and radii == (None, None):
            raise ValueError("a confidence needs the spread of many days; remove days.own_periods")
        sigma = np.nanstd(parameters.pick(timeline.history), axis=(0, 1))
        scale = np.tile(1 / np.where(sigma > 0, sigma, 1.0), len(timeline.hours))
        options: dict[str, Any] = {"support": self._box(parameters, samples), "scale": scale}
        options |= {"periods": len(timeline.hours), "weights": timeline.weights}
        if radii == (None, None):
            shift = MeanShift.from_confidence(samples, *levels, **options)
        else:
            in_all, for_each = (np.inf if radius is None else radius for radius in radii)
            shift = MeanShift(samples, in_all, for_each, **options)
        return shift, (
            f"the mean of {basis}, shifted in each period by {shift.radius_1.mean():.3g}σ in all"
            f" and {shift.radius_inf.mean():.3g}σ for each parameter, on average; one dispatch"
        )

    def _box(self, parameters: Parameters, samples: Floats) -> Box:
        lower, upper = (side.ravel() for side in self._support(parameters))
        # Means of days can leave the days' range by a rounding error.
        return Box(np.minimum(lower, samples.min(axis=0)), np.maximum(upper, samples.max(axis=0)))

    def _support(self, parameters: Parameters) -> tuple[Floats, Floats]:
        """Each period's range in all the data, widened on both sides by a share of its width."""
        values = parameters.pick(parameters.timeline.history)
        low, high = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
        widening = self.support_margin * (high - low)
        return parameters.physical(low - widening), parameters.physical(high + widening)

    def _budget(self, parameters: Parameters) -> tuple[Budget, str]:
        """One budget for each period; or for each parameter and year, as a share of its periods."""
        if self.budget is not None and self.budget_share is not None:
            raise ValueError("give at most one of budget and budget_share")
        timeline = parameters.timeline
        nominal, values = parameters.mean(), parameters.pick(timeline.history)
        tail = (1 - self.coverage) / 2
        if self.interval == "support":
            low, high = self._support(parameters)
            words = f"the range of the data with a margin of {self.support_margin:g}"
        elif self.interval == "quantiles":
            low, high = np.nanquantile(values, [tail, 1 - tail], axis=0)
            words = f"intervals that hold {100 * self.coverage:g}% of the days"
        else:  # (28)-(29) of Melgar-Dominguez et al.
            error = np.nanstd(values, axis=0) / np.sqrt(np.isfinite(values).sum(axis=0))
            low, high = (
                nominal + sign * NormalDist().inv_cdf(1 - tail) * error for sign in (-1, 1)
            )
            words = f"{100 * self.coverage:g}% confidence intervals of the mean"
        down, up = nominal - parameters.physical(low), parameters.physical(high) - nominal
        periods = len(timeline.hours)
        if self.budget is None:
            groups = timeline.year[:, None] * len(parameters) + np.arange(len(parameters))
            each = int(np.count_nonzero(timeline.year == 0))
            budget = round(each * (1 if self.budget_share is None else self.budget_share), 9)
            scope = f"{each} periods for each parameter"
        else:
            groups, budget = np.arange(periods).repeat(len(parameters)), self.budget
            scope = f"{len(parameters)} parameters in each period"
        # Days that all agree can differ from their mean by a rounding error.
        down, up = (
            np.where(side > 1e-12 * np.abs(nominal), side, 0.0).ravel() for side in (down, up)
        )
        points = Budget(nominal.ravel(), down, up, budget, groups=groups.ravel())
        return points, f"{words}, with a budget of {budget:g} of {scope}"


def _runs(parameters: Parameters, sets: int) -> list[Floats]:
    """The samples of each of `sets` equal runs of periods.

    A run within one season or representative day has every day of that. Longer ones have the
    training samples, in which days of different seasons stand side by side.
    """
    timeline = parameters.timeline
    is_split = timeline.own_periods or timeline.by_hour or timeline.typical.any()
    runs = []
    for periods in np.split(np.arange(len(timeline.hours)), sets):
        values = timeline.samples[:, periods]
        if is_split and not np.ptp(timeline.typical[periods]):
            values = timeline.history[np.isfinite(timeline.history[:, periods[0], 0])][:, periods]
        elif timeline.own_periods:
            raise ValueError("yearly limits link the representative days, which lack joint samples")
        runs.append(parameters.pick(values).reshape(len(values), -1))
    return runs
