from dataclasses import replace

import numpy as np
import pytest
from numpy import inf

from gridhedge.kernels.solvers import Cones, Program, Session, solve_program

# The first column falls without end; whether there is a point depends on the other two.
FALLING = Program([-1, 0, 0], [[0, 1, 1], [0, 1, 1]], [1, -inf], [inf, 2], 0, inf)


def test_unbounded_comes_with_a_feasible_point(lp_solver):
    solution = solve_program(FALLING, lp_solver)
    assert (solution.outcome, solution.bound) == ("unbounded", -inf)
    assert 1 - 1e-6 <= solution.z[1:].sum() <= 2 + 1e-6


def test_a_falling_direction_with_no_point_is_infeasible(lp_solver):
    solution = solve_program(replace(FALLING, row_upper=[inf, 0.999]), lp_solver)
    assert (solution.outcome, solution.z, solution.bound) == ("infeasible", None, inf)


@pytest.mark.parametrize(("total", "outcome"), [(7, "infeasible"), (8, "unbounded")])
def test_a_mip_with_an_unbounded_relaxation_is_decided_by_its_points(total, outcome, mip_solver):
    program = Program([-1, 0, 0], [[0, 3, 5]], total, total, 0, inf, [False, True, True])
    assert solve_program(program, mip_solver).outcome == outcome


@pytest.mark.parametrize(("radius", "outcome"), [(0.5, "infeasible"), (2, "unbounded")])
def test_a_conic_program_is_unbounded_only_if_it_has_a_point(radius, outcome, cone_solver):
    ball = Cones(np.diag([0, 1, 1]), [radius, 0, 0], (3,))
    assert solve_program(replace(FALLING, cones=ball), cone_solver).outcome == outcome


def test_bounds_that_cross_are_infeasible(lp_solver):
    assert solve_program(Program([1], [[1]], 0, 9, 2, 1), lp_solver).outcome == "infeasible"
    assert solve_program(Program([1], [[1]], 2, 1, 0, 9), lp_solver).outcome == "infeasible"


def test_a_program_without_columns_is_judged_by_its_rows(lp_solver):
    session = Session(Program([], np.zeros((1, 0)), -1, 1, [], [], offset=4), lp_solver)
    assert (session.solve().outcome, session.solve().bound) == ("optimal", 4)
    session.set_row_bounds([0], 1, 2)
    assert session.solve().outcome == "infeasible"
    session.add_columns([1], 2, 3)
    session.delete_rows([0])
    assert session.solve().objective == pytest.approx(6)


@pytest.mark.parametrize(
    ("b", "outcome"),
    [
        ([2, 1, 1, 0, 1], "optimal"),
        ([1, 2, 1, 0, 1], "infeasible"),
        ([2, 1, 1, 2, 1], "infeasible"),
    ],
)
def test_a_program_without_columns_is_judged_by_its_cones(b, outcome):
    cones = Cones(np.zeros((5, 0)), b, (2,), (2,))
    program = Program([], np.zeros((0, 0)), [], [], [], [], cones=cones)
    assert solve_program(program).outcome == outcome


@pytest.mark.parametrize("gap", [0, 0.2])
@pytest.mark.parametrize("margin", [-20, -1e-3, 1e-3])
def test_a_cutoff_is_infeasible_exactly_when_nothing_costs_less(cover, mip_solver, gap, margin):
    program, optimum = cover(2)
    cutoff = optimum + margin
    solution = Session(program, mip_solver).solve(gap=gap, cutoff=cutoff)
    if margin < 0:
        assert (solution.outcome, solution.z, solution.bound) == ("infeasible", None, cutoff)
    else:
        assert solution.outcome == "optimal"
        assert solution.bound - 1e-6 <= optimum <= solution.objective + 1e-6 < cutoff


def test_a_cutoff_ends_a_search_that_could_not_finish(market_split, mip_solver):
    solution = Session(market_split, mip_solver).solve(cutoff=-1)
    assert (solution.outcome, solution.bound) == ("infeasible", -1)


def test_a_cutoff_applies_to_an_lp(lp, lp_solver):
    session = Session(lp, lp_solver)
    solution = session.solve(cutoff=18)
    assert (solution.outcome, solution.bound, session.ray()) == ("infeasible", 18, None)
    assert session.solve(cutoff=20).objective == pytest.approx(19)
