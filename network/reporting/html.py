"""One HTML page that needs nothing else: no script, no font and no request."""

from collections.abc import Iterator
from html import escape

import numpy as np

from gridhedge.network.planning.compare import Comparison
from gridhedge.network.planning.plan import Plan
from gridhedge.network.planning.plot_data import PlotData, ReplayWeek
from gridhedge.network.reporting import figures, replay_figures, summary
from gridhedge.network.reporting.details import detail_tables, schedule_lines
from gridhedge.network.reporting.markup import (
    STYLE,
    figure,
    heading,
    note,
    paragraph,
    table,
    warning,
)
from gridhedge.network.reporting.proof import method_lines, model_faults, proof_lines
from gridhedge.network.reporting.tables import remarks, side_by_side


def page(found: Plan | Comparison) -> str:
    body = _plan(found) if isinstance(found, Plan) else _comparison(found)
    policy = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
    return (
        f'<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
        '<meta name="viewport" content="width=device-width"><link rel="icon" href="data:,">\n'
        f"<title>{escape(found.study)}</title><style>{STYLE}</style></head>\n"
        f"<body><h1>{escape(found.study)}</h1>\n" + "\n".join(body) + "\n</body></html>\n"
    )


def _comparison(found: Comparison) -> Iterator[str]:
    yield heading("The models, out of sample")
    height = 1.4 + 0.3 * len(found.entries)
    yield figure("In-sample and out-of-sample cost", height, figures.comparison, found)
    yield from map(table, side_by_side(found))
    yield from map(note, remarks(found))
    chosen = found.entries[found.chosen]
    yield from (note(own) for own in found.notes if own not in chosen.plan.notes)
    yield heading(f"The {chosen.model} plan {chosen.setting}")
    yield from _plan(chosen.plan)


def _plan(plan: Plan) -> Iterator[str]:
    """A section with nothing to say is left out."""
    yield from _first_screen(plan)
    for title, section in (
        ("Warnings", lambda own: map(warning, own.warnings)),
        ("Operation", _operation),
        ("Voltages", _voltages),
        ("Outages", _outages),
        ("Inputs", _inputs),
        ("The proof", _proof),
    ):
        if parts := list(section(plan)):
            yield from (heading(title), *parts)


def _first_screen(plan: Plan) -> Iterator[str]:
    verdict = summary.verdict(plan)
    said = f"<strong>{escape(verdict.headline)}</strong>" + "".join(map(paragraph, verdict.reasons))
    yield f'<div class="verdict {verdict.level}">{said}</div>'
    if plan.result.x is None:
        return
    yield heading("What to build")
    yield table(summary.what_to_build(plan), 3) if plan.investments else paragraph("Build nothing.")
    yield heading("What it costs and saves")
    tiles = (
        f"<div><dt>{escape(own.name)}</dt><dd><strong>{escape(own.value)}</strong>"
        f"<small>{escape(own.remark)}</small></dd></div>"
        for own in summary.key_figures(plan)
    )
    yield f"<dl>{''.join(tiles)}</dl>"
    yield from map(note, summary.money_notes(plan))


def _operation(plan: Plan) -> Iterator[str]:
    if own := plan.sketch:
        for week in own.weeks:
            height = 0.9 + sum(replay_figures.panel_heights(week))
            yield figure(_week_caption(week), height, replay_figures.week, week, own)
        if not own.weeks:
            yield figure("The dispatch at mean loads and output", 3, figures.dispatch, plan, own)
    if plan.replay:
        yield table(summary.extremes(plan, plan.replay), 5)
        yield table(summary.yearly_costs(plan, plan.replay))
    if own and len(own.buses) > 1 and plan.investments:
        yield figure("Where it is built", 3.2, figures.feeder, plan, own)


def _week_caption(week: ReplayWeek) -> str:
    *others, last = week.reasons
    dates, reasons = list(week.days), f"{', '.join(others)} and {last}" if others else last
    span = "week" if len(dates) == 7 else "days"
    year = f" in year {week.year}" * bool(week.year)
    return f"The {span} of {reasons}: {dates[0]} to {dates[-1]}{year}"


def _voltages(plan: Plan) -> Iterator[str]:
    own = plan.sketch
    if own is None or len(own.buses) == 1:
        return
    if (daily := own.daily_voltage) and plan.replay:
        caption = "Each day's range, over all buses" + f", in year {daily.year}" * bool(daily.year)
        yield figure(caption, 3, replay_figures.daily_voltage, plan.replay, own)
    yield figure("Each bus's range", 3, figures.voltages, plan, own)


def _outages(plan: Plan) -> Iterator[str]:
    for own in plan.replay.outages if plan.replay else ():
        caption = f"How long the critical load is served, against the {own.name}"
        yield figure(caption, 2.6, replay_figures.outage, own)
        yield paragraph(summary.outage_text(own))


def _inputs(plan: Plan) -> Iterator[str]:
    if plan.sketch and plan.sketch.inputs:
        yield table([("Study", "Keys"), *plan.sketch.inputs.items()], 2)
    yield from map(note, plan.notes)


def _proof(plan: Plan) -> Iterator[str]:
    result, own = plan.result, plan.sketch
    yield paragraph(f"Status: {result.status} after {plan.seconds:.1f} s ({result.method})")
    yield from map(paragraph, proof_lines(plan))
    yield from map(warning, model_faults(plan))
    yield from map(note, (*method_lines(plan), *schedule_lines(plan)))
    yield from (table(rows, left) for rows, left in detail_tables(plan))
    if own and _has_a_worst_case(own):
        height = 0.8 + 2 * -(-len(own.history) // 3)
        yield figure("The worst case beside the history", height, figures.worst_case, plan, own)
    bounds = {(step.lower_bound, step.upper_bound) for step in result.history}
    if sum(np.isfinite(pair).any() for pair in bounds) > 1:
        yield figure("The bounds by iteration", 2.6, figures.bounds, plan, own)


def _has_a_worst_case(own: PlotData) -> bool:
    return any(not np.allclose(mean, worst) for _, mean, _, worst in own.history.values())
