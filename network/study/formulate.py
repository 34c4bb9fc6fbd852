"""Turn a study into a two-stage problem and an uncertainty set."""

from dataclasses import dataclass, replace

import numpy as np

from gridhedge.formulations.methods.selection import RULES
from gridhedge.formulations.model.two_stage import TwoStage
from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.network.common.schema import about
from gridhedge.network.flow_models.linearised_losses import OperatingPoint
from gridhedge.network.flow_models.operating_point import initial_point
from gridhedge.network.model.derived_columns import mixed_column, net_load_columns
from gridhedge.network.model.expression import Affine
from gridhedge.network.model.grid import Grid
from gridhedge.network.model.uncertain_parameters import Parameters
from gridhedge.network.study.outage_columns import start_column, steps_of
from gridhedge.network.study.outages import add_outage
from gridhedge.network.study.schema import LoadTable
from gridhedge.network.study.site_sections import OutageTable
from gridhedge.network.study.study import Study, with_keys
from gridhedge.network.study.uncertainty_section import Uncertainty

BEYOND = "slack beyond the physical range"
FED_IN = "fed in by loads"


@dataclass(frozen=True, eq=False)
class Formulation:
    """A study in compact form, beside the named model that it came from."""

    grid: Grid
    point: OperatingPoint | None
    problem: TwoStage
    uncertainty: Uncertainty
    description: str
    samples: Floats  # the training days
    rule: str | None  # "affine" or "lifted", if the dispatch must be non-anticipative

    def without_yearly_rows(self) -> "Formulation":
        return replace(self, problem=self.grid.model.without_links(self.problem))

    def describe_time(self, point: Floats, period: int) -> str:
        """Name the day and the hour of a scenario's period, or else give its values."""
        parameters, timeline = self.grid.parameters, self.grid.timeline
        own = slice(period * len(parameters), (period + 1) * len(parameters))
        same = np.isclose(self.samples[:, own], point[own], rtol=1e-12, atol=0).all(axis=1)
        if same.any():
            agreement = np.where(same, (self.samples == point).sum(axis=1), -1)
            return f"{timeline.sample_labels[agreement.argmax()]} at {timeline.labels[period]}"
        return f"{timeline.labels[period]} with {parameters.describe(point[own])}"


def formulate(study: Study, point: OperatingPoint | None = None) -> Formulation:
    """Linearised losses take the operating `point`, or else that of the feeder before planning."""
    with about(study.path):
        if point is None and study.tables.flow.law == "linearised":
            point = initial_point(_loaded_grid(study), study.tables.flow.voltage_min_pu)
        grid = build_grid(study, point)
        with about("uncertainty"):
            uncertainty, description = study.tables.uncertainty.build(
                grid.parameters, _independent(grid)
            )
        rule, settings = _rule(study), study.tables.uncertainty
    if rule:
        description += f"; {rule} rule with a memory of {settings.memory_hours} h"
    elif grid.model.chains and settings.model != "deterministic":
        description += "; the dispatch has perfect information within its day"
    problem = grid.model.problem(len(grid.parameters), grid.timeline.stages if rule else None)
    return Formulation(
        grid, point, problem, uncertainty, description, grid.parameters.training(), rule
    )


def _independent(grid: Grid) -> int:
    """The number of independent blocks of the recourse: years, days or periods."""
    timeline, model = grid.timeline, grid.model
    if model.links:
        return int(timeline.year[-1]) + 1
    return int(timeline.opens_day.sum()) if model.chains else len(timeline.hours)


def _rule(study: Study) -> str | None:
    settings, method = study.tables.uncertainty, study.tables.solver.method
    if method in RULES:
        return method
    rule = settings.rule if settings.model in ("robust", "mean_support") else None
    if rule and method != "auto":
        raise ValueError(f'solver.method is "{method}", but uncertainty.rule asks for a rule')
    return rule


def build_grid(study: Study, point: OperatingPoint | None, *, ties: bool = False) -> Grid:
    """Add the loads, each asset and the flow model, which takes `ties`."""
    file, grid = study.tables, with_assets(study)
    for i, outage in enumerate(file.outage):
        with about(f"outage.{i}"):
            _add_outage(study, grid, i, outage)
    with about("uncertainty"):
        price = file.uncertainty.slack_price()
    with about("flow"):
        file.flow.add_to(grid, point, ties=ties, bound_flows=price is None)
    if price is not None:
        grid.model.soften(BEYOND, price)
    return grid


def real_grid(study: Study, step_hours: float, outage: OutageTable | None = None) -> Grid:
    """The assets in steps that follow one another, with every column at its real values."""
    real = with_keys(study, "uncertainty", certain=[], per_bus=False)
    real = replace(real, _timeline=study.timeline.by_clock_hour(step_hours), _yearly_margins=None)
    if outage is None:
        return with_assets(real)
    feeder, share = study.feeder, outage.critical_share
    critical = replace(feeder, load_mw=share * feeder.load_mw, load_mvar=share * feeder.load_mvar)
    margins = replace(study.margins, losses=study.margins.outage_losses)
    island = with_assets(replace(real, feeder=critical, _margins=margins), in_outage=True)
    island.model.costs.clear()
    if FED_IN in island.injected or np.any(feeder.load_mw < 0):  # which an island can turn off
        island.inject(np.arange(len(feeder.buses)), -island.model.operate(len(feeder.buses)))
    return island


def _add_outage(study: Study, grid: Grid, number: int, outage: OutageTable) -> None:
    if _rule(study):
        raise ValueError("an outage is dispatched with foresight, which a decision rule forbids")
    flags = grid.timeline.history[..., study.history.columns.index(start_column(number))]
    if not np.any(flags > 0):
        raise ValueError(f"the {outage.name} starts on a day that is held out")
    steps = steps_of(outage, study.series, 60 * study.tables.days.step_minutes)
    whole, part = divmod(steps, 1)
    islands = [_island(study, outage, grid.timeline.length)] * int(whole)
    islands += [_island(study, outage, part * grid.timeline.length)] if part else []
    add_outage(grid, islands, number, outage.name)


def _island(study: Study, outage: OutageTable, step_hours: float) -> Grid:
    island = real_grid(study, step_hours, outage)
    source, unserved = np.array([island.feeder.source]), island.model.operate(1)
    island.inject(source, unserved)
    island.model.require("critical load", island.at_buses(source), -unserved, kind="limit")
    flow = study.tables.flow.model_copy(update={"law": "linear", "refine": None})
    flow.add_to(island, None, ties=False, bound_flows=True)
    return island


def with_assets(study: Study, *, in_outage: bool = False) -> Grid:
    """The loads and the assets, without a flow model."""
    file, grid = study.tables, _loaded_grid(study)
    grid.in_outage = in_outage
    names = [getattr(asset, "name", asset.kind) for asset in file.asset]
    for i, (asset, name) in enumerate(zip(file.asset, names, strict=True)):
        with about(f"asset.{i} ({name})"):
            if name in names[:i]:
                raise ValueError(f"there is already an asset called {name!r}")
            p, q = (slice(len(own.row), None) for own in (grid.active, grid.reactive))
            asset.add_to(grid)
        grid.injected[name] = grid.active.pick(p), grid.reactive.pick(q)
    if (cap := file.emissions.cap_t_year) is not None and not in_outage:
        with about("emissions"):
            if "emissions_t" not in grid.measures:
                raise ValueError("cap_t_year needs an asset with emission_t_per_mwh")
            grid.cap_emissions(grid.measures["emissions_t"], cap, "cap_t_year")
    if margins := study.yearly_margins:
        grid.yearly = [
            replace(own, constant=own.constant - margins.get(own.name, 0.0)) for own in grid.yearly
        ]
    return grid


def build_parameters(study: Study) -> Parameters:
    """The uncertain parameters, which are the same under every flow model."""
    return build_grid(with_keys(study, "flow", law="linear"), None).parameters


def _loaded_grid(study: Study) -> Grid:
    feeder, tables, settings = study.feeder, study.tables.load, study.tables.uncertainty
    certain = [own for name in settings.certain for own in (name, *net_load_columns(name))]
    # A replay has the real value of everything, whatever the model had.
    knows = settings.model in ("stochastic", "worst_sample") or study.timeline.planned is not None
    parameters = Parameters(
        study.history, study.timeline, settings.per_bus, certain, knows_the_day=knows,
        has_real_days=knows and study.tables.days.method != "random",
    )  # fmt: skip
    grid = Grid(feeder, parameters, study.margins)
    owner = np.full(len(feeder.buses), -1)
    loaded = (feeder.load_mw != 0) | (feeder.load_mvar != 0)
    shapes = [Affine.zero(len(owner))] * 4
    for i, table in sorted(enumerate(tables), key=lambda item: item[1].buses is None):
        with about(f"load.{i}"):
            if table.buses is None and any(other.buses is None for other in tables[:i]):
                raise ValueError("only one table may leave out buses")
            buses = grid.find_buses(table.buses) if table.buses else np.flatnonzero(owner < 0)
            if len(taken := buses[owner[buses] >= 0]):
                raise ValueError(f"{grid.at_buses(taken)[0]} is also in load.{owner[taken[0]]}")
            owner[buses] = i
            buses = buses[loaded[buses]]
            for k, own in enumerate(_profiles(grid, table, buses)):
                shapes[k] += own.to(buses, len(owner))
    if len(bare := np.flatnonzero(loaded & (owner < 0))):
        raise ValueError(
            f"load: {grid.at_buses(bare)[0]} has a load but no profile;"
            " a [[load]] table without buses serves all the others"
        )
    active, fed_p, reactive, fed_q = (shape * grid.timeline.load_level[:, None] for shape in shapes)
    grid.load, grid.reactive_load = feeder.load_mw * active, feeder.load_mvar * reactive
    grid.inject(np.arange(len(owner)), -grid.load, -grid.reactive_load)
    grid.has_forced_injection = bool(len(fed_p.row) or np.any(feeder.load_mw < 0))
    if len(fed_p.row) or len(fed_q.row):
        grid.injected[FED_IN] = feeder.load_mw * fed_p, feeder.load_mvar * fed_q
        grid.inject(np.arange(len(owner)), *grid.injected[FED_IN])
    return grid


def _profiles(grid: Grid, table: LoadTable, buses: Ints) -> list[Affine]:
    """Each bus's active profile, as what it consumes and what it feeds in; then its reactive."""
    parameters, places = grid.parameters, grid.at_buses(buses)

    def parts(column: str, places: list[str]) -> list[Affine]:
        if net_load_columns(column)[0] not in parameters.history.columns:
            return [parameters.use(column, "load", places), Affine.zero(len(places))]
        parameters.used.add(column)
        return [parameters.use(own, "load", places) for own in net_load_columns(column)]

    if table.profile is not None:
        return parts(table.profile, places) * 2
    profiles = []
    for reactive in (False, True):
        each = [
            parts(mixed_column(grid.feeder.buses[bus], reactive), [place])
            for bus, place in zip(buses, places, strict=True)
        ]
        for side in (0, 1):
            placed = (own[side].to(k, len(buses)) for k, own in enumerate(each))
            profiles.append(Affine.joined([Affine.zero(len(buses)), *placed]))
    return profiles
