"""The [feeder] table of a study."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gridhedge.network.feeder import Feeder
from gridhedge.network.feeder_files import BUNDLED_FEEDERS, read_feeder
from gridhedge.network.grid import look_up
from gridhedge.network.schema import Name, NotNegative, Positive, Table, about


class FeederTable(Table):
    """A length or a rating is one number for all lines, or a table by line with a "default"."""

    file: Name
    load_scale: Positive = 1.0
    r_ohm_per_km: Positive | None = None  # gives the lengths that `length_km` does not
    length_km: NotNegative | dict[str, NotNegative] | None = None
    rating_mva: Positive | dict[str, Positive] | None = None


def study_feeder(table: FeederTable, folder: Path) -> Feeder:
    feeder = read_feeder(table.file if table.file in BUNDLED_FEEDERS else folder / table.file)
    changed: dict[str, Any] = {
        "load_mw": table.load_scale * feeder.load_mw,
        "load_mvar": table.load_scale * feeder.load_mvar,
    }
    for field in ("length_km", "rating_mva"):
        given = getattr(table, field)
        by_line = dict(given) if isinstance(given, dict) else {"default": given}
        values = changed[field] = getattr(feeder, field).copy()
        if (default := by_line.pop("default", None)) is not None:
            values[:] = default
        with about(field):
            values[look_up("line", list(by_line), feeder.line_names)] = list(by_line.values())
    if table.r_ohm_per_km:
        implied = feeder.r_pu * feeder.base_kv[feeder.line_to] ** 2 / table.r_ohm_per_km
        changed["length_km"] = np.where(
            np.isnan(changed["length_km"]), implied, changed["length_km"]
        )
    return replace(feeder, **changed)
