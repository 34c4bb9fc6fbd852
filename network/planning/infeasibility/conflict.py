"""Why a study is infeasible: an irreducible conflict of days and kinds of limit."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from gridhedge.formulations.model.blocks import find_blocks
from gridhedge.formulations.model.program_builder import Assembly
from gridhedge.formulations.model.scenario_blocks import scenario_blocks
from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.kernels.solvers import Outcome, Session
from gridhedge.network.feeder.feeder import name_list
from gridhedge.network.model.builder import Rows
from gridhedge.network.planning.infeasibility.annual import SECONDS, listed, yearly_conflict
from gridhedge.network.study.formulate import Formulation

TIMES_SHOWN = 4


def explain(formulation: Formulation, points: Floats) -> str:
    """Name the days, hours and limits in conflict, given scenarios that no one plan satisfies."""
    if yearly := yearly_conflict(formulation, points):
        return _describe(*yearly)
    conflict = _ConflictFinder(formulation, points)
    if conflict.narrow():
        return _describe(*conflict.describe())
    names = dict.fromkeys(chain.rows.name for chain in formulation.grid.model.chains)
    return "No plan is feasible for the whole uncertainty set." + (
        f" No conflict was found within single periods; they are linked by: {', '.join(names)}."
    ) * bool(names)


def _describe(times: list[str], limits: list[tuple[str, str]]) -> str:
    places: dict[str, dict[str, None]] = defaultdict(dict)
    for name, place in limits:
        places[name][place] = None
    more = f" and {len(times) - TIMES_SHOWN} more" * (len(times) > TIMES_SHOWN)
    opening = (
        f"No plan is feasible for {' together with '.join(times[:TIMES_SHOWN])}{more}."
        if times
        else "There is no plan."
    )
    lines = [f"- {name}: {name_list(list(own))}" for name, own in places.items()]
    return "\n".join([f"{opening} Whatever is built, these limits conflict with the load:", *lines])


class _ConflictFinder:
    """Finds a conflict among (scenario, period) pairs. Rows are known by their kind and place."""

    def __init__(self, formulation: Formulation, points: Floats) -> None:
        self.formulation, self.points = formulation, points
        self.blocks = blocks = find_blocks(formulation.problem.changed(linking=None))
        self.block = np.tile(np.arange(len(blocks)), len(points))
        self.values = blocks.split(points).reshape(len(self.block), blocks.width)
        model = formulation.grid.model
        self.period_rows, self.plan_rows = listed(model.rows), listed(model.limits)

    def narrow(self) -> bool:
        """Keep a minimal infeasible set of pairs, in the LP relaxation if that is infeasible."""
        distinct = np.unique(np.column_stack([self.block, self.values]), axis=0, return_index=True)
        pairs = np.sort(distinct[1])
        for self.integer in (False, True):
            for size in sorted({min(4**k, len(pairs)) for k in range(12)}):
                if self._in_conflict(pairs[:size]):
                    self.pairs = self._least(pairs[:0], pairs[:size])
                    return True
        return False

    def describe(self) -> tuple[list[str], list[tuple[str, str]]]:
        """A deletion filter: drop each kind of limit that the conflict does not need."""
        session, rows = self._session(self.pairs)
        program = session.program()
        kinds = np.array([block.name for block, *_ in rows])
        limits = np.array([block.kind != "physics" for block, *_ in rows])
        with session:
            for kind in dict.fromkeys(kinds[limits]):
                own = np.flatnonzero(kinds == kind)
                session.set_row_bounds(own, -np.inf, np.inf)
                if _infeasible(session):
                    limits[own] = False
                else:
                    session.set_row_bounds(own, program.row_lower[own], program.row_upper[own])
            ray = session.ray() if _infeasible(session) else None
        involved = (
            np.ones(len(rows), bool) if ray is None else np.abs(ray) > 1e-9 * np.abs(ray).max()
        )
        named = involved & limits if (involved & limits).any() else involved
        chosen = [rows[i] for i in np.flatnonzero(named)]
        times = sorted({pair for *_, pair in chosen} - {-1})
        periods = len(self.blocks)
        named_times = [
            self.formulation.describe_time(self.points[t // periods], t % periods) for t in times
        ]
        return named_times, [(block.name, place) for block, place, _ in chosen]

    def _least(self, kept: Ints, pairs: Ints) -> Ints:
        """The pairs that a conflict needs beside `kept`, by halving (Junker's QuickXplain)."""
        if len(pairs) == 0 or self._in_conflict(kept):
            return pairs[:0]
        if len(pairs) == 1:
            return pairs
        first, second = np.array_split(pairs, 2)
        needed = self._least(np.append(kept, first), second)
        return np.append(self._least(np.append(kept, needed), first), needed)

    def _in_conflict(self, pairs: Ints) -> bool:
        with self._session(pairs, named=False)[0] as session:
            return _infeasible(session)

    def _session(
        self, pairs: Ints, named: bool = True
    ) -> tuple[Session, list[tuple[Rows, str, int]]]:
        """The rows of these pairs at no cost, and for each its block, place and pair."""
        first, assembly = self.formulation.problem.first_stage, Assembly()
        integer = first.integer & self.integer
        x = assembly.first_stage(first._replace(c=0 * first.c, integer=integer))
        rows = [(*row, -1) for row in self.plan_rows]
        if len(pairs):
            copied = scenario_blocks(self.blocks, self.block[pairs], self.values[pairs])
            assembly.recourse(x, copied)
            if named:
                copy, place = copied.rows()
                own = zip(pairs[copy].tolist(), place, strict=True)
                rows += [(*self.period_rows[index], pair) for pair, index in own]
        return Session(replace(assembly.program(), cones=None), "highs", threads=1), rows


def _infeasible(session: Session) -> bool:
    solution = session.solve(time_limit=SECONDS).unless_interrupted()
    return solution.outcome == Outcome.INFEASIBLE
