"""Turn the tables of a pandapower network into a raw network."""

import math
from dataclasses import replace

from gridhedge.network.feeder.feeder import name_list
from gridhedge.network.io.pandapower import branches as branches
from gridhedge.network.io.pandapower.options import unread_options
from gridhedge.network.io.pandapower.tables import Row, Tables
from gridhedge.network.io.raw_network import Branch, Bus, RawNetwork

BRANCH_ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
}
_UNSUPPORTED = {
    "trafo3w": "a three-winding transformer",
    "xward": "an extended ward, which regulates a voltage",
    "dcline": "a DC line",
    "svc": "a static var compensator",
    "ssc": "a static synchronous compensator",
    "tcsc": "a controlled series capacitor",
    "vsc": "a converter to a DC grid",
}
_POWERS = ("load", "sgen", "storage", "motor", "ward", "asymmetric_load", "asymmetric_sgen")
_KNOWN = {"bus", "switch", "ext_grid", "gen", "shunt", *BRANCH_ENDS, *_POWERS, *_UNSUPPORTED}


def raw_from_pandapower(tables: Tables) -> RawNetwork:
    """The buses are in the order of the bus table."""
    reader = _Reader(tables)
    reader.add_sources()
    reader.add_branches()
    reader.add_powers()
    reader.add_shunts()
    reader.mark_unsupported()
    reader.note_options()
    return reader.raw


class _Reader:
    def __init__(self, tables: Tables) -> None:
        self.tables, self.raw, rows = tables, RawNetwork(), tables.rows["bus"]
        self.place: dict[float, int] = {row.index: i for i, row in enumerate(rows)}
        names = [row.text("name") for row in rows]
        if not all(names) or len(set(names)) < len(names):
            if any(names):
                self.raw.notes.append(
                    "some bus names are missing or repeat, so buses are named by their index"
                )
            names = [str(row.index) for row in rows]
        for name, row in zip(names, rows, strict=True):
            on = row.flag("in_service", True)
            self.raw.buses.append(Bus(name, row.positive("vn_kv"), in_service=on))

    def at(self, row: Row, column: str = "bus") -> int:
        if (index := row.number(column)) not in self.place:
            raise row.error(column, "an index of the bus table")
        return self.place[index]

    def add_sources(self) -> None:
        for row in (*self.tables.in_service("ext_grid"), *self.tables.in_service("gen")):
            if row.table == "ext_grid" or row.flag("slack", False):
                self.raw.sources.append((self.at(row), row.positive("vm_pu")))
            else:
                self.raw.buses[self.at(row)].unsupported = (
                    f"{row} regulates the voltage of its bus, which only the source can do; take it"
                    " out of service, or make it an sgen"
                )

    def add_branches(self) -> None:
        raw, opened = self.raw, self._switches()
        if not self.tables.settings.has("f_hz"):
            raw.notes.append("the network has no f_hz, so 50 Hz is taken")
        for table, columns in BRANCH_ENDS.items():
            for row in self.tables.rows.get(table, ()):
                ends = self.at(row, columns[0]), self.at(row, columns[1])
                open_at = opened.get((table, row.index), set())
                if not open_at <= set(ends):
                    raise ValueError(f"an open switch of {row} is at neither of its buses")
                # A line whose far bus is out of service stays charged; nothing else does.
                on = table == "line" or all(raw.buses[end].in_service for end in ends)
                if not (on and row.flag("in_service", True)):
                    raw.branches.append(Branch(*ends, 0j, closed=(False, False)))
                    continue
                closed = ends[0] not in open_at, ends[1] not in open_at
                branch = self._branch(row, ends)
                raw.branches.append(replace(branch, closed=closed, elements=((table, row.index),)))

    def _branch(self, row: Row, ends: branches.Ends) -> Branch:
        kv = self.raw.buses[ends[0]].kv, self.raw.buses[ends[1]].kv
        if row.table == "line":
            return branches.line(row, ends, kv, self.tables.settings.positive("f_hz", 50))
        if row.table == "impedance":
            return branches.impedance(row, ends)
        if row.table == "switch":
            return branches.switch(row, ends, kv)
        for column in ("tap_dependency_table", "tap_dependent_impedance"):
            if row.flag(column, False):
                reason = f"{row} takes its values from a table ({column}), which is not supported"
                self.raw.buses[ends[1]].unsupported = reason
        return branches.transformer(row, ends, kv, self.raw.notes)

    def _switches(self) -> dict[tuple[str, float], set[int]]:
        """Add the switches between buses, and return the buses at which each branch is open."""
        opened: dict[tuple[str, float], set[int]] = {}
        indices = {name: {row.index for row in self.tables.rows.get(name, ())} for name in _KNOWN}
        for row in self.tables.rows.get("switch", ()):
            kind, closed = row.text("et"), row.flag("closed", True)
            if kind == "b":
                ends = self.at(row), self.at(row, "element")
                if not closed:
                    self.raw.branches.append(Branch(*ends, 0j, closed=(False, False)))
                elif row.number("z_ohm", 0) > 0:
                    branch = replace(self._branch(row, ends), elements=(("switch", row.index),))
                    self.raw.branches.append(branch)
                else:
                    self.raw.joints.append(ends)
            elif kind not in ("l", "t", "t3"):
                raise row.error("et", "b, l, t or t3")
            elif not closed:
                table = {"l": "line", "t": "trafo", "t3": "trafo3w"}[kind]
                if row.number("element") not in indices[table]:
                    raise row.error("element", f"an index of the {table} table")
                opened.setdefault((table, row.number("element")), set()).add(self.at(row))
        return opened

    def add_powers(self) -> None:
        dependent, unbalanced = [], []
        for table in _POWERS:
            for row in self.tables.in_service(table):
                bus, power = self.raw.buses[self.at(row)], _power(row)
                bus.load += -power if table.endswith("sgen") else power
                bus.generates |= bool(power) and table.endswith(("sgen", "storage"))
                if any(row.number(key, 0) for key in row.cells if key.startswith("const_")):
                    dependent.append(str(row))
                if table.startswith("asymmetric"):
                    unbalanced.append(str(row))
        if not self.tables.options.get("voltage_depend_loads", True):
            dependent = []  # pandapower takes them as constant power too
        for names, what in (
            (dependent, "loads that depend on the voltage are taken as constant power"),
            (unbalanced, "the phases are added up, since a feeder is balanced"),
        ):
            if names:
                self.raw.notes.append(f"{what}: {name_list(names)}")

    def add_shunts(self) -> None:
        for row in self.tables.in_service("ward"):
            drawn = complex(row.number("pz_mw"), row.number("qz_mvar"))
            self.raw.buses[self.at(row)].shunt += drawn
        for row in self.tables.in_service("shunt"):
            bus = self.raw.buses[self.at(row)]
            if row.flag("step_dependency_table", False):
                bus.unsupported = f"{row} takes its steps from a table, which is not supported"
            drawn = complex(row.number("p_mw", 0), row.number("q_mvar")) * row.number("step", 1)
            bus.shunt += drawn * (bus.kv / row.positive("vn_kv", bus.kv)) ** 2

    def mark_unsupported(self) -> None:
        for table, what in _UNSUPPORTED.items():
            for row in self.tables.in_service(table):
                for column in ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus"):
                    if column in row.cells:
                        reason = f"{row} is {what}, and is not supported; take it out of service"
                        self.raw.buses[self.at(row, column)].unsupported = reason
        others = [t for t in self.tables.rows if t not in _KNOWN and any(self.tables.in_service(t))]
        if others:
            self.raw.notes.append(
                f"these tables have rows in service, but are not used: {name_list(others)}"
            )

    def note_options(self) -> None:
        for note, rows in unread_options(self.tables):
            self.raw.local_notes[note] = {
                self.at(row, end) for row in rows for end in BRANCH_ENDS.get(row.table, ("bus",))
            }


def _power(row: Row) -> complex:
    """The power that an element consumes or, if it is a generator, injects."""
    if row.table == "ward":
        return complex(row.number("ps_mw"), row.number("qs_mvar"))
    if row.table == "motor":
        if (factor := row.positive("cos_phi")) > 1:
            raise row.error("cos_phi", "at most 1")
        share = row.number("loading_percent", 100) / row.positive("efficiency_percent", 100)
        power = row.number("pn_mech_mw") * share * complex(1, math.tan(math.acos(factor)))
    else:
        phases = ("_a", "_b", "_c") if row.table.startswith("asymmetric") else ("",)
        power = sum(complex(row.number(f"p{n}_mw"), row.number(f"q{n}_mvar", 0)) for n in phases)
    return power * row.number("scaling", 1)
