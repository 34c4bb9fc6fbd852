"""Dispatch a run of intervals in order, one day at a time, with a look-ahead.

Each window is solved again until the AC power flow agrees with it, and until no battery charges and
discharges at once. If nothing links the intervals, each is a window, and all are solved together.
"""

import numpy as np
from scipy import sparse

from gridhedge.formulations.model.blocks import find_blocks
from gridhedge.formulations.model.two_stage import TwoStage
from gridhedge.formulations.recourse.evaluator import Recourse
from gridhedge.formulations.runtime.clock import Clock
from gridhedge.kernels.base.arrays import Floats, Ints, Mask
from gridhedge.kernels.solvers import SolverError
from gridhedge.network.replay.interval_lp import IntervalLP

ROUNDS = 30  # of one window, apart from those that add a limit
LOSS_ERROR = 2e-5  # of the peak load, by which the losses in the balance may be out
OVERLAP = 1e-7  # of the peak load: a power that counts as 0
VALUES_AT_ONCE = 1 << 22


class _WindowLP:
    """The LP of `length` intervals. What differs between windows is its ξ.

    Each limit of the network has a penalised shortfall, after the interval's other variables.
    """

    def __init__(
        self, lp: IntervalLP, cost: Floats, length: int, threads: int, earliness: float
    ) -> None:
        self.lp, self.length, rows, keys = lp, length, lp.rows, len(lp.network.keys)
        self.slopes, self.margins = lp.network.slopes(*lp.slopes), lp.network.margins()
        self.floors, self.caps, self.priced = (
            np.flatnonzero((own != own[0]).any(axis=0)) for own in (lp.lower, lp.upper, cost)
        )
        self.caps = np.union1d(self.caps, np.append(lp.opposed, lp.borrowed))
        eye, self.cost, self.size = np.eye(lp.size), cost[:, self.priced], lp.size + keys
        now = np.vstack([rows.now, eye[self.floors], -eye[self.caps], self.slopes])
        now = np.hstack([now, np.eye(len(now), keys, keys - len(now))])
        before = np.pad(rows.before, ((0, len(now) - len(rows.now)), (0, keys)))
        equality = np.pad(rows.equality, (0, len(now) - len(rows.now)))
        is_fixed = (rows.least == rows.least[0]).all(axis=0) & ~rows.before.any(axis=1)
        is_fixed[lp.balances] = False
        self.varies = np.flatnonzero(~is_fixed)
        in_xi = np.append(self.varies, np.arange(len(is_fixed), len(now)))
        width = len(in_xi) + len(self.priced)
        G = sparse.eye_array(len(now), format="csc")[:, in_xi] @ sparse.eye_array(len(in_xi), width)
        D = sparse.eye_array(self.size, format="csc")[:, self.priced]
        d = np.append(cost[0], np.full(keys, lp.penalty))
        lower, upper = np.pad(lp.lower[0], (0, keys)), np.append(lp.upper[0], np.full(keys, np.inf))
        lower[self.floors], upper[self.caps] = -np.inf, np.inf
        usual = np.abs(self.cost).mean(axis=0)  # the kernel scales costs by d and D
        d[self.priced], self.cost = 0.0, self.cost / np.where(usual > 0, usual, 1.0)
        D = (D * usual) @ sparse.eye_array(len(self.priced), width, k=len(in_xi))
        each = sparse.eye_array(length)
        problem = TwoStage.from_efg(
            c=[0.0],
            d=np.kron(1 - earliness * np.arange(length) / length, d),
            F=sparse.kron(each, sparse.csr_array(now), "csr")
            + sparse.kron(sparse.eye_array(length, k=-1), sparse.csr_array(before), "csr"),
            G=sparse.kron(each, G, "csr"),
            D=sparse.kron(each, D, "csr") if len(self.priced) else None,
            e=np.tile(np.pad(-rows.least[0] * is_fixed, (0, len(now) - len(is_fixed))), length),
            equality=np.tile(equality, length),
            y_bounds=(np.tile(lower, length), np.tile(upper, length)),
        )
        self.recourse = Recourse(find_blocks(problem), threads)

    def solve(self, index: Ints, least: Floats, upper: Floats, limits: Floats) -> Floats:
        """Arrays are by window and interval. `limits` bounds the network's `slopes` @ z."""
        parts = (
            least[..., self.varies],
            self.lp.lower[:, self.floors][index],
            -upper[..., self.caps],
        )
        xi = np.concatenate([*parts, limits, self.cost[index]], axis=2).reshape(len(index), -1)
        batch = self.recourse.solve(np.zeros(1), *self.recourse.pairs(xi), recourse=True)
        if not np.isfinite(batch.cost).all():
            why = "is unbounded below" if batch.cost.min() == -np.inf else "has no solution"
            raise SolverError(f"the dispatch of a real interval {why}.")
        return np.asarray(batch.recourse.reshape(*index.shape, self.size)[..., : self.lp.size])


class RollingHorizon:
    """Keeps the first `kept` intervals of each window, which sees `ahead` more."""

    def __init__(
        self,
        lp: IntervalLP,
        kept: int,
        ahead: int,
        clock: Clock,
        threads: int,
        cost: Floats,
        *,
        earliness: float = 0.0,
    ) -> None:
        """With `earliness`, constant costs fall by that share along a window."""
        self.lp, self.cost, self.clock, self._options = lp, cost, clock, (threads, earliness)
        self.is_linked = bool(lp.rows.before.any() or earliness)
        self.kept, self.length = (kept, kept + ahead) if self.is_linked else (1, 1)
        self._window = _WindowLP(lp, cost, self.length, *self._options)

    def run(self) -> Floats:
        """z by interval. The last windows look ahead into the first intervals."""
        lp, count = self.lp, len(self.cost)
        z = np.zeros((count, lp.size))
        if not self.is_linked:
            for own in np.array_split(np.arange(count), 1 + z.size // VALUES_AT_ONCE):
                z[own] = self._converged(own[:, None], z[own, None], np.zeros((len(own), 1)))[:, 0]
            return z
        rows, guess = lp.rows, np.zeros((self.length, lp.size))
        carried = self._carried_from_rest(np.pad(lp.start, (0, lp.size - len(lp.start))))
        for first in range(0, count, self.kept):
            index = (first + np.arange(self.length)) % count
            found = self._converged(index[None], guess[None], carried[None])[0]
            z[first : first + self.kept] = found[: min(self.kept, count - first)]
            carried = rows.before @ found[self.kept - 1]
            guess = np.vstack([found[self.kept :], found[-self.kept :]])
        return z

    def from_rest(self, index: Ints, before: Floats, upper: Floats) -> Floats:
        """Solve windows that each start from their own stored energy, with no ramp into them."""
        guess = np.zeros((*index.shape, self.lp.size))
        return self._converged(index, guess, self._carried_from_rest(before), upper)

    def _carried_from_rest(self, before: Floats) -> Floats:
        lp, rows = self.lp, self.lp.rows
        spans = np.nan_to_num(lp.upper[0] - lp.lower[0], posinf=0.0)
        return np.asarray(before @ rows.before.T + ~rows.equality * (np.abs(rows.before) @ spans))

    def _converged(
        self, index: Ints, guess: Floats, carried: Floats, upper: Floats | None = None
    ) -> Floats:
        """Solve some windows. `carried` is what the past adds to the first interval's rows."""
        lp, network = self.lp, self.lp.network
        upper = lp.upper[index] if upper is None else upper
        z = guess.clip(lp.lower[index], upper)
        result, place, rounds = z.copy(), np.arange(len(index)), 0

        def state_of(z: Floats) -> tuple[Floats, Floats, Mask]:
            """The losses, the room of each limit, and where a limit without a row is passed."""
            state = network.state(*lp.injections(index.ravel(), z.reshape(-1, lp.size)))
            adds = network.add_passed(state) if rounds else np.zeros(index.size, bool)
            losses, room = state.losses * lp.counts_losses, network.room(state)
            shape = index.shape
            return losses.reshape(*shape, 2), room.reshape(*shape, -1), adds.reshape(shape)

        losses, room, _ = state_of(z)
        while len(place):
            self.clock.check()
            if len(network.keys) > len(self._window.margins):
                self._window = _WindowLP(lp, self.cost, self.length, *self._options)
                rounds = min(rounds, 1)
            window, least, rounds = self._window, lp.rows.least[index], rounds + 1
            least[..., lp.balances] += losses
            least[:, 0] -= carried[place]
            offset, margins = room - z @ window.slopes.T, window.margins
            z, assumed = window.solve(index, least, upper, margins - offset), losses
            result[place], expected = z, offset + z @ window.slopes.T
            losses, room, adds = state_of(z)
            error = room[..., : len(margins)] - expected
            is_passed = (room[..., : len(margins)] < 0) & (np.abs(error) > margins)
            is_cautious = (expected < 1.01 * margins) & (error > 4 * margins)
            is_out = np.abs(losses - assumed).max(axis=2) > LOSS_ERROR * lp.peak_mw
            is_open = (is_out | (is_passed | is_cautious).any(axis=2)) & (rounds < ROUNDS)
            is_open |= self._forbid_overlap(z, upper)
            again = is_open[:, : self.kept].any(axis=1) | adds.any(axis=1)
            place, index, z, upper, losses, room = (
                own[again] for own in (place, index, z, upper, losses, room)
            )
        return result

    def _forbid_overlap(self, z: Floats, upper: Floats) -> Mask:
        """Where two opposed powers flow at once, hold the smaller at 0."""
        pairs = z[..., self.lp.opposed]
        window, interval, pair = np.nonzero(pairs.min(axis=3) > OVERLAP * self.lp.peak_mw)
        smaller = self.lp.opposed[pair, pairs[window, interval, pair].argmin(axis=1)]
        found = np.zeros(z.shape[:2], bool)
        found[window, interval] = upper[window, interval, smaller] > 0
        upper[window, interval, smaller] = 0.0
        return found
