"""Turn the tables of a MATPOWER case into a raw network."""

from collections.abc import Iterator

import numpy as np

from gridhedge.kernels.base.arrays import Floats, Ints, Mask
from gridhedge.network.feeder.feeder import name_list
from gridhedge.network.io.matpower.interpreter import INDEX_FUNCTIONS, interpret_case
from gridhedge.network.io.matpower.lexer import MatlabError
from gridhedge.network.io.raw_network import Branch, Bus, RawNetwork, check_size

Table = dict[str, Floats]

_PQ, _PV, _REFERENCE, _ISOLATED = 1, 2, 3, 4
_SIZES = ("PG", "QG", "PMAX", "PMIN", "QMAX", "QMIN")
_NO_VOLTAGE = "bus {} has a BASE_KV of 0; enter its voltage, or set base_kv"
_DC_LINE_STATUS = 2
# For each table: its index function, and the columns that a feeder is built from.
_COLUMNS = {
    "bus": ("idx_bus", "BUS_I BUS_TYPE PD QD GS BS BASE_KV"),
    "gen": ("idx_gen", "GEN_BUS PG QG QMAX QMIN VG GEN_STATUS PMAX PMIN"),
    "branch": ("idx_brch", "F_BUS T_BUS BR_R BR_X BR_B RATE_A TAP SHIFT BR_STATUS"),
}
_DESCRIPTIVE_FIELDS = {"version", "gencost", "areas", "bus_name", "gentype", "genfuel"}


def raw_from_matpower(text: str, base_kv: float | None = None) -> RawNetwork:
    """Read a case file. A field that MATPOWER does not define is noted, and not used."""
    try:
        case = interpret_case(text)
    except MatlabError as error:
        line = text.split("\n")[error.line - 1 : error.line]
        shown = " ".join("".join(line).split())[:100]
        raise ValueError(f"line {error.line}: {error}: {shown}") from None
    raw = _raw_network(case.tables, base_kv)
    if unused := [field for field in case.other_fields if field not in _DESCRIPTIVE_FIELDS]:
        raw.notes.append(
            "these fields are no part of a MATPOWER power flow, and are not in the feeder: "
            + name_list(unused)
        )
    return raw


def _raw_network(tables: dict[str, Floats], base_kv: float | None) -> RawNetwork:
    missing = [f"mpc.{field}" for field in ("baseMVA", *_COLUMNS) if field not in tables]
    if missing:
        raise ValueError(f"this is not a MATPOWER case: it does not set {name_list(missing)}")
    if tables["baseMVA"].size != 1 or not 0 < tables["baseMVA"].item() < np.inf:
        raise ValueError("mpc.baseMVA must be one positive number")
    bus, gen, branch = (_columns(field, tables[field]) for field in _COLUMNS)
    if np.any(tables.get("dcline", np.empty((0, 0)))[:, _DC_LINE_STATUS : _DC_LINE_STATUS + 1]):
        raise ValueError("mpc.dcline has DC lines in service, which are not supported")
    raw = RawNetwork(_buses(bus, base_kv), _branches(branch, bus, tables["baseMVA"].item()))
    _add_generators(raw, gen, bus)
    return raw


def _columns(field: str, table: Floats) -> Table:
    function, names = _COLUMNS[field]
    numbers = {name: INDEX_FUNCTIONS[function][name] for name in names.split()}
    # A bus table is checked in full: with a column left out, another would pass for BASE_KV.
    width = INDEX_FUNCTIONS[function]["VMIN"] if field == "bus" else max(numbers.values())
    check_size(f"mpc.{field}", len(table))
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
        raise ValueError(f"bus number {wrong[0]:g} in mpc.bus is negative or not an integer")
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


def _rows(table: Table) -> Iterator[dict[str, float]]:
    columns = (values.tolist() for values in table.values())
    return (dict(zip(table, row, strict=True)) for row in zip(*columns, strict=True))


def _buses(bus: Table, base_kv: float | None) -> list[Bus]:
    names, unstated = _bus_names(bus), bus["BASE_KV"] == 0
    if np.any(wrong := ~np.isin(bus["BUS_TYPE"], (_PQ, _PV, _REFERENCE, _ISOLATED))):
        raise ValueError(
            f"BUS_TYPE must be 1, 2, 3 or 4, and is not at bus {_listed(names, wrong)}"
        )
    if not np.any(bus["BUS_TYPE"] == _REFERENCE):
        raise ValueError("the feeder has no source: no bus has type 3")
    if base_kv and base_kv not in bus["BASE_KV"] and not unstated.any():
        raise ValueError(f"base_kv is {base_kv:g}, but the case gives every bus another BASE_KV")
    return [
        Bus(
            name,
            row["BASE_KV"] or base_kv or 0.0,
            load=complex(row["PD"], row["QD"]),
            shunt=complex(row["GS"], 0.0 - row["BS"]),  # MATPOWER counts BS as power injected
            in_service=row["BUS_TYPE"] != _ISOLATED,
            unsupported="" if row["BASE_KV"] or base_kv else _NO_VOLTAGE.format(name),
        )
        for name, row in zip(names, _rows(bus), strict=True)
    ]


def _branches(branch: Table, bus: Table, base_mva: float) -> list[Branch]:
    starts, ends = (_positions(bus, branch[end], "mpc.branch") for end in ("F_BUS", "T_BUS"))
    isolated = (bus["BUS_TYPE"][starts] == _ISOLATED) | (bus["BUS_TYPE"][ends] == _ISOLATED)
    branches = []
    for start, end, off, row in zip(
        starts.tolist(), ends.tolist(), isolated.tolist(), _rows(branch), strict=True
    ):
        closed, half = row["BR_STATUS"] == 1 and not off, 0.5j * row["BR_B"] * base_mva
        for column, wrong, rule in (
            ("BR_STATUS", row["BR_STATUS"] not in (0, 1), "0 or 1"),
            ("TAP", not 0 <= row["TAP"] < np.inf, "positive, or 0 for none"),
        ):
            if wrong:
                raise ValueError(
                    f"branch {row['F_BUS']:.15g}-{row['T_BUS']:.15g} has {column} "
                    f"{row[column]:.15g}, but it must be {rule}"
                )
        branches.append(
            Branch(
                start,
                end,
                z=complex(row["BR_R"] / base_mva, row["BR_X"] / base_mva),
                y=(half, half),
                ratio=row["TAP"] or 1.0,
                shift_degree=row["SHIFT"],
                closed=(closed, closed),
            ).rated(row["RATE_A"] or np.inf)
        )
    return branches


def _add_generators(raw: RawNetwork, gen: Table, bus: Table) -> None:
    """As in MATPOWER's power flow, the type of its bus says what a generator does."""
    for at, row in zip(
        _positions(bus, gen["GEN_BUS"], "mpc.gen").tolist(), _rows(gen), strict=True
    ):
        own, kind = raw.buses[at], bus["BUS_TYPE"][at]
        if row["GEN_STATUS"] <= 0:
            continue
        if kind == _REFERENCE:
            raw.sources.append((at, row["VG"]))
        elif kind == _PV:
            own.unsupported = (
                f"a generator away from the source regulates the voltage of bus {own.name}, which"
                " only the source can do; take it out of service, or give the bus type 1"
            )
        else:
            own.load -= complex(row["PG"], row["QG"])
            own.generates |= any(row[name] for name in _SIZES)
    if not raw.sources:
        names = _listed([own.name for own in raw.buses], bus["BUS_TYPE"] == _REFERENCE)
        raise ValueError(f"the source, bus {names}, has no generator in service to set its voltage")
