"""The LP relaxation of an extensive form by the interior-point kernel, as a plan and cuts.

Nothing here is trusted. The oracle costs the plan. Each scenario's duals are checked for dual
feasibility and then give an ordinary Benders cut, so the lower bound is the master's.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridhedge.formulations.methods.benders.master import Master
from gridhedge.formulations.methods.benders.nodes import Separator
from gridhedge.formulations.methods.bounds import SearchState
from gridhedge.formulations.model.blocks import Blocks, expand
from gridhedge.formulations.model.program_builder import typical_size
from gridhedge.formulations.model.two_stage import FirstStage
from gridhedge.formulations.oracles.aggregation import SamplePairs, group_sums
from gridhedge.formulations.oracles.base import Cuts, Effort, SetOracle
from gridhedge.formulations.oracles.empirical import EmpiricalOracle
from gridhedge.formulations.runtime.context import SolverContext
from gridhedge.kernels.base.arrays import Floats, Mask, Sparse
from gridhedge.kernels.interior.block_angular import WIDTH, BlockAngular, Symbolic, symbolic
from gridhedge.kernels.interior.mehrotra import iterates

FAR = 1e6  # in a scaled problem: such a bound is left out, which only weakens the cuts
FEASIBLE = 1e-7  # the relative residual from which an iterate is offered
REDUCED_COST = 1e-9  # relative to its terms: the dual infeasibility that is tolerated
FINEST = 1e-9  # relative duality gap
MOST_OFFERS = 4
MOST_DENSE = 3000  # rows and columns of the first stage, whose Newton system is dense
MOST_BYTES = 2e9
ITERATIONS = 25.0  # for the first forecast
PATIENCE = 20  # iterations in which the errors must halve


class Standard(NamedTuple):
    """Bounded variables w and rows K w ≥ r, as  w = shift + P v  and  A v = r − offset,  v ≥ 0.

    The first rows of A are those of K. Each later one is an upper bound, for which r is 0.
    """

    A: Sparse
    offset: Floats
    shift: Floats
    P: Sparse
    is_free: Mask


def standard_form(K: Sparse, equality: Mask, lower: Floats, upper: Floats) -> Standard:
    has_lower, has_upper = lower > -FAR, upper < FAR
    shift = np.where(has_lower, lower, np.where(has_upper, upper, 0.0))
    moving = np.flatnonzero(lower < upper)
    sign = np.where(has_upper & ~has_lower, -1.0, 1.0)[moving]
    P = sparse.csr_array((sign, (moving, np.arange(len(moving)))), (len(lower), len(moving)))
    boxed = np.flatnonzero(has_lower & has_upper & (lower < upper))
    has_slack = np.append(~equality, np.ones(len(boxed), bool))
    slacks = -sparse.eye_array(len(has_slack), format="csc")[:, has_slack]
    A = sparse.hstack([sparse.vstack([K @ P, -P[boxed]]), slacks], format="csr")
    P.resize((len(lower), A.shape[1]))
    is_free = np.append(~(has_lower | has_upper)[moving], np.zeros(slacks.shape[1], bool))
    return Standard(A, np.append(K @ shift, (upper - lower)[boxed]), shift, P, is_free)


class _Data(NamedTuple):
    """A row for each pair: the costs of v, the right-hand side, the entries of T, a fixed cost."""

    C: Floats
    B: Floats
    T: Floats
    fixed: Floats


def obstacle(blocks: Blocks, oracle: SetOracle) -> str | None:
    """Why the method does not suit this problem, if it does not."""
    if not isinstance(oracle, EmpiricalOracle) or oracle.mix or blocks.has_integers:
        return "that needs a sample average (Empirical, without CVaR) of continuous recourse"
    if blocks.has_cones or blocks.families[0].Fxi or len(blocks.families) > 1:
        return "that needs one recourse matrix F for all samples and periods, and no cones"
    return None


def solve_interior(
    relaxation: "Relaxation", oracle: EmpiricalOracle, state: SearchState, context: SolverContext
) -> None:
    """Close the gap if x is continuous and the method converges."""
    if np.any(state.first.lower > state.first.upper):
        return
    master = Master(state.first, oracle, context.solver, context.threads, state.clock)
    separator = Separator(master, oracle, state, lambda: False)
    with state.clock.phase("interior"):
        for x, cuts in relaxation.offers(oracle.pairs, 0.7 * state.gap, context):
            x = np.clip(x, state.first.lower, state.first.upper)
            separator.separate(None, x, Effort.BOUND)
            master.add(cuts := state.eased(cuts, x), None)
            state.note_cuts(cuts)
            lower = master.solve().bound
            state.report("interior", lower if lower < math.inf else -math.inf)
            if state.is_closed() or state.first.integer.any():
                return


class Relaxation:
    """The extensive form in standard form, for blocks that have no `obstacle`."""

    def __init__(self, first: FirstStage, blocks: Blocks) -> None:
        self.first, self.blocks = first, blocks
        is_equality = first.row_lower == first.row_upper
        above, below = first.row_lower > -FAR, (first.row_upper < FAR) & ~is_equality
        K = sparse.vstack([first.A[above], -first.A[below]], format="csr")
        equality = np.append(is_equality[above], np.zeros(below.sum(), bool))
        self.x = standard_form(K, equality, first.lower, first.upper)
        self.first_sides = -self.x.offset
        self.first_sides[: K.shape[0]] += np.append(first.row_lower[above], -first.row_upper[below])
        family = blocks.families[0]
        self.y = standard_form(family.F, family.equality, *family.y_bounds)
        terms = family.terms
        row, column = terms.row.astype(int), terms.x_index.astype(int)
        self._moves = np.append(first.lower < first.upper, False)
        moves = self._moves[column]
        self._keys = np.unique(row[moves] * blocks.x_size + column[moves])
        self.link_row, self.link_x = np.divmod(self._keys, max(blocks.x_size, 1))
        self.symbolic: Symbolic | None = None
        if sum(self.x.A.shape) <= MOST_DENSE and all(self.y.A.shape) and self.x.A.shape[1]:
            self.symbolic = symbolic(self.y.A, self.link_row, self.x.P[self.link_x].indices)
        self._iterations = ITERATIONS

    def forecast(self, count: int) -> float:
        """The work for so many pairs, as `Clock.work` counts it; inf if they do not fit."""
        if (own := self.symbolic) is None:
            return math.inf
        (m, n), fill = self.y.A.shape, int(own.pattern.l_start[len(own.rows)])
        count = count + -count % WIDTH if count > 1 else 2
        if 8 * count * (fill + 16 * n + 8 * m + 3 * len(self._keys)) > MOST_BYTES:
            return math.inf
        each = 0.25 * own.work + 2 * (fill + self.y.A.nnz) + 35 * n
        return float(self._iterations * (count * each + 0.03 * sum(self.x.A.shape) ** 3 + 7e5))

    def offers(
        self, pairs: SamplePairs, gap: float, context: SolverContext
    ) -> Iterator[tuple[Floats, Cuts]]:
        """Yield ever better plans, each with cuts, once the relative duality gap is below `gap`."""
        if self.symbolic is None or self.forecast(count := len(pairs.block)) == math.inf:
            return
        C, B, T, fixed = data = self._data(pairs)
        own = np.arange(count if count == 1 else -(-count // WIDTH) * WIDTH) % count
        weight = pairs.weight[own] / np.bincount(own)[own]
        c, costs = self.first.c @ self.x.P, weight[:, None] * C[own]
        money, unit = typical_size(costs[:WIDTH]), typical_size(B[:WIDTH])
        links = T[own] * self.x.P[self.link_x].data
        M = BlockAngular(self.x.A.toarray(), self.symbolic, links, context.threads)
        is_free = (
            M.columns(np.tile(self.y.is_free, (len(own), 1)), self.x.is_free.astype(float)) > 0
        )
        c, b = M.columns(costs / money, c / money), M.rows(B[own] / unit, self.first_sides / unit)
        constant = (self.first.c @ self.x.shift + pairs.weight @ fixed) / (money * unit)
        offers, least, waited = 0, np.inf, 0
        for number, now in enumerate(iterates(M, c, b, is_free)):
            context.clock.check()
            apart, error = abs(now.primal_value - now.dual_value), max(now[-2:])
            reached = apart / max(abs(now.primal_value + float(constant)), 1e-6)
            least, waited = (apart + error, 0) if apart + error < least / 2 else (least, waited + 1)
            if reached <= max(gap, FINEST) and error <= FEASIBLE:
                x = self.x.shift + self.x.P @ (unit * now.v[M.x])
                duals = M.scenario_rows(now.duals)[:count] * (money / weight[:count, None])
                v, self._iterations = unit * M.scenario_columns(now.v)[:count], 1.5 * number
                yield x, self._cuts(pairs, data, x, duals, v)
                offers, gap = offers + 1, reached / 10
            if waited > PATIENCE or offers == MOST_OFFERS:
                return

    def _data(self, pairs: SamplePairs) -> _Data:
        terms, size = self.blocks.families[0].terms, self.blocks.x_size
        count, m = len(pairs.block), len(self.y.offset)
        xi, variant = (
            np.column_stack([pairs.point, np.ones(count)]),
            self.blocks.variant[pairs.block],
        )
        d, B = terms.costs[terms.cost_of[variant]], np.tile(-self.y.offset, (count, 1))
        T, shift = np.zeros((count, len(self._keys))), np.append(self.x.shift, 1.0)
        for v in np.unique(variant):
            own, term = variant == v, expand(terms.spans[v, None])[1]
            row, j, k = (a[term].astype(int) for a in terms[:3])
            value, links = terms.value[term], self._moves[j]
            B[own] += xi[own] @ sparse.csr_array((value * shift[j], (k, row)), (xi.shape[1], m))
            places = k[links], np.searchsorted(self._keys, (row * size + j)[links])
            T[own] -= xi[own] @ sparse.csr_array((value[links], places), (xi.shape[1], T.shape[1]))
            in_D = slice(*terms.D_spans[v])
            places = terms.D_xi[in_D].astype(int), terms.D_column[in_D].astype(int)
            d[own] += xi[own] @ sparse.csr_array(
                (terms.D_value[in_D], places), (xi.shape[1], d.shape[1])
            )
        d *= terms.weight[variant, None]
        return _Data(d @ self.y.P, B, T, d @ self.y.shift)

    def _cuts(self, pairs: SamplePairs, data: _Data, x: Floats, duals: Floats, v: Floats) -> Cuts:
        """A cut for each group whose duals are feasible.

        A reduced cost that has the wrong sign by rounding error is charged for about twice v.
        """
        (C, B, T, fixed), A = data, self.y.A
        reduced = C - duals @ A
        wrong = np.where(self.y.is_free, np.abs(reduced), np.maximum(-reduced, 0.0))
        least = np.abs(C).min(axis=1, where=C != 0, initial=1.0)[:, None]
        is_valid = wrong <= REDUCED_COST * (np.abs(C) + np.abs(duals) @ abs(A) + least)
        lost = (wrong * (2 * np.abs(v) + np.abs(v).mean())).sum(axis=1)
        by_x = sparse.eye_array(len(x), format="csr")[self.link_x]
        slopes = -(duals[:, self.link_row] * T) @ by_x
        values = fixed + (duals * B).sum(axis=1) - lost + slopes @ (x - self.x.shift)
        table = np.column_stack([slopes, values, ~is_valid.all(axis=1)])
        sums = group_sums(pairs.group, pairs.weight, table, pairs.groups)
        valid = sums[:, -1] == 0
        return Cuts.tangents(x, sums[valid, -2], sums[valid, :-2], np.eye(pairs.groups)[valid])
