"""Hosting capacity by bisection with pandapower's power flow.

It looks only at the intervals that can bind: those that no other beats in both output and low
load. It bisects on one of them, checks the rest at that size, and moves to one that fails. Each
bracket starts at the last bus's answer, and each power flow recycles the last one's matrices and
voltages. Results are read from the internal arrays, since filling the tables takes longer.
"""

from typing import Any

import numpy as np

from gridhedge.kernels.base.arrays import Floats

WIDTH = 0.02  # of the last bracket, whose middle is then within 1 %
RECYCLE = {"bus_pq": True, "trafo": False, "gen": False}


class Bisection:
    """For a network whose loads all follow one profile, and generation at a power factor of 1."""

    def __init__(self, net: Any, voltage_min_pu: float, voltage_max_pu: float) -> None:
        import pandapower as pp

        self._pp, self._net, self._band = pp, net, (voltage_min_pu, voltage_max_pu)
        self._at, self.flows = np.zeros(len(net.bus)), 0
        # Recycling keeps the last injection of a bus that is left without a unit, so each has one.
        pp.create_sgens(net, net.bus.index, 0.0)
        pp.runpp(net, tolerance_mva=1e-5)
        net._options["only_v_results"] = True  # as pandapower's own time series module sets it
        line, trafo, kv = net.line, net.trafo, net.bus.vn_kv
        ratings = np.sqrt(3) * line.max_i_ka * kv[line.from_bus].to_numpy(), trafo.sn_mva
        self._rating = np.concatenate(ratings) / net.sn_mva

    def capacities(self, buses: list[int], load: Floats, output: Floats) -> Floats:
        order = np.lexsort((load, -output))
        lowest = np.minimum.accumulate(load[order])
        front = order[(np.diff(lowest, prepend=np.inf) < 0) & (output[order] > 0)]
        cases = list(zip(load[front].tolist(), output[front].tolist(), strict=True))
        sizes = [float(self._net.load.p_mw.sum())]
        for bus in buses:
            self._at = self._net.sgen.bus.to_numpy() == bus
            low, high = self._bisect(sizes[-1], *cases[0])
            for case in cases[1:]:
                if not self._holds(low, *case):
                    low, high = self._bisect(low, *case)
                    cases.insert(0, cases.pop(cases.index(case)))
            sizes.append((low + high) / 2)
        return np.array(sizes[1:])

    def _bisect(self, size: float, load: float, output: float) -> tuple[float, float]:
        low, high = 0.0, np.inf
        while high > (1 + WIDTH) * low and high > 1e-9:
            low, high = (size, high) if self._holds(size, load, output) else (low, size)
            size = 1.37 * low if np.isinf(high) else (low + high) / 2 if low else high / 1.37
        return low, high

    def _holds(self, size: float, load: float, output: float) -> bool:
        net, self.flows = self._net, self.flows + 1
        net.load["scaling"], net.sgen["p_mw"] = load, size * output * self._at
        self._pp.runpp(net, recycle=RECYCLE)
        solved = net._ppc["internal"]
        voltage = solved["V"]
        current = np.maximum(abs(solved["Yf"] @ voltage), abs(solved["Yt"] @ voltage))
        within = self._band[0] <= abs(voltage).min() and abs(voltage).max() <= self._band[1]
        return bool(net._ppc["success"] and within and (current <= self._rating).all())
