"""Where an AC power flow passes the study's limits, and the margins that would keep it inside."""

from dataclasses import replace

import numpy as np

from gridhedge.kernels.base.arrays import Floats, Mask
from gridhedge.network.feeder.feeder import Feeder, fed_buses
from gridhedge.network.feeder.power_flow import PowerFlow
from gridhedge.network.flow_models.select import FlowTable
from gridhedge.network.model.grid import Margins

AC_TOLERANCE = 1e-3  # by which a limit may be exceeded before the hour counts as a violation
SPARE = 1.15  # on each error, since the next plan has other flows
HEAVY = 0.5  # the loading from which a line's error says something about its limit


def excesses(flow: PowerFlow, limits: FlowTable) -> list[Floats]:
    """By how much each bus is too low and too high, and each line overloaded, where that counts."""
    pairs = (
        (limits.voltage_min_pu - flow.voltage_pu, limits.voltage_min_pu),
        (flow.voltage_pu - limits.voltage_max_pu, limits.voltage_max_pu),
        (flow.loading - limits.max_loading, limits.max_loading),
    )
    return [np.where(excess > AC_TOLERANCE * limit, excess, 0.0) for excess, limit in pairs]


def passes_a_limit(flow: PowerFlow, limits: FlowTable, source: int) -> Mask:
    """By case. One without a solution counts too. The source has no voltage limit."""
    low, high, loading = excesses(flow, limits)
    voltage = np.delete(low + high, source, axis=1)
    return np.asarray(voltage.any(axis=1) | loading.any(axis=1) | ~flow.converged)


def real_voltages(feeder: Feeder, flow: PowerFlow) -> Floats:
    """NaN at a source behind a transformer, whose tap is folded into that voltage."""
    fed = feeder.base_kv[feeder.line_to[feeder.line_from == feeder.source]]
    is_folded = len(fed) > 0 and bool(np.all(fed != feeder.base_kv[feeder.source]))
    is_source = np.arange(len(feeder.buses)) == feeder.source
    return np.where(is_source & is_folded, np.nan, flow.voltage_pu)


def margins_for(
    old: Margins,
    wanted: Margins,
    feeder: Feeder,
    limits: FlowTable,
    flow: PowerFlow,
    cases: Mask,
    model: tuple[Floats, Floats, Floats],
) -> Margins:
    """Widen the margins to the model's error at each bus and line, where it is nearest its limit.

    The model had the `old` margins, and other cases have shown the need for those `wanted`.
    `model` has its squared voltages, and the active and reactive injections, by case.
    """
    if not cases.any():
        return wanted
    far, lines = feeder.line_to, np.arange(len(feeder.r_pu))
    true = flow.voltage_pu[cases][:, far]
    error = np.sqrt(model[0][cases][:, far].clip(0.0)) - true
    heaviest = np.flatnonzero(cases)[flow.loading[cases].argmax(axis=0)]
    used = flow.loading[heaviest, lines] / limits.max_loading
    over = 1 - (1 - old.rating) / np.maximum(used, 1e-9)
    rating = np.where(used > 1, over, 0.0)
    if limits.law == "linear" and not limits.refine:  # which rates a lossless flow, at 1 p.u.
        feeds = fed_buses(feeder)
        lossless = np.hypot(*((own[heaviest] * feeds).sum(axis=1) for own in model[1:]))
        current = np.maximum(flow.current_pu[heaviest, lines], 1e-12)
        rating = np.maximum(rating, np.where(used > HEAVY, 1 - lossless / current, 0.0))
    stated = limits.voltage_margin_pu
    return replace(
        wanted,
        lowest=np.maximum(wanted.lowest, SPARE * error[true.argmin(axis=0), lines] - stated),
        highest=np.maximum(wanted.highest, -SPARE * error[true.argmax(axis=0), lines] - stated),
        rating=np.maximum(wanted.rating, np.minimum(SPARE * rating, (1 + rating) / 2)),
    )
