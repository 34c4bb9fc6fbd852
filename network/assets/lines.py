"""Line reinforcement and reconductoring."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.network.assets.investment import Purchased
from gridhedge.network.common.schema import Count, Name, NotNegative, Places, Positive, Table
from gridhedge.network.model.expression import Affine
from gridhedge.network.model.grid import Conductor, Grid


class Reinforcement(Purchased):
    """Raises a line's rating in steps. Its impedance stays, which errs on the safe side."""

    kind: Literal["reinforcement"]
    name: Name = "reinforcement"
    """What the output calls it."""
    lines: Places = "all"
    """The candidate lines, named from the source outwards as in `"1-2"`."""
    added_mva: Positive
    """The rating that one unit adds. The impedance stays."""
    max_units: Count = 1
    """The most units on one line."""
    investment_per_km_year: NotNegative | None = None
    """The annuity of one unit. Give this or `investment_per_km`."""
    investment_per_km: NotNegative | None = None
    """Paid once, for one unit."""

    def add_to(self, grid: Grid) -> None:
        lines = _with_a_length(grid, self.lines)
        known(grid, lines, "rating_mva")
        yearly, once = self._one_price("investment_per_km_year", "investment_per_km")
        length = known(grid, lines, "length_km")
        count = grid.model.build(
            self.name,
            grid.at_lines(lines),
            size=self.added_mva,
            unit="MVA",
            cost=self._charge(grid, once * length, yearly * length),
            most=self.max_units,
        )
        self._limit_spending(grid, once * length * count)
        grid.most_added_rating[lines] += self.added_mva * self.max_units
        grid.added_rating += (self.added_mva * count).to(lines, grid.added_rating.size)


class ConductorType(Table):
    """Without `x_ohm_per_km` a line keeps its reactance, which its geometry mostly sets."""

    r_ohm_per_km: NotNegative
    """Its resistance."""
    x_ohm_per_km: NotNegative | None = None
    """Its reactance; else the line keeps its own."""
    rating_a: Positive
    """Its rated current."""


class Replacement(Purchased):
    """Gives a line one conductor from the catalogue, or leaves it as it is."""

    kind: Literal["conductors"]
    name: Name = "conductor"
    """What the output calls it."""
    lines: Places = "all"
    """The candidate lines, named from the source outwards as in `"1-2"`."""
    catalogue: dict[str, ConductorType]
    investment_per_km: Annotated[dict[str, NotNegative], Field(min_length=1)]
    """Paid once, for each name of the catalogue that is on offer."""

    def add_to(self, grid: Grid) -> None:
        lines = _with_a_length(grid, self.lines)
        if any(np.isin(lines, other.lines).any() for other in grid.conductors):
            raise ValueError("an earlier asset already replaces some of the same lines")
        known(grid, lines, "rating_mva")
        length, places = known(grid, lines, "length_km"), grid.at_lines(lines)
        kv = grid.feeder.base_kv[grid.feeder.line_to[lines]]
        if len(steps := lines[kv != grid.feeder.base_kv[grid.feeder.line_from[lines]]]):
            raise ValueError(f"{grid.at_lines(steps)[0]} is a transformer; leave it out of lines")
        replaced = spent = Affine.zero(len(lines))
        for name, price in self.investment_per_km.items():
            if name not in self.catalogue:
                raise ValueError(
                    f"investment_per_km names the conductor {name!r}, which is not in the"
                    f" catalogue; that has {', '.join(self.catalogue) or 'none'}"
                )
            kind, cost = self.catalogue[name], price * length
            most, charged = self._affordable(cost, 1), self._charge(grid, cost)
            chosen = grid.model.build(
                f"{self.name} {name}", places, size=length, unit="km", cost=charged, most=most
            )
            r, x = kind.r_ohm_per_km * length / kv**2, grid.feeder.x_pu[lines]
            if kind.x_ohm_per_km is not None:
                x = kind.x_ohm_per_km * length / kv**2
            grid.conductors.append(
                Conductor(lines, r, x, np.sqrt(3) * kv * kind.rating_a / 1e3, chosen)
            )
            replaced, spent = replaced + chosen, spent + cost * chosen
        grid.model.limit("one conductor for a line", places, 1 - replaced, kind="physics")
        self._limit_spending(grid, spent)


def _with_a_length(grid: Grid, places: Places) -> Ints:
    """ "all" leaves out transformers."""
    lines, kv = grid.find_lines(places), grid.feeder.base_kv
    is_line = kv[grid.feeder.line_from[lines]] == kv[grid.feeder.line_to[lines]]
    return np.compress(is_line | (places != "all"), lines)


def known(grid: Grid, lines: Ints, field: str) -> Floats:
    """Return the lines' ratings or lengths, all of which must have been given."""
    values: Floats = getattr(grid.feeder, field)[lines]
    if not np.isfinite(values).all():
        line = grid.at_lines(lines[~np.isfinite(values)])[0]
        raise ValueError(f"{line} has no {field.split('_')[0]}; set feeder.{field}")
    return values
