"""The tables of a pandapower network, from an object or from the JSON of any version.

A JSON file names a Python module and a class for each value. Those names are never looked up.
"""

import json
import math
import re
import reprlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from gridhedge.network.io.raw_network import LARGEST, SMALLEST, check_size, tidy

_UNREAD = re.compile(r"_|res_|.*(geodata|_cost|characteristic.*|std_types|_options|curve_table)$")
_DESCRIPTIVE = {"measurement", "group", "dtypes", "options", "index_names", "substation"}
_ELEMENTS = {
    "bus", "line", "trafo", "trafo3w", "switch", "load", "sgen", "gen", "ext_grid", "shunt",
    "storage", "impedance", "ward", "xward", "motor", "dcline",
}  # fmt: skip
_BEFORE_VERSION_2 = {
    "imax_ka": "max_i_ka",
    "vsc_percent": "vk_percent",
    "vscr_percent": "vkr_percent",
    "tp_side": "tap_side",
    "tp_mid": "tap_neutral",
    "tp_pos": "tap_pos",
    "tp_st_percent": "tap_step_percent",
    "tp_st_degree": "tap_step_degree",
    "tp_phase_shifter": "tap_phase_shifter",
}
_IN_KILO = {"p_mw": "p_kw", "q_mvar": "q_kvar", "sn_mva": "sn_kva"} | {
    f"{name}_m{unit}": f"{name}_k{unit}"
    for name, unit in (("ps", "w"), ("pz", "w"), ("qs", "var"), ("qz", "var"))
}


@dataclass(frozen=True)
class Row:
    """One element. Its values are asked for by today's names and units."""

    table: str
    index: int
    cells: dict[str, Any]

    def __str__(self) -> str:
        if not self.table:
            return "the network"
        name = self.text("name")
        return f"{self.table} {self.index}" + f" ({name[:60]})" * bool(name)

    def has(self, column: str) -> bool:
        value = self.cells.get(column)
        return not (
            value is None or value is pd.NA or (isinstance(value, float) and value != value)
        )

    def text(self, column: str) -> str:
        value = self.cells[column] if self.has(column) else ""
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        return tidy(str(value))

    def flag(self, column: str, default: bool) -> bool:
        if not self.has(column):
            return default
        if self.cells[column] not in (True, False):
            raise self.error(column, "true or false")
        return bool(self.cells[column])

    def number(self, column: str, default: float | None = None) -> float:
        if column not in self.cells and _IN_KILO.get(column) in self.cells:
            # Before version 2, powers were in kW, and a generator's was negative.
            return self.number(_IN_KILO[column], default) / (-1e3 if self.table == "sgen" else 1e3)
        if not self.has(column):
            if default is None:
                raise ValueError(f"{self} has no {column}")
            return default
        value = self.cells[column]
        is_number = isinstance(value, int | float | np.integer | np.floating)
        if isinstance(value, bool) or not is_number or not abs(value) < LARGEST:
            raise self.error(column, "a finite number")
        return float(value)

    def positive(self, column: str, default: float | None = None) -> float:
        if (value := self.number(column, default)) < SMALLEST:
            raise self.error(column, "positive")
        return value

    def limit(self, column: str) -> float:
        """A rating, which is infinite if it is missing or 0."""
        return (
            math.inf if self.cells.get(column) in (0, math.inf) else self.positive(column, math.inf)
        )

    def error(self, column: str, rule: str) -> ValueError:
        value = self.cells.get(column, self.cells.get(_IN_KILO.get(column, "")))
        return ValueError(f"{column} of {self} must be {rule}, but is {reprlib.repr(value)}")


@dataclass(frozen=True)
class Tables:
    rows: dict[str, list[Row]]
    settings: Row
    options: dict[str, Any]  # those that the network keeps for its power flow

    def in_service(self, table: str) -> Iterator[Row]:
        return (row for row in self.rows.get(table, ()) if row.flag("in_service", True))


def tables_of_json(text: str) -> Tables:
    net = _unwrap(_parse(text, "this"))
    if not isinstance(net, dict):
        raise ValueError("this is not a pandapower network: it has no bus table")
    return tables_of(net)


def tables_of(net: Mapping[str, Any]) -> Tables:
    """Read a network's element tables, whether they are data frames or their JSON."""
    rows: dict[str, list[Row]] = {}
    settings: dict[str, Any] = {}
    for name, given in net.items():
        if not isinstance(name, str) or name in _DESCRIPTIVE or _UNREAD.match(name):
            continue
        value = _unwrap(given, name)
        if name == "parameters" and isinstance(value, dict):  # the oldest files keep f_hz here
            found = value.get("parameter")
            settings |= found if isinstance(found, dict) else {}
        elif name == "f_hz":
            settings[name] = value
        elif isinstance(value, pd.DataFrame):
            if name in _ELEMENTS or "in_service" in value:
                check_size(f"the table {name}", len(value))
                rows[name] = _rows(name, value.to_dict("split"))
        elif name in _ELEMENTS or _can_be_in_service(value):
            rows[name] = _rows(name, value)
    if not rows.get("bus"):
        raise ValueError("this is not a pandapower network: it has no bus table with rows")
    return Tables(rows, Row("", 0, settings), _options(net))


def _options(net: Mapping[str, Any]) -> dict[str, Any]:
    """Only single values are kept: an array is a starting point, which changes no result."""
    saved = _unwrap(net.get("user_pf_options"), "user_pf_options")
    options = {}
    for name, given in saved.items() if isinstance(saved, dict) else ():
        value = given.item() if isinstance(given, np.generic) else _unwrap(given, str(name))
        if isinstance(value, str | int | float | None):
            is_numpy_boolean = isinstance(given, dict) and value in ("true", "false")
            options[name] = value == "true" if is_numpy_boolean else value
    return options


def _parse(text: str, what: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except RecursionError:
        raise ValueError(f"{what} is nested too deeply") from None
    except ValueError as error:
        raise ValueError(f"{what} is not valid JSON: {error}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        keys = sorted(key for key, _ in pairs)
        twice = next(one for one, other in pairwise(keys) if one == other)
        raise ValueError(f"the key {twice!r} is there twice")
    return found


def _unwrap(value: Any, name: str = "the network") -> Any:
    """Return the data inside {"_module", "_class", "_object"}, which may be JSON once more."""
    if not (isinstance(value, dict) and "_object" in value):
        return value
    inside, kind = value["_object"], str(value.get("_class"))
    if isinstance(inside, str) and kind.startswith(("pandapowerNet", "DataFrame", "float", "int")):
        return _parse(inside, name)
    return inside


def _can_be_in_service(table: Any) -> bool:
    """That tells an element from the profiles and notes that people keep in a network."""
    columns = table.get("columns", table) if isinstance(table, dict) else None
    return isinstance(columns, list | dict) and "in_service" in columns


def _rows(name: str, table: Any) -> list[Row]:
    """Read either layout: columns, index and data apart, or each column by index."""
    try:
        if "columns" in table:
            columns, index, data = table["columns"], table["index"], table["data"]
            if not all(isinstance(part, list) for part in (columns, index, data, *data)):
                raise TypeError
        else:
            columns = list(table)
            index = list(max((column.keys() for column in table.values()), key=len, default=()))
            data = [[table[column][key] for column in columns] for key in index]
        names = [_BEFORE_VERSION_2.get(str(column), str(column)) for column in columns]
        check_size(f"the table {name}", len(index))
    except (KeyError, TypeError, AttributeError):
        raise ValueError(f"{name} is not a table in any form that pandapower writes") from None
    if len(data) != len(index) or any(len(row) != len(names) for row in data):
        raise ValueError(f"the rows of the table {name} do not match its index and columns")
    matches = [re.fullmatch(r"(-?[0-9]{1,18})(\.0)?", str(key)) for key in index]
    numbers = [int(match[1]) for match in matches if match]
    if len(set(numbers)) < len(index):
        if name in _ELEMENTS:
            raise ValueError(f"the index of the table {name} must be integers, each used once")
        numbers = list(range(len(index)))
    return [
        Row(name, number, dict(zip(names, row, strict=True)))
        for number, row in zip(numbers, data, strict=True)
    ]
