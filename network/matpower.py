"""Turn the tables of a MATPOWER case into a feeder, or say why they are not one."""

import warnings
from pathlib import Path

import numpy as np

from gridhedge.kernels.arrays import Floats, Ints, Mask
from gridhedge.network.feeder import Feeder, name_list
from gridhedge.network.files import read_text
from gridhedge.network.matlab_tokens import MatlabError
from gridhedge.network.matpower_script import INDEX_FUNCTIONS, follow_case

Table = dict[str, Floats]

_PV, _REFERENCE, _ISOLATED = 2, 3, 4
_DC_LINE_STATUS = 2
# For each table: its index function, and the columns that a feeder is built from.
_COLUMNS = {
    "bus": ("idx_bus", "BUS_I BUS_TYPE PD QD GS BS BASE_KV"),
    "gen": ("idx_gen", "GEN_BUS PG QG QMAX QMIN VG GEN_STATUS PMAX PMIN"),
    "branch": ("idx_brch", "F_BUS T_BUS BR_R BR_X BR_B RATE_A TAP SHIFT BR_STATUS"),
}
_DESCRIPTIVE_FIELDS = {"version", "gencost", "areas", "bus_name", "gentype", "genfuel"}


def read_matpower(path: Path) -> Feeder:
    """Read a case file. A field that MATPOWER does not define draws a warning and is not used."""
    text = read_text(path, keep_bad_bytes=True)
    try:
        case = follow_case(text)
        feeder = _feeder(case.tables)
    except MatlabError as error:
        line = text.split("\n")[error.line - 1 : error.line]
        shown = " ".join("".join(line).split())[:100]
        raise ValueError(f"{path}, line {error.line}: {error}: {shown}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    unused = [field for field in case.other_fields if field not in _DESCRIPTIVE_FIELDS]
    if unused:
        warnings.warn(
            f"{path}: these fields are no part of a MATPOWER power flow, and are not in the "
            f"feeder: {name_list(unused)}",
            stacklevel=3,
        )
    return feeder


def _feeder(tables: dict[str, Floats]) -> Feeder:
    missing = [f"mpc.{field}" for field in ("baseMVA", *_COLUMNS) if field not in tables]
    if missing:
        raise ValueError(f"this is not a MATPOWER case: it does not set {name_list(missing)}")
    if tables["baseMVA"].size != 1 or not 0 < tables["baseMVA"].item() < np.inf:
        raise ValueError("mpc.baseMVA must be one positive number")
    base_mva = tables["baseMVA"].item()
    bus, gen, branch = (_columns(field, tables[field]) for field in _COLUMNS)
    if np.any(tables.get("dcline", np.empty((0, 0)))[:, _DC_LINE_STATUS : _DC_LINE_STATUS + 1]):
        raise ValueError("mpc.dcline has DC lines in service, which are not supported")

    names = _bus_names(bus)
    source = _source(bus, names)
    voltage = _source_voltage(gen, bus, names, source)
    branch = _in_service(branch)
    starts = _positions(bus, branch["F_BUS"], "mpc.branch")
    ends = _positions(bus, branch["T_BUS"], "mpc.branch")
    # Half of a line's charging sits at each end. MATPOWER counts it, and BS, as power injected.
    charging = np.bincount(
        np.append(starts, ends), np.tile(branch["BR_B"], 2) * base_mva / 2, len(names)
    )
    return Feeder.from_lines(
        buses=names,
        source=source,
        source_voltage_pu=voltage,
        base_kv=bus["BASE_KV"],
        load_mw=bus["PD"],
        load_mvar=bus["QD"],
        shunt_mw=bus["GS"],
        shunt_mvar=0.0 - bus["BS"] - charging,
        line_from=starts,
        line_to=ends,
        r_pu=branch["BR_R"] / base_mva,
        x_pu=branch["BR_X"] / base_mva,
        rating_mva=np.where(branch["RATE_A"] == 0, np.inf, branch["RATE_A"]),
    )


def _columns(field: str, table: Floats) -> Table:
    function, names = _COLUMNS[field]
    numbers = {name: INDEX_FUNCTIONS[function][name] for name in names.split()}
    # A bus table is checked in full: with a column left out, another would pass for BASE_KV.
    width = INDEX_FUNCTIONS[function]["VMIN"] if field == "bus" else max(numbers.values())
    if table.size == 0:
        table = np.empty((0, width))
    if table.shape[1] < width:
        raise ValueError(f"mpc.{field} needs at least {width} columns, but has {table.shape[1]}")
    columns = {name: table[:, number - 1] for name, number in numbers.items()}
    for name, values in columns.items():
        if np.isnan(values).any():
            raise ValueError(f"{name} is NaN in row {np.isnan(values).argmax() + 1} of mpc.{field}")
    return columns


def _bus_names(bus: Table) -> list[str]:
    numbers = bus["BUS_I"]
    wrong = numbers[np.isinf(numbers) | (numbers < 0) | (numbers != np.floor(numbers))]
    if wrong.size:
        raise ValueError(f"bus number {wrong[0]:g} in mpc.bus is negative or not whole")
    values, counts = np.unique(numbers, return_counts=True)
    if np.any(counts > 1):
        raise ValueError(f"bus {values[counts > 1][0]:.0f} has more than one row in mpc.bus")
    return [f"{number:.0f}" for number in numbers]


def _positions(bus: Table, numbers: Floats, field: str) -> Ints:
    unknown = numbers[~np.isin(numbers, bus["BUS_I"])]
    if unknown.size:
        raise ValueError(f"{field} refers to bus {unknown[0]:.15g}, which is not in mpc.bus")
    order = np.argsort(bus["BUS_I"])
    return order[np.searchsorted(bus["BUS_I"], numbers, sorter=order)]


def _listed(names: list[str], chosen: Mask) -> str:
    return name_list([names[index] for index in np.flatnonzero(chosen)])


def _source(bus: Table, names: list[str]) -> int:
    kind = bus["BUS_TYPE"]
    if np.any(wrong := ~np.isin(kind, (1, _PV, _REFERENCE, _ISOLATED))):
        raise ValueError(
            f"BUS_TYPE must be 1, 2, 3 or 4, and is not at bus {_listed(names, wrong)}"
        )
    if np.any(isolated := kind == _ISOLATED):
        raise ValueError(
            f"isolated buses (type 4) are not supported; remove bus {_listed(names, isolated)}"
        )
    sources = kind == _REFERENCE
    if not sources.any():
        raise ValueError("the feeder has no source: no bus has type 3")
    if sources.sum() > 1:
        raise ValueError(
            f"several sources are not supported, but buses {_listed(names, sources)} have type 3"
        )
    return int(sources.argmax())


def _source_voltage(gen: Table, bus: Table, names: list[str], source: int) -> float:
    """Return the set point at the source, having checked that nothing else generates."""
    at = _positions(bus, gen["GEN_BUS"], "mpc.gen")
    in_service = gen["GEN_STATUS"] > 0
    # A row with no output and no range does nothing, unless it holds the voltage of a PV bus.
    sizes = np.array([gen[name] for name in ("PG", "QG", "PMAX", "PMIN", "QMAX", "QMIN")])
    acts = sizes.any(axis=0) | (bus["BUS_TYPE"][at] == _PV)
    away = np.isin(np.arange(len(names)), at[in_service & acts & (at != source)])
    if away.any():
        raise ValueError(
            "generators in service away from the source are not supported, but are at bus "
            f"{_listed(names, away)}; take them out of service, or enter them as negative loads"
        )
    set_points = np.unique(gen["VG"][in_service & (at == source)])
    if set_points.size == 0:
        raise ValueError(
            f"the source, bus {names[source]}, has no generator in service to set its voltage"
        )
    if set_points.size > 1:
        raise ValueError(
            f"the generators at the source, bus {names[source]}, set different voltages: "
            f"{set_points.tolist()}"
        )
    return float(set_points[0])


def _in_service(branch: Table) -> Table:
    """Return the closed branches, having checked that each is a plain series impedance."""
    closed = branch["BR_STATUS"] == 1
    for column, wrong, rule in (
        ("BR_STATUS", ~closed & (branch["BR_STATUS"] != 0), "it must be 0 or 1"),
        ("TAP", closed & ~np.isin(branch["TAP"], (0, 1)), "off-nominal taps are not supported"),
        ("SHIFT", closed & (branch["SHIFT"] != 0), "phase shifts are not supported"),
    ):
        if wrong.any():
            row = wrong.argmax()
            raise ValueError(
                f"branch {branch['F_BUS'][row]:.15g}-{branch['T_BUS'][row]:.15g} has {column} "
                f"{branch[column][row]:.15g}, but {rule}"
            )
    return {name: values[closed] for name, values in branch.items()}
