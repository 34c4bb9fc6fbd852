"""Why a study has no plan: the fewest days and kinds of limit that already leave none."""

from collections import defaultdict

import numpy as np

from gridhedge.formulations.assembly import Assembly
from gridhedge.formulations.blocks import find_blocks
from gridhedge.formulations.copies import copies
from gridhedge.kernels.arrays import Floats, Ints
from gridhedge.kernels.solvers import Outcome, Session
from gridhedge.network.feeder import name_list
from gridhedge.network.formulate import Formulation
from gridhedge.network.model import Rows

SECONDS = 20.0  # for each trial; one that takes longer counts as showing no clash
MOMENTS_SHOWN = 4


def explain(formulation: Formulation, points: Floats) -> str:
    """Name the days, hours and limits that clash, given points that no single plan serves."""
    clash = _Clash(formulation, points)
    if not clash.narrow():
        return "No plan serves every day in the uncertainty set."
    return clash.describe()


class _Clash:
    """A cell is one block of one point. Rows are known by their kind and place."""

    def __init__(self, formulation: Formulation, points: Floats) -> None:
        self.formulation, self.points = formulation, points
        self.blocks = blocks = find_blocks(formulation.problem)
        self.block = np.tile(np.arange(len(blocks)), len(points))
        self.values = blocks.split(points).reshape(len(self.block), blocks.width)
        model = formulation.grid.model
        self.period_rows, self.plan_rows = _listed(model.rows), _listed(model.limits)
        self.link_rows = _listed([links.rows for links in model.links])

    def narrow(self) -> bool:
        """Keep a least set of cells that clash, for relaxed integers if that is enough."""
        distinct = np.unique(np.column_stack([self.block, self.values]), axis=0, return_index=True)
        cells = np.sort(distinct[1])
        for self.whole in (False, True):
            for size in sorted({min(4**k, len(cells)) for k in range(12)}):
                if self._clashes(cells[:size]):
                    self.cells = self._least(cells[:0], cells[:size])
                    return True
        return False

    def describe(self) -> str:
        """Drop each kind of limit that the clash does not need, and word what is left."""
        session, rows = self._session(self.cells)
        program = session.program()
        kinds = np.array([block.name for block, *_ in rows])
        limits = np.array([block.kind != "law" for block, *_ in rows])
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
        places: dict[str, dict[str, None]] = defaultdict(dict)
        for i in np.flatnonzero(named):
            places[rows[i][0].name][rows[i][1]] = None
        lines = [f"- {kind}: {name_list(list(own))}" for kind, own in places.items()]
        opening = self._opening({rows[i][2] for i in np.flatnonzero(named)} - {(-1, -1)})
        return "\n".join(
            [f"{opening} Whatever is built, these limits clash with the load:", *lines]
        )

    def _opening(self, times: set[tuple[int, int]]) -> str:
        """Word some points' periods. The period −1 − y stands for all of year y."""
        factors, timeline = self.formulation.grid.factors, self.formulation.grid.timeline
        shown = [
            (day, t)
            for day, t in sorted(times)
            if t < 0 or (day, -1 - timeline.year[t]) not in times
        ]
        moments = []
        for day, t in shown[:MOMENTS_SHOWN]:
            if t >= 0:
                moments.append(self.formulation.moment(self.points[day], t))
                continue
            values = self.points[day].reshape(len(timeline.hours), len(factors))
            mean = np.average(values, axis=0, weights=timeline.hours * (timeline.year == -1 - t))
            moments.append(
                f"year {-t}" + f" with means of {factors.describe(mean)}" * bool(len(factors))
            )
        more = f" and {len(shown) - len(moments)} more" * (len(shown) > len(moments))
        return (
            f"No plan serves {' together with '.join(moments)}{more}."
            if times
            else "There is no plan."
        )

    def _least(self, kept: Ints, cells: Ints) -> Ints:
        """The cells that a clash needs beside `kept`, by halving (Junker's QuickXplain)."""
        if len(cells) == 0 or self._clashes(kept):
            return cells[:0]
        if len(cells) == 1:
            return cells
        first, second = np.array_split(cells, 2)
        needed = self._least(np.append(kept, first), second)
        return np.append(self._least(np.append(kept, needed), first), needed)

    def _clashes(self, cells: Ints) -> bool:
        with self._session(cells, named=False)[0] as session:
            return _infeasible(session)

    def _session(
        self, cells: Ints, named: bool = True
    ) -> tuple[Session, list[tuple[Rows, str, tuple[int, int]]]]:
        """The rows of these cells at no cost, and for each its block, place, point and period."""
        first, assembly = self.formulation.problem._first, Assembly()
        x = assembly.first_stage(first._replace(c=0 * first.c, integer=first.integer & self.whole))
        rows = [(*row, (-1, -1)) for row in self.plan_rows]
        if len(cells):
            copied = copies(self.blocks, self.block[cells], self.values[cells])
            assembly.recourse(x, copied)
            if named:
                rows += map(self._row, cells[copied.row_copy], copied.row_index)
        return Session(assembly.program(), "highs", threads=1), rows

    def _row(self, cell: int, index: int) -> tuple[Rows, str, tuple[int, int]]:
        day, block = divmod(int(cell), len(self.blocks))
        periods, each = self.blocks.periods[block], len(self.period_rows)
        if index < len(periods) * each:
            return (*self.period_rows[index % each], (day, int(periods[index // each])))
        link = self.blocks.links[block][index - len(periods) * each]
        return (
            *self.link_rows[link],
            (day, -1 - int(self.formulation.grid.timeline.year[periods[0]])),
        )


def _listed(blocks: list[Rows]) -> list[tuple[Rows, str]]:
    return [(rows, place) for rows in blocks for place in rows.places]


def _infeasible(session: Session) -> bool:
    solution = session.solve(time_limit=SECONDS)
    if solution.interrupted:
        raise KeyboardInterrupt
    return solution.outcome == Outcome.INFEASIBLE
