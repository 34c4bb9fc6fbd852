"""The [feeder] table of a study."""

from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from gridhedge.kernels.base.arrays import Floats
from gridhedge.network.common.schema import Name, NotNegative, Positive, Table, about
from gridhedge.network.feeder.feeder import Feeder
from gridhedge.network.feeder.unit_checks import unit_warnings
from gridhedge.network.io.read import BUNDLED_FEEDERS, Options, read_with_notes, warn_of
from gridhedge.network.model.grid import look_up

SUSPECT_KA = 20


class FeederTable(Table):
    """The network, and what the study changes in it."""

    file: Name = Field(
        description="A MATPOWER case, a pandapower JSON file, a table of lines, or a bundled name."
    )
    buses_file: Name | None = Field(
        default=None, description="The table of buses, if it is not in the same file as the lines."
    )
    source_bus: Name | None = Field(
        default=None, description="The source, if the file has several or does not mark one."
    )
    source_voltage_pu: Positive | None = Field(
        default=None,
        description="Replaces the voltage at the source, which is 1 for a table. A tap still acts.",
    )
    base_kv: Positive | None = Field(
        default=None, description="The line-to-line voltage of buses for which the file gives none."
    )
    base_mva: Positive | None = Field(
        default=None, description="The base power of a table's per-unit impedances."
    )
    decimal: Literal[".", ","] | None = Field(
        default=None, description="The decimal mark of a table whose numbers are ambiguous."
    )
    load_scale: Positive = Field(default=1.0, description="Multiplies every nominal load.")
    r_ohm_per_km: Positive | None = Field(
        default=None, description="Gives each line without a length one from its resistance."
    )
    length_km: NotNegative | dict[str, NotNegative] | None = Field(
        default=None, description='Replaces lengths: one for all, or by line with a "default".'
    )
    rating_mva: Positive | dict[str, Positive] | None = Field(
        default=None, description='Replaces ratings: one for all, or by line with a "default".'
    )


def study_feeder(table: FeederTable, folder: Path) -> Feeder:
    source = table.file if table.file in BUNDLED_FEEDERS else folder / table.file
    buses = None if table.buses_file is None else folder / table.buses_file
    options = Options(
        buses,
        table.source_bus,
        table.base_kv,
        table.base_mva,
        table.decimal,
        table.source_voltage_pu,
    )
    reading = read_with_notes(source, options)
    stated = _by_line(reading.feeder, table, "rating_mva")
    feeder = _changed(reading.feeder, table, stated * reading.rating_share)
    warn_of(source, reading.notes + unit_warnings(feeder) + _rating_warnings(feeder, stated))
    return feeder


def _rating_warnings(feeder: Feeder, stated: Floats) -> list[str]:
    """Only the study's own are checked, since files often hold a huge rating in place of none."""
    kiloamperes = stated / (np.sqrt(3) * feeder.base_kv[feeder.line_to])
    suspect = np.flatnonzero(kiloamperes > SUSPECT_KA)
    return [
        f"a rating_mva of {stated[line]:g} is {kiloamperes[line]:.0f} kA on line"
        f" {feeder.line_names[line]}, and looks like kVA given as MVA"
        for line in suspect[:1]
    ]


def _by_line(feeder: Feeder, table: FeederTable, field: str) -> Floats:
    """What the study states for each line, or NaN."""
    given = getattr(table, field)
    by_line = dict(given) if isinstance(given, dict) else {"default": given}
    default = by_line.pop("default", None)
    values = np.full(len(feeder.r_pu), np.nan if default is None else default, np.float64)
    with about(field):
        values[look_up("line", list(by_line), feeder.line_names)] = list(by_line.values())
    return values


def _changed(feeder: Feeder, table: FeederTable, rating: Floats) -> Feeder:
    length = _by_line(feeder, table, "length_km")
    length = np.where(np.isnan(length), feeder.length_km, length)
    if table.r_ohm_per_km:
        implied = feeder.r_pu * feeder.base_kv[feeder.line_to] ** 2 / table.r_ohm_per_km
        length = np.where(np.isnan(length), implied, length)
    return replace(
        feeder,
        load_mw=table.load_scale * feeder.load_mw,
        load_mvar=table.load_scale * feeder.load_mvar,
        length_km=length,
        rating_mva=np.where(np.isnan(rating), feeder.rating_mva, rating),
    )
