"""A plan in money, from its replay and from that of building nothing."""

import math
from dataclasses import dataclass

import numpy as np

from gridhedge.formulations.runtime.clock import Clock
from gridhedge.kernels.base.arrays import Floats
from gridhedge.network.assets.investment import capital_recovery
from gridhedge.network.model.grid import Grid
from gridhedge.network.planning.replay import Replay, ReplayLog
from gridhedge.network.replay.years import replayed_years
from gridhedge.network.study.study import Study

MOST_SHED = 0.1  # of the load, beyond which a saving would only measure the penalty
USUAL_YEARS = 20  # of a project that has neither a lifetime nor a horizon to go by


@dataclass(frozen=True)
class Finance:
    """What a plan costs and saves. A figure for a year is that of the first.

    All is bought at the start. Running costs are those of the replay, load shedding included, and
    fall at the end of each year. Years after the horizon repeat its last one.

    Attributes
    ----------
    currency : str or None
        ``finance.currency``.
    years : int
        The life of the project.
    discount_rate : float
        A fraction.
    capital_cost : float
        What is paid once, at the start. An investment that is priced by the year is no part of it.
    running_cost : float
        A year of operation with the plan, with upkeep and any investments by the year.
    baseline_cost : float or None
        A year of operation if nothing is built. None if that is infeasible.
    baseline_note : str
        Why it is, or what else building nothing fails to do; or "".
    replacement_cost, salvage_value : float
        Present values: of buying each asset again when its lifetime ends, and of the share of its
        lifetime that is left when the project does.
    npv : float or None
        The net present value, against building nothing.
    payback_years : float or None
        Simple payback: the capital cost over the first year's saving. None without a saving.
    lcoe_per_mwh : float or None
        The levelised cost of electricity: the present value of all costs over that of the load
        that is served.
    """

    currency: str | None
    years: int
    discount_rate: float
    capital_cost: float
    running_cost: float
    baseline_cost: float | None
    baseline_note: str
    replacement_cost: float
    salvage_value: float
    npv: float | None
    payback_years: float | None
    lcoe_per_mwh: float | None


def finance_of(
    study: Study, grid: Grid, x: Floats, log: ReplayLog, clock: Clock, threads: int
) -> Finance:
    """Replays the study with nothing built, and so raises `OutOfTime` at the clock's limit."""
    table, horizon = study.tables.finance, int(grid.timeline.year[-1]) + 1
    lives = [own.lifetime_years for own in grid.purchases if own.lifetime_years]
    usual = horizon if study.tables.horizon else USUAL_YEARS
    years = table.years or (math.ceil(max(lives)) if lives else usual)
    rate = table.discount_rate
    rate = max((own.interest_rate for own in grid.purchases), default=0.0) if rate is None else rate
    worth, of_year = (
        (1 + rate) ** -np.arange(1.0, years + 1),
        np.arange(years).clip(max=horizon - 1),
    )

    capital, replacement, salvage = 0.0, 0.0, 0.0
    yearly = sum(float(own.cost @ x[own.columns]) for own in grid.model.candidates)
    yearly /= grid.timeline.years
    for own in grid.purchases:
        spent, life = float(own.spent.of_plan(x).sum()), own.lifetime_years
        capital += spent
        yearly -= spent * (
            capital_recovery(own.interest_rate, life) if life else 1 / grid.timeline.years
        )
        if life:
            bought = life * np.arange(math.ceil(years / life - 1e-9))
            replacement += spent * float(((1 + rate) ** -bought[1:]).sum())
            salvage += spent * (bought[-1] + life - years) / life * worth[-1]
    cost, served = (own[of_year] for own in log.by_year())
    running = cost + yearly
    present = capital + replacement - salvage + float(worth @ running)

    baseline, note = _baseline(study, grid, x, log, clock, threads)
    npv = payback = first = None
    if baseline is not None:
        first = float(baseline[0])
        npv, saving = float(worth @ baseline[of_year]) - present, first - float(running[0])
        payback = capital / saving if saving > 1e-9 * abs(first) else None
    lcoe = present / float(worth @ served) if served.any() else None
    return Finance(
        table.currency, years, rate, capital, float(running[0]), first, note, replacement,
        float(salvage), npv, payback, lcoe,
    )  # fmt: skip


def _baseline(
    study: Study, grid: Grid, x: Floats, log: ReplayLog, clock: Clock, threads: int
) -> tuple[Floats | None, str]:
    """Each year's cost with nothing built, unless that is infeasible; and a note on it."""
    nothing = x.copy()
    for own in grid.model.candidates:
        if own.schedule or own.size.any() or own.cost.any():
            nothing[own.columns] = 0.0
    if not np.array_equal(nothing, x):
        log = ReplayLog(study)
        for number, year in replayed_years(study, nothing, clock, threads):
            log.add(number, year)
            if _limits(log.replay(0.0)):
                break
    replay = log.replay(0.0)
    if limits := _limits(replay):
        return None, f"Building nothing is infeasible: it violates the {limits}."
    if (share := replay.shed_mwh / (replay.load_mwh or 1.0)) > MOST_SHED:
        return None, f"Building nothing is infeasible: it would shed {share:.0%} of the load."
    notes = [
        f"Building nothing does not ride through the {own.name}, which its cost leaves out."
        for own in replay.outages
        if not own.is_met
    ]
    if share > 1e-6:
        notes.append(f"Building nothing sheds {share:.2%} of the load, which its cost includes.")
    return log.by_year()[0], " ".join(notes)


def _limits(replay: Replay) -> str:
    names = dict.fromkeys(own.limit for own in replay.breaches)
    return ", the ".join(names) or "most that the feeder can carry" * bool(replay.unconverged_hours)
