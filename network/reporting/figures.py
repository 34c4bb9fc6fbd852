"""The figures of a plan's model. Each takes an empty matplotlib figure, and draws on it."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from gridhedge.kernels.base.arrays import Floats
from gridhedge.network.planning.compare import Comparison
from gridhedge.network.planning.plan import Plan
from gridhedge.network.planning.plot_data import PlotData
from gridhedge.network.reporting.tables import runs_of

GREY, BLUE, RED = "#8a929b", "#1f6fb2", "#c8402f"
MARKERS = "osD^vPX"
MOST_TICKS = 36
LEGEND_CHARACTERS = 132  # that fit in one row
LONGEST_LABEL = 90


def feeder(figure: Any, plan: Plan, own: PlotData) -> None:
    axes, (x, y) = figure.subplots(), _places(own)
    for near, far in zip(own.line_from, own.line_to, strict=True):
        axes.plot(x[[near, near, far]], y[[near, far, far]], color=GREY, linewidth=1, zorder=1)
    axes.scatter(x, y, s=10, color="#333", zorder=2)
    for i, name in enumerate(own.buses if len(x) <= 150 else ()):
        axes.annotate(name[:12], (x[i], y[i]), (3, -11), textcoords="offset points", fontsize=7)
    spots = {f"bus {name}": (x[i], y[i]) for i, name in enumerate(own.buses)}
    for near, far in zip(own.line_from, own.line_to, strict=True):
        spots[f"line {own.buses[near]}-{own.buses[far]}"] = (x[near] + x[far]) / 2, y[far]
    handles, labels, stacked = [], [], defaultdict[str, int](int)
    for k, asset in enumerate(dict.fromkeys(item.asset for item in plan.investments)):
        items = [i for i in plan.investments if i.asset == asset and i.place in spots]
        style = {"marker": MARKERS[k % len(MARKERS)], "color": f"C{k % 10}", "linestyle": ""}
        for item in items:
            up, stacked[item.place] = 9 * stacked[item.place], stacked[item.place] + 1
            where = axes.transData + _shift(figure, up)
            axes.plot(*spots[item.place], markersize=8, transform=where, zorder=3, **style)
        handles += axes.plot([], [], **style)
        labels.append(f"{asset}, {sum(i.size for i in items):.3g} {items[0].unit if items else ''}")
    figure.set_figheight(min(1.4 - 0.45 * y.min(), 12))
    axes.set_ylim(y.min() - 0.6, y.max() + 1)
    axes.set_axis_off()
    legend(figure, handles, labels)


def _shift(figure: Any, points: float) -> Any:
    from matplotlib.transforms import ScaledTranslation

    return ScaledTranslation(0, points / 72, figure.dpi_scale_trans)


def _places(own: PlotData) -> tuple[Floats, Floats]:
    """Depth runs to the right. The longest branch keeps its row, and each other gets a new one."""
    count, children = len(own.buses), defaultdict[int, list[int]](list)
    height, x, y = np.zeros(count), np.zeros(count), np.zeros(count)
    for near, far in zip(own.line_from[::-1].tolist(), own.line_to[::-1].tolist(), strict=True):
        height[near] = max(height[near], height[far] + 1)
        children[near].append(far)
    waiting, rows = [(int(own.line_from[0]), False)] if len(own.line_from) else [], 0
    while waiting:
        bus, is_branch = waiting.pop()
        rows += is_branch
        y[bus], ranked = -rows, sorted(children[bus], key=lambda child: height[child])
        x[ranked] = x[bus] + 1
        waiting += [(child, child != ranked[-1]) for child in ranked]
    return x, y


def voltages(figure: Any, plan: Plan, own: PlotData) -> None:
    axes, at, runs = figure.subplots(), np.arange(len(own.buses)), runs_of(plan)
    handles = [axes.vlines(at - 0.15, *own.voltage_before, color=GREY, linewidth=3)]
    labels = ["the loads alone, on the model's days"]
    cases = "replay", "training days", "unseen days", "worst case"
    if name := next(filter(runs.get, cases), None):
        ends = [runs[name].voltage_range_pu.get(bus, (np.nan,) * 2) for bus in own.buses]
        low, high = np.transpose(ends)
        handles.append(axes.vlines(at + 0.15, low - 1e-4, high + 1e-4, color=BLUE, linewidth=3))
        labels.append(f"with the plan: {name}")
    if lines := limit_lines(axes, own):
        handles, labels = [*handles, lines[0]], [*labels, "limits"]
    axes.set(ylabel="p.u.", xlabel="bus")
    _ticks(axes, own.buses)
    legend(figure, handles, labels)


def dispatch(figure: Any, _: Plan, own: PlotData) -> None:
    axes, at = figure.subplots(), np.arange(len(own.periods))
    above, below, handles = np.zeros(len(at)), np.zeros(len(at)), []
    for power in own.dispatch.values():
        handles.append(axes.bar(at, power, 0.9, np.where(power >= 0, above, below)))
        above, below = above + power.clip(0.0), below + power.clip(max=0.0)
    handles += axes.plot(at, own.load, ".-", color="black", linewidth=1)
    axes.set(ylabel="MW")
    _ticks(axes, own.periods, 8)
    legend(figure, handles, [*own.dispatch, "load"])


def worst_case(figure: Any, _: Plan, own: PlotData) -> None:
    at, count, handles = np.arange(len(own.periods)), len(own.history), []
    grid = figure.subplots(-(-count // 3), min(count, 3), squeeze=False).ravel()
    for axes, (name, (least, mean, most, worst)) in zip(grid, own.history.items(), strict=False):
        handles = [axes.bar(at, most - least, 1.0, least, color=GREY, alpha=0.3, linewidth=0)]
        handles += axes.plot(at, mean, ".-", color=BLUE) + axes.plot(at, worst, ".-", color=RED)
        axes.set_title(name, fontsize=9)
        _ticks(axes, own.periods, 3)
    for axes in grid[count:]:
        axes.set_axis_off()
    legend(figure, handles, ["range of the days", "their mean", "mean of the worst case"])


def bounds(figure: Any, plan: Plan, _: PlotData | None) -> None:
    axes, history, handles = figure.subplots(), plan.result.history, []
    values = np.array([(step.lower_bound, step.upper_bound) for step in history])
    values[np.isinf(values)] = np.nan
    for column, colour in zip(values.T, (BLUE, RED), strict=True):
        handles += axes.step(1 + np.arange(len(column)), column, ".-", where="post", color=colour)
    if np.isfinite(last := values[-1]).any():  # the first bounds can be absurdly far off
        low, high, reach = np.nanmin(last), np.nanmax(last), 0.25 * np.nanmax(np.abs(last))
        if np.nanmin(values) < low - reach or np.nanmax(values) > high + reach:
            axes.set_ylim(low - reach - 1e-9, high + reach + 1e-9)
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set(xlabel="iteration", ylabel=f"cost for {plan.basis}")
    legend(figure, handles, ["lower bound", "upper bound"])


def comparison(figure: Any, found: Comparison) -> None:
    axes, at = figure.subplots(), np.arange(len(found.entries))
    names = ("cost", "cost_low", "cost_high", "cvar")
    cost, low, high, cvar = np.array(
        [[getattr(own.realised, name, None) for own in found.entries] for name in names],
        float,
    )
    objective = np.array([own.plan.result.objective for own in found.entries])
    axes.hlines(at, low, high, color=BLUE, linewidth=2)
    handles = axes.plot(np.where(np.isfinite(objective), objective, np.nan), at, "D", color=GREY)
    handles += axes.plot(cost, at, "o", color=BLUE) + axes.plot(
        cvar, at, "|", color=RED, ms=14, mew=2
    )
    axes.set_yticks(at, [f"{own.setting} {own.model}".strip() for own in found.entries])
    axes.set(xlabel=f"cost for {found.entries[0].plan.basis}", ylim=(len(at) - 0.5, -0.5))
    legend(figure, handles, ["in sample", "out of sample, with its 95 % interval", "CVaR at 95 %"])


def limit_lines(axes: Any, own: PlotData) -> list[Any]:
    return [axes.axhline(at, color=RED, linestyle="--", linewidth=1) for at in own.voltage_limits]


def _ticks(axes: Any, labels: Sequence[str], most: int = MOST_TICKS) -> None:
    step = -(-len(labels) // most)
    axes.set_xticks(
        np.arange(0, len(labels), step), [name[-24:] for name in labels[::step]], fontsize=7
    )
    if sum(map(len, labels[::step])) > 14 * min(most, 8):
        axes.tick_params(axis="x", labelrotation=30)


def legend(figure: Any, handles: Sequence[Any], labels: Sequence[str]) -> None:
    if handles:  # a label that starts with an underscore would be dropped
        shown = [" " * label.startswith("_") + _shortened(label) for label in labels]
        widths = [len(label) + 8 for label in shown]  # with the handle and the space around it
        fits = sum(widths) <= LEGEND_CHARACTERS
        columns = len(shown) if fits else LEGEND_CHARACTERS // max(widths)
        figure.legend(handles, shown, loc="outside lower center", ncols=columns, frameon=False)


def _shortened(label: str) -> str:
    return label if len(label) <= LONGEST_LABEL else label[: LONGEST_LABEL - 1] + "…"
