"""A plan in words and tables, for a terminal. Names from a study are never read as markup."""

import math
from collections.abc import Callable, Iterator, Sequence

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from gridhedge.network.planning.compare import Comparison
from gridhedge.network.planning.operation import Extreme, Operation
from gridhedge.network.planning.plan import Plan
from gridhedge.network.planning.successive_linearisation import Linearisation
from gridhedge.network.planning.violations import Violation
from gridhedge.network.reporting.tables import (
    mending_text,
    remarks,
    replay_text,
    side_by_side,
    what_happened,
)


def bounds_text(lower: float, upper: float) -> str:
    """Describe two bounds and the gap between them."""
    low, high = (f"{bound:,.2f}" if math.isfinite(bound) else "none" for bound in (lower, upper))
    known = math.isfinite(upper - lower) and upper != 0
    return f"lower bound {low}, upper bound {high}" + (
        f", gap {(upper - lower) / abs(upper):.2%}" if known else ""
    )


def render(plan: Plan) -> RenderableType:
    return Group(*_sections(plan))


def render_comparison(comparison: Comparison) -> RenderableType:
    """One table for each value of a sweep, with the models side by side."""
    tables = (_table(header, rows) for header, *rows in side_by_side(comparison))
    return Group(*map(Text, comparison.notes), *tables, *map(Text, remarks(comparison)))


def _sections(plan: Plan) -> Iterator[RenderableType]:
    result = plan.result
    yield Text.assemble(
        (f"{plan.study}: {result.status}", "bold"),
        f" after {plan.seconds:.1f} s ({result.method})",
    )
    if replay := plan.replay:
        yield Text(replay_text(replay))
        header, *rows = what_happened(replay, plan.basis)
        yield _table(header, rows, 4)
    for warning in plan.warnings:
        yield Text(warning, "bold")
    yield from map(Text, plan.notes)
    yield Text(f"Uncertainty: {plan.uncertainty}")
    for number, (label, weight) in enumerate(plan.days.items(), 1):
        yield Text(f"Day {number} stands for {weight:.1%} of the time: {label}")
    if result.message:
        yield Text(result.message)
    if result.x is None:
        if math.isfinite(result.lower_bound):
            yield Text(f"No plan was found. Proven: {bounds_text(result.lower_bound, math.inf)}")
        return
    if mended := plan.mending and mending_text(plan.mending):
        yield Text(mended)
    yield Text(f"Cost for {plan.basis}: {result.objective:,.2f}")
    yield Text(f"Proven: {bounds_text(result.lower_bound, result.upper_bound)}")
    for step in plan.steps:
        bounds = bounds_text(step.lower_bound, step.upper_bound)
        yield Text(f"{step.name}, {step.seconds:.1f} s: {bounds}")
    built = [
        (i.asset, i.place, f"{i.count:g}", f"{i.size:g} {i.unit}", f"{i.cost:,.2f}")
        for i in plan.investments
    ]
    yield (
        _table(("Build", "Where", "Units", "Size", "Cost"), built, 2)
        if built
        else Text("\nBuild nothing.\n")
    )

    for asset, settings in plan.schedules.items():
        yield Text(
            f"Schedule of {asset}, by period: {' '.join(f'{v:g}' for v in settings.values())}"
        )
    if fit := plan.linearisation:
        yield Text(_fit_text(fit), "" if fit.settled else "bold")
    named = {"Worst case": plan.worst_case, "Training days": plan.training}
    if plan.unseen_days:
        named[f"{plan.unseen_days} held-out days"] = plan.unseen
    if plan.worst_case is plan.training:
        del named["Worst case"]
    runs = {name: run for name, run in named.items() if run}
    if runs:
        runs |= {"Replay": plan.replay} if plan.replay else {}
        yield from _operation(runs, sum(i.cost for i in plan.investments), plan.basis)
    was_cut_short = any(own.startswith("The run") for own in plan.warnings)
    for name in () if was_cut_short else named.keys() - runs.keys():
        yield Text(f"{name}: some of them have no dispatch at all.", "bold")


def _fit_text(fit: Linearisation) -> str:
    verb = "converged" if fit.settled else "did NOT converge"
    opening = f"Successive linearisation {verb} in {fit.rounds} round{'s' * (fit.rounds > 1)}"
    if fit.loss_error is None:
        return f"{opening}: the AC power flow has no solution at mean loads."
    return (
        f"{opening}. The bounds hold for its last operating point, where losses are within"
        f" {fit.loss_error:.2%} and voltages within {fit.voltage_error_pu:.1e} p.u. of the AC"
        " power flow."
    )


def _operation(runs: dict[str, Operation], invested: float, basis: str) -> Iterator[RenderableType]:
    def row(name: str, read: Callable[[Operation], float], form: str) -> list[str]:
        return [name, *(format(round(read(run), 9) + 0.0, form) for run in runs.values())]

    def rows(field: str, form: str) -> list[list[str]]:
        def part(name: str) -> list[str]:
            return row(name, lambda run: getattr(run, field)[name], form)

        return list(map(part, getattr(next(iter(runs.values())), field)))

    total = row("total", lambda run: invested + sum(run.costs.values()), ",.2f")
    costs = [row("investment", lambda _: invested, ",.2f"), *rows("costs", ",.2f"), total]
    yield _table((f"Cost for {basis}", *runs), costs)
    losses = row("line losses, by AC power flow", lambda run: run.losses_mwh, ",.4f")
    modelled = row("line losses, in the model", lambda run: run.model_losses_mwh, ",.4f")
    yield _table((f"MWh for {basis}", *runs), [*rows("slack_mwh", ",.4f"), losses, modelled])
    if any(run.renewable_share or run.purchases_mean_mw for run in runs.values()):
        supply = [
            row("renewable share of the load", lambda run: run.renewable_share, ".1%"),
            row("grid purchases, mean MW", lambda run: run.purchases_mean_mw, ".4f"),
            row("grid purchases, variance MW²", lambda run: run.purchases_variance_mw2, ".4f"),
        ]
        yield _table(("Supply", *runs), supply)
    for name, years in next(iter(runs.values())).yearly.items():
        totals = [
            [f"year {y + 1}", *(f"{run.yearly[name][y]:,.0f}" for run in runs.values())]
            for y in range(len(years))
        ]
        yield _table((name.replace("_", ", "), *runs), totals)

    extremes = []
    runs = {name: run for name, run in runs.items() if name != "Replay"}  # it has led the output
    for name, field, sign, form in (
        ("lowest voltage, p.u.", "lowest_voltage_pu", -1, ".4f"),
        ("highest voltage, p.u.", "highest_voltage_pu", 1, ".4f"),
        ("highest loading", "highest_loading", 1, ".1%"),
        ("SOCP relaxation gap, MW", "loosest_cone", 1, ".2g"),
    ):
        found: list[Extreme] = [getattr(run, field) for run in runs.values() if getattr(run, field)]
        if found:
            worst = sorted(found, key=lambda extreme: extreme.value)[0 if sign < 0 else -1]
            extremes.append((name, format(worst.value, form), worst.place, worst.time))
    yield _table(("The model, by AC power flow", "Worst", "Where", "When"), extremes, 4)
    for name, run in runs.items():
        if run.unserved_scenarios:
            share = f"{100 * run.unserved_scenarios:.3g}%"
            yield Text(f"{name}: the plan is infeasible in {share} of them.", "bold")
        if run.breaches:
            header = "The rule violates", "Where worst", "Days", "Time", "Mean", "Worst"
            yield _table(header, list(map(_violation, run.breaches)), 2)
        if run.violation_share:
            failed = f"; in {run.unconverged_hours} hours it has no solution" * bool(
                run.unconverged_hours
            )
            share = f"{100 * run.violation_share:.3g}%"
            yield Text(
                f"{name}: the AC power flow violates a limit {share} of the time{failed}.", "bold"
            )


def _violation(own: Violation) -> list[str]:
    sizes = (f"{size:.3g} {own.unit}" for size in (own.mean, own.worst))
    return [own.limit, own.place, f"{own.days_share:.1%}", f"{own.time_share:.1%}", *sizes]


def _table(header: Sequence[str], rows: Sequence[Sequence[str]], left: int = 1) -> Table:
    """The first `left` columns hold words, and the rest numbers."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for i, name in enumerate(header):
        table.add_column(Text(name), justify="left" if i < left else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    return table
