"""Lines, transformers and impedances, as pandapower's default power flow models them."""

import cmath
import math

from gridhedge.network.io.pandapower.tables import Row
from gridhedge.network.io.raw_network import Branch

Ends = tuple[int, int]
Voltages = tuple[float, float]  # the nominal kV of the buses at the ends


def line(row: Row, ends: Ends, kv: Voltages, f_hz: float) -> Branch:
    length, count, base_ohm = row.number("length_km"), row.positive("parallel", 1), kv[0] ** 2
    ohm = complex(row.number("r_ohm_per_km"), row.number("x_ohm_per_km"))
    siemens = complex(
        row.number("g_us_per_km", 0) * 1e-6,
        2 * math.pi * f_hz * row.number("c_nf_per_km", 0) * 1e-9,
    )
    half = siemens * length * count * base_ohm / 2
    return Branch(
        *ends,
        z=ohm * length / count / base_ohm,
        y=(half, half),
        rating_mva=math.sqrt(3) * kv[0] * row.limit("max_i_ka") * row.positive("df", 1) * count,
        length_km=length,
    )


def transformer(row: Row, ends: Ends, kv: Voltages, notes: list[str]) -> Branch:
    """The T circuit, referred to the tapped low-voltage side and turned into its exact π."""
    rated = {"hv": row.positive("vn_hv_kv"), "lv": row.positive("vn_lv_kv")}
    tapped, shift = dict(rated), row.number("shift_degree", 0)
    for changer in ("tap", "tap2"):
        if (factor := _tap(row, changer, notes)) != 1:
            side = row.text(f"{changer}_side")
            tapped[side] *= abs(factor)
            shift += math.degrees(cmath.phase(factor)) * (1 if side == "hv" else -1)
    size, count = row.positive("sn_mva"), row.positive("parallel", 1)
    vk, vkr = row.number("vk_percent") / 100, row.number("vkr_percent") / 100
    if abs(vkr) > abs(vk):
        raise row.error("vkr_percent", "at most vk_percent")
    referred = (tapped["lv"] / kv[1]) ** 2 / count
    z = complex(vkr, math.copysign(math.sqrt(vk**2 - vkr**2), vk)) / size * referred
    iron, idle = row.number("pfe_kw", 0) / 1e3, row.number("i0_percent", 0) / 100 * size
    core = complex(iron, -math.sqrt(max(idle**2 - iron**2, 0))) / referred
    high = complex(
        z.real * row.number("leakage_resistance_ratio_hv", 0.5),
        z.imag * row.number("leakage_reactance_ratio_hv", 0.5),
    )
    series = z + high * (z - high) * core
    return Branch(
        *ends,
        z=series,
        y=((z - high) * core / series, high * core / series) if z else (core / 2, core / 2),
        ratio=tapped["hv"] / tapped["lv"] * kv[1] / kv[0],
        shift_degree=shift,
    ).rated(size * count * row.positive("df", 1), (rated["hv"] / kv[0], rated["lv"] / kv[1]))


def _tap(row: Row, changer: str, notes: list[str]) -> complex:
    """What a tap changer multiplies the rated voltage of its side by."""
    steps = row.number(f"{changer}_pos", math.nan) - row.number(f"{changer}_neutral", math.nan)
    if math.isnan(steps) or not steps:
        return 1
    rise = steps * row.number(f"{changer}_step_percent", 0) / 100
    angle = math.radians(row.number(f"{changer}_step_degree", 0))
    kind = "Ideal" if row.flag(f"{changer}_phase_shifter", False) else "Ratio"
    if f"{changer}_changer_type" in row.cells:  # from version 3
        kind = row.text(f"{changer}_changer_type")
    if kind not in ("Ratio", "Symmetrical", "Ideal") or row.text(f"{changer}_side") not in (
        "hv",
        "lv",
    ):
        notes.append(f"the tap of {row} has no side or no type, and is taken as neutral")
        return 1
    if kind == "Ideal":
        return cmath.rect(1, steps * angle or rise)
    if abs(rise) >= 1:
        raise row.error(f"{changer}_pos", "a position that changes the voltage by less than 100%")
    return 1 + cmath.rect(rise, angle)


def impedance(row: Row, ends: Ends) -> Branch:
    size = row.positive("sn_mva")
    sides = ("", "") if "r_pu" in row.cells else ("ft", "tf")
    z, back = (complex(row.number(f"r{way}_pu"), row.number(f"x{way}_pu")) for way in sides)
    if not cmath.isclose(z, back):
        raise ValueError(f"{row} differs with the direction, which is not supported")
    near, far = (complex(row.number(f"g{end}_pu", 0), row.number(f"b{end}_pu", 0)) for end in "ft")
    return Branch(*ends, z=z / size, y=(near * size, far * size))


def switch(row: Row, ends: Ends, kv: Voltages) -> Branch:
    """A switch between buses that has an impedance, whose R is twice its X."""
    z = row.number("z_ohm") / kv[0] ** 2 * (2 + 1j) / math.sqrt(5)
    return Branch(*ends, z=z, rating_mva=math.sqrt(3) * kv[0] * row.limit("in_ka"), length_km=0.0)
