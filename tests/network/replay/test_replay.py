"""A fixed plan on the real intervals, against closed forms, an LP of all hours, and pandapower."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import linprog

from gridhedge.network import plan, read_results, read_study, to_pandapower, write_results
from studies import GRID, REGULATOR, SHEDDING, YEAR, chain, received, write_study

BATTERY = {"kind": "battery", "name": "battery", "buses": [1], "existing": True}
BATTERY |= {"capacity_mw": 0.4, "energy_mwh": 3.0, "charge_efficiency": 0.9, "initial_charge": 0.5}
ENGINE = {"kind": "dispatchable", "name": "engine", "buses": [3], "existing": True}
ENGINE |= {"capacity_mw": 1.0, "cost_per_mwh": 80.0}
PV = {"kind": "renewable", "name": "pv", "profile": "wind", "buses": [3], "existing": True}
AS_IT_IS = {"format": 2, "replay__mend": False}


def table(found, folder, name="replay.csv"):
    write_results(found, folder / "out")
    return pd.read_csv(folder / "out" / name, encoding="utf-8-sig")


def test_the_replay_pays_for_the_losses_of_the_ac_power_flow(tmp_path):
    replay = plan(chain(tmp_path, GRID)).replay
    assert replay.cost == pytest.approx(50 * (47 * received(0.5) + received(1.0)) / 2, rel=1e-5)
    assert replay.lowest_voltage_pu.time == "2020-03-02 at 18:00"
    assert (replay.days, replay.step_minutes, replay.lookahead_hours) == (2, 60, None)


def test_its_json_has_the_keys_of_the_held_out_days_and_is_stored(tmp_path):
    found = plan(chain(tmp_path, GRID, format=2, days__held_out_from="2020-03-02"))
    data = found.to_dict()
    assert data["unseen"].keys() <= data["replay"].keys()
    write_results(found, tmp_path / "out")
    assert read_results(tmp_path / "out").to_dict() == data


@pytest.mark.parametrize("seed", range(3))
def test_storage_that_sees_all_days_costs_what_one_lp_of_all_hours_does(tmp_path, seed):
    count, rng = 96, np.random.default_rng(seed)
    price, home = rng.uniform(20, 90, count), rng.uniform(0.4, 1, count)
    price[:24] += 100  # so that the last windows, which wrap around, never want an empty battery
    price[-24:] -= 19
    grid = GRID | {"buy_per_mwh": "price"}
    changes = AS_IT_IS | {"replay__lookahead_hours": 72}
    found = plan(chain(tmp_path, grid, BATTERY, columns={"price": price, "home": home}, **changes))
    dispatch = table(found, tmp_path)
    stored = dispatch["battery at bus 1, stored MWh"].to_numpy()
    assert stored[-1] >= 1.5 - 1e-6

    eye = sparse.eye_array(count)
    rows = sparse.hstack([-0.9 * eye, eye, eye - sparse.eye_array(count, k=-1)])
    bounds = [(0, 0.4)] * 2 * count + [(0, 3)] * (count - 1) + [(stored[-1], stored[-1])]
    costs = np.concatenate([price, -price, 0 * price])
    best = linprog(costs, A_eq=rows, b_eq=1.5 * np.eye(count)[0], bounds=bounds).fun
    assert found.replay.cost == pytest.approx((best + price @ received(home)) / 4, rel=1e-4)
    power = dispatch["battery at bus 1, MW"].to_numpy()
    gain = np.where(power < 0, -0.9 * power, -power)
    assert np.diff(stored, prepend=1.5) == pytest.approx(gain, abs=1e-5)


@pytest.mark.parametrize(("hours", "shed"), [(24, 0.0), (0, 1.5)])
def test_a_battery_prepares_only_for_what_it_can_see(tmp_path, hours, shed):
    """The wind stops for three hours after midnight, and a battery of 1.5 MWh must be full."""
    wind = np.ones(72)
    wind[24:27] = 0
    battery = BATTERY | {"buses": [3], "capacity_mw": 0.5, "energy_mwh": 1.5}
    assets = PV | {"capacity_mw": 2.0, "cost_per_mwh": 10.0}, battery, SHEDDING
    changes = AS_IT_IS | {"replay__lookahead_hours": hours}
    found = plan(chain(tmp_path, *assets, columns={"wind": wind, "home": 0.5}, **changes))
    assert 3 * found.replay.shed_mwh == pytest.approx(shed, abs=1e-5)


def test_a_negative_price_earns_nothing_by_burning_power(tmp_path):
    grid = GRID | {"buy_per_mwh": -10.0, "sell_per_mwh": -10.0, "export_limit_mw": 0.0}
    battery = BATTERY | {"energy_mwh": 1e-3}
    found = plan(chain(tmp_path, grid, battery, columns={"home": 0.5}, **AS_IT_IS))
    assert found.training.cycled_mwh > 1
    assert found.replay.cycled_mwh == found.replay.false_losses_mwh == 0
    assert found.replay.cost == pytest.approx(-10 * 24 * received(0.5), rel=1e-3)


def test_shedding_holds_the_ac_voltage_where_the_model_needs_none(tmp_path):
    """LinDistFlow gives 0.9798 p.u. at 1 MW, and the AC power flow 0.9787."""
    found = plan(chain(tmp_path, GRID, SHEDDING, flow__voltage_min_pu=0.9795))
    v, z = 0.9795**2, 0.02**2 + 0.04**2  # the load at which 1 = v + 2 r P + z P² / v
    most = max(np.roots([z / v, 0.04, v - 1]))
    assert found.training.slack_mwh["shed load"] == pytest.approx(0, abs=1e-9)
    assert 2 * found.replay.shed_mwh == pytest.approx(1 - most, abs=5e-3)
    assert 0.9795 <= found.replay.lowest_voltage_pu.value < 0.9797


def test_an_engine_keeps_the_current_within_the_rating(tmp_path):
    changes = {"feeder__rating_mva": 0.6, "flow__rating": "polygon"}
    replay = plan(chain(tmp_path, GRID, ENGINE, mvar=0.3, **changes)).replay
    assert 0.997 < replay.highest_loading.value <= 1
    assert not replay.breaches


def test_units_at_one_bus_do_not_feed_each_other_reactive_power(tmp_path):
    assets = ENGINE, BATTERY | {"buses": [3]}
    dispatch = table(plan(chain(tmp_path, *assets, mvar=0.1, format=2)), tmp_path)
    reactive = dispatch.filter(like="Mvar").abs().sum(axis=1)
    assert reactive.tolist() == pytest.approx(0.1 * dispatch["load, MW"], abs=1e-4)


def test_a_ramp_holds_across_midnight(tmp_path):
    price = np.repeat([10.0, 200.0], 24)
    assets = GRID | {"buy_per_mwh": "price"}, ENGINE | {"ramp_mw_per_hour": 0.1}
    found = plan(chain(tmp_path, *assets, columns={"price": price, "home": 0.5}))
    power = table(found, tmp_path)["engine at bus 3, MW"]
    assert np.abs(np.diff(power)).max() == pytest.approx(0.1, abs=1e-6)
    assert power[30] == pytest.approx(0.5, abs=1e-3)


def test_a_yearly_cap_is_kept_at_the_least_cost(tmp_path):
    """Of 4,380 MWh, 2,000 t allow 2,500 from the grid, and a clean engine gives the rest."""
    grid = GRID | {"emission_t_per_mwh": 0.8}
    changes = YEAR | {"emissions__cap_t_year": 2000.0}
    engine = ENGINE | {"buses": [1]}
    replay = plan(chain(tmp_path, grid, engine, columns={"home": [0.5] * 480}, **changes)).replay
    assert 1990 < replay.yearly["emissions_t"][0] <= 2000
    assert replay.cost == pytest.approx(50 * 2500 + 80 * (8760 * received(0.5) - 2500), rel=2e-3)


def test_each_year_of_the_horizon_has_its_own_load_and_prices(tmp_path):
    horizon = {"years": 3, "load_growth": 0.2, "price_growth": 0.1}
    found = plan(chain(tmp_path, GRID, columns={"home": 0.5}, horizon=horizon))
    years = np.arange(3)
    expected = 8760 * 50 * 1.1**years @ received(0.5 * 1.2**years)
    assert found.replay.cost == pytest.approx(expected, rel=1e-4)
    assert found.replay.peak_load_mw.time.endswith("in year 3")
    assert table(found, tmp_path)["load, MW"][::48].tolist() == pytest.approx(0.5 * 1.2**years)


def test_hours_outside_the_whole_days_are_replayed(tmp_path):
    home = np.append(np.full(48, 0.5), [0.5, 1.2])
    found = plan(chain(tmp_path, GRID | {"import_limit_mw": 1.0}, columns={"home": home}))
    assert found.replay.failed_days == ("2020-03-03",)
    assert found.replay.breaches[0].worst == pytest.approx(received(1.2) - 1, rel=1e-3)


def test_a_load_that_the_feeder_cannot_carry_is_reported(tmp_path):
    home = np.append(np.full(47, 0.5), 30.0)
    changes = {"days__held_out_from": "2020-03-02"}
    replay = plan(chain(tmp_path, GRID, columns={"home": home}, **changes)).replay
    assert replay.unconverged_hours == 1
    assert (replay.failed_days, replay.failed_held_out_days) == ((), ("2020-03-02",))


def test_a_name_stays_text_in_the_dispatch_table(tmp_path):
    found = plan(chain(tmp_path, GRID, ENGINE | {"name": "=1+1, nan", "cost_per_mwh": 1.0}))
    assert "'=1+1, nan at bus 3, MW" in table(found, tmp_path).columns


@pytest.mark.slow
def test_pandapower_finds_the_written_dispatch_within_the_limits(tmp_path):
    pp, rng = pytest.importorskip("pandapower"), np.random.default_rng(0)
    columns = {"home": rng.uniform(0.2, 2.5, 48), "wind": rng.uniform(0, 1, 48)}
    assets = [GRID | {"sell_per_mwh": 20.0}, SHEDDING, PV | {"capacity_mw": 4.0}]
    changes = {"format": 2, "asset": [*assets, BATTERY | {"buses": [2]}], "feeder.rating_mva": 2.0}
    changes |= {"flow": {"voltage_min_pu": 0.97, "voltage_max_pu": 1.02}}
    study = read_study(write_study(tmp_path, 0.3, **columns), changes)
    found = plan(study)
    buses, dispatch = table(found, tmp_path, "replay_buses.csv"), table(found, tmp_path)
    net = to_pandapower(found, study)
    for name in ("load", "sgen", "storage"):
        net[name]["in_service"] = False
    loads = {bus: pp.create_load(net, net.bus.index[bus - 1], 0) for bus in (2, 3)}
    voltages = []
    for (_, row), (_, own) in zip(buses.iterrows(), dispatch.iterrows(), strict=True):
        for bus, load in loads.items():
            powers = [row.get(f"net load at bus {bus}, {unit}", 0.0) for unit in ("MW", "Mvar")]
            net.load.loc[load, ["p_mw", "q_mvar"]] = powers
        pp.runpp(net, numba=False)
        assert net.res_ext_grid.p_mw.sum() == pytest.approx(own["grid at bus 1, MW"], abs=1e-4)
        assert net.res_line.loading_percent.max() <= 100
        voltages += net.res_bus.vm_pu.tolist()
    assert 0.97 <= min(voltages) < 0.9702
    assert 1.0198 < max(voltages) <= 1.02


def test_a_regulator_moves_its_tap_only_as_far_as_it_must(tmp_path):
    found = plan(chain(tmp_path, GRID, REGULATOR, flow__voltage_min_pu=0.985, **YEAR))
    taps = table(found, tmp_path, "replay_buses.csv")["tap ratio on line 1-2"]
    assert (taps > 1).tolist() == (np.arange(48) == 42).tolist()
    assert found.replay.lowest_voltage_pu.value == pytest.approx(0.985, abs=2e-4)
    assert found.replay.lowest_voltage_pu.value >= 0.985
