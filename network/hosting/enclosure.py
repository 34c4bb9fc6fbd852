"""Bounds on the AC power flow over a box of loads, by interval arithmetic.

The backward/forward sweep of the branch flow model is run on intervals, each a centre and a radius.
Every iterate encloses the same iterate of each load in the box, and so the limit encloses their
solutions. For a box of one point it is that point's power flow.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridhedge.kernels.base.arrays import Floats, Mask
from gridhedge.network.feeder.feeder import Feeder, fed_buses

MAX_SWEEPS = 60
MOST_DENSE = 200  # lines, beyond which the sums over the tree are sparse products


class FlowBounds(NamedTuple):
    """By box. Voltages are those at each line's far end."""

    lowest_pu: Floats
    highest_pu: Floats
    loading: Floats
    export_mw: Floats
    converged: Mask


class IntervalSweep:
    def __init__(self, feeder: Feeder) -> None:
        self.feeder, beyond = feeder, fed_buses(feeder)[:, feeder.line_to]
        self._beyond = beyond if len(beyond) <= MOST_DENSE else sparse.csr_array(beyond)

    def bounds(self, low: Floats, high: Floats, tolerance: float) -> FlowBounds:
        """The loads have the shape (boxes, 2 × buses). `tolerance` is on a sweep's change of v²."""
        feeder, far, beyond = self.feeder, self.feeder.line_to, self._beyond
        r, x = feeder.r_pu[:, None], feeder.x_pu[:, None]
        z2, v0 = r * r + x * x, feeder.source_voltage_pu**2
        centre, radius = (
            own.T.reshape(2, len(feeder.buses), -1) / 2 for own in (high + low, high - low)
        )
        series, shunt = np.array([r, x]), np.array([feeder.shunt_mw, feeder.shunt_mvar])[..., None]
        drawn, drawn_radius, shunts = centre[:, far], radius[:, far], shunt[:, far]

        def arriving(load: Floats, shunt: Floats, v: Floats, line: Floats, ell: Floats) -> Floats:
            loss = line * ell
            return np.asarray(beyond @ (load + shunt * v + loss) - loss)

        v, v_radius = np.full(drawn[0].shape, v0), np.zeros(drawn[0].shape)
        ell, ell_radius, most = v_radius, v_radius, v_radius
        with np.errstate(all="ignore"):  # a box that collapses becomes NaN
            for _ in range(MAX_SWEEPS):
                P, Q = (arriving(drawn[k], shunts[k], v, series[k], ell) for k in (0, 1))
                dP, dQ = (
                    arriving(drawn_radius[k], abs(shunts[k]), v_radius, abs(series[k]), ell_radius)
                    for k in (0, 1)
                )
                p, q, before = np.abs(P), np.abs(Q), most
                most = ((p + dP) ** 2 + (q + dQ) ** 2) / (v - v_radius)
                least = ((p - dP).clip(0.0) ** 2 + (q - dQ).clip(0.0) ** 2) / (v + v_radius)
                ell, ell_radius = (most + least) / 2, (most - least) / 2
                new = v0 - beyond.T @ (2 * (r * P + x * Q) + z2 * ell)
                new_radius = beyond.T @ (2 * (r * dP + np.abs(x) * dQ) + z2 * ell_radius)
                new[~(new > new_radius)] = np.nan
                change = np.abs(new - v) + np.abs(new_radius - v_radius) + z2 * abs(most - before)
                v, v_radius, change = new, new_radius, change.max(axis=0)
                if not (change > tolerance).any():
                    break
            shunted = shunts[0] * v - np.abs(shunts[0]) * v_radius
            demand = (centre[0] - radius[0]).sum(axis=0) + shunt[0, feeder.source] * v0
            demand += (shunted + r * (ell - ell_radius)).sum(axis=0)
            return FlowBounds(
                np.sqrt(v - v_radius).T, np.sqrt(v + v_radius).T,
                np.sqrt(most).T / feeder.rating_mva, -demand, change <= tolerance,
            )  # fmt: skip
