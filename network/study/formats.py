"""Study formats. The schema has the defaults of the latest, and an earlier study keeps its own."""

from typing import Any

FORMAT = 2
_NO_REACTIVE = {"reactive_min_mvar": 0.0, "reactive_max_mvar": 0.0}
_ASSETS_OF_FORMAT_1: dict[str, dict[str, Any]] = {
    "dispatchable": _NO_REACTIVE,
    "renewable": {"power_factor": 1.0},
    "battery": _NO_REACTIVE | {"modes": True, "initial_charge": 0.5},
}


def migrated(tables: dict[str, Any]) -> dict[str, Any]:
    """Write out the defaults of the study's format. What is malformed is left to the schema."""
    found = tables.get("format")
    if found is None:
        raise ValueError(f"the file must begin with format = {FORMAT}")
    if found not in (1, FORMAT):
        raise ValueError(f"format is {found!r}, but this gridhedge reads formats 1 and {FORMAT}")
    if found == FORMAT:
        return tables
    tables = dict(tables)
    if isinstance(replay := tables.get("replay", {}), dict):
        tables["replay"] = {"mend": False} | replay
    if isinstance(assets := tables.get("asset"), list):
        tables["asset"] = [
            _ASSETS_OF_FORMAT_1.get(str(own.get("kind")), {}) | own
            if isinstance(own, dict)
            else own
            for own in assets
        ]
    return tables
