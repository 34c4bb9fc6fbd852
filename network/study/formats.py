"""Study formats. The schema has the defaults of the latest, and an earlier study keeps its own."""

from typing import Any

FORMAT = 2
_NO_REACTIVE = {"reactive_min_mvar": 0.0, "reactive_max_mvar": 0.0}
_AT_BUSES = "dispatchable", "renewable", "battery", "compensator"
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


def with_shared_defaults(tables: dict[str, Any]) -> dict[str, Any]:
    """Write out the keys of the assets that [site] and [finance] stand in for."""
    site, finance, assets = (tables.get(name) for name in ("site", "finance", "asset"))
    if ("feeder" in tables) == ("site" in tables):
        both = "the study has both" if "site" in tables else "feeder is missing"
        raise ValueError(f"{both}; give exactly one of [feeder] and [site]")
    rate = finance.get("discount_rate") if isinstance(finance, dict) else None

    def completed(asset: dict[str, Any]) -> dict[str, Any]:
        kind, keys = str(asset.get("kind")), dict[str, Any]()
        if isinstance(site, dict) and kind in _AT_BUSES:
            keys["buses"] = "all"
            if not site.get("load_mvar") and kind in _ASSETS_OF_FORMAT_1:  # nothing needs any
                keys |= {"power_factor": 1.0} if kind == "renewable" else _NO_REACTIVE
        if isinstance(rate, int | float) and 0 <= rate <= 1 and "lifetime_years" in asset:
            keys["interest_rate"] = rate
        return keys | asset

    if not isinstance(assets, list):
        return tables
    return tables | {"asset": [completed(own) if isinstance(own, dict) else own for own in assets]}
