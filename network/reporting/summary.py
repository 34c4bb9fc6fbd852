"""What a manager asks of a plan: whether it holds, what it builds, and what it costs and saves.

The page and the terminal both lead with these. All of it is plain text, and costs are for a year.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from gridhedge.formulations.results.result import Result, Status
from gridhedge.network.planning.finance import Finance
from gridhedge.network.planning.plan import Investment, Plan
from gridhedge.network.planning.replay import Replay, Survival
from gridhedge.network.reporting.tables import Rows

NO_SHEDDING = 1e-6  # a share of the load
MOST_PLACES = 8
NO_PLAN = {
    Status.INFEASIBLE: "No plan meets the study's limits",
    Status.UNBOUNDED: "The study's cost is unbounded below",
}


@dataclass(frozen=True)
class PlanVerdict:
    level: Literal["good", "caution", "bad"]
    headline: str
    reasons: list[str]


@dataclass(frozen=True)
class KeyFigure:
    name: str
    value: str
    remark: str = ""


def holds(replay: Replay) -> bool:
    """No breach, no failed day, and every outage met. Load may be shed, at its price."""
    failed = replay.breaches or replay.failed_days or replay.failed_held_out_days
    return not (failed or replay.violation_share) and all(own.is_met for own in replay.outages)


def verdict(plan: Plan) -> PlanVerdict:
    result, replay = plan.result, plan.replay
    if result.x is None:
        headline = NO_PLAN.get(result.status, "No plan was found")
        return PlanVerdict("bad", headline, [result.message] * bool(result.message))
    doubts = [] if result.status == Status.OPTIMAL else [_not_proven(result)]
    if replay is None:
        reason = "It has no replay, so its figures are the model's own."
        return PlanVerdict("caution", "The plan is unchecked on the real data", [reason, *doubts])
    if sheds := replay.shed_mwh > NO_SHEDDING * replay.load_mwh:
        energy, share = replay.shed_mwh / years_of(plan), replay.shed_mwh / replay.load_mwh
        doubts.insert(0, f"It sheds {quantity(energy)} MWh a year, {percent(share)} of the load.")
    if not holds(replay):
        scope = f"Its status, {result.status}, covers only the model's own scenarios"
        reasons = [_failure(replay), f"{scope}: {plan.uncertainty}.", *doubts]
        return PlanVerdict("bad", "The plan does not hold on the real data", reasons)
    ridden = "".join(f" and rides through the {own.name}" for own in replay.outages)
    if len(replay.outages) > 1:
        ridden = f" and rides through all {len(replay.outages)} outages"
    reason = f"It keeps every limit{ridden}, in a replay of {_days(replay)} of real data."
    but = ", but sheds load" if sheds else ", but is not proven optimal" * bool(doubts)
    return PlanVerdict("caution" if doubts else "good", f"The plan holds{but}", [reason, *doubts])


def _failure(replay: Replay) -> str:
    faults = [f"violates the {name}" for name in dict.fromkeys(b.limit for b in replay.breaches)]
    faults += [f"does not ride through the {own.name}" for own in replay.outages if not own.is_met]
    faults += ["has no AC power flow in some hours"] * bool(replay.unconverged_hours)
    what, held = " and ".join(faults) or "violates a limit", len(replay.failed_held_out_days)
    failed = len(replay.failed_days) + held
    count = f" It fails on {failed} of them" + f", {held} of those held out" * bool(held) + "."
    return f"In a replay of {_days(replay)}, it {what.removesuffix('.')}.{count * bool(failed)}"


def _not_proven(result: Result) -> str:
    gap, saving = result.upper_bound - result.lower_bound, ""
    if math.isfinite(gap) and result.upper_bound:
        saving = f", with a gap of {gap / abs(result.upper_bound):.2%} to the least possible cost"
    why = f": {result.message.removesuffix('.')}" * bool(result.message)
    return f"Its status is {result.status}{saving}{why}."


def _days(replay: Replay) -> str:
    count = max(round(replay.days), 1)
    return f"{count:,} day{'s' * (count > 1)}"


def what_to_build(plan: Plan) -> Rows:
    """A row for each asset, over all its places. The first three columns hold words."""
    own, assets = plan.sketch, dict[str, list[Investment]]()
    capital, storage = (own.capital, own.storage_mwh) if own else ({}, {})
    for item in plan.investments:
        assets.setdefault(item.asset, []).append(item)
    rows = [["Build", "Size", "Where", headed("Capital", plan), headed("As a yearly cost", plan)]]
    for asset, items in assets.items():
        size = f"{quantity(sum(item.size for item in items))} {items[0].unit}"
        if storage.get(asset) and f"{asset} energy" not in assets:
            size += f", {quantity(storage[asset])} MWh"
        if items[0].unit == "%":  # the ranges of regulators do not add up
            size = f"{len(items)} of ±{quantity(items[0].size)} %"
        yearly = sum(item.cost for item in items) / years_of(plan)
        rows.append([asset, size, _places(items), amount(capital.get(asset, 0.0)), amount(yearly)])
    has_capital = any(capital.get(asset) for asset in assets)
    return [row if has_capital else [*row[:3], row[4]] for row in rows]


def _places(items: list[Investment]) -> str:
    places = [item.place for item in items]
    for one, several in (("bus ", "buses "), ("line ", "lines ")):
        if len(places) > 1 and all(place.startswith(one) for place in places):
            places = [several + places[0].removeprefix(one)] + [p[len(one) :] for p in places[1:]]
    rest = len(places) - MOST_PLACES
    return ", ".join(places[:MOST_PLACES]) + f" and {rest} more" * (rest > 0)


def key_figures(plan: Plan) -> Iterator[KeyFigure]:
    """Those that say something. Without `finance`, that is the cost of a year alone."""
    own, years = plan.finance, years_of(plan)
    if own is None:
        cost = plan.replay.cost if plan.replay else plan.result.objective
        source = "on the real data" if plan.replay else "in the model"
        yield KeyFigure("Cost a year", money(cost / years, plan), f"{source}, with the investment")
        return
    if own.capital_cost:
        yield KeyFigure("Capital cost", money(own.capital_cost, plan), "paid once, at the start")
    when = "in the first year" if years > 1 else "a year"
    is_rented = bool(plan.investments) and not own.capital_cost
    remark = when + ", with the investment" * is_rented
    yield KeyFigure("Running cost", money(own.running_cost, plan), remark)
    if plan.investments:
        yield from _against_nothing(plan, own, when)
    if own.lcoe_per_mwh is not None:
        yield KeyFigure("Cost of energy", money(own.lcoe_per_mwh, plan), "a MWh, levelised (LCOE)")


def _against_nothing(plan: Plan, own: Finance, when: str) -> Iterator[KeyFigure]:
    if own.baseline_cost is None:
        return
    saving = own.baseline_cost - own.running_cost
    remark = f"{when}; building nothing costs {amount(own.baseline_cost)}"
    yield KeyFigure("Saving" if saving >= 0 else "Extra cost", money(abs(saving), plan), remark)
    if own.capital_cost:
        payback = "never" if own.payback_years is None else f"{own.payback_years:,.1f} years"
        yield KeyFigure("Payback", payback, "capital cost over the saving")
    if own.npv is not None:
        remark = f"over {own.years} year{'s' * (own.years > 1)}, at {100 * own.discount_rate:g}%"
        yield KeyFigure("Net present value", money(own.npv, plan), remark)


def money_notes(plan: Plan) -> Iterator[str]:
    """What must be read beside the key figures."""
    if plan.finance and plan.finance.baseline_note:
        yield plan.finance.baseline_note
    if plan.replay and plan.replay.days < 360:
        yield f"Figures for a year are scaled up from {_days(plan.replay)} of data."
    if not currency_of(plan):
        yield "Money is in the currency of the study's prices; finance.currency names it."


def yearly_costs(plan: Plan, replay: Replay) -> Rows:
    years, invested = years_of(plan), sum(item.cost for item in plan.investments)
    parts = [("investment, as a yearly cost", invested), *replay.costs.items()]
    digits = 0 if abs(replay.cost) / years >= 1000 else 2
    shown = [(name, cost) for name, cost in parts if round(cost / years, digits)]
    shown.append(("total", replay.cost))
    header = "A mean year of the horizon" if years > 1 else "A year", headed("Cost", plan)
    return [header, *((name, f"{cost / years:,.{digits}f}") for name, cost in shown)]


def extremes(plan: Plan, replay: Replay) -> Rows:
    """The worst moments of a replay. One bus has no voltages to speak of."""
    own, rows = plan.sketch, list[tuple[str, ...]]()
    limits = [f"{limit:g} p.u." for limit in own.voltage_limits] if own else []
    low, high = limits or ("", "")
    has_lines = len(replay.voltage_range_pu) > 1 or bool(own and len(own.buses) > 1)
    for name, worst, form, limit in (
        ("lowest voltage", has_lines and replay.lowest_voltage_pu, "{:.4f} p.u.", low),
        ("highest voltage", has_lines and replay.highest_voltage_pu, "{:.4f} p.u.", high),
        ("highest loading", replay.highest_loading, "{:.1%}", "100%"),
        ("peak load", replay.peak_load_mw, "{:.4g} MW", ""),
    ):
        if worst:
            place = worst.place if has_lines else ""
            rows.append((name, form.format(worst.value), limit, place, worst.time))
    rows.insert(0, ("On the real data", "Worst", "Limit", "Where", "When"))
    used = [any(column[1:]) for column in zip(*rows, strict=True)]
    return [[cell for cell, is_used in zip(row, used, strict=True) if is_used] for row in rows]


def outage_text(own: Survival) -> str:
    worst, tried = own.shortest, len(own.share_lasting)
    lasts = f"{worst.value:.3g} h at worst, from {worst.time}"
    if worst.value >= tried:
        lasts = f"at least {tried} h"
    return (
        f"The {own.name} is {'met' if own.is_met else 'NOT met'}:"
        f" {own.critical_share:.0%} of the load lasts {lasts}."
    )


def years_of(plan: Plan) -> float:
    """The length of `basis`, which is "a day", "a year" or such as "3 years"."""
    count, unit = plan.basis.split()
    return (1.0 if count == "a" else float(count)) / (365 if unit == "day" else 1)


def currency_of(plan: Plan) -> str:
    source = plan.finance or plan.sketch
    return (source.currency if source else None) or ""


def headed(name: str, plan: Plan) -> str:
    return f"{name}, {currency}" if (currency := currency_of(plan)) else name


def money(value: float, plan: Plan) -> str:
    return f"{amount(value)} {currency_of(plan)}".rstrip()


def amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{round(value, 2) + 0.0:,.2f}"


def quantity(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.01 else f"{100 * share:.2g}%"
