"""Plans that fail on what the model left out, with the right answers worked by hand."""

import numpy as np
import pandas as pd
import pytest

from gridhedge.network import compare, plan, read_study
from studies import GRID, LINES, SHEDDING, TURBINE, WIND, built, chain, write_study

ENGINE = TURBINE | {"name": "engine", "capacity_mw": 0.1, "max_units": 20, "buses": [3]}
LIMITED = GRID | {"import_limit_mw": 0.95}
CLUSTERS = {"days__method": "kmeans", "days__count": 2}


def spiky_weeks():
    """Two kinds of day, of which the 3rd and the 10th reach 1.2 MW for an hour."""
    home = np.repeat(np.resize([0.7, 0.4], 14), 24)
    home[[2 * 24 + 18, 10 * 24 + 18]] = 1.2
    return {"home": home}


def test_days_that_clusters_hide_join_the_study(tmp_path):
    found = plan(chain(tmp_path, LIMITED, ENGINE, columns=spiky_weeks(), format=2, **CLUSTERS))
    assert found.result.status == "optimal"
    assert built(found) == {("engine", "bus 3", 3)}
    assert found.mending.joined_days == ("2020-03-03", "2020-03-11")
    assert not found.warnings
    energy = spiky_weeks()["home"].sum()
    assert found.result.objective == pytest.approx(30 + (50 * energy + 30 * 0.5) / 14)


def test_format_1_keeps_its_plan_and_names_the_days(tmp_path):
    found = plan(chain(tmp_path, LIMITED, ENGINE, columns=spiky_weeks(), **CLUSTERS))
    assert (built(found), found.mending) == (set(), None)
    assert any("2020-03-03, 2020-03-11" in own and "format = 2" in own for own in found.warnings)


def test_days_that_shed_far_more_than_their_cluster_join_too(tmp_path):
    """A unit costs 10 a day, and saves 2 × 0.1 MWh at 5,000 in 14 days."""
    assets = LIMITED, ENGINE, SHEDDING | {"cost_per_mwh": 5000.0}
    found = plan(chain(tmp_path, *assets, columns=spiky_weeks(), format=2, **CLUSTERS))
    assert built(found) == {("engine", "bus 3", 3)}
    assert found.replay.shed_mwh == pytest.approx(0, abs=1e-9)
    unmended = plan(chain(tmp_path, *assets, columns=spiky_weeks(), **CLUSTERS))
    assert any("on the real data, and not" in own for own in unmended.warnings)


def test_held_out_days_never_join(tmp_path):
    columns = spiky_weeks()
    columns["home"][10 * 24 + 18] = 1.6
    changes = CLUSTERS | {"format": 2, "days__held_out_from": "2020-03-10"}
    found = plan(chain(tmp_path, LIMITED, ENGINE, columns=columns, **changes))
    assert built(found) == {("engine", "bus 3", 3)}
    assert (found.result.status, found.mending.joined_days) == ("optimal", ("2020-03-03",))
    assert found.replay.failed_held_out_days == ("2020-03-11",)


@pytest.mark.parametrize(
    "changes",
    [
        {"days__own_periods": True},
        {"days__method": "agglomerative"},
        {"uncertainty": {"model": "wasserstein", "radius": 0.0, "support_margin": 0.0}},
        {"uncertainty__model": "worst_sample"},
        {"horizon__years": 2},
        {"flow__law": "linearised"},
        {"flow__law": "conic"},
    ],
)
def test_days_join_under_other_settings(tmp_path, changes):
    changes = CLUSTERS | {"format": 2, "solver__gap": 1e-4} | changes
    found = plan(chain(tmp_path, LIMITED, ENGINE, columns=spiky_weeks(), **changes))
    assert built(found) == {("engine", "bus 3", 3)}
    assert not found.replay.failed_days


def test_a_model_of_the_mean_day_stays_one_and_says_what_happens_outside(tmp_path):
    changes = {"format": 2, "uncertainty__model": "deterministic"}
    found = plan(chain(tmp_path, LIMITED, ENGINE, columns=spiky_weeks(), **changes))
    assert (found.result.status, built(found)) == ("optimal", set())
    assert any("no real day joins" in own for own in found.warnings)


def test_a_comparison_has_the_mended_plan(tmp_path):
    changes = CLUSTERS | {"format": 2, "days__held_out_from": "2020-03-10"}
    changes["compare__models"] = ["stochastic"]
    entry = compare(chain(tmp_path, LIMITED, ENGINE, columns=spiky_weeks(), **changes)).entries[0]
    assert built(entry.plan) == {("engine", "bus 3", 3)}
    assert entry.realised.unserved_share == 0


def quarter_hours(folder, *assets, every=96, **changes):
    """0.5 MW, but 1.5 MW for a quarter of an hour in `every` so many, for six days."""
    path = write_study(folder)
    times = pd.date_range("2020-03-01", periods=6 * 96, freq="15min", name="time")
    home = np.where(np.arange(len(times)) % every == 73 % every, 1.5, 0.5)
    pd.DataFrame({"home": home}, times).to_csv(folder / "series.csv")
    return read_study(path, {"asset": list(assets), **changes})


def test_a_peak_within_an_hour_is_stated_with_the_limit_that_it_passes(tmp_path):
    text = " ".join(plan(quarter_hours(tmp_path, LIMITED)).warnings)
    assert "reaches 1.5 MW on 2020-03-01 at 18:15" in text
    assert "peak at 0.75 MW" in text
    assert "import limit of 0.95 MW is missed" in text


def test_a_peak_within_an_hour_is_planned_for_at_its_own_length(tmp_path):
    found = plan(quarter_hours(tmp_path, LIMITED, ENGINE, format=2))
    assert built(found) == {("engine", "bus 3", 6)}
    assert (found.result.status, found.replay.failed_days) == ("optimal", ())
    assert found.result.objective == pytest.approx(60 + 50 * 12.25 + 30 * 0.55 / 4)


def test_a_plan_that_cannot_be_mended_is_not_optimal(tmp_path):
    found = plan(quarter_hours(tmp_path, LIMITED, format=2))
    assert (found.result.status, found.mending.agreed) == ("approximate", False)
    assert any("cannot be mended" in own and "import limit" in own for own in found.warnings)


def test_a_battery_is_sized_for_pulses_at_their_own_length(tmp_path):
    """Each pulse takes 0.55 MW for a quarter of an hour, or 0.1375 MWh."""
    battery = {"kind": "battery", "name": "battery", "buses": [3], "capacity_mw": 0.6}
    battery |= {"energy_mwh": 0.05, "max_energy_units": 99, "investment_per_mw": 1e5}
    battery |= {"investment_per_mwh": 1e5, "lifetime_years": 10}
    found = plan(quarter_hours(tmp_path, LIMITED, battery, every=8, format=2))
    assert found.mending.step_minutes == 15
    assert ("battery energy", "bus 3", 3) in built(found)
    assert (found.result.status, found.replay.failed_days) == ("optimal", ())


def test_an_hourly_price_does_not_average_a_finer_load(tmp_path):
    times = pd.date_range("2020-03-01", periods=6 * 24, freq="h", name="time")
    pd.DataFrame({"tariff": 50.0}, times).to_csv(tmp_path / "prices.csv")
    series = [{"file": "prices.csv"}, {"file": "series.csv"}]
    grid = LIMITED | {"buy_per_mwh": "tariff"}
    found = plan(quarter_hours(tmp_path, grid, ENGINE, format=2, series=series))
    assert built(found) == {("engine", "bus 3", 6)}


def test_a_replay_in_quarter_hours_ends_with_the_charge_that_it_began_with(tmp_path):
    battery = {"kind": "battery", "name": "battery", "buses": [1], "existing": True}
    battery |= {"capacity_mw": 1.0, "energy_mwh": 4.0, "initial_charge": 1.0}
    found = plan(quarter_hours(tmp_path, GRID, battery, format=2))
    assert found.replay.cost == pytest.approx(50 * (found.replay.losses_mwh + 12.25), rel=1e-4)


@pytest.mark.parametrize("days", [{}, {"days__method": "kmeans", "days__count": 1}])
def test_a_yearly_cap_holds_for_the_sum_of_the_days(tmp_path, days):
    """Calm days take 0.5 MW from the grid. The cap leaves windy ones 0.2 MW, less the losses."""
    columns = {"home": 0.5, "wind": np.repeat([0.0, 1.0] * 3, 24)}
    wind = WIND | {"capacity_mw": 1.0, "continuous": True, "investment_per_mw_year": 1e6}
    changes = days | {"format": 2, "emissions__cap_t_year": 8760 * 0.35}
    grid = GRID | {"emission_t_per_mwh": 1.0}
    found = plan(chain(tmp_path, grid, wind, columns=columns, **changes))
    assert found.investments[0].size == pytest.approx(0.306, abs=2e-3)
    assert (found.result.status, found.replay.breaches) == ("optimal", ())


def test_a_plan_that_sheds_where_its_model_cannot_see_is_not_optimal(tmp_path):
    """The load steps up at midnight, where the model has no ramp limit."""
    engine = ENGINE | {"ramp_mw_per_hour": 0.01}
    found = plan(
        chain(tmp_path, engine, SHEDDING, columns={"home": np.repeat([0.1, 1.0], 24)}, format=2)
    )
    assert found.replay.shed_mwh > 1
    assert found.result.status == "approximate"


@pytest.mark.parametrize(("format_", "start"), [(1, "free"), (2, "free"), (2, "planned")])
def test_a_battery_does_not_refill_at_midnight(tmp_path, format_, start):
    """Supply fails from 20:00 to 04:00, which takes 8 h × 0.5 MW."""
    wind = np.ones(96)
    wind[44:52] = 0
    supply = {"kind": "renewable", "name": "utility", "profile": "wind", "buses": [3]}
    supply |= {"existing": True, "capacity_mw": 2.0, "cost_per_mwh": 100.0}
    battery = {"kind": "battery", "name": "battery", "buses": [3], "capacity_mw": 0.5}
    battery |= {"energy_mwh": 0.5, "max_energy_units": 20, "investment_per_mw": 1e5}
    battery |= {"investment_per_mwh": 1e5, "lifetime_years": 10, "modes": False}
    battery["initial_charge"] = start
    found = plan(
        chain(tmp_path, supply, battery, columns={"wind": wind, "home": 0.5}, format=format_)
    )
    assert ("battery energy", "bus 3", 8) in built(found)
    assert (found.result.status, found.replay.failed_days) == ("optimal", ())
    assert found.mending.planned_charge == (start == "free")


def test_the_linear_law_is_tightened_until_the_ac_voltage_holds(tmp_path):
    """At 2 MW LinDistFlow gives 0.9592 p.u., and the AC power flow 0.9544. 1.9 MW gives 0.9571."""
    changes = {"columns": {"home": 2.0}, "flow__voltage_min_pu": 0.957}
    engine = ENGINE | {"reactive_min_mvar": 0.0, "reactive_max_mvar": 0.0}
    assert built(plan(chain(tmp_path, GRID, engine, **changes))) == set()
    found = plan(chain(tmp_path, GRID, engine, format=2, **changes))
    assert built(found) in ({("engine", "bus 3", 1)}, {("engine", "bus 3", 2)})
    assert found.result.status == "optimal"
    assert found.training.violation_share == found.replay.violation_share == 0


def test_the_linear_law_is_tightened_until_the_current_holds(tmp_path):
    """1 MW on lines of 1.01 MVA draws 1.022 p.u. of current."""
    changes = {"columns": {"home": 1.0}, "feeder__rating_mva": 1.01}
    found = plan(chain(tmp_path, GRID, LINES, format=2, **changes))
    assert built(found) == {("reinforcement", "line 1-2", 1), ("reinforcement", "line 2-3", 1)}
    assert found.replay.highest_loading.value < 1


def test_an_island_builds_for_the_losses_that_the_linear_law_leaves_out(tmp_path):
    """1 MW at the far end takes 1.021 MW at the source."""
    found = plan(chain(tmp_path, ENGINE | {"buses": [1]}, columns={"home": 1.0}, format=2))
    assert built(found) == {("engine", "bus 1", 11)}
    assert (found.result.status, found.replay.failed_days) == ("optimal", ())


def test_a_stopped_run_names_a_setting(tmp_path):
    found = plan(chain(tmp_path, LIMITED, ENGINE, format=2, solver__time_limit_s=0.0))
    assert found.result.status == "stopped"
    assert "shedding" in found.result.message
