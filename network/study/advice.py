"""Advice on a study: where it may not mean what it seems to, and what makes it slow."""

import math
from collections.abc import Iterator

import numpy as np

from gridhedge.formulations.results.result import Result
from gridhedge.network.assets.generators import Dispatchable
from gridhedge.network.assets.shedding import Shedding
from gridhedge.network.assets.storage import Battery
from gridhedge.network.assets.substation import Connection
from gridhedge.network.model.grid import Grid
from gridhedge.network.study.study import Study

MANY_DAYS = 30
NEAR = 0.05  # a gap that a planner may well accept


def study_warnings(study: Study, grid: Grid) -> Iterator[str]:
    assets = study.tables.asset
    whole, yearly = (
        ", ".join(name for name, is_whole in grid.whole_prices.items() if is_whole == wanted)
        for wanted in (True, False)
    )
    if whole and yearly:
        yield (
            f"The whole price of {whole} is set against {study.timeline.basis}, but only an annuity"
            f" of {yearly}. That favours the latter; give each asset lifetime_years."
        )
    connection = next((own for own in assets if isinstance(own, Connection)), None)
    engines = [
        own.name for own in assets if isinstance(own, Dispatchable) and own.emission_t_per_mwh
    ]
    is_capped = connection and connection.emission_cap_t_year is not None
    if is_capped and engines and study.tables.emissions.cap_t_year is None:
        yield (
            "emission_cap_t_year covers only purchases from the grid, so it may raise emissions by"
            f" running {', '.join(engines)} instead. emissions.cap_t_year caps the total."
        )
    is_one_day = not study.timeline.own_periods and study.timeline.typical.max() == 0
    is_sampled = study.tables.uncertainty.model in ("stochastic", "wasserstein", "worst_sample")
    varies = np.ptp(study.timeline.samples, axis=0).max(initial=0.0) > 0
    if study.tables.has_yearly_limit and is_one_day and is_sampled and varies:
        yield (
            "Each training day must keep the yearly limits as if all days were like it, which can"
            " cost much. With days.own_periods = true, they hold for the sum of the days."
        )
    gives_reactive = any(bound.reactive and bound.total for bound in grid.injections)
    if not (connection or gives_reactive) and (study.feeder.load_mvar > 0).any():
        yield (
            "The loads need reactive power, and nothing on this island gives any, so they cannot be"
            " served. Set reactive_max_mvar on a generator; format 2 has a default for it."
        )


def fastest_remedy(study: Study, result: Result) -> str:
    """The setting that would help most, after a solve has stopped at its time limit."""
    tables, upper = study.tables, result.upper_bound
    gap = (upper - result.lower_bound) / abs(upper) if math.isfinite(upper) and upper else math.inf
    if result.x is None and not any(isinstance(own, Shedding) for own in tables.asset):
        return 'an asset of the kind "shedding" would make every plan feasible'
    if result.history and result.history[-1].phase == "policy":
        return "only the upper bound was still improving, so raise solver.time_limit_s for that"
    if any(isinstance(own, Battery) and own.modes for own in tables.asset):
        return "modes = false on each battery would remove a binary variable for each hour"
    if tables.solver.gap < gap <= NEAR:
        return f"solver.gap = {math.ceil(1000 * gap) / 1000:g} would accept this plan"
    is_sampled = tables.uncertainty.model in ("stochastic", "wasserstein", "worst_sample")
    if is_sampled and tables.days.method == "all" and len(study.training_days) > MANY_DAYS:
        return 'days.method = "kmeans" with days.count = 12 would make each step much faster'
    if tables.uncertainty.per_bus:
        return "uncertainty.per_bus = false would leave far fewer uncertain parameters"
    if tables.flow.law != "linear" or tables.flow.refine:
        change = "leaving out flow.refine" if tables.flow.refine else 'flow.law = "linear"'
        return f"{change} would make each step much faster, and the replay still has AC losses"
    if tables.horizon and tables.horizon.years > 1:
        return "horizon.years = 1, with feeder.load_scale for the last year, would be much faster"
    return "fewer candidate buses and lines would shorten the search; or raise solver.time_limit_s"
