"""Sites, tariffs, demand charges, outages and money, with answers worked by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from gridhedge.network import compare, plan, read_results, read_series, read_study, write_results
from gridhedge.network.examples import load_example
from studies import GRID, SHEDDING, chain

BATTERY = {"kind": "battery", "name": "battery", "capacity_mw": 1.0, "energy_mwh": 1.0}
BATTERY |= {"continuous": True, "max_units": 9, "max_energy_units": 99, "lifetime_years": 10}
BATTERY |= {"investment_per_mw": 1e5, "investment_per_mwh": 2e5}
PV = {"kind": "renewable", "name": "pv", "profile": "sun", "capacity_mw": 1.0}
DEMAND = GRID | {"demand_charge_per_mw_month": 10_000.0}
HOUR = np.arange(24)


def site(folder, *assets, days=2, first="2023-01-02", step="h", columns=None, **changes):
    """1 MW of nominal load for a year's horizon. A column repeats until it fills the days."""
    last = pd.Timestamp(first) + pd.Timedelta(days=days)
    times = pd.date_range(first, last, freq=step, inclusive="left", name="time")
    columns = {"load": 1.0, "sun": 1.0 * (abs(HOUR - 11.5) < 3)} | (columns or {})
    table = {name: np.resize(values, len(times)) for name, values in columns.items()}
    pd.DataFrame(table, times).to_csv(folder / "series.csv")
    (folder / "study.toml").write_text("format = 2\n", encoding="utf-8")
    keys = {"site": {"load_mw": 1.0}, "series": [{"file": "series.csv"}], "asset": list(assets)}
    keys |= {"load": [{"profile": "load"}], "solver": {"gap": 1e-6, "threads": 1}, "horizon": {}}
    keys |= {key.replace("__", "."): own for key, own in changes.items()}
    return read_study(folder, {key: own for key, own in keys.items() if own is not None})


def sizes(found):
    return {item.asset: pytest.approx(item.size, abs=1e-4) for item in found.investments}


def test_a_site_needs_no_feeder_and_its_assets_no_buses(tmp_path):
    found = plan(site(tmp_path, GRID, PV | {"investment_per_mw_year": 1e4}))
    assert [(item.place, item.size) for item in found.investments] == [("site", 1.0)]
    assert found.result.objective == pytest.approx(1e4 + 365 * 18 * 50)
    assert found.replay.cost == pytest.approx(found.result.objective)
    write_results(found, tmp_path / "out")
    assert read_results(tmp_path / "out").to_dict() == found.to_dict()


@pytest.mark.parametrize(
    ("keys", "speed", "share"),
    [
        ({}, 7.5, (7.5**3 - 27) / (12**3 - 27)),
        ({}, 26.0, 0.0),
        ({"power_curve": [[4, 0], [10, 0.6], [20, 1]]}, 7.0, 0.3),
        ({"power_curve": [[0, 0], [20, 1]], "hub_height_m": 160, "shear_exponent": 0.25}, 4.0, 0.4),
    ],
)
def test_a_wind_speed_goes_through_the_power_curve(tmp_path, keys, speed, share):
    wind = {"kind": "renewable", "name": "wind", "wind_speed": "speed", "capacity_mw": 1.0}
    found = plan(site(tmp_path, GRID, wind | keys | {"existing": True}, columns={"speed": speed}))
    assert found.replay.cost == pytest.approx(8760 * 50 * (1 - share))


@pytest.mark.parametrize(
    "model", [{}, {"model": "wasserstein", "radius": 0.5}, {"model": "robust"}]
)
def test_a_tariff_goes_by_month_weekday_and_hour(tmp_path, model):
    """From Monday 30 January: two weekdays of January, three of February, and a weekend."""
    periods = [
        {"price": 10.0},
        {"price": 100.0, "weekdays": ["mon", 2, "wed", 4, 5], "hours": [17]},
    ]
    periods.append({"price": 40.0, "months": [2], "hours": [16, 17]})
    grid = GRID | {"buy_per_mwh": periods}
    found = plan(site(tmp_path, grid, first="2023-01-30", days=7, uncertainty=model))
    expected = 365 / 7 * (7 * 240 + 2 * 90 + 5 * 60)
    assert (found.result.objective, found.replay.cost) == pytest.approx((expected, expected))


def test_a_battery_shaves_a_peak(tmp_path):
    """2 MW for two hours on a base of 1 MW. All but the mean can go: a MW saves 120,000 a year."""
    found = plan(site(tmp_path, DEMAND, BATTERY, columns={"load": 1 + (abs(HOUR - 17.5) < 1)}))
    shaved = 2 - 26 / 24
    assert sizes(found) == {"battery": shaved, "battery energy": 2 * shaved}
    assert found.replay.costs["demand charge"] == pytest.approx(120_000 * 26 / 24, rel=1e-4)
    assert found.replay.cost == pytest.approx(130_000 + 50_000 * shaved + 365 * 26 * 50, rel=1e-5)
    assert found.result.objective == pytest.approx(found.replay.cost, rel=1e-5)


@pytest.mark.parametrize("days", [{}, {"days__method": "kmeans", "days__count": 2}])
def test_each_calendar_month_has_its_own_peak(tmp_path, days):
    """All of February peaks at 3 MW on one day, and March at 2 MW."""
    load = np.ones(59 * 24)
    load[[100, 30 * 24]] = 3, 2
    found = plan(
        site(tmp_path, DEMAND, first="2023-02-01", days=59, columns={"load": load}, **days)
    )
    assert found.replay.costs["demand charge"] == pytest.approx(120_000 * 2.5)
    assert found.training.costs["demand charge"] == pytest.approx(120_000 * 2.5)


def test_a_model_of_a_set_plans_for_one_peak_and_the_replay_bills_each(tmp_path):
    load = np.repeat([3.0, 3.0, 2.0, 2.0], 24)
    robust = {"model": "robust", "interval": "support", "support_margin": 0.0}
    study = site(
        tmp_path, DEMAND, first="2023-07-30", days=4, columns={"load": load}, uncertainty=robust
    )
    found = plan(study)
    assert found.worst_case.costs["demand charge"] == pytest.approx(120_000 * 3)
    assert found.replay.costs["demand charge"] == pytest.approx(120_000 * 2.5)


def test_a_demand_charge_sees_a_quarter_hour(tmp_path):
    load = 1.0 + (np.arange(96) == 70)
    found = plan(site(tmp_path, DEMAND, BATTERY, step="15min", columns={"load": load}))
    shaved = 1 - 1 / 96
    assert sizes(found) == {"battery": shaved, "battery energy": shaved / 4}


def test_a_month_that_is_held_out_is_billed_for_its_own_peak(tmp_path):
    changes = {"days__held_out_from": "2023-08-01", "compare__models": ["stochastic", "robust"]}
    load = np.repeat([2.0, 2.0, 3.0, 3.0], 24)
    study = site(tmp_path, DEMAND, first="2023-07-30", days=4, columns={"load": load}, **changes)
    found = plan(study)
    assert found.training.costs["demand charge"] == pytest.approx(120_000 * 2)
    assert found.replay.costs["demand charge"] == pytest.approx(120_000 * 2.5)
    for own in (found, *(entry.plan for entry in compare(study).entries)):
        assert own.unseen.costs["demand charge"] == pytest.approx(120_000 * 3)


EVENING = 0.5 + 0.5 * ((HOUR >= 21) | (HOUR < 3))  # 1 MW for six hours around midnight


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"days__method": "kmeans", "days__count": 1},
        {"days__method": "random", "days__count": 1},
        {"days__own_periods": True},
        {"uncertainty__model": "deterministic"},
        {"uncertainty__model": "robust"},
        {"uncertainty": {"model": "wasserstein", "radius": 0.1}},
    ],
)
def test_a_battery_is_sized_for_an_outage_at_any_hour_across_midnight(tmp_path, changes):
    """The worst eight hours hold 6 × 1 MW and 2 × 0.5 MW, of which half is critical."""
    outage = [{"hours": 8, "critical_share": 0.5}]
    battery = BATTERY | {"discharge_efficiency": 0.875}
    found = plan(
        site(tmp_path, GRID, SHEDDING, battery, columns={"load": EVENING}, outage=outage, **changes)
    )
    assert sizes(found) == {"battery": 0.5, "battery energy": 4.0}
    assert (found.result.status, found.replay.outages[0].is_met) == ("optimal", True)
    assert found.replay.outages[0].share_lasting[7] == 1 > found.replay.outages[0].share_lasting[8]


@pytest.mark.parametrize("model", ["stochastic", "robust"])
@pytest.mark.parametrize(
    ("start", "energy"), [("2023-01-02T22:00", 5.5), ("2023-01-03T09:00", 3.0)]
)
def test_an_outage_at_a_given_time_needs_only_its_own_energy(tmp_path, model, start, energy):
    outage = [{"hours": 6, "start": start}]
    changes = {"columns": {"load": EVENING}, "outage": outage, "uncertainty__model": model}
    found = plan(site(tmp_path, GRID, BATTERY, **changes))
    assert sizes(found)["battery energy"] == energy
    assert found.replay.outages[0].shortest.value == pytest.approx(6, abs=1e-3)


def test_the_replay_says_how_long_the_site_lasts_from_each_start(tmp_path):
    """3.5 MWh last 3.5 h in the night. From 06:00 they reach the sun, which covers six hours."""
    battery = {"kind": "battery", "name": "battery", "capacity_mw": 1.0, "energy_mwh": 3.5}
    assets = GRID, battery | {"existing": True, "initial_charge": 1.0}, PV | {"existing": True}
    found = plan(site(tmp_path, *assets, outage=[{"hours": 3}]))
    hours = found.dispatch_table.assets[0]["hours that it would last in an outage of 3 h"]
    assert hours[[0, 5, 6, 9, 14, 15]] == pytest.approx([3.5, 3.5, 9.5, 9.5, 4.5, 3.5])


def test_an_outage_may_end_within_an_hour(tmp_path):
    found = plan(site(tmp_path, GRID, BATTERY, outage=[{"hours": 2.5}]))
    assert sizes(found) == {"battery": 1.0, "battery energy": 2.5}
    assert (found.result.status, found.replay.outages[0].is_met) == ("optimal", True)


def test_a_model_of_a_set_must_ride_through_a_peak_within_an_hour(tmp_path):
    changes = {"step": "15min", "columns": {"load": 1.0 + (np.arange(96) == 70)}}
    changes |= {"outage": [{"hours": 1}], "uncertainty__model": "robust"}
    assert sizes(plan(site(tmp_path, GRID, BATTERY, **changes))) == {
        "battery": 2,
        "battery energy": 1.25,
    }
    unmended = plan(site(tmp_path, GRID, BATTERY, replay__mend=False, **changes))
    assert unmended.replay.outages[0].shortest.value == 0.5
    assert "does not ride through the outage of 1 h" in unmended.warnings[0]


def test_the_battery_keeps_its_reserve_against_a_high_price(tmp_path):
    battery = {"kind": "battery", "name": "battery", "capacity_mw": 1.0, "energy_mwh": 5.0}
    grid = GRID | {"buy_per_mwh": [10.0] * 12 + [110.0] * 12}
    found = plan(site(tmp_path, grid, battery | {"existing": True}, outage=[{"hours": 3}]))
    assert found.dispatch_table.assets[0]["battery at site, stored MWh"].min() == pytest.approx(3)
    assert found.replay.cost == pytest.approx(365 * (12 * 120 - 100 * 2))


def test_an_outage_on_a_feeder_allows_for_its_losses(tmp_path):
    engine = {"kind": "dispatchable", "name": "engine", "buses": [1], "capacity_mw": 0.01}
    engine |= {"max_units": 200, "investment_per_mw_year": 1e4, "cost_per_mwh": 500.0}
    changes = {"format": 2, "outage": [{"hours": 2}], "columns": {"home": 1.0}}
    found = plan(chain(tmp_path, GRID, engine, **changes))
    assert found.investments[0].count == 103  # 1 MW takes 1.0226 MW at the source, and a margin
    assert (found.result.status, found.replay.outages[0].is_met) == ("optimal", True)


def test_an_outage_that_nothing_can_cover_is_named(tmp_path):
    found = plan(site(tmp_path, GRID, SHEDDING, outage=[{"hours": 2}]))
    assert found.result.status == "infeasible"
    assert "outage of 2 h" in found.result.message


def test_npv_payback_and_lcoe(tmp_path):
    """PV of 500,000 saves 109,500 a year, less 9,500 of upkeep. It is bought again in year 10."""
    pv = PV | {"investment_per_mw": 5e5, "lifetime_years": 10, "upkeep_per_unit_year": 9500.0}
    finance = {"years": 15, "discount_rate": 0.05, "currency": "CHF"}
    found = plan(site(tmp_path, GRID, pv, finance=finance))
    annuity, bought = (1 - 1.05**-15) / 0.05, 5e5 * (1 + 1.05**-10 - 0.5 * 1.05**-15)
    money = found.to_dict()["finance"]
    assert found.investments[0].cost == pytest.approx(5e5 * 0.129505 + 9500, rel=1e-5)
    assert money["currency"] == "CHF"
    assert (money["capital_cost"], money["baseline_cost"]) == pytest.approx((5e5, 438_000))
    assert money["payback_years"] == pytest.approx(5)
    assert money["npv"] == pytest.approx(1e5 * annuity - bought)
    assert money["lcoe_per_mwh"] == pytest.approx((338_000 + bought / annuity) / 8760)


def test_money_is_for_years_whatever_the_basis_and_follows_growth(tmp_path):
    pv, finance = PV | {"investment_per_mw": 5e5, "lifetime_years": 10}, {"years": 3}
    daily = plan(site(tmp_path, GRID, pv, finance=finance, horizon=None))
    assert (daily.basis, daily.finance.baseline_cost) == ("a day", pytest.approx(438_000))
    growing = plan(
        site(tmp_path, GRID, pv, finance=finance, horizon={"years": 2, "price_growth": 0.1})
    )
    assert growing.finance.npv == pytest.approx(109_500 * 3.2 - 150_000)


def test_building_nothing_may_be_infeasible_or_fail_in_an_outage(tmp_path):
    engine = {"kind": "dispatchable", "name": "engine", "capacity_mw": 1.0, "cost_per_mwh": 90.0}
    engine |= {"investment_per_mw": 1e5}
    island = plan(site(tmp_path, engine)).finance
    assert (island.baseline_cost, island.npv, island.payback_years) == (None, None, None)
    assert "infeasible" in island.baseline_note
    assert island.lcoe_per_mwh == pytest.approx(90 + 1e5 / 8760)
    assert "shed 100%" in plan(site(tmp_path, engine, SHEDDING)).finance.baseline_note
    backup = plan(site(tmp_path, GRID, engine, outage=[{"hours": 4}])).finance
    assert (backup.npv, backup.payback_years) == (pytest.approx(-1e5), None)
    assert "does not ride through" in backup.baseline_note


@pytest.mark.parametrize(
    ("assets", "changes", "words"),
    [
        ([GRID | {"demand_charge_per_mw_month": -1.0}], {}, "demand_charge_per_mw_month is -1.0"),
        ([GRID], {"outage": [{"hours": 49}]}, "the data has only 48 hours"),
        ([GRID], {"outage": [{"hours": 4, "start": "2023-01-03T22:00"}]}, "not within the data"),
        ([GRID], {"outage": [{"hours": 4, "critical_share": 1.5}]}, "critical_share is 1.5"),
        ([BATTERY], {"outage": [{"hours": 4}]}, 'needs an asset of the kind "grid"'),
        ([GRID], {"outage": [{"hours": 4}], "days__method": "seasons"}, "needs real days"),
        ([GRID], {"outage": [{"hours": 4}], "solver__method": "affine"}, "decision rule"),
        (
            [GRID],
            {
                "outage": [{"hours": 4, "start": "2023-01-03T02:00"}],
                "days__held_out_from": "2023-01-03",
            },
            "held out",
        ),
        ([GRID], {"feeder": {"file": "baran-wu-33"}}, "exactly one of \\[feeder\\] and \\[site\\]"),
        ([GRID], {"site": None}, "exactly one of \\[feeder\\] and \\[site\\]"),
        ([GRID], {"flow__law": "conic"}, "a site has no lines"),
        ([GRID], {"flow__law": "linearised"}, "a site has no lines"),
        ([{"kind": "regulator", "investment_per_unit": 1.0}], {}, "a site has no lines"),
        (
            [GRID | {"buy_per_mwh": [{"price": 1.0, "hours": [3]}]}],
            {},
            "no period covers 2023-01-02",
        ),
        ([GRID | {"buy_per_mwh": [{"price": 1.0, "hours": [24]}]}], {}, "hours.0 is 24"),
        ([PV | {"wind_speed": "sun"}], {}, "exactly one of profile and wind_speed"),
        ([PV | {"hub_height_m": 80}], {}, "hub_height_m needs wind_speed"),
    ],
)
def test_a_site_that_cannot_be_is_refused(tmp_path, assets, changes, words):
    with pytest.raises(ValueError, match=words):
        plan(site(tmp_path, *assets, **changes))


@pytest.mark.slow
def test_the_site_example_costs_what_one_program_of_all_its_hours_does():
    found = plan(load_example("site", {"outage": [], "horizon": {}, "solver.gap": 1e-3}))
    frame = read_series("germany-2018").tz_convert("Europe/Berlin")
    load, sun = 0.5 * frame["commercial"] / frame["commercial"].max(), frame["pv"].to_numpy()
    times, count = frame.index, len(frame)
    price = np.where((times.weekday < 5) & times.hour.isin(range(16, 20)), 260.0, 160.0)
    price[times.month.isin(range(5, 9)) & times.hour.isin(range(11, 15))] = 110
    eye, one = sparse.eye_array(count), np.ones((count, 1))
    before = sparse.eye_array(count, k=-1) + sparse.eye_array(count, k=count - 1)
    month = np.eye(12)[times.month - 1]
    # bought, sold, charge, discharge, stored, monthly peaks, PV units, battery units
    rows = sparse.block_array(
        [
            [eye, -eye, -eye, eye, None, None, 0.01 * sun[:, None], None],
            [-eye, None, None, None, None, month, None, None],
            [None, None, -eye, -eye, None, None, None, 0.025 * one],
            [None, None, None, None, -eye, None, None, 0.1 * one],
            [None, None, 0.9 * eye, -eye, before - eye, None, None, None],
        ]
    )
    annuities = [9000 * 0.05 / (1 - 1.05**-25), 28_000 * 0.05 / (1 - 1.05**-15)]
    costs = np.concatenate([price, [-50] * count, np.zeros(3 * count), [14_000] * 12, annuities])
    upper = np.append(np.full(len(costs) - 2, np.inf), [150, 40])
    limits = LinearConstraint(rows, np.append(load, np.zeros(4 * count)), np.inf)
    best = milp(costs, constraints=limits, bounds=Bounds(0, upper)).fun
    assert best <= found.replay.cost * (1 + 1e-4)
    assert found.replay.cost <= 1.005 * best
