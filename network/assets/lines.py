"""Work on lines."""

from typing import Literal

import numpy as np

from gridhedge.kernels.arrays import Floats, Ints
from gridhedge.network.grid import Grid
from gridhedge.network.schema import Count, Name, NotNegative, Places, Positive, Table


class Reinforcement(Table):
    """Raises a line's rating in steps. Its impedance stays, which errs on the safe side."""

    kind: Literal["reinforcement"]
    name: Name = "reinforcement"
    lines: Places = "all"
    added_mva: Positive
    max_units: Count = 1
    investment_per_km_year: NotNegative

    def add_to(self, grid: Grid) -> None:
        lines = grid.find_lines(self.lines)
        known(grid, lines, "rating_mva")
        count = grid.model.build(
            self.name,
            grid.at_lines(lines),
            size=self.added_mva,
            unit="MVA",
            cost=self.investment_per_km_year * known(grid, lines, "length_km") * grid.years,
            most=self.max_units,
        )
        grid.added_rating += (self.added_mva * count).to(lines, grid.added_rating.size)


def known(grid: Grid, lines: Ints, field: str) -> Floats:
    """Return the lines' ratings or lengths, all of which must have been given."""
    values: Floats = getattr(grid.feeder, field)[lines]
    if not np.isfinite(values).all():
        line = grid.at_lines(lines[~np.isfinite(values)])[0]
        raise ValueError(f"{line} has no {field.split('_')[0]}; set feeder.{field}")
    return values
