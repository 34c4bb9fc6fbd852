"""The cases in which new generation must keep the limits: real intervals, or an uncertainty set.

Loads and existing renewable units follow their profiles. Every other asset is idle or unbuilt.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gridhedge.formulations.sets.mean_shift import MeanShift
from gridhedge.formulations.sets.polyhedral import Box, Budget
from gridhedge.formulations.sets.product import Product
from gridhedge.formulations.sets.sample_based import Empirical, Wasserstein
from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.network.assets.generators import Renewable
from gridhedge.network.common.schema import about
from gridhedge.network.model.expression import ABSENT, Affine
from gridhedge.network.model.grid import Grid
from gridhedge.network.study.formulate import FED_IN, formulate, with_assets
from gridhedge.network.study.schema import EmissionsTable
from gridhedge.network.study.study import Study, with_keys

NO_SET = "set hosting.uncertainty = false for the real data alone"


@dataclass(frozen=True, eq=False)
class HostingCases:
    """Each case is a box of net loads and of the new units' output. A point has `low is high`."""

    low: Floats  # (cases, 2 × buses): MW at each bus, and then Mvar
    high: Floats
    least: Floats  # the output of 1 MW of new capacity
    most: Floats
    weights: Floats  # in the energy of its year
    year: Ints
    when: Callable[[int], str]

    @property
    def are_points(self) -> bool:
        return self.low is self.high


def real_cases(study: Study, unit: Renewable | None) -> HostingCases:
    """Every interval of the series. The new output is that of `unit`, or else always 1."""
    kept = [
        own
        for own in study.tables.asset
        if own is unit or (isinstance(own, Renewable) and own.existing)
    ]
    tables = study.tables.model_copy(update={"asset": kept, "emissions": EmissionsTable()})
    study = with_keys(replace(study, _file=tables), "uncertainty", certain=[], per_bus=False)
    with about(study.path):
        grid = with_assets(study)
    series, terms, years = study.series, _terms(study, grid, unit), _years(study)
    xi = np.column_stack([grid.parameters.pick(series.values), np.ones(len(series))])
    periods = np.searchsorted(study.timeline.year, years).tolist()
    values = np.vstack([xi @ _matrix(terms, period, xi.shape[1]) for period in periods])

    def when(case: int) -> str:
        year, at = divmod(case, len(series))
        offset = None if series.offset is None else series.offset[[at]]
        (stamp,) = replace(series, local=series.local[[at]], offset=offset).stamps()
        return stamp + f" in year {years[year] + 1}" * bool(study.timeline.year[-1])

    return _points(values, np.ones(len(values)), years.repeat(len(series)), when)


def set_cases(study: Study, unit: Renewable | None) -> tuple[HostingCases, str]:
    """Each period of each scenario, or each period's bounding box; and the set in words."""
    try:
        model = formulate(with_keys(study, "flow", law="linear", refine=None))
    except ValueError as error:
        raise ValueError(f"{error}; or {NO_SET}") from None
    timeline, count = study.timeline, len(model.grid.parameters)
    terms, shape = _terms(study, model.grid, unit), (len(timeline.hours), count)
    periods = np.flatnonzero(np.isin(timeline.year, _years(study)))
    matrices = np.array([_matrix(terms, period, count + 1) for period in periods.tolist()])
    slopes, constants = matrices[:, :-1], matrices[:, -1]
    if blocks := _scenarios(model.uncertainty):
        values, weights, places, start = [], [], [], 0
        for samples, shares in blocks:
            width = samples.shape[1] // count if count else shape[0] // len(blocks)
            xi = samples.reshape(len(samples), width, count)
            own = np.flatnonzero((periods >= start) & (periods < start + width))
            found = xi[:, periods[own] - start].swapaxes(0, 1) @ slopes[own] + constants[own, None]
            values.append(found.reshape(-1, terms.size))
            weights.append(np.outer(timeline.hours[periods[own]], shares).ravel())
            places += [(period, row) for period in periods[own] for row in xi[:, period - start]]
            start += width

        def when(case: int) -> str:
            period, row = places[case]
            point = model.grid.parameters.mean()
            point[period] = row
            return model.describe_time(point.ravel(), period) if count else timeline.labels[period]

        year = timeline.year[[period for period, _ in places]]
        return _points(np.vstack(values), np.concatenate(weights), year, when), model.description
    with about(study.path):
        lower, upper = (own.reshape(shape)[periods, None] for own in _ranges(model.uncertainty))
    centre = ((lower + upper) / 2 @ slopes)[:, 0] + constants
    radius = ((upper - lower) / 2 @ np.abs(slopes))[:, 0]
    low, high = centre - radius, centre + radius
    return HostingCases(
        low[:, :-1], high[:, :-1], low[:, -1].clip(0.0), high[:, -1], timeline.hours[periods],
        timeline.year[periods], lambda case: timeline.labels[periods[case]],
    ), model.description  # fmt: skip


def _points(
    values: Floats, weights: Floats, year: Ints, when: Callable[[int], str]
) -> HostingCases:
    loads, output = values[:, :-1], values[:, -1].copy()
    return HostingCases(loads, loads, output, output, weights, year, when)


def _years(study: Study) -> Ints:
    """The years of the least and of the most load. Every other year lies between them."""
    timeline = study.timeline
    return np.unique(timeline.year[[timeline.load_level.argmin(), timeline.load_level.argmax()]])


def _terms(study: Study, grid: Grid, unit: Renewable | None) -> Affine:
    """The net MW and Mvar that each bus draws, and last the output of 1 MW of new capacity."""

    def available(asset: Renewable) -> Affine:
        terms = next(own.terms for own in grid.model.rows if own.name == f"{asset.name} output")
        return terms.pick(terms.y == ABSENT)

    count, active, reactive = grid.load.size, grid.load, grid.reactive_load
    if fed := grid.injected.get(FED_IN):
        active, reactive = active - fed[0], reactive - fed[1]
    for own in study.tables.asset:
        if isinstance(own, Renewable) and own.existing:
            active -= available(own).to(grid.find_buses(own.buses), count)
    output = Affine.of(1)
    if unit:
        output = available(unit)[0] * (
            1 / unit.capacity_mw / (unit.max_units if unit.existing else 1)
        )
    buses, size = np.arange(count), 2 * count + 1
    return active.to(buses, size) + reactive.to(count + buses, size) + output.to(size - 1, size)


def _matrix(terms: Affine, period: int, size: int) -> Floats:
    """The coefficients of each parameter in one period, and in the last row the constants."""
    matrix = np.zeros((size, terms.size))
    rows = np.where(terms.xi == ABSENT, size - 1, terms.xi)
    np.add.at(matrix, (rows, terms.row), terms.value[period * (len(terms.value) > 1)])
    return matrix


def _scenarios(uncertainty: object) -> list[tuple[Floats, Floats]]:
    """The samples and weights of each run of periods, if the set has finitely many scenarios."""
    if isinstance(uncertainty, Product):
        parts = [_scenarios(own) for own in uncertainty.sets]
        return [block for own in parts for block in own] if all(parts) else []
    if isinstance(uncertainty, Empirical) or (
        isinstance(uncertainty, Wasserstein) and uncertainty.radius == 0
    ):
        return [(uncertainty.samples, uncertainty.weights)]
    return []


def _ranges(uncertainty: object) -> Floats:
    """Two rows, between which every scenario of the set, or of its support, lies."""
    if isinstance(uncertainty, Box):
        return np.array([uncertainty.lower, uncertainty.upper])
    if isinstance(uncertainty, Budget):
        share = uncertainty.budget[uncertainty.groups].clip(max=1.0)
        return np.asarray(uncertainty.nominal + share * [-uncertainty.down, uncertainty.up])
    if isinstance(uncertainty, Product):
        return np.hstack([_ranges(own) for own in uncertainty.sets])
    if isinstance(uncertainty, MeanShift):
        radius = np.minimum(uncertainty.radius_1, uncertainty.radius_inf)
        reach = radius.repeat(uncertainty.size // radius.size) / uncertainty.scale
        ends = uncertainty.mean + np.outer([-1, 1], reach)
        return np.asarray(ends.clip(*_ranges(uncertainty.support)))
    if (support := getattr(uncertainty, "support", None)) is None:
        raise ValueError(
            "the uncertainty set has no bounds, so no capacity keeps the limits in all of it;"
            f' use uncertainty.support = "box", or {NO_SET}'
        )
    return _ranges(support)
