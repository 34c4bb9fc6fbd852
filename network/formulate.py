"""Turn a study into a two-stage problem and an uncertainty set."""

from dataclasses import dataclass

import numpy as np

from gridhedge.formulations.distributions import Empirical, Wasserstein
from gridhedge.formulations.problem import TwoStage
from gridhedge.kernels.arrays import Floats
from gridhedge.network.days import HOURS
from gridhedge.network.expression import Terms
from gridhedge.network.factors import Factors
from gridhedge.network.grid import Grid
from gridhedge.network.study import LoadTable, Study, about

BEYOND = "slack beyond the physical range"


@dataclass(frozen=True, eq=False)
class Formulation:
    """A study in compact form, beside the named model that it came from."""

    grid: Grid
    problem: TwoStage
    uncertainty: Empirical | Wasserstein
    description: str
    samples: Floats  # the training days
    weights: Floats
    labels: tuple[str, ...]

    def moment(self, point: Floats, period: int) -> str:
        """Name the day and the hour of a point's period, or else the values that it holds."""
        own = slice(period * len(self.grid.factors), (period + 1) * len(self.grid.factors))
        same = np.isclose(self.samples[:, own], point[own], rtol=1e-12, atol=0).all(axis=1)
        if same.any():
            whole = np.where(same, (self.samples == point).sum(axis=1), -1)
            return f"{self.labels[whole.argmax()]} at {period:02}:00"
        return f"{period:02}:00 of a day with {self.grid.factors.describe(point[own])}"


def formulate(study: Study) -> Formulation:
    """One period is one hour of a day, so the objective is the cost of a day."""
    table, days = study._file.uncertainty, study._days
    with about(study._path):
        grid = build_grid(study)
        with about("uncertainty"):
            uncertainty, description = table.build(grid.factors, days)
    problem = grid.model.problem(len(grid.factors))
    samples = table.training(grid.factors, days).reshape(len(days), -1)
    return Formulation(grid, problem, uncertainty, description, samples, days.weights, days.labels)


def build_grid(study: Study, *, losses: bool = False) -> Grid:
    """Add the loads, each asset and the flow law. `losses` goes to the flow law."""
    file = study._file
    grid = Grid(study.feeder, Factors(study._history, file.uncertainty.per_bus), np.ones(HOURS))
    _add_loads(grid, file.load)
    names = [getattr(asset, "name", asset.kind) for asset in file.asset]
    for i, (asset, name) in enumerate(zip(file.asset, names, strict=True)):
        with about(f"asset.{i} ({name})"):
            if name in names[:i]:
                raise ValueError(f"there is already an asset called {name!r}")
            asset.add_to(grid)
    with about("flow"):
        file.flow.add_to(grid, losses=losses)
    with about("uncertainty"):
        if (price := file.uncertainty.slack_price()) is not None:
            grid.model.soften(BEYOND, price)
    return grid


def _add_loads(grid: Grid, tables: list[LoadTable]) -> None:
    feeder = grid.feeder
    owner = np.full(len(feeder.buses), -1)
    loaded = (feeder.load_mw != 0) | (feeder.load_mvar != 0)
    shape = Terms.zero(len(owner))
    for i, table in sorted(enumerate(tables), key=lambda item: item[1].buses is None):
        with about(f"load.{i}"):
            if table.buses is None and any(other.buses is None for other in tables[:i]):
                raise ValueError("only one table may leave out buses")
            buses = grid.find_buses(table.buses) if table.buses else np.flatnonzero(owner < 0)
            if len(taken := buses[owner[buses] >= 0]):
                raise ValueError(f"{grid.at_buses(taken)[0]} is also in load.{owner[taken[0]]}")
            owner[buses] = i
            buses = buses[loaded[buses]]
            shape += grid.factors.use(table.profile, "load", grid.at_buses(buses)).to(
                buses, len(owner)
            )
    if len(bare := np.flatnonzero(loaded & (owner < 0))):
        raise ValueError(
            f"load: {grid.at_buses(bare)[0]} has a load but no profile;"
            " a [[load]] table without buses serves all the others"
        )
    grid.load = feeder.load_mw * shape
    grid.inject(np.arange(len(owner)), -grid.load, -feeder.load_mvar * shape)
