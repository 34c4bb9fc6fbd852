"""Columns that are made from those of the series: synthetic profiles, and the parts of a net load.

A synthetic profile is a mix of some columns for each bus, each shifted by some days. Buses that
share a profile are perfectly correlated, so their covariance has a low rank. Metered data for each
bus is better, where there is any.
"""

from collections.abc import Sequence

import numpy as np

from gridhedge.network.intervals import Intervals

MOST_SHIFT = 21  # days, which keeps a profile in its season
REACTIVE_APART = 0.3  # the share of reactive load that does not follow the active


def mixed_column(bus: str, reactive: bool) -> str:
    return f"synthetic {'Q' if reactive else 'P'} at bus {bus}"


def shifted_column(column: str, days: int) -> str:
    return f"{column} shifted by {days} days" if days else column


def net_load_columns(column: str) -> tuple[str, str]:
    return f"{column}, consumed", f"{column}, fed in"


def with_mixes(
    series: Intervals, columns: Sequence[str], buses: Sequence[str], seed: Sequence[int]
) -> Intervals:
    """Add an active and a reactive profile for each bus. The series wraps around at its ends."""
    sources, rng = np.array([series.column(name) for name in columns]), np.random.default_rng(seed)
    weights = rng.dirichlet(np.ones(len(columns)), (2, len(buses)))
    shifts = rng.integers(-MOST_SHIFT, MOST_SHIFT + 1, weights.shape)
    moved = sources[np.arange(len(columns))[:, None], series.delayed(shifts)]
    active, other = np.einsum("kbc,kbct->kbt", weights, moved)
    names = [mixed_column(bus, reactive) for reactive in (False, True) for bus in buses]
    return series.with_values(
        names, np.vstack([active, active + REACTIVE_APART * (other - active)])
    )


def with_shift(series: Intervals, column: str, days: int) -> Intervals:
    moved = series.column(column)[series.delayed(days)]
    return series.with_values([shifted_column(column, days)], moved[None])


def with_net_load(series: Intervals, column: str) -> Intervals:
    """Add the positive and the negative part of a load, since only the first can be shed."""
    parts = np.outer([1, -1], series.column(column)).clip(0.0)
    return series.with_values(net_load_columns(column), parts)
