"""Second-order cones on HiGHS, by outer approximation.

HiGHS solves the program with linear cuts in place of the cones, which gives a bound and whole
values. Clarabel solves the true program with those held, which gives a feasible point; its duals
are the cuts that keep HiGHS from promising less for the same values again. Where it finds no
point, the cones that HiGHS's answer breaks are cut off there.
"""

from collections.abc import Mapping
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np
from scipy import sparse

from gridhedge.kernels.arrays import Floats
from gridhedge.kernels.row_cones import RowCones
from gridhedge.kernels.solvers import checks
from gridhedge.kernels.solvers.clarabel import Clarabel
from gridhedge.kernels.solvers.highs import Highs
from gridhedge.kernels.solvers.model import Model
from gridhedge.kernels.solvers.program import Outcome, Program, Solution, SolverError
from gridhedge.kernels.solvers.search import NO_POINT, UNSURE, Search

BROKEN = 1e-7  # of a cone's size
MOST_ROUNDS = 500


class ConeCuts:
    def __init__(self, model: Model, threads: int | None, options: Mapping[str, Any]) -> None:
        self._model, self._threads, self._options = model, threads, options

    def solve(self, search: Search) -> Solution:
        program = self._model.program()
        relaxed = self._conic(program, search)
        if program.integer is None or relaxed.outcome in (Outcome.INFEASIBLE, Outcome.UNBOUNDED):
            return relaxed
        outer, whole = _Outer(program), program.integer
        outer.cut(relaxed.cone_duals)
        bound, best, seen = relaxed.bound, UNSURE, set()
        for _ in range(MOST_ROUNDS):
            allowed = max(search.absolute_gap, search.gap * abs(best.objective))
            if best.z is not None and best.objective - bound <= allowed:
                return Solution(Outcome.OPTIMAL, best.z, best.objective, min(bound, best.objective))
            if search.should_stop(bound) or search.is_over():
                return Solution(Outcome.STOPPED, best.z, best.objective, bound)
            side = replace(search.for_any_point(), gap=search.gap / 2, start=best.z)
            side = replace(side, absolute_gap=search.absolute_gap / 2)
            found = Highs(
                Model(checks.checked(outer.program())), self._threads, self._options
            ).solve(side)
            if found.outcome == Outcome.INFEASIBLE and best.z is None:
                return NO_POINT
            if found.z is None and found.outcome != Outcome.STOPPED:
                break
            bound = max(bound, found.bound)
            if found.z is None:
                continue
            values = np.round(found.z[whole]) + 0.0
            if not outer.separate(found.z) and values.tobytes() in seen:
                break
            if values.tobytes() not in seen:
                seen.add(values.tobytes())
                lower, upper = program.lower.copy(), program.upper.copy()
                lower[whole] = upper[whole] = values
                held = self._conic(replace(program, lower=lower, upper=upper), search)
                outer.cut(held.cone_duals)
                if held.outcome == Outcome.OPTIMAL and held.objective < best.objective:
                    assert held.z is not None
                    best, held.z[whole] = held, values
                    search.found(held.z, held.objective)
        if best.z is not None and best.objective - bound <= BROKEN * max(abs(best.objective), 1.0):
            return Solution(Outcome.OPTIMAL, best.z, best.objective, min(bound, best.objective))
        return Solution(Outcome.INACCURATE, best.z, best.objective, min(bound, best.objective))

    def _conic(self, program: Program, search: Search) -> Solution:
        model = Model(replace(program, integer=None))
        try:
            return Clarabel(model, self._threads, {}).solve(search.for_any_point())
        except SolverError:
            return UNSURE  # the cuts at HiGHS's own answers go on without it


class _Outer:
    """The program, with  (1, u)'slack ≥ 0  for some unit vectors u in place of each cone."""

    def __init__(self, program: Program) -> None:
        assert program.cones is not None
        self._program, self._A, self._b = program, program.cones.A, program.cones.b
        sizes = np.array(program.cones.second_order)
        self._heads = RowCones(np.arange(len(self._b)), sizes).starts
        self._owner = np.arange(len(sizes)).repeat(sizes)
        self._cuts = [sparse.eye_array(len(self._b), format="csr")[self._heads]]

    def cut(self, directions: Floats | None, wanted: Any = True) -> None:
        """Cut each cone along the tail of its part of `directions`."""
        if directions is None:
            return
        tails = directions.copy()
        tails[self._heads] = 0.0
        length = np.sqrt(np.bincount(self._owner, tails**2))
        tails /= np.where(length > 0, length, 1.0)[self._owner]
        tails[np.abs(tails) < 1e-9] = 0.0
        tails[self._heads] = 1.0
        rows = sparse.csr_array((tails, (self._owner, np.arange(len(tails)))))
        self._cuts.append(rows[(length > 1e-9 * length.max()) & wanted])

    def separate(self, z: Floats) -> bool:
        """Cut off z, and say whether it broke any cone."""
        slack = self._A @ z + self._b
        squares = slack**2
        squares[self._heads] = 0.0
        norm = np.sqrt(np.bincount(self._owner, squares))
        broken = norm - slack[self._heads] > BROKEN * (1 + norm)
        self.cut(-slack, broken)
        return bool(broken.any())

    def program(self) -> Program:
        own, cuts = self._program, sparse.vstack(self._cuts, format="csr")
        return replace(
            own,
            A=sparse.vstack([own.A, cuts @ self._A], format="csr"),
            row_lower=np.append(own.row_lower, -cuts @ self._b),
            row_upper=np.append(own.row_upper, np.full(cuts.shape[0], inf)),
            cones=None,
        )
