"""The AC power flow's limits and losses, linearised at a dispatch.

The values are those of the AC power flow, and the slopes those of LinDistFlow. So a dispatch that
is solved again and again converges to one that the AC power flow accepts. Losses are constants in
each solve, and none can be fictitious. A limit gets a row only once some dispatch has passed it.
"""

from dataclasses import dataclass

import numpy as np

from gridhedge.kernels.base.arrays import Floats, Ints, Mask
from gridhedge.network.feeder.feeder import Feeder, fed_buses
from gridhedge.network.feeder.power_flow import PowerFlow, power_flow
from gridhedge.network.flow_models.select import FlowTable

SIDES = 64  # of the polygon inside a rating's circle, which gives up 0.12 % at most
LOWEST, HIGHEST = SIDES, SIDES + 1  # the numbers of a line's other limits
VOLTAGE_MARGIN = 4e-5  # p.u.², by which a row aims inside its limit
RATING_MARGIN = 1e-4


@dataclass(frozen=True, eq=False)
class FlowState:
    """By case: the squared voltages, the power into each line, and the active and reactive loss.

    Shunts count as losses here. Where the AC power flow has no solution, all is LinDistFlow's.
    """

    voltage: Floats
    active: Floats
    reactive: Floats
    losses: Floats


class AcLimits:
    """`keys` has a row for each limit in use: its line, and its side of the polygon or voltage."""

    def __init__(self, feeder: Feeder, limits: FlowTable, regulated: Ints) -> None:
        self.feeder, self.limits, self.regulated = feeder, limits, regulated
        self.feeds = fed_buses(feeder)
        self._on_path = self.feeds[:, feeder.line_to]  # whether it leads to each line's far end
        impedance = np.hypot(feeder.r_pu, feeder.x_pu) @ self._on_path
        self._mw_per_squared = 0.5 / np.maximum(impedance, 1e-6)
        self._names = [feeder.line_names[line] for line in regulated]
        self.keys = np.zeros((0, 2), int)

    def flow(self, active: Floats, reactive: Floats, taps: Floats, threads: int = 1) -> PowerFlow:
        """For net injections, and the squared ratio of each regulator."""
        ratios = dict(zip(self._names, np.sqrt(taps.T), strict=True))
        return power_flow(self.feeder, -active, -reactive, ratios=ratios, threads=threads)

    def state(self, active: Floats, reactive: Floats, taps: Floats) -> FlowState:
        feeder, flow = self.feeder, self.flow(active, reactive, taps)
        v, P, Q = flow.voltage_pu**2, flow.line_mw, flow.line_mvar
        squared = np.nan_to_num(flow.current_pu) ** 2
        if (failed := ~flow.converged).any():
            P[failed], Q[failed] = (-own[failed] @ self.feeds.T for own in (active, reactive))
            drop = 2 * (feeder.r_pu * P[failed] + feeder.x_pu * Q[failed])
            drop[:, self.regulated] -= taps[failed] - 1
            v[failed] = feeder.source_voltage_pu**2 - drop @ self.feeds
        losses = (
            squared @ series + v.clip(0.0) @ shunt
            for series, shunt in ((feeder.r_pu, feeder.shunt_mw), (feeder.x_pu, feeder.shunt_mvar))
        )
        return FlowState(v, P, Q, np.column_stack(list(losses)))

    def add_passed(self, state: FlowState) -> Mask:
        """Add each case's worst voltages and line if they pass a limit. Flag cases that add one."""
        feeder, limits = self.feeder, self.limits
        v = state.voltage[:, feeder.line_to]
        apparent = np.hypot(state.active, state.reactive)
        excesses = (
            (LOWEST, limits.voltage_min_pu**2 - v),
            (HIGHEST, v - limits.voltage_max_pu**2),
            (None, apparent / feeder.rating_mva - limits.max_loading * self._near(state)),
        )
        adds, known = np.zeros(len(v), bool), np.zeros((v.shape[1], SIDES + 2), bool)
        known[*self.keys.T] = True
        wanted = known.copy()
        for kind, excess in excesses:
            cases, lines = np.nonzero(excess > 1e-9)
            if not len(cases):
                continue
            sides = np.full(len(cases), kind or 0)
            if kind is None:
                angle = np.arctan2(state.reactive[cases, lines], state.active[cases, lines])
                sides = np.floor(angle * SIDES / (2 * np.pi)).astype(int) % SIDES
            new = np.flatnonzero(~known[lines, sides])
            new = new[np.argsort(-excess[cases[new], lines[new]])]
            new = new[np.unique(cases[new], return_index=True)[1]]
            wanted[lines[new], sides[new]], adds[cases[new]] = True, True
        self.keys = np.vstack([self.keys, np.argwhere(wanted & ~known)])
        return adds

    def room(self, state: FlowState) -> Floats:
        """By case and key, what is left of the limit, in MW or their like."""
        line, side = self.keys.T
        on_v, on_p, on_q = self._weights()
        limit = np.where(side == LOWEST, self.limits.voltage_min_pu, self.limits.voltage_max_pu)
        rating = np.where(side < SIDES, self.feeder.rating_mva[line], 0.0)
        reach = (
            self.limits.max_loading * np.cos(np.pi / SIDES) * rating * self._near(state)[:, line]
        )
        voltage = state.voltage[:, self.feeder.line_to[line]] - limit**2
        flows = on_p * state.active[:, line] + on_q * state.reactive[:, line]
        return np.asarray(reach + on_v * voltage + flows)

    def slopes(self, active: Floats, reactive: Floats, taps: Floats) -> Floats:
        """Of `room`, given the slopes of the injections and of the squared ratios."""
        line, (on_v, on_p, on_q) = self.keys[:, 0], self._weights()
        P, Q = -self.feeds @ active, -self.feeds @ reactive
        rise = -2 * (self.feeder.r_pu[:, None] * P + self.feeder.x_pu[:, None] * Q)
        rise[self.regulated] += taps
        voltage = self._on_path[:, line].T @ rise
        return np.asarray(
            on_v[:, None] * voltage + on_p[:, None] * P[line] + on_q[:, None] * Q[line]
        )

    def margins(self) -> Floats:
        line, side = self.keys.T
        rating = RATING_MARGIN * self.feeder.rating_mva[line]
        return np.where(side < SIDES, rating, VOLTAGE_MARGIN * self._mw_per_squared[line])

    def _weights(self) -> tuple[Floats, Floats, Floats]:
        line, side = self.keys.T
        angle, is_side = 2 * np.pi * (side + 0.5) / SIDES, side < SIDES
        sign = np.where(side == LOWEST, 1.0, -1.0) * ~is_side
        return sign * self._mw_per_squared[line], -np.cos(angle) * is_side, -np.sin(angle) * is_side

    def _near(self, state: FlowState) -> Floats:
        """The voltage at each line's near end, which LinDistFlow may put below 0."""
        squared = state.voltage[:, self.feeder.line_from]
        return np.asarray(np.sqrt(squared.clip(self.limits.voltage_min_pu**2 / 4)))
