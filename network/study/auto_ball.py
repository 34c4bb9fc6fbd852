"""`radius = "auto"`: a Wasserstein ball from the order statistics of the training days.

n draws cut their distribution into n + 1 parts of equal expected probability. So a new day passes
the greatest of them with probability 1 / (n + 1) and, if the distribution is uniform, its end lies
one spacing, range / (n − 1), above the greatest. The support reaches that end, and the radius pays
for one hour of such a day. Cross-validation cannot do this: no fold holds the peak that all missed.
"""

import numpy as np

from gridhedge.formulations.sets.polyhedral import Box
from gridhedge.formulations.sets.sample_based import Wasserstein
from gridhedge.kernels.base.arrays import Floats
from gridhedge.network.days import HOURS
from gridhedge.network.model.uncertain_parameters import Parameters

MOST_DAYS = 100  # beyond which the spacing is at most 1 % of a range, and not worth a slower solve


def auto_ball(parameters: Parameters, margin: float | None) -> tuple[Wasserstein, str]:
    """Return the ball, and a description of its support. A `margin` replaces the rule for that.

    Each parameter is measured in its range over the training days, so no choice of units, such as
    the year's peak, has a bearing on the plan.
    """
    timeline, samples, values = parameters.timeline, parameters.training(), _real_days(parameters)
    days = len(values) // (HOURS if timeline.by_hour else 1)
    if timeline.own_periods:
        raise ValueError('radius = "auto" needs the spread of many days; remove days.own_periods')
    if days < 2:
        raise ValueError('radius = "auto" needs the spread of at least 2 training days, but has 1')
    low, high = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
    spans = high.max(axis=0) - low.min(axis=0)
    if margin is None:
        spacing = spans / (days - 1)
        # No period widens by more than its own range, so that PV stays at 0 in the night.
        down, up = (np.minimum(_reach(side, spacing), high - low) for side in (-values, values))
        shares = np.maximum(down, up) / np.where(spans > 0, spans, 1.0)
        words = f"a box up to {100 * shares.max(initial=0):.2g}% of a range beyond {days} real days"
    else:
        down = up = margin * (high - low)
        words = f"a box with a margin of {margin:g} around {days} real days"
    lower, upper = (parameters.physical(side).ravel() for side in (low - down, high + up))
    # Means of days can leave the days' range by a rounding error.
    box = Box(np.minimum(lower, samples.min(axis=0)), np.maximum(upper, samples.max(axis=0)))
    # With probability 1 / (n + 1), each parameter moves by 1 / (n − 1) in one hour of 24.
    radius = int((high > low).any(axis=0).sum()) * len(low) / HOURS / (days**2 - 1)
    if margin is None and days > MOST_DAYS:
        radius, words = 0.0, f"no hedge above {MOST_DAYS} real days ({days} here)"
    scale = np.tile(1 / np.where(spans > 0, spans, 1.0), len(low))
    return Wasserstein(samples, radius, box, weights=timeline.weights, scale=scale), words


def _real_days(parameters: Parameters) -> Floats:
    """The training days if they are real ones, and else all the days behind them.

    The shape is (days, periods, parameters), with NaN in the periods of other seasons.
    """
    timeline = parameters.timeline
    are_real = set(timeline.sample_labels) <= set(timeline.history_labels)
    return parameters.pick(timeline.samples if are_real else timeline.history)


def _reach(values: Floats, spacing: Floats) -> Floats:
    """How far the upper end of the distribution lies beyond the greatest value of each period.

    The end is one spacing above the greatest value and two above the next. The mean of those two
    estimates extends a value the less, the more it already stands out.
    """
    first, second = -np.sort(-values, axis=0)[:2]
    lead = np.nan_to_num(first - second)  # a season may have one day only
    return np.asarray(np.maximum(1.5 * spacing - lead / 2, 0.0))
