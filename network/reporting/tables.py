"""The tables of a plan or a comparison, for a terminal, a page or a spreadsheet."""

import csv
import io
from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, fields
from itertools import chain, groupby
from typing import Any

import numpy as np

from gridhedge.formulations.results.result import Iteration
from gridhedge.network.planning.compare import Comparison, Entry
from gridhedge.network.planning.finance import Finance
from gridhedge.network.planning.operation import Operation
from gridhedge.network.planning.out_of_sample import OutOfSample
from gridhedge.network.planning.plan import Investment, Plan
from gridhedge.network.replay.dispatch_table import DispatchTable

Rows = list[Sequence[Any]]  # the first is the header


def runs_of(plan: Plan) -> dict[str, Operation]:
    """The keys are headings in the CSV tables, where the held-out days are "unseen days"."""
    runs = {
        "worst case": plan.worst_case,
        "training days": plan.training,
        "unseen days": plan.unseen,
        "replay": plan.replay,
    }
    return {name: run for name, run in runs.items() if run}


def plan_tables(plan: Plan) -> dict[str, Rows]:
    runs, invested = runs_of(plan), sum(item.cost for item in plan.investments)
    parts = dict.fromkeys(part for run in runs.values() for part in run.costs)
    costs: Rows = [("part", *runs), ("investment", *[invested] * len(runs))]
    costs += [(part, *(run.costs.get(part, 0.0) for run in runs.values())) for part in parts]
    costs.append(("total", *(invested + sum(run.costs.values()) for run in runs.values())))
    voltages: Rows = [("bus", "case", "lowest_pu", "highest_pu")]
    if own := plan.sketch:
        voltages += [(bus, "before", *own.voltage_before[:, i]) for i, bus in enumerate(own.buses)]
    voltages += [
        (bus, name, *ends)
        for name, run in runs.items()
        for bus, ends in run.voltage_range_pu.items()
    ]
    tables = {
        "investments": [_names(Investment), *map(astuple, plan.investments)],
        "costs": costs,
        "voltages": voltages,
        "bounds": [_names(Iteration), *map(astuple, plan.result.history)],
    }
    if own:
        columns = zip(own.periods, own.load, *own.dispatch.values(), strict=True)
        tables["dispatch"] = [("period", "load", *own.dispatch), *columns]
    if plan.schedules:
        settings = ((name, *pair) for name, own in plan.schedules.items() for pair in own.items())
        tables["schedules"] = [("schedule", "period", "setting"), *settings]
    if plan.finance:
        tables["finance"] = _finance(plan.finance)
    return tables


def _finance(own: Finance) -> Rows:
    money = own.currency or "money"
    saving = None if own.baseline_cost is None else own.baseline_cost - own.running_cost
    return [
        ("figure", "value", "unit", "note"),
        ("capital_cost", own.capital_cost, money, ""),
        ("running_cost", own.running_cost, f"{money} a year", ""),
        ("baseline_cost", own.baseline_cost, f"{money} a year", own.baseline_note),
        ("saving", saving, f"{money} a year", ""),
        ("replacement_cost", own.replacement_cost, money, "present value"),
        ("salvage_value", own.salvage_value, money, "present value"),
        ("npv", own.npv, money, ""),
        ("payback_years", own.payback_years, "years", ""),
        ("lcoe_per_mwh", own.lcoe_per_mwh, f"{money} a MWh", ""),
        ("years", own.years, "years", ""),
        ("discount_rate", own.discount_rate, "fraction", ""),
    ]


def replay_files(table: DispatchTable) -> dict[str, bytes]:
    """The whole dispatch, with a row for each year of the horizon and each interval."""
    files = {}
    for name, years in (("replay.csv", table.assets), ("replay_buses.csv", table.buses)):
        headings, zero = list(dict.fromkeys(chain(*years))), np.zeros(len(table.times))
        lines, form = [as_csv([("year", "time", *headings)])], "%d,%s" + ",%.7g" * len(headings)
        for number, columns in enumerate(years, 1):
            values = np.reshape([columns.get(own, zero) for own in headings], (-1, len(zero)))
            rows = zip(table.times, (values.T.round(10) + 0.0).tolist(), strict=True)
            text = "".join(form % (number, time, *row) + "\r\n" for time, row in rows)
            lines.append(text.replace(",nan", ",").encode())
        files[name] = b"".join(lines)
    return files


def comparison_tables(comparison: Comparison) -> dict[str, Rows]:
    head = "setting", "model", "status", "promised", "lower_bound", "upper_bound"
    rows: Rows = [(*head, *_names(OutOfSample), "dispatch", "solve_seconds")]
    built: Rows = [("setting", "model", *_names(Investment))]
    days: Rows = [("setting", "model", "day", "running_cost")]
    for own in comparison.entries:
        result, key = own.plan.result, (own.setting, own.model)
        real = astuple(own.realised) if own.realised else [None] * len(fields(OutOfSample))
        in_sample = str(result.status), result.objective, result.lower_bound, result.upper_bound
        rows.append((*key, *in_sample, *real, own.dispatch, own.plan.seconds))
        built += [(*key, *astuple(item)) for item in own.plan.investments]
        days += [
            (*key, *day) for day in (own.plan.unseen.cost_by_day if own.plan.unseen else {}).items()
        ]
    return {"comparison": rows, "comparison_investments": built, "comparison_days": days}


def side_by_side(comparison: Comparison) -> Iterator[Rows]:
    """In words: a table for each setting, with a column for each model."""

    def real(name: str, form: str) -> Callable[[Entry], str]:
        def read(own: Entry) -> str:
            value = getattr(own.realised, name, None)
            return "-" if value is None else format(round(value, 9) + 0.0, form)

        return read

    readers: dict[str, Callable[[Entry], str]] = {
        "status": lambda own: str(own.plan.result.status),
        "investment": lambda own: f"{sum(item.cost for item in own.plan.investments):,.2f}",
        "in-sample objective": lambda own: (
            "-" if own.plan.result.x is None else f"{own.plan.result.objective:,.2f}"
        ),
        "out-of-sample cost": real("cost", ",.2f"),
        "  95 % interval from": real("cost_low", ",.2f"),
        "  to": real("cost_high", ",.2f"),
        "CVaR at 95 %": real("cvar", ",.2f"),
        "shed load, MWh": real("shed_mwh", ",.3f"),
        "emissions, t a year": real("emissions_t", ",.0f"),
        "time with an AC violation": real("violation_share", ".2%"),
        "infeasible days": real("unserved_share", ".1%"),
        "the dispatch": lambda own: own.dispatch,
        "solve time, s": lambda own: f"{own.plan.seconds:.1f}",
    }
    for setting, group in groupby(comparison.entries, lambda own: own.setting):
        entries = list(group)
        corner = f"For {entries[0].plan.basis}" + f", {setting}" * bool(setting)
        rows: Rows = [(name, *map(read, entries)) for name, read in readers.items()]
        yield [(corner, *(own.model for own in entries)), *rows]


def remarks(comparison: Comparison) -> Iterator[str]:
    """For each entry: its set, what it builds, and whatever else a reader must know."""
    for own in comparison.entries:
        plan = own.plan
        built = ", ".join(f"{i.size:.3g} {i.unit} {i.asset} at {i.place}" for i in plan.investments)
        lines = [f"Plans for {plan.uncertainty}.", *own.remarks]
        if plan.result.x is not None:
            lines.append(f"Builds {built or 'nothing'}.")
            lines += ["Some held-out day has no dispatch at all."] * (own.realised is None)
        lines += [f"Status: {plan.result.message}."] * bool(plan.result.message)
        yield " ".join([f"{own.setting} {own.model}:".lstrip(), *lines, *plan.warnings])


def as_csv(rows: Rows) -> bytes:
    """Text that a spreadsheet would take for a formula gets an apostrophe before it."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
        return "" if value is None or abs(value) == float("inf") else value

    text = io.StringIO()
    csv.writer(text).writerows([map(cell, row) for row in rows])
    return text.getvalue().encode("utf-8-sig")


def _names(kind: Any) -> list[str]:
    return [own.name for own in fields(kind)]
