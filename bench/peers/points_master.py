"""The master of column-and-constraint generation over a budget set, as one MILP on HiGHS."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gridhedge.bench.peers.raw_highs import STATUS, RawHighs
from gridhedge.formulations.model.blocks import BlockLP, find_blocks, side_by_side
from gridhedge.formulations.model.program_builder import Assembly, typical_size
from gridhedge.formulations.model.scenario_blocks import (
    scenario_blocks,
)
from gridhedge.formulations.model.two_stage import TwoStage
from gridhedge.formulations.sets.polyhedral import Budget
from gridhedge.kernels.base.arrays import Floats, Ints, Sparse


@dataclass(frozen=True, eq=False)
class Part:
    """Blocks that share budgets. A point is nominal + moves z, for 0 ≤ z ≤ 1 and uses z ≤ room."""

    blocks: Ints
    nominal: Floats
    moves: Sparse
    uses: Sparse
    room: Floats


class PointsMaster:
    """(40)-(45) of Melgar-Dominguez et al., with an η for each part and a copy for each point."""

    def __init__(self, problem: TwoStage, budget: Budget, solver: RawHighs) -> None:
        self.first, self.blocks, self.solver = problem.first_stage, find_blocks(problem), solver
        self.parts = _parts(self.blocks.coordinates, budget)
        self.points = [[np.zeros(part.moves.shape[1])] for part in self.parts]
        self.lower = -math.inf
        self._last: Floats | None = None

    def size(self) -> int:
        return sum(map(len, self.points))

    def under(self, x: Floats) -> list[tuple[BlockLP, Part, list[Floats]]]:
        def recourse(part: Part) -> BlockLP:
            cells = zip(part.blocks, part.nominal, strict=True)
            return side_by_side([self.blocks.at_plan(block, x, point) for block, point in cells])

        return [(recourse(p), p, own) for p, own in zip(self.parts, self.points, strict=True)]

    def solve(self, gap: float) -> Floats | None:
        listed = [(k, z) for k, own in enumerate(self.points) for z in own]
        tables = []
        for k, z in listed:
            part = self.parts[k]
            values = part.nominal + (part.moves @ z).reshape(part.nominal.shape)
            tables.append(np.column_stack([part.blocks, values]))
        cells, cell = np.unique(np.vstack(tables), axis=0, return_inverse=True)
        copied = scenario_blocks(self.blocks, cells[:, 0].astype(int), cells[:, 1:])
        owner = np.repeat(np.arange(len(listed)), list(map(len, tables)))
        sums = sparse.csr_array((np.ones(len(owner)), (owner, cell.ravel())))
        unit, assembly = typical_size(copied.costs.data), Assembly()
        x = assembly.first_stage(self.first)
        eta = assembly.columns(len(self.parts), -np.inf, cost=unit)
        y = assembly.recourse(x, copied)
        of_part = np.eye(len(self.parts))[[k for k, _ in listed]]
        assembly.rows([(eta, of_part), (y, -(sums @ copied.costs) / unit)], lower=0.0)
        highs = self.solver.load(assembly.program(), mip_rel_gap=gap)
        whole = np.flatnonzero(self.first.integer).astype(np.int32)
        if self._last is not None and len(whole):
            highs.setSolution(len(whole), whole, self._last[whole])
        try:
            solved = self.solver.run(highs)
        finally:
            if len(whole) and highs.getInfo().valid:
                self.lower = max(self.lower, highs.getInfo().mip_dual_bound)
        if not solved:
            if highs.getModelStatus() == STATUS.kUnbounded:
                raise ValueError("the problem is unbounded at the nominal point")
            return None
        if not len(whole):
            self.lower = highs.getObjectiveValue()
        plan = np.array(highs.getSolution().col_value[x])
        self._last = np.where(self.first.integer, plan.round(), plan)
        return self._last


def _parts(coordinates: Ints, budget: Budget) -> list[Part]:
    count, real = len(coordinates), coordinates >= 0
    moving = (budget.up > 0) | (budget.down > 0)
    binds = np.bincount(budget.groups, moving, len(budget.budget)) > budget.budget
    block, place = np.nonzero(real & (moving & binds[budget.groups])[coordinates])
    edges = block, count + budget.groups[coordinates[block, place]]
    graph = sparse.coo_array((np.ones(len(block)), edges), (count + len(binds),) * 2)
    label, parts = connected_components(graph, directed=False)[1][:count], []
    for own in (np.flatnonzero(label == k) for k in np.unique(label)):
        index, present = coordinates[own].ravel(), real[own].ravel()
        steps = np.concatenate([budget.up[index] * present, -budget.down[index] * present])
        kept = np.flatnonzero(steps)
        at, z = kept % len(index), np.arange(len(kept))
        groups, group = np.unique(budget.groups[index[at]], return_inverse=True)
        # A move up and a move down together reach no point that one alone does not.
        uses = sparse.csr_array((np.ones(len(z)), (group, z)), (len(groups), len(z)))
        moves = sparse.csr_array((steps[kept], (at, z)), (len(index), len(z)))
        nominal = (budget.nominal[index] * present).reshape(len(own), -1)
        parts.append(Part(own, nominal, moves, uses, budget.budget[groups]))
    return parts
