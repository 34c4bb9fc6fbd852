"""`read_feeder`: pick the reader that a file needs."""

import os
import tomllib
from pathlib import Path

import numpy as np

from gridhedge.network.feeder import Feeder
from gridhedge.network.files import locate, read_text
from gridhedge.network.matpower import read_matpower

BUNDLED_FEEDERS = {"baran-wu-33": "baran_wu_33.toml", "cigre-lv-18": "cigre_lv_18.toml"}


def read_feeder(source: str | os.PathLike[str]) -> Feeder:
    """Read a radial feeder from a MATPOWER `.m` file, or "baran-wu-33" or "cigre-lv-18".

    No code in the file is run. Whatever cannot be represented raises `ValueError` with the reason.
    """
    path = locate(source, BUNDLED_FEEDERS)
    if source in BUNDLED_FEEDERS:
        return _read_bundled(path)
    if path.suffix.lower() == ".m":
        return read_matpower(path)
    raise ValueError(f"{path}: a feeder must be a MATPOWER case file whose name ends in .m")


def _read_bundled(path: Path) -> Feeder:
    """Read a table with a row for each bus after the first, which is the source."""
    table = tomllib.loads(read_text(path))
    bus, parent, r_ohm, x_ohm, load_kw, load_kvar = np.array(table["rows"]).T
    base_ohm = table["base_kv"] ** 2  # kV² / 1 MVA
    return Feeder.from_lines(
        buses=["1", *(f"{number:.0f}" for number in bus)],
        base_kv=table["base_kv"],
        load_mw=np.append(table.get("source_load_kw", 0.0), load_kw) / 1e3,
        load_mvar=np.append(table.get("source_load_kvar", 0.0), load_kvar) / 1e3,
        line_from=parent.astype(np.int64) - 1,
        line_to=bus.astype(np.int64) - 1,
        r_pu=r_ohm / base_ohm,
        x_pu=x_ohm / base_ohm,
    )
