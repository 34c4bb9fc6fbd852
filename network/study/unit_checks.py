"""Warnings for values of a study that look like kW given as MW."""

import warnings
from collections.abc import Mapping, Sequence

from gridhedge.network.common.schema import Table
from gridhedge.network.days import Days
from gridhedge.network.feeder.feeder import Feeder, total_load_mva

SUSPECT = 50  # times the feeder's total load
SUSPECT_PROFILE = 20
SMALLER = {"_mw": "kW", "_mw_per_hour": "kW", "_mvar": "kvar", "_mva": "kVA", "_mwh": "kWh"}


def warn_of_units(
    assets: Sequence[Table], profiles: Mapping[str, int], feeder: Feeder, days: Days
) -> None:
    """`profiles` gives the [[load]] table of each column that multiplies loads."""
    peaks = {name: float(days.column(name).max()) for name in profiles if name in days.columns}
    total = total_load_mva(feeder)
    for name, peak in peaks.items():
        if peak > SUSPECT_PROFILE and total * peak > 100:
            warnings.warn(
                f"load.{profiles[name]}: the profile {name!r} reaches {peak:g}, and multiplies the"
                ' feeder\'s loads. If it is in kW or MW, set divide_by to "peak" in its series.',
                stacklevel=3,
            )
    total *= max([1.0, *peaks.values()])
    for i, asset in enumerate(assets):
        for key, value in asset:
            unit = next((unit for end, unit in SMALLER.items() if key.endswith(end)), None)
            is_size = unit and isinstance(value, float) and "_per_m" not in key
            if is_size and abs(value) > SUSPECT * total * (4 if unit == "kWh" else 1) > 0:
                warnings.warn(
                    f"asset.{i}.{key} is {value:g}, and the feeder's total load only {total:.3g}"
                    f" MVA. If that is in {unit}, write {value / 1000:g}.",
                    stacklevel=3,
                )
