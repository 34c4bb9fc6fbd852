"""Find the saved options under which pandapower's power flow differs from the feeder's.

The others choose a numerical method, or concern elements that a feeder refuses.
"""

import math
from collections.abc import Iterator

from gridhedge.network.io.pandapower.tables import Row, Tables

REFERENCE_CELSIUS = 20
_CONSTANT_RESISTANCE = "lines have the resistance that r_ohm_per_km states"
_SET_POWER = "generators have their set power, even outside their limits"
_AC_FLOW = "the power flow is balanced and AC"
# For each option: pandapower's default, and what that means for the feeder.
_DEFAULTS = {
    "ac": (True, _AC_FLOW),
    "mode": ("pf", _AC_FLOW),
    "trafo_model": ("t", "a transformer is a T circuit"),
    "trafo_loading": ("current", "a transformer's loading is that of its current"),
    "consider_line_temperature": (False, _CONSTANT_RESISTANCE),
    "tdpf": (False, _CONSTANT_RESISTANCE),
    "switch_rx_ratio": (2, "a switch's resistance is twice its reactance"),
    "neglect_open_switch_branches": (False, "a branch that is open at one end stays charged"),
    "enforce_p_lims": (False, _SET_POWER),
    "enforce_q_lims": (False, _SET_POWER),
}


def unread_options(tables: Tables) -> Iterator[tuple[str, list[Row]]]:
    """Yield a note for each option that is not at its default, and the elements that it changes."""
    for name, (default, instead) in _DEFAULTS.items():
        value = tables.options.get(name, default)
        if isinstance(default, bool):
            value = bool(value)
        if value != default:
            note = f"the power-flow option {name} = {value!r:.40} is not read: {instead}"
            yield note, _changed_by(name, tables)


def _changed_by(option: str, tables: Tables) -> list[Row]:
    lines, trafos, sgens = (list(tables.in_service(name)) for name in ("line", "trafo", "sgen"))
    switches = tables.rows.get("switch", [])
    match option:
        case "trafo_model":
            return [row for row in trafos if _has_shunt(row)]
        case "trafo_loading":
            return trafos
        case "consider_line_temperature":
            return [row for row in lines if _is_warmed(row)]
        case "tdpf":
            return [row for row in lines if row.has("tdpf") and row.cells["tdpf"]]
        case "switch_rx_ratio":
            closed = (row for row in switches if row.text("et") == "b" and row.flag("closed", True))
            return [row for row in closed if _value(row, "z_ohm", 0) > 0]
        case "neglect_open_switch_branches":
            opened = (row for row in switches if not row.flag("closed", True))
            at = {(row.text("et"), row.number("element")) for row in opened}
            return [r for r in lines + trafos if (r.table[0], r.index) in at and _has_shunt(r)]
        case "enforce_p_lims":
            return [row for row in sgens if _is_outside(row, "p_mw")]
        case "enforce_q_lims":
            curve = "id_q_capability_characteristic"
            return [row for row in sgens if _is_outside(row, "q_mvar") or row.has(curve)]
    return [*tables.in_service("ext_grid"), *tables.in_service("gen")]


def _value(row: Row, column: str, default: float) -> float:
    """A cell that the feeder does not need must not make the file unreadable."""
    try:
        return row.number(column, default)
    except ValueError:
        return default


def _has_shunt(row: Row) -> bool:
    return any(
        _value(row, key, 0) for key in ("pfe_kw", "i0_percent", "c_nf_per_km", "g_us_per_km")
    )


def _is_warmed(row: Row) -> bool:
    celsius = _value(row, "temperature_degree_celsius", REFERENCE_CELSIUS)
    return celsius != REFERENCE_CELSIUS and (
        "alpha" not in row.cells or _value(row, "alpha", 0) != 0
    )


def _is_outside(row: Row, column: str) -> bool:
    least, most = _value(row, f"min_{column}", -math.inf), _value(row, f"max_{column}", math.inf)
    return not least <= _value(row, column, 0) <= most
