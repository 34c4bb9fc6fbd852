"""The numbers behind the figures of a plan, so that a saved plan can be drawn again."""

from dataclasses import dataclass

import numpy as np

from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.network.feeder.power_flow import power_flow
from gridhedge.network.model.scenarios import Scenarios
from gridhedge.network.planning.successive_linearisation import Solved

MOST_PARAMETERS = 6  # beyond so many columns, each role is shown by its mean


@dataclass(frozen=True, eq=False)
class PlotData:
    """The plot data of a plan. `voltage_before` is each bus's range with the loads alone.

    `dispatch` is in MW, for the mean day of the first year. `history` has each parameter's minimum,
    mean and maximum in those periods, and then its mean in the worst case.
    """

    buses: tuple[str, ...]
    line_from: Ints
    line_to: Ints
    voltage_before: Floats
    periods: tuple[str, ...]
    load: Floats
    dispatch: dict[str, Floats]
    history: dict[str, Floats]


def plot_data(solved: Solved, days: Scenarios) -> PlotData:
    """`days` are those that the voltages after planning are shown for."""
    dispatcher, case = solved.dispatcher, solved.result.worst_case
    assert dispatcher is not None
    assert case is not None
    grid, feeder, timeline = dispatcher.grid, dispatcher.grid.feeder, dispatcher.grid.timeline
    parameters, shown = grid.parameters, timeline.year == 0
    mean = parameters.mean()
    xi = days.points.reshape(len(days.points), *mean.shape)
    loads = (
        own.at(dispatcher.x, xi[..., :0], xi)[days.weights > 0]
        for own in (grid.load, grid.reactive_load)
    )
    before = power_flow(feeder, *loads, threads=dispatcher.threads).voltage_pu
    load = grid.at_mean(grid.load.total())[shown, 0]
    run, dispatch = dispatcher.run(mean.reshape(1, -1)), {}
    if run is not None:
        dispatch = {name: run.value(power)[0, shown, 0] for name, power in grid.powers.items()}
    names = np.array([parameter.column for parameter in parameters.listed])
    is_shown = np.array([parameter.role != "calendar" for parameter in parameters.listed], bool)
    if len(set(names[is_shown])) > MOST_PARAMETERS:
        names = np.array([f"mean of each {parameter.role}" for parameter in parameters.listed])
    past = parameters.pick(timeline.history)
    worst = (case.weights @ case.points).reshape(mean.shape)
    history = {}
    for name in dict.fromkeys(names[is_shown].tolist()):
        own, usual, bad = (a[..., names == name].mean(axis=-1) for a in (past, mean, worst))
        history[name] = np.array([np.fmin.reduce(own), usual, np.fmax.reduce(own), bad])[:, shown]
    return PlotData(
        feeder.buses,
        feeder.line_from,
        feeder.line_to,
        np.array([np.fmin.reduce(before), np.fmax.reduce(before)]),
        timeline.labels[: shown.sum()],
        load,
        {name: power for name, power in dispatch.items() if np.abs(power).max() > 1e-6},
        history,
    )
