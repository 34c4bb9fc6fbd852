"""Turn the rows of plain bus and line tables into a raw network."""

import math

from gridhedge.network.feeder.feeder import name_list
from gridhedge.network.io.raw_network import Branch, Bus, RawNetwork
from gridhedge.network.io.tabular.find_tables import AT_BUS, TableRow

SOURCE_TYPES = {"source", "slack", "swing", "ref", "reference", "substation", "3"}


def raw_from_tables(
    buses: list[TableRow],
    lines: list[TableRow],
    source_bus: str | None,
    base_kv: float | None,
    base_mva: float | None,
) -> RawNetwork:
    """Buses come in the order of their table, and then as the lines name them."""
    if not lines:
        raise ValueError("the table of lines has no rows below its headings")
    rows = _rows_by_bus(buses, lines)
    raw, place = RawNetwork(), {name: i for i, name in enumerate(rows)}
    listed = {row.values["bus"] for row in buses}
    if buses and (unlisted := [name for name in rows if name not in listed]):
        raw.notes.append(f"these buses are in no bus table: {name_list(unlisted)}")
    stated = {row.positive("base_kv") for row in (*buses, *lines) if "base_kv" in row.values}
    one_level = len(stated) == 1 and not any("vk_percent" in row.values for row in lines)
    usual = base_kv or (stated.pop() if one_level else None)
    raw.buses = [_bus(name, own, usual) for name, own in rows.items()]
    if base_kv and base_kv not in {bus.kv for bus in raw.buses}:
        raise ValueError(f"base_kv is {base_kv:g}, but the tables give every bus another voltage")
    if base_mva and not any("r_pu" in row.values for row in lines):
        raise ValueError("base_mva is only for the columns r_pu and x_pu, and there are none")
    for row in lines:
        ends = place[row.values["from_bus"]], place[row.values["to_bus"]]
        kv = raw.buses[ends[0]].kv, raw.buses[ends[1]].kv
        open_line = Branch(*ends, 0j, closed=(False, False))
        raw.branches.append(_branch(row, ends, kv, base_mva) if row.in_service else open_line)
    raw.sources = [(place[name], 1.0) for name in _sources(raw, buses, source_bus)]
    if not any(bus.load for bus in raw.buses):
        raw.notes.append("no bus has a load; a separate table of buses is given as buses_file")
    return raw


def _rows_by_bus(buses: list[TableRow], lines: list[TableRow]) -> dict[str, list[TableRow]]:
    """A line's row may also hold the figures of the bus that it leads to."""
    rows: dict[str, list[TableRow]] = {}
    for row in buses:
        if "bus" not in row.values:
            raise row.error("the bus has no name")
        rows.setdefault(row.values["bus"], []).append(row)
    for row in lines:
        for end in ("from_bus", "to_bus"):
            if end not in row.values:
                raise row.error(f"{end} is empty")
            rows.setdefault(row.values[end], [])
        rows[row.values["to_bus"]].append(row)
    return rows


def _bus(name: str, rows: list[TableRow], usual_kv: float | None) -> Bus:
    values: dict[str, float] = {}
    for row in rows:
        for field in sorted(AT_BUS & set(row.values)):
            value, earlier = row.values[field], values.get(field)
            if earlier and value and (field != "base_kv" or value != earlier):
                raise row.error(f"bus {name} already has a {field} from an earlier row")
            values[field] = earlier or value
    if (kv := values.get("base_kv", usual_kv)) is None:
        raise ValueError(f"bus {name} has no voltage; add the column base_kv, or set base_kv")
    own = TableRow(name, values)
    return Bus(
        name,
        kv,
        load=complex(own.number("load_mw"), own.number("load_mvar")),
        shunt=complex(own.number("shunt_mw"), own.number("shunt_mvar"))
        - 1j * own.number("capacitor_mvar"),
        in_service=all(row.in_service for row in rows if "to_bus" not in row.values),
    )


def _branch(
    row: TableRow, ends: tuple[int, int], kv: tuple[float, float], base_mva: float | None
) -> Branch:
    given, count = row.values, row.positive("parallel", 1)
    if "vk_percent" in given:
        size, vk = row.positive("rating_mva"), row.positive("vk_percent")
        if not 0 <= (vkr := row.number("vkr_percent", math.nan)) <= vk:
            raise row.error("a transformer needs a vkr_percent between 0 and its vk_percent")
        z = complex(vkr, math.sqrt(vk**2 - vkr**2)) / 100 / size
    else:
        z = complex(*(_per_unit(row, letter, kv, base_mva) for letter in "rx"))
    siemens = 1e-6 * (row.number("b_us") or _times_length(row, "b_us_per_km"))
    half = 0.5j * siemens * kv[1] ** 2 * count
    ratings = row.number("rating_mva"), math.sqrt(3) * kv[1] * row.number("rating_a") / 1e3
    return Branch(
        *ends,
        z=z / count,
        y=(half, half),
        ratio=row.positive("ratio") if row.number("ratio") else 1.0,
        length_km=row.number("length_km", math.nan),
    ).rated(count * min(filter(None, ratings), default=math.inf))


def _per_unit(row: TableRow, letter: str, kv: tuple[float, float], base_mva: float | None) -> float:
    forms = [f"{letter}_ohm", f"{letter}_ohm_per_km", f"{letter}_pu"]
    given = [form for form in forms if form in row.values]
    if len(given) != 1:
        raise row.error(f"the line needs exactly one of {', '.join(forms)}, and has {len(given)}")
    if given[0].endswith("_pu"):
        if base_mva is None:
            raise row.error(f"{given[0]} is per unit of some power; set base_mva")
        return row.number(given[0]) / base_mva
    if not math.isclose(*kv):
        raise row.error(
            f"ohms are ambiguous between {kv[0]:g} kV and {kv[1]:g} kV; give a transformer its"
            " rating_mva, vk_percent and vkr_percent"
        )
    return (row.number(forms[0]) or _times_length(row, forms[1])) / kv[0] ** 2


def _times_length(row: TableRow, field: str) -> float:
    if field in row.values and "length_km" not in row.values:
        raise row.error(f"{field} needs the line's length_km")
    return row.number(field) * row.number("length_km")


def _sources(raw: RawNetwork, buses: list[TableRow], wanted: str | None) -> list[str]:
    names = [bus.name for bus in raw.buses]
    kinds = {row.values["bus"]: row.values.get("type", "").casefold() for row in buses}
    for bus in raw.buses:
        if kinds.get(bus.name) in ("pv", "2"):
            raw.notes.append(
                f"bus {bus.name} has the type {kinds[bus.name]}, but regulates no voltage"
            )
    if marked := [name for name, kind in kinds.items() if kind in SOURCE_TYPES]:
        return marked
    if wanted is not None:
        if wanted not in names:
            raise ValueError(f"source_bus is {wanted!r}, but the buses are {name_list(names)}")
        return [wanted]
    starts, ends = {own.start for own in raw.branches}, {own.end for own in raw.branches}
    roots = [names[bus] for bus in sorted(starts - ends)]
    if len(roots) != 1:
        found = (
            f"no line leads to any of {name_list(roots)}" if roots else "lines lead to every bus"
        )
        raise ValueError(f"the source is not clear, since {found}; set source_bus")
    raw.notes.append(
        f"bus {roots[0]} is taken as the source, since no line leads to it; source_bus sets another"
    )
    return roots
