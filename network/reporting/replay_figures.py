"""The figures of a replay. Each takes an empty matplotlib figure, and draws on it."""

from datetime import date
from itertools import cycle
from typing import Any

import numpy as np

from gridhedge.kernels.base.arrays import Floats
from gridhedge.network.planning.plot_data import PlotData, ReplayWeek
from gridhedge.network.planning.replay import Replay, Survival
from gridhedge.network.reporting.figures import BLUE, GREY, RED, legend, limit_lines

PALETTE = "#e9b13a", "#3f9e7c", "#5b9bd5", "#b07cc6", "#e07f4f", "#8c6d4f", "#e39bb8", "#9bb84a"
FIXED_COLOURS = {"grid": "#b9c0c8", "shedding": RED}
WORST = {"marker": "o", "color": RED, "markerfacecolor": "none", "markersize": 10, "mew": 2}


def panel_heights(own: ReplayWeek) -> list[float]:
    """In inches: of the power, and of any state of charge and voltage."""
    return [1.9] + [0.8] * bool(own.charge) + [1.0] * (own.voltage is not None)


def week(figure: Any, own: ReplayWeek, data: PlotData) -> None:
    heights, edges = panel_heights(own), np.arange(len(own.load) + 1)
    panels = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    free = cycle(PALETTE)
    colours = {name: FIXED_COLOURS.get(name) or next(free) for name in own.powers}
    handles, labels = _stack(panels[0], own, colours)
    for name, charge in own.charge.items():
        panels[1].plot(edges[1:], 100 * charge, color=colours.get(name, GREY), linewidth=1.4)
        panels[1].set(ylabel="state of\ncharge, %", ylim=(-4, 104), yticks=(0, 50, 100))
    if own.voltage is not None:
        axes, (low, high) = panels[-1], own.voltage
        handles.append(_band(axes, edges, low, high))
        handles.append(limit_lines(axes, data)[0])
        labels += ["voltages", "limits"]
        axes.set(ylabel="voltage,\np.u.")
        axes.margins(y=0.15)
        if "the worst voltage" in own.reasons and data.daily_voltage:
            is_low = data.daily_voltage.is_low
            at = np.nanargmin(low) if is_low else np.nanargmax(high)
            handles += axes.plot(at + 0.5, (low if is_low else high)[at], linestyle="", **WORST)
            labels.append("worst hour")
    names = [f"{date.fromisoformat(day):%a %d %b}" for day in own.days]
    panels[-1].set_xticks(list(own.days.values()), names, ha="left")
    for axes in panels:
        axes.set_xlim(0, edges[-1])
        axes.grid(axis="x", color="#d5d9de", linewidth=0.6)
    figure.align_ylabels()
    legend(figure, handles, labels)


def _stack(axes: Any, own: ReplayWeek, colours: dict[str, str]) -> tuple[list[Any], list[str]]:
    """Supply stands above 0. Charging, sales and spill hang below it."""
    edges, shown = np.arange(len(own.load) + 1), {}
    above, below = np.zeros((2, len(own.load)))
    for name, power in sorted(own.powers.items(), key=lambda item: item[0] in FIXED_COLOURS):
        for base, part in ((above, power.clip(0.0)), (below, power.clip(max=0.0))):
            if part.any():
                style = {"fill": True, "color": colours[name], "linewidth": 0}
                shown[name] = axes.stairs(base + part, edges, baseline=base.copy(), **style)
                base += part
    if "shedding" in shown:  # it is often too little to see
        at = np.flatnonzero(own.powers["shedding"])
        (shown["shedding"],) = axes.plot(at + 0.5, above[at], "v", color=RED, ms=4, zorder=3)
    load = axes.stairs(own.load, edges, baseline=None, color="black", linewidth=1)
    axes.axhline(0, color="#333", linewidth=0.5)
    axes.use_sticky_edges = False
    axes.set(ylabel="power, MW")
    return [load, *shown.values()], ["load", *shown]


def _band(axes: Any, edges: Any, low: Floats, high: Floats) -> Any:
    ends = (np.append(own, own[-1]) for own in (low, high))
    return axes.fill_between(edges, *ends, step="post", color=BLUE, alpha=0.55, linewidth=0.6)


def daily_voltage(figure: Any, replay: Replay, data: PlotData) -> None:
    axes, own = figure.subplots(), data.daily_voltage
    assert own is not None
    count = len(own.dates)
    handles = [_band(axes, np.arange(count + 1), *own.ends), limit_lines(axes, data)[0]]
    labels = ["lowest to highest voltage", "limits"]
    worst = replay.lowest_voltage_pu if own.is_low else replay.highest_voltage_pu
    if worst and worst.time[:10] in own.dates:
        at = own.dates.index(worst.time[:10]) + 0.5
        handles += axes.plot(at, worst.value, linestyle="", clip_on=False, **WORST)
        labels.append("worst hour")
        said = f"Worst hour: {worst.value:.4f} p.u. at {worst.place[:40]}, {worst.time}"
        axes.set_title(said, loc="right", fontsize=9, color=RED)
    ticks = [i for i, day in enumerate(own.dates) if count < 100 or day.endswith("-01")]
    ticks = ticks[:: -(-len(ticks) // 7)] if ticks else []
    axes.set_xticks(ticks, [own.dates[i] for i in ticks])
    axes.set(ylabel="voltage, p.u.", xlim=(0, count))
    axes.margins(y=0.08)
    legend(figure, handles, labels)


def outage(figure: Any, own: Survival) -> None:
    axes, shares = figure.subplots(), 100 * np.array(own.share_lasting)
    hours = np.arange(1, len(shares) + 1)
    handles = axes.plot(hours, shares, ".-" if len(hours) <= 72 else "-", color=BLUE)
    axes.fill_between(hours, shares, color=BLUE, alpha=0.12, linewidth=0)
    handles.append(axes.axvline(own.hours, color=RED, linestyle="--", linewidth=1))
    axes.xaxis.get_major_locator().set_params(integer=True, steps=[1, 2, 3, 6, 10])
    axes.set(xlabel="hours without the grid", ylabel="share of starts, %", ylim=(0, 105))
    axes.set_xlim(0, hours[-1] + 0.5)
    legend(figure, handles, ["starting hours from which it lasts so long", "required"])
