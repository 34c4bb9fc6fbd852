"""The uncertain parameters of a period: which series column stands behind each coordinate of ξ."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gridhedge.kernels.base.arrays import Floats
from gridhedge.network.days import Days
from gridhedge.network.model.expression import Affine
from gridhedge.network.model.periods import Timeline
from gridhedge.network.model.tariff import TARIFF

Role = Literal["load", "output", "price", "intensity", "calendar"]

# What is physical for each use of a column.
RANGES: dict[Role, tuple[float, float]] = {
    "load": (0.0, np.inf),
    "output": (0.0, 1.0),
    "price": (-np.inf, np.inf),
    "intensity": (0.0, np.inf),
    "calendar": (-np.inf, np.inf),  # what else is known of a real day, such as its month
}
MOST_DESCRIBED = 8  # columns, beyond which they are summed up by role
IN_COSTS = "price", "intensity"


@dataclass(frozen=True)
class Parameter:
    """An uncertain parameter: a series column, shared by all that use it or for one bus alone."""

    column: str
    place: str | None
    role: Role


class Parameters:
    """The uncertain parameters: assigns each a coordinate of ξ, and fills it from data."""

    def __init__(
        self,
        history: Days,
        timeline: Timeline,
        per_bus: bool,
        certain: Collection[str],
        *,
        knows_the_day: bool,
        has_real_days: bool,
    ) -> None:
        """A model `knows_the_day` if its scenarios are days, and `has_real_days` if all count."""
        self.knows_the_day, self.has_real_days = knows_the_day, has_real_days
        self.history, self.timeline = history, timeline
        self._per_bus, self._certain = per_bus, certain
        self.listed: dict[Parameter, int] = {}
        self.used: set[str] = set()

    def __len__(self) -> int:
        return len(self.listed)

    def use(self, column: str, role: Role, places: Sequence[str]) -> Affine:
        """Return the column's value at each place: uncertain, or else each period's mean."""
        self._check(column, role)
        self.used.add(column)
        if column in self._certain or (column.startswith(TARIFF) and not self.knows_the_day):
            mean = self.timeline.mean[:, [self.history.columns.index(column)]]
            return Affine.of(len(places)) * mean
        own = self._per_bus and role in ("load", "output")
        parameters = [Parameter(column, place if own else None, role) for place in places]
        coordinates = [self.listed.setdefault(each, len(self.listed)) for each in parameters]
        return Affine.of(len(places), xi=np.array(coordinates, int))

    def pick(self, values: Floats) -> Floats:
        """Turn a last axis of columns into one of parameters."""
        return values[..., [self.history.columns.index(each.column) for each in self.listed]]

    def in_costs(self) -> list[str]:
        """The columns that are uncertain cost coefficients: prices and carbon intensities."""
        return list(dict.fromkeys(each.column for each in self.listed if each.role in IN_COSTS))

    def mean(self) -> Floats:
        """The mean of ξ, of shape (periods, parameters)."""
        return self.pick(self.timeline.mean)

    def training(self) -> Floats:
        """ξ for each training sample."""
        samples = self.timeline.samples
        return self.pick(samples).reshape(len(samples), samples.shape[1] * len(self))

    def physical(self, values: Floats) -> Floats:
        """Clip a last axis of parameters to their physical range."""
        least, most = np.reshape([RANGES[parameter.role] for parameter in self.listed], (-1, 2)).T
        return np.clip(values, least, most)

    def describe(self, values: Floats, form: str = ".3g") -> str:
        """Describe a value of each parameter, as a range where buses have their own."""
        shown = [parameter for parameter in self.listed if parameter.role != "calendar"]
        values = values[[self.listed[parameter] for parameter in shown]]
        columns = np.array([parameter.column for parameter in shown])
        spans = {name: values[columns == name] for name in dict.fromkeys(columns)}
        if len(spans) > MOST_DESCRIBED:
            roles = np.array([parameter.role for parameter in shown])
            spans = {name: values[roles == name] for name in dict.fromkeys(roles)}
        return ", ".join(
            f"{name} {own.min():{form}}" + f" to {own.max():{form}}" * bool(np.ptp(own))
            for name, own in spans.items()
        )

    def _check(self, column: str, role: Role) -> None:
        days = self.history
        values = days.column(column)
        low, high = RANGES[role]
        outside = np.argwhere((values < low) | (values > high))
        if len(outside):
            day, hour = outside[0]
            time = f"{days.labels[day]} at {days.clock_time(hour)}"
            rule = "must not be negative" if high == np.inf else "must be between 0 and 1"
            raise ValueError(
                f"column {column!r} is {values[day, hour]:g} on {time},"
                f" but a profile of {role} {rule}"
                + ("; series.divide_by scales it" if values[day, hour] > high else "")
            )
