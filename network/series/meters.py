"""Meters: several of them stacked in one column, and registers whose readings only rise."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.network.series.columns import Columns
from gridhedge.network.series.date_formats import Texts
from gridhedge.network.series.resample import check_spacing, is_energy
from gridhedge.network.series.settings import Reading, listed
from gridhedge.network.series.time_columns import Roles
from gridhedge.network.series.time_zones import Starts
from gridhedge.network.series.timestamps import Timestamps
from gridhedge.network.series.values import chosen_columns

MOST_METERS = 500


def find_meters(
    columns: Columns, roles: Roles, times: Timestamps
) -> tuple[list[int], Texts] | None:
    """The columns that tell the rows of one timestamp apart, and each row's meter."""
    reading, header, frame = columns.reading, columns.layout.header, columns.frame
    each = slice(None, None, len(roles.across) or 1)
    stamps = (times.midnight + times.seconds - times.offset)[each]
    if (given := reading.settings.meter_column) is not None:
        options = [[reading.find("meter_column", own, header) for own in np.ravel(given).tolist()]]
    else:
        moves = np.diff(stamps)
        is_ordered = max((moves > 0).mean(), (moves < 0).mean()) == 1 if len(moves) else True
        if is_ordered or not np.ptp(times.seconds) or len(pd.unique(stamps)) > 0.75 * len(stamps):
            return None
        free = set(range(len(header))) - {*roles.used, *roles.spare, *roles.across}
        few = [j for j in sorted(free) if 1 < frame[j].nunique() <= MOST_METERS]
        few = [j for j in few if frame[j].dtype.kind != "f" and frame[j].notna().all()]
        few.sort(key=lambda j: (frame[j].dtype.kind in "iu", frame[j].nunique()))
        options = [[j] for j in few] + [sorted([j, k]) for j in few[:4] for k in few[:4] if j < k]
    for own in options:
        names = columns.text(own[0]) + (" " + columns.text(own[1]) if own[1:] else "")
        codes, spelled = pd.factorize(names)
        names = np.array([" ".join(name.split()) for name in spelled], object)[codes]
        meters, pairs = len(pd.unique(names)), pd.DataFrame({"stamp": stamps, "name": names})
        is_full = len(stamps) >= 0.5 * meters * len(pd.unique(stamps))
        if given or (is_full and pairs.duplicated().mean() < 0.05):
            reading.notes.append(f"Each value of {listed([header[j] for j in own])} is a column.")
            return own, names
    return None


def side_by_side(
    reading: Reading, meters: dict[str, tuple[Starts, Floats]], labels: dict[str, str]
) -> tuple[Starts, Floats, dict[str, str]]:
    """A column for each meter and quantity. Numbers that no meter changes only identify it."""
    varies = np.any([np.fmax.reduce(v) > np.fmin.reduce(v) for _, v in meters.values()], axis=0)
    kept = {j: name for j, name in enumerate(labels) if varies[j] or not varies.any()}
    every = {
        meter if len(kept) == 1 else f"{meter} {name}": (meter, j, name)
        for meter in meters
        for j, name in kept.items()
    }
    chosen = chosen_columns(reading, list(every)) or {name: k for k, name in enumerate(every)}
    picked = {name: list(every.values())[k] for name, k in chosen.items()}
    parts = [meters[meter][0] for meter, _, _ in picked.values()]
    if len({own.step for own in parts}) > 1:
        raise reading.error(f"{listed(list(picked))} differ in their steps; choose with columns")
    said = {new: f"{meter} {labels[old]}" for new, (meter, _, old) in picked.items()}
    every_start = np.concatenate([own.seconds for own, _ in meters.values()])
    counts = np.unique(every_start, return_counts=True)[1]
    in_turns = counts.min() == counts.max() < len(meters) and all(map(is_energy, said.values()))
    # A reading, unlike an amount, is not 0 while its register rests.
    moves = (np.diff(meters[meter][1][:, j]) for meter, j, _ in picked.values())
    in_turns = in_turns and not any((own > 0).any() and not (own < 0).any() for own in moves)
    if in_turns:
        reading.notes.append("The registers take turns, as by tariff; each is 0 without a row.")
    over = [own for own, _ in meters.values()] if in_turns else parts
    fields = ("seconds", "local", "rows", "lines")
    joined: dict[str, Any] = {k: np.concatenate([getattr(own, k) for own in over]) for k in fields}
    starts = replace(parts[0], **joined).pick(np.unique(joined["seconds"], return_index=True)[1])
    values = np.full((len(starts.seconds), len(picked)), 0.0 if in_turns else np.nan)
    for k, (own, (meter, j, _)) in enumerate(zip(parts, picked.values(), strict=True)):
        check_spacing(reading, own)
        values[np.searchsorted(starts.seconds, own.seconds), k] = meters[meter][1][:, j]
    return starts, values, said


def registers(
    reading: Reading, values: Floats, names: list[str], energy: list[str], lines: Ints
) -> list[int]:
    """The columns that hold meter readings, and not amounts."""
    given, found = reading.settings.cumulative, []
    wanted = [reading.find("cumulative", name, names) for name in given or ()]
    for j in range(len(names)) if given is None else wanted:
        head = np.diff(values[:400, j])
        if given is None and np.count_nonzero(head < 0) > 4:
            continue
        known = np.flatnonzero(~np.isnan(values[:, j]))
        moves = np.diff(values[known, j])
        rises, falls = moves[moves > 0], np.flatnonzero(moves < 0)
        is_long = len(rises) > max(24, len(moves) / 4) and np.ptp(rises) > 0.1 * rises.max()
        is_high = names[j] in energy and len(rises) > 2 and values[known[0], j] > 10 * rises.max()
        if not (given or ((is_long or is_high) and len(falls) <= len(rises) / 200)):
            continue
        if len(falls):
            raise reading.error(
                f"column {names[j]!r} looks like meter readings, but falls here; cut the series "
                "with first_day and last_day, or set cumulative = [] to read it as it is",
                lines[known[falls[0] + 1]],
            )
        found.append(j)
    if found and given is None:  # beside them, one that hardly moves is a register too
        idle = (j for j, name in enumerate(names) if name in energy and j not in found)
        found += [j for j in idle if not (np.diff(values[:, j]) < 0).any()]
    if found:
        reading.notes.append(
            f"{listed([names[j] for j in found])} only rises, so its differences are taken as "
            "energy per interval; cumulative = [] would keep the readings."
        )
    return found
