"""Find the bus and line tables among the cells of some sheets, and read their values."""

import re
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from gridhedge.network.common.delimited import CellError, find_decimal, parse_numbers
from gridhedge.network.feeder.feeder import name_list
from gridhedge.network.io.raw_network import LARGEST, SMALLEST, check_size, tidy
from gridhedge.network.io.tabular.headings import (
    TEXT_FIELDS,
    Column,
    column,
    is_descriptive,
    without_unit,
)

HEADER_WITHIN = 50  # rows from the top

AT_BUS = {"base_kv", "load_mw", "load_mvar", "shunt_mw", "shunt_mvar", "capacitor_mvar"}
_OF_BUSES = {"bus", "id", "name", "type", "in_service", *AT_BUS}
# Such a sheet has headings like bus and p_mw too.
_TOTAL = re.compile(r"(?:grand |sub)?totals?:?|sum:?|summe:?|gesamt:?", re.IGNORECASE)
_NOT_LOADS = re.compile(r"(?i)(^|, )sheet .*(gen(erat|s?\b)|pv|solar|wind|stor|batter|cap|result)")
_STATES = dict.fromkeys(("", "1", "true", "yes", "y", "on", "closed", "in service"), True)
_STATES |= dict.fromkeys(("0", "false", "no", "n", "off", "open", "out of service"), False)


@dataclass(frozen=True)
class TableRow:
    """A row's values by field. An empty cell is not among them."""

    where: str
    values: dict[str, Any]

    def error(self, reason: str) -> ValueError:
        return ValueError(f"{self.where}: {reason}")

    def number(self, field: str, default: float = 0.0) -> float:
        return float(self.values.get(field, default))

    def positive(self, field: str, default: float | None = None) -> float:
        value = self.values.get(field, default)
        if value is None:
            raise self.error(f"{field} is missing")
        if value < SMALLEST:
            raise self.error(f"{field} must be positive, not {value:g}")
        return float(value)

    @property
    def in_service(self) -> bool:
        state = self.values.get("in_service", "")
        if state.casefold() not in _STATES:
            raise self.error(f"the status {state[:60]!r} must be 1 or 0, or closed or open")
        return _STATES[state.casefold()]


def find_records(
    sheets: dict[str, list[list[str]]], decimal: str | None, notes: list[str]
) -> tuple[list[TableRow], list[TableRow]]:
    """Return the rows of all bus tables and of all line tables. A key says where its sheet is."""
    sheets = {label: _with_units(rows) for label, rows in sheets.items()}
    found = {label: _find_header(rows) for label, rows in sheets.items()}
    if not any(header and "from_bus" in header[1] for header in found.values()):
        raise ValueError(
            "there is no table of lines: no row has headings such as from_bus and to_bus"
        )
    tables = []
    for label, header in found.items():
        if header and "from_bus" not in header[1] and _NOT_LOADS.search(label):
            notes.append(f"{label} is not read, since by its name it holds no loads")
        elif header:
            tables.append(_Table(label, sheets[label], *header, notes))
        elif any(map(any, sheets[label])):
            notes.append(f"{label} is not read, since no row has headings for buses or lines")
    buses: list[TableRow] = []
    lines: list[TableRow] = []
    shared = decimal or find_decimal([cell for table in tables for cell in table.number_cells()])
    for table in tables:
        mark = decimal or find_decimal(table.number_cells()) or shared
        (lines if table.of_lines else buses).extend(table.records(mark))
    return buses, lines


def _with_units(rows: list[list[str]]) -> list[list[str]]:
    """Move a row of units into the headings above it."""
    if (found := _find_header(rows)) is None or not rows[found[0] + 1 :]:
        return rows
    top, header, units = found[0], rows[found[0]], rows[found[0] + 1]
    longer = [
        f"{heading} ({unit.strip('()[]')})" if unit.strip("-") else heading
        for heading, unit in zip_longest(header, units, fillvalue="")
    ]
    headings = [
        new if column(new) else old for old, new in zip_longest(header, longer, fillvalue="")
    ]
    if any(re.match(r"[-+.]?[0-9]", cell) for cell in units) or headings == header:
        return rows
    return [*rows[:top], headings, [], *rows[top + 2 :]]


def _find_header(rows: list[list[str]]) -> tuple[int, set[str]] | None:
    for number, row in enumerate(rows[:HEADER_WITHIN]):
        fields = {own.field for cell in row[:1000] if (own := column(cell))}
        keyed = fields & {"bus", "id", "name"} and not fields & {"from_bus", "to_bus"}
        measured = fields & AT_BUS or any(without_unit(cell) in AT_BUS for cell in row[:1000])
        if fields >= {"from_bus", "to_bus"} or (keyed and measured):
            return number, fields
    return None


class _Table:
    def __init__(
        self, label: str, rows: list[list[str]], top: int, fields: set[str], notes: list[str]
    ) -> None:
        self.prefix = f"{label}, " * bool(label)
        self.of_lines, self.header = "from_bus" in fields, rows[top]
        self.rows = {
            number: row
            for number, row in enumerate(rows[top + 1 :], top + 2)
            if any(row) and row != self.header
        }
        check_size(label or "the table", len(self.rows))
        self.columns = self._columns(top + 1, fields, notes)
        self._drop_remarks(notes)
        width = max(at for at, heading in enumerate(self.header) if heading) + 1
        for number, row in self.rows.items():
            if any(row[width:]):
                raise ValueError(
                    f"{self.prefix}row {number}: there are more cells than headings; a decimal"
                    " comma may have split a number"
                )

    def _columns(self, number: int, fields: set[str], notes: list[str]) -> dict[int, Column]:
        key = next((field for field in ("bus", "id", "name") if field in fields), None)
        columns: dict[int, Column] = {}
        unused, where = [], f"{self.prefix}row {number}"
        for at, heading in enumerate(self.header):
            own, meant = column(heading), without_unit(heading)
            if own and (self.of_lines or own.field in _OF_BUSES):
                if any(other.field == own.field for other in columns.values()):
                    raise ValueError(f"{where}: two columns give {own.field}")
                is_key = own.field == key and not self.of_lines
                columns[at] = Column("bus", 1.0) if is_key else own
            elif not own and meant and meant not in fields and (self.of_lines or meant in AT_BUS):
                raise ValueError(
                    f"{where}: the heading {heading[:60]!r} needs a known unit, as in {meant}"
                )
            elif not is_descriptive(heading):
                unused.append(heading[:60])
        if unused:
            notes.append(f"{self.prefix}these columns are not used: {name_list(unused)}")
        return columns

    def _drop_remarks(self, notes: list[str]) -> None:
        """Leave out comments, totals, and lone cells below the last full row."""
        dropped = [n for n, row in self.rows.items() if row[0].startswith(("# ", "%", "//"))]
        ends = [
            at for at, own in self.columns.items() if own.field in ("from_bus", "to_bus", "bus")
        ]
        for number, row in self.rows.items():
            places = [row[at] for at in ends if at < len(row) and row[at]]
            if _TOTAL.fullmatch(next(filter(None, row))) and all(map(_TOTAL.fullmatch, places)):
                dropped.append(number)
        for number, row in reversed(self.rows.items()):
            if sum(map(bool, row)) > 1 or not (self.of_lines or " " in "".join(row)):
                break
            dropped.append(number)
        for number in set(dropped):
            del self.rows[number]
        if dropped:
            listed = name_list([str(number) for number in sorted(set(dropped))])
            notes.append(f"{self.prefix}these rows are taken as remarks: {listed}")

    def _cells(self, at: int) -> list[str]:
        return [row[at] if at < len(row) else "" for row in self.rows.values()]

    def number_cells(self) -> list[str]:
        numeric = (at for at, own in self.columns.items() if own.field not in TEXT_FIELDS)
        return [cell for at in numeric for cell in self._cells(at)]

    def records(self, decimal: str | None) -> list[TableRow]:
        records = [TableRow(f"{self.prefix}row {number}", {}) for number in self.rows]
        for at, own in self.columns.items():
            cells, heading = self._cells(at), self.header[at][:60]
            values: list[Any] = _texts(cells)
            if own.field not in TEXT_FIELDS:
                try:
                    values = [own.factor * v for v in parse_numbers(cells, decimal).tolist()]
                except CellError as error:
                    raise records[error.position].error(f"{heading} {error.reason}") from None
            for record, cell, value in zip(records, cells, values, strict=True):
                if isinstance(value, float) and abs(value) > LARGEST:
                    raise record.error(f"{heading} holds {cell[:60]!r}, which is far too large")
                if cell and value != "":
                    record.values[own.field] = value
        return records


def _texts(cells: list[str]) -> list[str]:
    """Strip the ".0" that a program adds when it exports integer names as floats."""
    if all(re.fullmatch(r"([0-9]+([.,]0+)?)?", cell) for cell in cells):
        return [re.split("[.,]", cell)[0] for cell in cells]
    return list(map(tidy, cells))
