import numpy as np
import pytest

from gridhedge import Empirical, TwoStage, solve
from gridhedge.formulations.methods import selection
from gridhedge.formulations.methods.run import TunedStart
from gridhedge.network.planning.dispatch import Dispatcher
from gridhedge.network.planning.successive_linearisation import solve_study
from studies import GRID, SHEDDING, TURBINE, chain, received

CHEAP = TURBINE | {"cost_per_mwh": 10.0}
BATTERY = {
    "kind": "battery",
    "name": "battery",
    "buses": [3],
    "capacity_mw": 0.5,
    "energy_mwh": 0.5,
    "investment_per_mw_year": 1.0,
    "initial_charge": 0.0,
    "modes": False,
}


def test_a_study_that_starts_from_its_own_solution_takes_one_round(tmp_path):
    study = chain(tmp_path, GRID, CHEAP, flow__law="linearised", columns={"home": 1.0})
    first = solve_study(study, None)
    again = solve_study(study, None, earlier=first)
    assert (first.linearisation.rounds, again.linearisation.rounds) == (2, 1)
    assert again.result.status == "optimal"
    assert again.result.objective == pytest.approx(50 + 24 * (5 + 50 * received(0.5)), rel=1e-5)


def test_an_earlier_plan_of_another_size_is_ignored(tmp_path):
    earlier = solve_study(chain(tmp_path, GRID, CHEAP | {"buses": [2, 3]}), None)
    found = solve_study(chain(tmp_path, GRID, CHEAP, columns={"home": 1.0}), None, earlier=earlier)
    assert found.result.objective == pytest.approx(50 + 24 * (5 + 25))


def test_building_nothing_and_a_lower_bound_come_before_a_large_mip(tmp_path, monkeypatch):
    monkeypatch.setattr(selection, "SMALL", 1)
    daily = BATTERY | {"buses": [2, 3], "investment_per_mw_year": 1e6}
    changes = {"columns": {"home": 1.0}, "uncertainty__model": "deterministic"}
    study = chain(tmp_path, SHEDDING, CHEAP, daily, **changes)
    result = solve_study(study, lambda step: True).result
    assert (result.status, result.method) == ("stopped", "extensive")
    assert not result.x.any()
    assert -np.inf < result.lower_bound < result.upper_bound == pytest.approx(24 * 1000)


@pytest.mark.parametrize(("cost", "kept"), [(1.07, True), (1.2, False)])
def test_a_tuned_start_yields_only_to_a_plan_that_is_better_by_most_of_the_gap(cost, kept):
    data = {"c": [cost, 1], "d": [9], "E": [[1, 1]], "F": [[1]], "G": [[1]], "x_bounds": (0, 1)}
    problem, start = TwoStage.from_efg(**data, integrality=True), TunedStart(np.array([1.0, 0]))
    result = solve(problem, Empirical([[1]]), "benders", gap=0.1, start=start)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(cost if kept else 1)


@pytest.mark.parametrize(("ramp", "batteries"), [(None, 0), (None, 1), (0.1, 0)])
def test_periods_are_dispatched_apart_only_if_nothing_links_them(tmp_path, ramp, batteries):
    """The price is 0 until noon and then 100, so that the turbine must start early to ramp up."""
    grid = GRID | {"buy_per_mwh": [0.0] * 12 + [100.0] * 12}
    study = chain(tmp_path, grid, CHEAP | {"ramp_mw_per_hour": ramp}, BATTERY)
    dispatcher = Dispatcher(study, None, np.array([1.0, batteries]), 1)
    run = dispatcher.run(np.ones((1, 24)))
    cost = sum(run.value(part).sum() for part in dispatcher.costs.values())
    ramping = 10 * (0.1 + 0.2 + 0.3 + 0.4) if ramp else 0
    assert cost == pytest.approx(12 * (5 + 50) + ramping - 50 * batteries)


def test_linearisation_converges_where_the_dispatch_steers_reactive_power(tmp_path):
    """With all reactive power given at the load, the losses are those of the active power."""
    steered = {"kind": "compensator", "buses": [3], "capacity_mvar": 2.0, "existing": True}
    changes = {"flow__law": "linearised", "columns": {"home": 1.0}}
    found = solve_study(chain(tmp_path, GRID, steered, mvar=0.8, **changes), None)
    assert found.result.status == "optimal"
    assert found.result.objective / (24 * 50) - 1 == pytest.approx(received(1.0) - 1, rel=0.02)
