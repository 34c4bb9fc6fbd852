"""By how much the feeder passes each limit, in a case with some generation added."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from gridhedge.kernels.base.arrays import Floats, Ints, Mask
from gridhedge.network.feeder.feeder import Feeder, total_load_mva
from gridhedge.network.feeder.power_flow import power_flow
from gridhedge.network.flow_models.select import FlowTable
from gridhedge.network.hosting.cases import HostingCases
from gridhedge.network.hosting.enclosure import FlowBounds, IntervalSweep

NOISE = 1e-9  # of the power flow
ROUNDING = 1e-7  # by which a violated upper voltage or export limit may get worse
LOSS_GRACE = 1e-3  # the same for a lower voltage or a rating, which losses alone can change
CHUNK = 30_000  # cases × buses in one batch, which then stays in the cache
FIRST_GROUP, GROUP_GROWTH = 16, 1.7  # of the cases that one box encloses, by falling output
SCREEN_TOLERANCE, SCREEN_MARGIN = 1e-5, 1e-3
# A box holds for any output up to its highest. Short pieces keep the bounds on losses tight.
PIECES = np.array([0, 1 / 256, 1 / 32, 1 / 8, 0.3, 0.5, 0.7, 0.85, 0.94, 0.98, 1])
KINDS = "upper voltage", "lower voltage", "rating", "export limit", "voltage collapse"


class HostingLimits:
    """An excess has a column for each limit, in the order of `KINDS`, and is positive if violated.

    A limit that a case violates before anything is added is moved to where that case has it.
    `ratio` is the Mvar that the new generation injects with each MW.
    """

    def __init__(
        self, feeder: Feeder, flow: FlowTable, export_mw: float | None, ratio: float,
        cases: HostingCases,
    ) -> None:  # fmt: skip
        self.feeder, self.cases, self._flow = feeder, cases, flow
        self._export_mw, self._ratio, self._sweep = export_mw, ratio, IntervalSweep(feeder)
        self.scale_mw, lines = total_load_mva(feeder) or 1.0, len(feeder.r_pu)
        self.kind = np.repeat(np.arange(len(KINDS)), [lines, lines, lines, 1, 1])
        order = np.argsort(-cases.most, kind="stable")
        self.producing = order[cases.most[order] > 0]
        violated, excesses = [], []
        for part in self._chunks(len(order)):
            excess = self._passed(self._bounds(cases.low[part], cases.high[part]))
            violated.append(excess.max(axis=1) > 0)
            excesses.append(excess[violated[-1]])
        self.violated, self.before = np.flatnonzero(np.concatenate(violated)), np.vstack(excesses)
        if (failed := self.violated[self.before[:, -1] > 0]).size:
            raise ValueError(
                f"the power flow does not converge at {cases.when(failed[0])}, before anything is"
                " added; the load is probably more than the feeder can carry"
            )
        grace = np.where(np.isin(self.kind, (1, 2)), LOSS_GRACE, ROUNDING)
        self._allowed = np.where(self.before > 0, self.before + grace, 0.0)
        self._row = np.full(len(order), -1)
        self._row[self.violated] = np.arange(len(self.violated))

    def name(self, limit: int) -> tuple[str, str]:
        """The kind of a limit, and its place."""
        feeder, kind = self.feeder, self.kind[limit]
        line = limit % len(feeder.r_pu)
        if kind == 2:
            return KINDS[kind], f"line {feeder.line_names[line]}"
        bus = feeder.buses[feeder.line_to[line] if kind < 2 else feeder.source]
        return KINDS[kind], f"bus {bus}" if kind < 4 else "the feeder"

    def excess(self, case: Ints, output_mw: Floats) -> Floats:
        """For each row of `output_mw`, which has the new output at each bus."""
        excess = np.empty((len(case), len(self.kind)))
        for part in self._chunks(len(case)):
            own, relief = case[part], self._relief(output_mw[part])
            if self.cases.are_points:
                loads = self.cases.low[own] - relief
                excess[part] = self._passed(self._bounds(loads, loads))
            else:
                ends = PIECES[:, None, None] * relief
                low = self.cases.low[own] - np.maximum(ends[1:], ends[:-1])
                high = self.cases.high[own] - np.minimum(ends[1:], ends[:-1])
                pieces = self._passed(self._bounds(np.vstack(low), np.vstack(high)))
                excess[part] = pieces.reshape(len(low), len(own), -1).max(axis=0)
        moved = np.flatnonzero(self._row[case] >= 0)
        excess[moved] -= self._allowed[self._row[case[moved]]]
        return excess

    def violations(self, capacity_mw: Floats) -> tuple[Ints, Ints, Floats]:
        """Each row of `capacity_mw` and case that violate a limit, and their greatest excess."""
        row, place = np.nonzero(self._unproven(capacity_mw))
        case = self.producing[place]
        worst = self.worst(capacity_mw, row, case)
        return row[worst > NOISE], case[worst > NOISE], worst[worst > NOISE]

    def worst(self, capacity_mw: Floats, row: Ints, case: Ints) -> Floats:
        worst = np.empty(len(row))
        for part in self._chunks(len(row)):
            output = capacity_mw[row[part]] * self.cases.most[case[part], None]
            worst[part] = self.excess(case[part], output).max(axis=1)
        return worst

    def _unproven(self, capacity_mw: Floats) -> Mask:
        """By row and producing case: whether the box around its group may violate a limit."""
        count = len(self.producing)
        if not self.cases.are_points or count <= 4 * FIRST_GROUP:
            return np.ones((len(capacity_mw), count), bool)
        low, high, outputs, sizes = self._groups
        row, group = np.divmod(np.arange(len(capacity_mw) * len(sizes)), len(sizes))
        fails = np.empty(len(row), bool)
        for part in self._chunks(len(row)):
            own = group[part]
            ends = outputs[:, own, None] * self._relief(capacity_mw[row[part]])
            box = low[own] - ends.max(axis=0), high[own] - ends.min(axis=0)
            excess = self._passed(self._sweep.bounds(*box, SCREEN_TOLERANCE))
            margin = np.where(self.kind < 2, 0.1, 1.0) * SCREEN_MARGIN  # for the sweeps left out
            fails[part] = (excess > -margin).any(axis=1)
        return fails.reshape(-1, len(sizes)).repeat(sizes, axis=1)

    @cached_property
    def _groups(self) -> tuple[Floats, Floats, Floats, list[int]]:
        """Each group's least and greatest loads, the two ends of its output, and its size."""
        cases, order = self.cases, self.producing
        starts = (FIRST_GROUP * GROUP_GROWTH ** np.arange(40)).astype(int)
        groups = np.split(order, starts[starts < len(order)])
        loads = [cases.low[own] for own in groups]
        return (
            np.array([own.min(axis=0) for own in loads]),
            np.array([own.max(axis=0) for own in loads]),
            np.array([cases.most[own[[0, -1]]] for own in groups]).T,
            [len(own) for own in groups],
        )

    def _relief(self, output_mw: Floats) -> Floats:
        return np.hstack([output_mw, self._ratio * output_mw])

    def _chunks(self, count: int) -> Iterator[slice]:
        size = CHUNK // len(self.feeder.buses) // (1 if self.cases.are_points else len(PIECES))
        size = max(size, 64 if self.cases.are_points else 4)
        return (slice(start, start + size) for start in range(0, count, size))

    def _bounds(self, low: Floats, high: Floats) -> FlowBounds:
        if not self.cases.are_points:
            return self._sweep.bounds(low, high, NOISE / 10)
        feeder, source, count = self.feeder, self.feeder.source, len(self.feeder.buses)
        flow = power_flow(feeder, low[:, :count], low[:, count:], threads=1)
        demand = low[:, source] + feeder.shunt_mw[source] * feeder.source_voltage_pu**2
        demand += flow.line_mw[:, feeder.line_from == source].sum(axis=1)
        voltage = flow.voltage_pu[:, feeder.line_to]
        return FlowBounds(voltage, voltage, flow.loading, -demand, flow.converged)

    def _passed(self, bounds: FlowBounds) -> Floats:
        flow, lines = self._flow, len(self.feeder.r_pu)
        excess = np.empty((len(bounds.converged), len(self.kind)))
        np.subtract(bounds.highest_pu, flow.voltage_max_pu, out=excess[:, :lines])
        np.subtract(flow.voltage_min_pu, bounds.lowest_pu, out=excess[:, lines : 2 * lines])
        np.subtract(bounds.loading, flow.max_loading, out=excess[:, 2 * lines : -2])
        excess[:, -2:] = -1.0
        if self._export_mw is not None:
            excess[:, -2] = (bounds.export_mw - self._export_mw) / self.scale_mw
        excess[~bounds.converged] = np.where(self.kind == 4, 1.0, -1.0)
        return excess
