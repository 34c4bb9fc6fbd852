"""The uncertain values of a period: which series column stands behind each coordinate of ξ."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gridhedge.kernels.arrays import Floats
from gridhedge.network.days import Days
from gridhedge.network.expression import Terms

Role = Literal["load", "output", "price"]

# What is physical for each use of a column.
RANGES: dict[Role, tuple[float, float]] = {
    "load": (0.0, np.inf),
    "output": (0.0, 1.0),
    "price": (-np.inf, np.inf),
}


@dataclass(frozen=True)
class Factor:
    """A column, for all that use it or for one bus alone."""

    column: str
    place: str | None
    role: Role


class Factors:
    """Hands out coordinates of ξ, and fills them from days of data."""

    def __init__(self, history: Days, per_bus: bool) -> None:
        self.history, self._per_bus = history, per_bus
        self.listed: dict[Factor, int] = {}

    def __len__(self) -> int:
        return len(self.listed)

    def use(self, column: str, role: Role, places: Sequence[str]) -> Terms:
        """Return the column's uncertain value at each place."""
        self._check(column, role)
        own = self._per_bus and role != "price"
        factors = [Factor(column, place if own else None, role) for place in places]
        coordinates = [self.listed.setdefault(factor, len(self.listed)) for factor in factors]
        return Terms.of(len(places), xi=np.array(coordinates, int))

    def values(self, days: Days) -> Floats:
        """Return (days, hours, factors)."""
        return days.values[..., [days.columns.index(factor.column) for factor in self.listed]]

    def support(self, margin: float) -> tuple[Floats, Floats]:
        """Each hour's range in all the data, widened on both sides by `margin` times its width."""
        values = self.values(self.history)
        low, high = values.min(axis=0), values.max(axis=0)
        least, most = np.reshape([RANGES[factor.role] for factor in self.listed], (-1, 2)).T
        widening = margin * (high - low)
        return np.maximum(low - widening, least), np.minimum(high + widening, most)

    def describe(self, values: Floats) -> str:
        """Word one period's values, as a range where buses have their own."""
        columns = np.array([factor.column for factor in self.listed])
        spans = {name: values[columns == name] for name in dict.fromkeys(columns)}
        return ", ".join(
            f"{name} {own.min():.3g}" + f" to {own.max():.3g}" * bool(np.ptp(own))
            for name, own in spans.items()
        )

    def _check(self, column: str, role: Role) -> None:
        days = self.history
        if column not in days.columns:
            raise ValueError(
                f"no series has a column {column!r}; the columns are {', '.join(days.columns)}"
            )
        values = days.values[..., days.columns.index(column)]
        low, high = RANGES[role]
        outside = np.argwhere((values < low) | (values > high))
        if len(outside):
            day, hour = outside[0]
            rule = "must not be negative" if role == "load" else "must be between 0 and 1"
            raise ValueError(
                f"column {column!r} is {values[day, hour]:g} on {days.labels[day]} at {hour:02}:00,"
                f" but a profile of {role} {rule}"
                + ("; series.divide_by scales it" if values[day, hour] > high else "")
            )
