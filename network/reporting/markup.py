"""The elements of the page, and its style. Each escapes the text that it is given."""

import io
import re
import warnings
from collections.abc import Callable
from html import escape
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from gridhedge.network.reporting.tables import Rows

WIDTH = 8.4  # of a figure, in inches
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
html { print-color-adjust: exact; -webkit-print-color-adjust: exact }
body { font: 15px/1.45 system-ui, sans-serif; color: #1d2329; background: #fff }
body { margin: 1.5em auto; max-width: 58em; padding: 0 1em; overflow-wrap: break-word }
h1 { margin: 0 0 0.4em } h2 { margin: 1.5em 0 0.5em; border-bottom: 1px solid #d5d9de }
h2 { font-size: 1.25em; break-after: avoid } p { margin: 0.4em 0; white-space: pre-line }
.verdict { border-left: 6px solid; padding: 0.4em 0.9em } .verdict p { margin: 0.2em 0 }
.verdict strong { font-size: 1.3em }
.good { border-color: #2b7d46; background: #eaf6ee }
.caution { border-color: #c98a00; background: #fdf5e1 }
.bad { border-color: #c8402f; background: #fcecea }
dl { display: grid; grid-template-columns: repeat(3, minmax(0, 1fr)); gap: 0.6em; margin: 0.8em 0 }
dl div { background: #f3f5f7; padding: 0.5em 0.8em } dd { margin: 0 }
dd strong { display: block; font-size: 1.45em } dt, dd small, .note { color: #59626b }
.warning { border-left: 4px solid #c8402f; padding-left: 0.7em }
.scroll { overflow-x: auto } table { border-collapse: collapse; margin: 0.6em 0 }
th, td { padding: 0.2em 0.7em; text-align: left; vertical-align: top }
th { border-bottom: 1px solid #8a929b; vertical-align: bottom }
tr:nth-child(even) { background: #f3f5f7 }
.number { text-align: right; font-variant-numeric: tabular-nums } td.number { white-space: nowrap }
figure { margin: 1.2em 0 } figcaption { font-weight: 600 }
svg { display: block; width: 100%; height: auto }
figure, tr, dl, .verdict { break-inside: avoid }
@media screen and (max-width: 40em) {
  dl { grid-template-columns: repeat(2, minmax(0, 1fr)) } dd strong { font-size: 1.1em }
  table { font-size: 0.85em } th, td { padding: 0.2em 0.4em } svg { min-width: 36em }
}
@media print {
  body { font-size: 10pt; margin: 0; max-width: none }
  .scroll { overflow: visible; break-inside: avoid }
}
"""


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>'


def warning(text: str) -> str:
    return f'<p class="warning">{escape(text)}</p>'


def table(rows: Rows, left: int = 1) -> str:
    """Rows of text. The first `left` columns hold words, and the rest numbers."""

    def line(tag: str, row: Any) -> str:
        kinds = ("" if i < left else ' class="number"' for i in range(len(row)))
        cells = (f"<{tag}{k}>{escape(own)}</{tag}>" for k, own in zip(kinds, row, strict=True))
        return f"<tr>{''.join(cells)}</tr>"

    lines = line("th", rows[0]) + "".join(line("td", row) for row in rows[1:])
    return f'<div class="scroll"><table>{lines}</table></div>'


def figure(caption: str, height: float, draw: Callable[..., None], *data: Any) -> str:
    text = io.StringIO()
    settings: Any = DRAWING | {"svg.hashsalt": caption}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text, in its own fonts
        drawn = Figure((WIDTH, height), layout="constrained")
        draw(drawn, *data)
        drawn.savefig(
            text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    svg = text.getvalue()
    svg = re.sub(r'<g id="[^"]*"', "<g", svg[svg.index("<svg") :])  # they repeat in each figure
    title = f"<figcaption>{escape(caption)}</figcaption>"
    return f'<figure>{title}<div class="scroll">{svg}</div></figure>'
