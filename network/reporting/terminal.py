"""A plan in words and tables, for a terminal. Names from a study are never read as markup."""

import re
from collections.abc import Iterator

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from gridhedge.network.planning.compare import Comparison
from gridhedge.network.planning.plan import Plan
from gridhedge.network.reporting import summary
from gridhedge.network.reporting.details import detail_tables, schedule_lines
from gridhedge.network.reporting.proof import method_lines, model_faults, proof_lines
from gridhedge.network.reporting.tables import Rows, remarks, side_by_side

COLOURS = {"good": "green", "caution": "yellow", "bad": "red"}
CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")  # a terminal would obey these


def render(plan: Plan, *, details: bool = False) -> RenderableType:
    """In the order of the page. Without `details`, a small study fits on one screen."""
    return Group(*_sections(plan, details))


def render_comparison(comparison: Comparison) -> RenderableType:
    """One table for each value of a sweep, with the models side by side."""
    tables = map(_table, side_by_side(comparison))
    return Group(*map(_text, comparison.notes), *tables, *map(_text, remarks(comparison)))


def _sections(plan: Plan, details: bool) -> Iterator[RenderableType]:
    result, verdict = plan.result, summary.verdict(plan)
    yield _text(f"{plan.study}: {verdict.headline}", f"bold {COLOURS[verdict.level]}")
    yield from map(_text, verdict.reasons)
    if result.x is not None:
        yield Text()
        yield (
            _compact(summary.what_to_build(plan), 3) if plan.investments else Text("Build nothing.")
        )
        yield Text()
        figures: Rows = [(own.name, own.value, own.remark) for own in summary.key_figures(plan)]
        yield _compact(figures, 3, has_header=False)
        yield from map(_text, summary.money_notes(plan))
    if replay := plan.replay:
        yield Text()
        if len(extremes := summary.extremes(plan, replay)) > 2:  # more than the peak load
            yield _compact(extremes, 5)
        yield from (_text(summary.outage_text(own)) for own in replay.outages)
    yield from (_text(warning, "bold") for warning in plan.warnings)
    yield from map(_text, plan.notes)
    yield Text()
    yield from map(_text, proof_lines(plan))
    yield from (_text(fault, "bold") for fault in model_faults(plan))
    more = ". For more: --details" * (result.x is not None and not details)
    yield _text(f"Status: {result.status} after {plan.seconds:.1f} s ({result.method}){more}")
    if details:
        yield from map(_text, (*method_lines(plan), *schedule_lines(plan)))
        yield from (_table(rows, left) for rows, left in detail_tables(plan))


def _text(words: str, style: str = "") -> Text:
    return Text(CONTROL.sub(lambda found: repr(found[0])[1:-1], words), style)


def _table(rows: Rows, left: int = 1) -> Table:
    """The first `left` columns hold words, and the rest numbers."""
    return _filled(Table(box=box.SIMPLE_HEAD, pad_edge=False), rows, left)


def _compact(rows: Rows, left: int, *, has_header: bool = True) -> Table:
    """The same, without a rule or blank lines."""
    return _filled(Table(box=None, pad_edge=False, show_header=has_header), rows, left)


def _filled(table: Table, rows: Rows, left: int) -> Table:
    for i, name in enumerate(rows[0]):
        table.add_column(_text(name), justify="left" if i < left else "right", overflow="fold")
    for row in rows[table.show_header :]:
        table.add_row(*map(_text, row))
    return table
