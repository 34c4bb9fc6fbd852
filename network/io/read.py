"""`read_feeder`: pick the reader that a file needs."""

import os
import re
import tomllib
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from numbers import Real
from pathlib import Path
from typing import Any, Literal

import numpy as np

from gridhedge.kernels.base.arrays import Floats
from gridhedge.network.common.delimited import read_sheets
from gridhedge.network.common.files import locate, read_bytes, read_text
from gridhedge.network.feeder.feeder import Feeder
from gridhedge.network.feeder.unit_checks import unit_warnings
from gridhedge.network.io.matpower.case import raw_from_matpower
from gridhedge.network.io.pandapower.read import raw_from_pandapower
from gridhedge.network.io.pandapower.tables import tables_of, tables_of_json
from gridhedge.network.io.raw_network import RawNetwork, assemble
from gridhedge.network.io.tabular.find_tables import find_records
from gridhedge.network.io.tabular.read import raw_from_tables

BUNDLED_FEEDERS = {"baran-wu-33": "baran_wu_33.toml", "cigre-lv-18": "cigre_lv_18.toml"}
MAX_BYTES = 32 * 2**20
MAX_LINES = 300_000
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls")

Source = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Options:
    buses_file: str | os.PathLike[str] | None = None
    source_bus: str | None = None
    base_kv: float | None = None
    base_mva: float | None = None
    decimal: str | None = None
    source_voltage_pu: float | None = None

    def __post_init__(self) -> None:
        for name in ("base_kv", "base_mva", "source_voltage_pu"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and 1e-9 < float(value) < 1e9):
                raise ValueError(f"{name} must be a positive number, not {value!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", not {self.decimal!r}')

    def only(self, kind: str, *allowed: str) -> None:
        allowed += ("source_voltage_pu",)  # every format has a source
        for own in fields(self):
            if own.name not in allowed and getattr(self, own.name) is not None:
                raise ValueError(f"{own.name} does not apply to {kind}")


@dataclass(frozen=True)
class FeederRead:
    feeder: Feeder
    notes: list[str]
    rating_share: Floats  # for each line, what its worse winding leaves of a nameplate rating


def read_feeder(
    source: Source,
    *,
    buses_file: str | os.PathLike[str] | None = None,
    source_bus: str | int | None = None,
    base_kv: float | None = None,
    base_mva: float | None = None,
    decimal: Literal[".", ","] | None = None,
    source_voltage_pu: float | None = None,
) -> Feeder:
    """Read a radial feeder. No code in any file is run.

    Parameters
    ----------
    source : str, path or pandapower network
        A MATPOWER ``.m`` file, a pandapower network or its ``.json`` file, a table of lines in CSV,
        TSV or xlsx, or a bundled name: "baran-wu-33" or "cigre-lv-18".
    buses_file : str or path, optional
        The table of buses, if it is not in the same file as the table of lines.
    source_bus : str or int, optional
        The name of the slack bus. It chooses among several sources, or names that of a table.
    base_kv : float, optional
        The line-to-line voltage, in kV, of buses for which a table or a case gives none.
    base_mva : float, optional
        The base power of a table's per-unit impedances, in MVA.
    decimal : {".", ","}, optional
        The decimal mark of a table whose numbers are ambiguous.
    source_voltage_pu : float, optional
        Replaces the voltage at the source, in p.u. of that bus in the file. A tap still acts on it.

    Returns
    -------
    Feeder
        The part of the network that the source supplies.

    Raises
    ------
    ValueError
        If the file cannot be read, a keyword does not apply to its format, or the network is not a
        radial feeder. The message names the file, the element and the cause.

    Warns
    -----
    UserWarning
        For whatever is assumed, approximated or left out.

    Examples
    --------
    >>> from pathlib import Path
    >>> from gridhedge.network import read_feeder
    >>> _ = Path("lines.csv").write_text('''From,To,R (ohm),X (ohm),P (kW),Q (kvar)
    ... Station,Mill,0.6,0.45,1250,400
    ... Mill,Farm,1.2,0.7,500,100
    ... ''')
    >>> feeder = read_feeder("lines.csv", source_bus="Station", base_kv=20)
    >>> feeder.line_names, feeder.load_mw.round(3).tolist()
    (('Station-Mill', 'Mill-Farm'), [0.0, 1.25, 0.5])
    """
    name = None if source_bus is None else str(source_bus)
    options = Options(buses_file, name, base_kv, base_mva, decimal, source_voltage_pu)
    reading = read_with_notes(source, options)
    warn_of(source, reading.notes + unit_warnings(reading.feeder))
    return reading.feeder


def warn_of(source: Source, notes: list[str]) -> None:
    for note in notes:
        warnings.warn(f"{_label(source)}: {note}", stacklevel=3)


def read_with_notes(source: Source, options: Options) -> FeederRead:
    if isinstance(source, str) and source in BUNDLED_FEEDERS:
        options.only("a bundled feeder")
        feeder = _at_voltage(_read_bundled(locate(source, BUNDLED_FEEDERS)), options, 1.0)
        return FeederRead(feeder, [], np.ones(len(feeder.r_pu)))
    if isinstance(source, Mapping):
        with _about(source):
            options.only("a pandapower network", "source_bus")
            raw = raw_from_pandapower(tables_of(source))
    else:
        raw = _read_file(_checked(source), options)
    with _about(source):
        feeder, lines = assemble(raw, options.source_bus)
        feeder = _at_voltage(feeder, options, raw.source_ratio)
    return FeederRead(feeder, raw.notes, np.array([line.rating_share for line in lines]))


def _at_voltage(feeder: Feeder, options: Options, source_ratio: float) -> Feeder:
    if options.source_voltage_pu is None:
        return feeder
    return replace(feeder, source_voltage_pu=options.source_voltage_pu / source_ratio)


def _label(source: Source) -> str:
    return "the pandapower network" if isinstance(source, Mapping) else os.fspath(source)


@contextmanager
def _about(source: Source) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        joint = ", " if re.match(r"(line|row) [0-9]+:|sheet ", str(error)) else ": "
        raise ValueError(f"{_label(source)}{joint}{error}") from None
    except ArithmeticError:
        raise ValueError(
            f"{_label(source)}: some impedances cancel each other, or are too large or too small"
            " to compute with"
        ) from None


def _checked(source: object) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise ValueError(
            f"a feeder must be a path or a pandapower network, not {type(source).__name__}"
        )
    path = locate(Path(source), BUNDLED_FEEDERS)
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"{path}: holds more than a feeder's limit of {MAX_BYTES // 2**20} MiB")
    if path.suffix.lower() in (".m", ".csv", ".tsv", ".txt"):  # counting is far faster than parsing
        data = read_bytes(path)
        if max(data.count(b"\n"), data.count(b"\r")) > MAX_LINES:
            raise ValueError(f"{path}: holds more than a feeder's limit of {MAX_LINES:,} lines")
    return path


def _read_file(path: Path, options: Options) -> RawNetwork:
    suffix = path.suffix.lower()
    if suffix in TABLE_SUFFIXES:
        return _read_tables(path, options)
    if suffix in (".p", ".pkl", ".pickle"):
        raise ValueError(f"{path}: a pickle can run code; save it with pandapower.to_json instead")
    if suffix not in (".m", ".json"):
        raise ValueError(
            f"{path}: a feeder must be a MATPOWER case (.m), a pandapower network (.json) or a"
            " table (.csv, .tsv, .txt, .xlsx)"
        )
    text = read_text(path, keep_bad_bytes=suffix == ".m")
    with _about(path):
        if suffix == ".m":
            options.only("a MATPOWER case", "source_bus", "base_kv")
            return raw_from_matpower(text, options.base_kv)
        options.only("a pandapower network", "source_bus")
        return raw_from_pandapower(tables_of_json(text))


def _read_tables(path: Path, options: Options) -> RawNetwork:
    notes: list[str] = []
    sheets = {}
    for file in (path, *([] if options.buses_file is None else [_checked(options.buses_file)])):
        found = read_sheets(file, notes)
        if {"bus", "ext_grid"} <= set(found):
            raise ValueError(f"{file}: is pandapower's workbook; use pandapower.to_json instead")
        for name, rows in found.items():
            parts = [str(file)] * (file is not path) + [f"sheet {name}"] * (len(found) > 1)
            sheets[", ".join(parts)] = rows
    with _about(path):
        buses, lines = find_records(sheets, options.decimal, notes)
        if options.buses_file is not None and not buses:
            raise ValueError(
                f"buses_file, {options.buses_file}, has no table of buses: no row has headings"
                " such as bus and load_kw"
            )
        raw = raw_from_tables(buses, lines, options.source_bus, options.base_kv, options.base_mva)
    raw.notes[:0] = notes
    return raw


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
