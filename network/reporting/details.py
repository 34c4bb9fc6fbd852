"""The tables behind the summary: each investment, and the model's operation beside the replay's.

Each comes with the number of its columns that hold words. Figures are for the plan's basis.
"""

from collections.abc import Callable, Iterator

from gridhedge.network.planning.operation import Extreme, Operation
from gridhedge.network.planning.plan import Plan
from gridhedge.network.planning.violations import Violation
from gridhedge.network.reporting.proof import model_runs
from gridhedge.network.reporting.tables import Rows


def detail_tables(plan: Plan) -> Iterator[tuple[Rows, int]]:
    built = [
        (i.asset, i.place, f"{i.count:g}", f"{i.size:g} {i.unit}", f"{i.cost:,.2f}")
        for i in plan.investments
    ]
    if built:
        yield [("Build", "Where", "Units", "Size", f"Cost for {plan.basis}"), *built], 2
    if runs := {name: run for name, run in model_runs(plan).items() if run}:
        runs |= {"Replay": plan.replay} if plan.replay else {}
        has_lines = not plan.sketch or len(plan.sketch.buses) > 1
        yield from _operation(runs, sum(i.cost for i in plan.investments), plan.basis, has_lines)


def schedule_lines(plan: Plan) -> Iterator[str]:
    for asset, settings in plan.schedules.items():
        yield f"Schedule of {asset}, by period: {' '.join(f'{v:g}' for v in settings.values())}"


def _operation(
    runs: dict[str, Operation], invested: float, basis: str, has_lines: bool
) -> Iterator[tuple[Rows, int]]:
    def row(name: str, read: Callable[[Operation], float], form: str) -> list[str]:
        return [name, *(format(round(read(run), 9) + 0.0, form) for run in runs.values())]

    def rows(field: str, form: str) -> list[list[str]]:
        def part(name: str) -> list[str]:
            return row(name, lambda run: getattr(run, field).get(name, 0.0), form)

        return list(map(part, getattr(next(iter(runs.values())), field)))

    total = row("total", lambda run: invested + sum(run.costs.values()), ",.2f")
    costs = [row("investment", lambda _: invested, ",.2f"), *rows("costs", ",.2f"), total]
    yield [(f"Cost for {basis}", *runs), *costs], 1
    losses = row("line losses, by AC power flow", lambda run: run.losses_mwh, ",.4f")
    modelled = row("line losses, in the model", lambda run: run.model_losses_mwh, ",.4f")
    if energies := rows("slack_mwh", ",.4f") + [losses, modelled] * has_lines:
        yield [(f"MWh for {basis}", *runs), *energies], 1
    if any(run.renewable_share or run.purchases_mean_mw for run in runs.values()):
        supply = [
            row("renewable share of the load", lambda run: run.renewable_share, ".1%"),
            row("grid purchases, mean MW", lambda run: run.purchases_mean_mw, ".4f"),
            row("grid purchases, variance MW²", lambda run: run.purchases_variance_mw2, ".4f"),
        ]
        yield [("Supply", *runs), *supply], 1
    for name, years in next(iter(runs.values())).yearly.items():
        totals = [
            [f"year {y + 1}", *(f"{run.yearly[name][y]:,.0f}" for run in runs.values())]
            for y in range(len(years))
        ]
        yield [(name.replace("_", ", "), *runs), *totals], 1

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
    if extremes and has_lines:
        yield [("The model, by AC power flow", "Worst", "Where", "When"), *extremes], 4
    for run in runs.values():
        if run.breaches:
            header = "The rule violates", "Where worst", "Days", "Time", "Mean", "Worst"
            yield [header, *map(_violation, run.breaches)], 2


def _violation(own: Violation) -> list[str]:
    sizes = (f"{size:.3g} {own.unit}" for size in (own.mean, own.worst))
    return [own.limit, own.place, f"{own.days_share:.1%}", f"{own.time_share:.1%}", *sizes]
