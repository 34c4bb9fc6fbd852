import sys
from dataclasses import replace

import numpy as np
import pytest

from gridhedge.network import plan, power_flow, read_feeder
from gridhedge.network.planning.plan import Investment
from gridhedge.network.reporting.to_pandapower import to_pandapower
from studies import CONDUCTORS, GRID, LINES, REGULATOR, TURBINE, YEAR, chain

pytestmark = pytest.mark.filterwarnings("ignore")

BATTERY = {"kind": "battery", "name": "store", "buses": [2], "capacity_mw": 0.1, "energy_mwh": 0.4}
BANKS = {"kind": "capacitors", "step_mvar": 0.1, "fixed": {"investment_per_bank": 1.0}}
BUILT = (
    Investment("reinforcement", "line 1-2", 2, 1.0, "MVA", 1),
    Investment("conductor thick", "line 1-2", 1, 2.0, "km", 1),
    Investment("reinforcement", "line 2-3", 1, 0.5, "MVA", 1),
    Investment("regulator", "line 1-2", 1, 10.0, "%", 1),
    Investment("turbine", "bus 3", 2, 1.0, "MW", 1),
    Investment("store", "bus 2", 3, 0.3, "MW", 1),
    Investment("capacitors, fixed", "bus 3", 2, 0.2, "Mvar", 1),
)


@pytest.fixture
def pp():
    return pytest.importorskip("pandapower")


def offer(folder, **changes):
    battery = BATTERY | {"investment_per_mw_year": 1e6}
    assets = GRID, LINES, CONDUCTORS, REGULATOR, TURBINE, battery, BANKS
    return chain(folder, *assets, feeder__rating_mva=2.0, **YEAR, **changes)


def test_a_missing_pandapower_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandapower", None)
    study = chain(tmp_path, GRID)
    with pytest.raises(ImportError, match=r"gridhedge\[pandapower\]"):
        to_pandapower(plan(study), study)


def test_a_new_network_has_the_feeders_voltages_and_every_investment(pp, tmp_path):
    study = offer(tmp_path)
    net = to_pandapower(replace(plan(study), investments=BUILT), study)
    assert net.sgen[["bus", "p_mw", "max_p_mw"]].to_numpy().tolist() == [[2, 0, 1]]
    assert net.storage.loc[0, ["max_p_mw", "max_e_mwh"]].tolist() == pytest.approx([0.3, 1.2])
    np.testing.assert_allclose(net.line.max_i_ka, np.array([1, 2.5]) / 300**0.5 + [0.2, 0])
    net.trafo["tap_pos"] = 8
    pp.runpp(net, numba=False)
    built = replace(study.feeder, r_pu=[0.004, 0.01], shunt_mvar=[0, 0, -0.2])
    expected = power_flow(built, ratios={"1-2": 1.05}).voltage_pu
    np.testing.assert_allclose(net.res_bus.vm_pu[:3], expected, atol=3e-4)  # for its 0.5%


def test_a_copy_of_the_users_network_keeps_its_indices_and_switches(pp, tmp_path):
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 10, name=["3", "1", "2", "2b"], index=[30, 10, 20, 21])
    pp.create_ext_grid(net, 10)
    pp.create_load(net, 30, 1.0)
    for index, ends in ((7, (21, 10)), (8, (10, 20)), (5, (20, 30))):
        pp.create_line_from_parameters(net, *ends, 2, 0.5, 1, 0, 0.1, index=index)
    pp.create_switch(net, 20, 21, "b")
    pp.create_switch(net, 21, 7, "l")
    pp.to_json(net, str(tmp_path / "net.json"))
    study = offer(tmp_path, feeder__file="net.json")
    found = replace(plan(study), investments=BUILT)
    new = to_pandapower(found, study, net)
    assert net.sgen.empty
    assert new.sgen.bus.tolist() == [30]
    assert new.line.in_service.to_dict() == {7: True, 8: False, 5: True}
    assert new.switch.bus[1] == new.line.from_bus[7] == new.trafo.hv_bus[0]
    again = read_feeder(new)
    line = again.line_names.index("1-regulator on 1-2")
    assert (again.r_pu[line], again.x_pu[line]) == pytest.approx((0.004, 0.01))
    assert again.rating_mva[again.line_names.index("2-3")] == pytest.approx(2.5)
    net.bus.loc[30, "name"] = "other"
    with pytest.raises(ValueError, match="not the study's network: it has no bus 3"):
        to_pandapower(found, study, net)


@pytest.mark.parametrize("own", [False, True], ids=["new", "copy"])
@pytest.mark.parametrize("source", [0, 1], ids=["from hv", "from lv"])
def test_a_tapped_transformer_returns_with_the_plans_voltage_and_loading(pp, tmp_path, source, own):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, [20, 10])
    pp.create_ext_grid(net, source, 1.04)
    pp.create_load(net, 1 - source, 1.0, 0.3)
    pp.create_transformer_from_parameters(
        net, 0, 1, 2, 20, 10.2, 1, 6, 0, 0, df=0.9, parallel=2,
        tap_side="hv", tap_neutral=0, tap_pos=-2, tap_step_percent=1.5, tap_changer_type="Ratio",
    )  # fmt: skip
    pp.to_json(net, str(tmp_path / "net.json"))
    keys = {"feeder__file": "net.json", "feeder__source_voltage_pu": 1.01}
    keys |= {"flow__voltage_min_pu": 0.9, "flow__voltage_max_pu": 1.1}
    study = chain(tmp_path, GRID, LINES, **keys, **YEAR)
    built = (Investment("reinforcement", f"line {source}-{1 - source}", 1, 0.5, "MVA", 1),)
    new = to_pandapower(replace(plan(study), investments=built), study, net if own else None)
    pp.runpp(new, numba=False)
    feeder = replace(study.feeder, rating_mva=study.feeder.rating_mva + 0.5)
    flow, kv = power_flow(feeder), new.res_bus.vm_pu * new.bus.vn_kv
    assert kv[source] == pytest.approx(1.01 * net.bus.vn_kv[source])
    np.testing.assert_allclose(kv, flow.voltage_pu * feeder.base_kv, rtol=1e-7)
    assert new.res_trafo.loading_percent[0] == pytest.approx(100 * flow.loading[0])


def test_a_transformer_without_a_rating_gets_none(pp, tmp_path):
    (tmp_path / "step.csv").write_text("from,to,r_pu,x_pu,kv,load_mw\na,b,0.001,0.005,10,3\n")
    (tmp_path / "buses.csv").write_text("bus,kv\na,20\n")
    keys = {"feeder__file": "step.csv", "feeder__buses_file": "buses.csv", "feeder__base_mva": 1.0}
    study = chain(tmp_path, GRID, **keys)
    net = to_pandapower(plan(study), study)
    pp.runpp(net, numba=False)
    np.testing.assert_allclose(net.res_bus.vm_pu, power_flow(study.feeder).voltage_pu)
    assert net.res_trafo.loading_percent[0] < 0.01


def test_a_regulator_carries_its_reinforced_lines_rating_at_the_lowest_tap(pp, tmp_path):
    study = chain(tmp_path, GRID, REGULATOR, LINES, feeder__rating_mva=2.0, **YEAR)
    net = to_pandapower(replace(plan(study), investments=(BUILT[0], BUILT[3])), study)
    net.trafo["tap_pos"] = net.trafo.tap_min
    pp.runpp(net, numba=False)
    assert net.res_trafo.loading_percent[0] == pytest.approx(net.res_line.loading_percent[0])
