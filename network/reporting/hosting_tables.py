"""Hosting capacity for a terminal or a spreadsheet. Names are never read as markup or formulas."""

import json
import math
from collections.abc import Iterator
from dataclasses import astuple
from decimal import ROUND_DOWN, Context
from pathlib import Path

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from gridhedge.formulations.io.json_codec import write_atomically
from gridhedge.network.hosting.capacity import Hosting, HostingCapacities
from gridhedge.network.reporting.tables import Rows, as_csv


def render_hosting(found: Hosting) -> RenderableType:
    return Group(*_sections(found))


def write_hosting(found: Hosting, folder: Path) -> list[Path]:
    rows: Rows = [("basis", "exact", "mode", "bus", "capacity_mw", "limit", "place", "time")]
    for name, own in (("real", found.real), ("uncertainty", found.uncertainty)):
        if own:
            key = name, str(own.exact).lower()
            rows += [(*key, "alone", bus, *astuple(each)) for bus, each in own.alone.items()]
            rows.append((*key, "together", None, *astuple(own.together)))
            rows += [(*key, "split", *each, None, None, None) for each in own.split_mw.items()]
    files = {
        folder / "hosting.csv": as_csv(rows),
        folder / "hosting.json": json.dumps(found.to_dict(), allow_nan=False).encode(),
    }
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, content in files.items():
            write_atomically(path, content)
    except OSError as error:
        raise ValueError(f"cannot write to {folder}: {error.strerror}") from None
    return list(files)


def _sections(found: Hosting) -> Iterator[RenderableType]:
    real, robust = found.real, found.uncertainty
    yield Text(f"{found.study}: hosting capacity", "bold")
    output = f"follows {found.profile!r}" if found.profile else "gives its full output at all times"
    reactive = f", and {found.reactive}s reactive power" * (found.power_factor < 1)
    share = f"Up to {100 * found.curtailed_share:g}%" if found.curtailed_share else "None"
    yield Text(
        f"The new generation {output} at a power factor of {found.power_factor:g}{reactive}."
        f" {share} of its energy is curtailed."
    )
    yield from (Text(warning, "bold") for warning in found.warnings)
    yield from _together("on the real data", real)
    if robust:
        yield from _together("in the uncertainty set", robust)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for name in ("Bus alone", "MW", "Limit", "Where", "When", *["MW in set"] * bool(robust)):
        table.add_column(name, justify="right" if "MW" in name else "left", overflow="fold")
    for bus, own in real.alone.items():
        row = [bus, _mw(own.capacity_mw), own.limit or "", own.place or "", own.time or ""]
        table.add_row(*map(Text, row + ([_mw(robust.alone[bus].capacity_mw)] if robust else [])))
    yield table
    yield Text(
        f"Each capacity is checked by AC power flow on {real.basis}. The total is the greatest that"
        " a local search found."
    )
    if robust:
        how = "each of its scenarios" if robust.exact else "a box around it, so they are cautious"
        yield Text(f"Uncertainty: {robust.basis}. The capacities are for {how}.")
    yield from map(Text, found.notes)


def _together(basis: str, found: HostingCapacities) -> Iterator[Text]:
    own = found.together
    binds = f", by the {own.limit} at {own.place}, {own.time}" * bool(own.limit)
    yield Text.assemble((f"Together {basis}: {_mw(own.capacity_mw)} MW", "bold"), binds)
    used = [f"{_mw(size)} at {bus}" for bus, size in found.split_mw.items() if size]
    if used:
        rest = len(found.split_mw) - len(used)
        yield Text(f"  {', '.join(used)}" + f"; none at {rest} more" * bool(rest))


def _mw(size: float) -> str:
    """Rounded down, so that the figure shown is not above the one that was checked."""
    if math.isinf(size):
        return "unlimited"
    return f"{Context(4, ROUND_DOWN).create_decimal(repr(size)):f}" if size else "0"
