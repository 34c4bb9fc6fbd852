"""One HTML page that needs nothing else: no script, no font and no request."""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from html import escape
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from gridhedge.network.planning.compare import Comparison
from gridhedge.network.planning.plan import Plan
from gridhedge.network.reporting import figures
from gridhedge.network.reporting.tables import (
    Rows,
    plan_tables,
    remarks,
    replay_text,
    runs_of,
    side_by_side,
    what_happened,
)
from gridhedge.network.reporting.terminal import bounds_text

DRAWING: dict[str, Any] = {
    "svg.fonttype": "none",
    "text.parse_math": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 9),
}
STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1d2329 }
body { margin: 2em auto; max-width: 60em; padding: 0 1em }
h1 { margin-bottom: 0.2em } h2 { margin-top: 1.6em; border-bottom: 1px solid #d5d9de }
table { border-collapse: collapse; margin: 1em 0 }
th, td { padding: 0.2em 0.7em; text-align: right }
th { border-bottom: 1px solid #8a929b } th:first-child, td:first-child { text-align: left }
tr:nth-child(even) { background: #f3f5f7 } figure { margin: 1em 0 }
svg { width: 100%; height: auto }
figcaption { font-weight: 600 } .note { color: #59626b; margin: 0.3em 0; white-space: pre-line }
.warning { border-left: 4px solid #c8402f; padding-left: 0.7em }
"""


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
    yield "<h2>The models, out of sample</h2>"
    yield _figure(
        "In-sample and out-of-sample cost",
        1.4 + 0.3 * len(found.entries),
        figures.comparison,
        found,
    )
    yield from map(_table, side_by_side(found))
    yield from map(_note, remarks(found))
    chosen = found.entries[found.chosen]
    yield from _plan(chosen.plan, f"The {chosen.model} plan {chosen.setting}")
    yield from (_note(note) for note in found.notes if note not in chosen.plan.notes)


def _plan(plan: Plan, title: str = "The plan") -> Iterator[str]:
    result, own, tables = plan.result, plan.sketch, plan_tables(plan)
    yield f"<h2>{escape(title)}</h2>"
    if replay := plan.replay:
        yield f"<p>{escape(replay_text(replay))}</p>{_table(what_happened(replay, plan.basis))}"
    cost = (
        ""
        if result.x is None
        else f"The model's cost for {plan.basis} is {result.objective:,.2f}. "
    )
    proven = bounds_text(result.lower_bound, result.upper_bound)
    yield f"<p><b>{escape(result.status)}</b>. {escape(cost)}Proven: {proven}.</p>"
    yield from map(_note, filter(None, (f"Uncertainty: {plan.uncertainty}.", result.message)))
    alarms = [
        f"On the {name}, {what.format(share)}."
        for name, run in runs_of(plan).items()
        for what, share in (
            ("the AC power flow violates a limit {:.2%} of the time", run.violation_share),
            ("the plan is infeasible in {:.1%} of the scenarios", run.unserved_scenarios),
        )
        if share and name != "replay"
    ]
    yield from (f'<p class="warning">{escape(text)}</p>' for text in plan.warnings + alarms)
    if own:
        yield _figure("What to build", 3.2, figures.feeder, plan, own)
        yield _table(tables["investments"]) if plan.investments else "<p>Build nothing.</p>"
        yield f"<h2>Operation</h2>{_table(tables['costs'])}"
        yield _figure("Voltages, from lowest to highest", 3, figures.voltages, plan, own)
        yield _figure("The dispatch at mean loads and output", 3, figures.dispatch, plan, own)
        if own.history:
            height = 0.8 + 2 * -(-len(own.history) // 3)
            yield _figure(
                "The worst case beside the history", height, figures.worst_case, plan, own
            )
    yield "<h2>The bounds and the data</h2>"
    yield _figure("The bounds by iteration", 2.6, figures.bounds, plan, own)
    yield from map(_note, plan.notes)


def _figure(caption: str, height: float, draw: Callable[..., None], *data: Any) -> str:
    text = io.StringIO()
    settings: Any = DRAWING | {"svg.hashsalt": caption}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text, in its own fonts
        figure = Figure((9, height), layout="constrained")
        draw(figure, *data)
        figure.savefig(
            text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    svg = text.getvalue()
    svg = re.sub(r'<g id="[^"]*"', "<g", svg[svg.index("<svg") :])  # they repeat in each figure
    return f"<figure><figcaption>{caption}</figcaption>{svg}</figure>"


def _table(rows: Rows) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, str):
            return escape(value)
        return f"{value:,.2f}" if abs(value) >= 100 else f"{round(value, 6) + 0.0:.4g}"

    lines = (
        "<tr>" + "".join(f"<{tag}>{cell(value)}</{tag}>" for value in row) + "</tr>"
        for tag, row in zip(["th"] + ["td"] * len(rows), rows, strict=False)
    )
    return f"<table>{''.join(lines)}</table>"


def _note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>'
