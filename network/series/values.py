"""Choose the columns of values, and gather what the file says of their units."""

import re

import numpy as np

from gridhedge.kernels.base.arrays import Floats
from gridhedge.network.series.columns import MISSING, Columns, read_numbers
from gridhedge.network.series.layout import UNIT, FileLayout
from gridhedge.network.series.resample import is_energy
from gridhedge.network.series.settings import Reading, listed
from gridhedge.network.series.time_columns import Roles

ACROSS = "value"  # the name of the one column that a table with a row for each day gives
_STATED_UNIT = re.compile(r"\b(?:units?|uom|einheit)\W+(\w+)", re.IGNORECASE)


def chosen_columns(reading: Reading, header: list[str]) -> dict[str, int] | None:
    wanted = reading.settings.columns
    if wanted is None:
        return None
    pairs = wanted.items() if isinstance(wanted, dict) else zip(wanted, wanted, strict=True)
    return {new: reading.find("columns", old, header) for new, old in pairs}


def values_down(
    columns: Columns, roles: Roles, telling: list[int]
) -> tuple[Floats, dict[str, str]]:
    """The values, and for each column's name all that the file says of it."""
    reading, layout, header = columns.reading, columns.layout, columns.layout.header
    times = {*roles.used, *roles.spare, *telling}
    if not telling and (chosen := chosen_columns(reading, header)) is not None:
        if taken := [header[j] for j in chosen.values() if j in times]:
            raise reading.error(f"columns: {taken[0]!r} holds timestamps, and not values")
        numbers = read_numbers(columns, list(chosen.values()), strict=True)
    else:
        others = [j for j in range(len(header)) if j not in times]
        numbers = read_numbers(columns, others, strict=False)
        if not header[0] and 0 in numbers and (np.abs(np.diff(numbers[0])) == 1).all():
            reading.notes.append(
                "The first column has no name and counts the rows; it is left out."
            )
            del numbers[0]
        for j in numbers:
            if not header[j]:
                raise reading.error(
                    f"has a number in column {j + 1}, which has no name on line "
                    f"{layout.header_line}; name it, or choose others with columns",
                    columns.lines[np.isnan(numbers[j]).argmin()],
                )
        gaps = {j: np.isnan(own).mean() for j, own in numbers.items()}
        if not reading.settings.fill_gaps_hours and min(gaps.values(), default=1) == 0:
            for j in [j for j in gaps if gaps[j] > 0.5]:
                reading.notes.append(f"{header[j]!r} is mostly empty, and is left out.")
                del numbers[j]
        chosen = {header[j]: j for j in numbers}
    if not chosen:
        raise reading.error(f"no column holds numbers: {listed(header)}", layout.header_line)
    cells = [{row[j] for row in layout.sample} - MISSING for j in range(len(header))]
    same = {j: own.pop() for j, own in enumerate(cells) if len(own) == 1}
    units = {j: cell for j, cell in same.items() if UNIT.fullmatch(cell)}
    labels = {name: _label(layout, units, j) for name, j in chosen.items()}
    return np.column_stack([numbers[j] for j in chosen.values()]), labels


def _label(layout: FileLayout, units: dict[int, str], column: int) -> str:
    """A heading that lacks a unit takes that of the nearest column of `units`, or one above."""
    heading = f"{layout.header[column]} {layout.units[column]}"
    if re.search(r"[\[(](?![0-9]+\))|(?<![a-z])[kmg]?w\b", heading, re.IGNORECASE):
        return heading
    nearest = [units[j] for j in sorted(units, key=lambda j: abs(j - column - 0.1))]
    return " ".join([heading, *(nearest or _STATED_UNIT.findall(layout.preamble))[:1]])


def values_across(
    columns: Columns, roles: Roles, telling: list[int]
) -> tuple[Floats, dict[str, str]]:
    reading, layout = columns.reading, columns.layout
    numbers = read_numbers(columns, list(roles.across), strict=True)
    reading.notes.append(f"Each row is taken as a day, and its intervals as the column {ACROSS!r}.")
    known = {*roles.used, *roles.spare, *roles.across, *telling}
    others = [j for j, name in enumerate(layout.header) if name and j not in known]
    if others:
        reading.notes.append(f"Left out: {listed([layout.header[j] for j in others])}.")
    names = list((not telling and chosen_columns(reading, [ACROSS])) or [ACROSS])
    values = np.column_stack(list(numbers.values())).reshape(-1, 1).repeat(len(names), axis=1)
    beside = [layout.sample[0][j] for j in others]
    label = next(filter(is_energy, [*beside, *layout.units, *layout.preamble.split("\n")]), "")
    return values, dict.fromkeys(names, label)
