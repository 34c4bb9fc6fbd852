"""Transformers are loaded as in pandapower's power flow, or as a closed form says."""

import numpy as np
import pytest

from gridhedge.network import power_flow, read_feeder
from gridhedge.network.study.feeder_section import FeederTable, study_feeder

pytestmark = pytest.mark.filterwarnings("ignore")

UNIT = {"sn_mva": 25, "vn_hv_kv": 110, "vn_lv_kv": 20, "vk_percent": 12, "vkr_percent": 0.3}
UNIT |= {"pfe_kw": 0, "i0_percent": 0, "tap_side": "hv", "tap_neutral": 0, "tap_pos": 0}
UNIT |= {"tap_step_percent": 1.5, "tap_changer_type": "Ratio"}
SECOND_TAP = {"tap2_side": "lv", "tap2_neutral": 0, "tap2_pos": -3, "tap2_step_percent": 1.0}
UNITS = {
    "hv down": [{"tap_pos": -5}],
    "hv up": [{"tap_pos": 5}],
    "lv down": [{"tap_side": "lv", "tap_pos": -5}],
    "lv up": [{"tap_side": "lv", "tap_pos": 5}],
    "rated voltages": [{"vn_hv_kv": 115, "vn_lv_kv": 22, "tap_pos": -2}],
    "two changers": [{"tap_pos": -5, "tap2_changer_type": "Ratio"} | SECOND_TAP],
    "derated pair": [{"tap_pos": -5, "parallel": 2, "df": 0.8}],
    "unlike pair": [{"tap_pos": -5}, {"tap_pos": -5, "sn_mva": 16, "vk_percent": 9}],
}


@pytest.fixture
def pp():
    return pytest.importorskip("pandapower")


def station(pp, units, source=0):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, [110, 20])
    pp.create_ext_grid(net, source, 1.02)
    pp.create_load(net, 1 - source, 22, 7)
    for unit in units:
        pp.create_transformer_from_parameters(net, 0, 1, **UNIT | unit)
    return net


def assert_agrees(pp, net, feeder, points=1e-5):
    pp.runpp(net, numba=False)
    flow, expected = power_flow(feeder), net.res_bus.vm_pu * net.bus.vn_kv
    buses = list(map(int, feeder.buses))
    np.testing.assert_allclose(flow.voltage_pu * feeder.base_kv, expected[buses], rtol=1e-7)
    np.testing.assert_allclose(flow.loading, flow.current_pu / feeder.rating_mva)
    worst = net.res_trafo.loading_percent.max()
    assert 100 * flow.loading[-1] == pytest.approx(worst, abs=points)


def of_study(pp, net, folder, **keys):
    pp.to_json(net, str(folder / "net.json"))
    return study_feeder(FeederTable(file="net.json", **keys), folder)


@pytest.mark.parametrize("source", [0, 1], ids=["from hv", "from lv"])
@pytest.mark.parametrize("units", UNITS.values(), ids=UNITS)
def test_the_worse_winding_sets_the_loading(pp, units, source):
    net = station(pp, units, source)
    assert_agrees(pp, net, read_feeder(net))


def test_the_core_moves_the_loading_by_at_most_half_the_no_load_current(pp):
    net = station(pp, [{"tap_pos": -5, "pfe_kw": 30, "i0_percent": 1.0}])
    assert_agrees(pp, net, read_feeder(net), points=0.5)


@pytest.mark.parametrize("source", [0, 1], ids=["from hv", "from lv"])
def test_a_tap_further_down_that_restores_the_ratio_still_derates(pp, source):
    net = station(pp, [{"vn_lv_kv": 18.5, "tap_pos": -5}], source)
    net.ext_grid["bus"] = pp.create_bus(net, net.bus.vn_kv[source])
    pp.create_line_from_parameters(net, 2, source, 1, 0.1, 0.1, 0, 1)
    assert_agrees(pp, net, read_feeder(net))


@pytest.mark.parametrize("source", [0, 1], ids=["from hv", "from lv"])
def test_a_new_source_voltage_keeps_the_tap_of_the_chosen_source(pp, tmp_path, source):
    net = station(pp, UNITS["hv down"], source)
    pp.create_ext_grid(net, pp.create_bus(net, 20))
    keys = {"source_bus": str(source), "source_voltage_pu": 1.0}
    feeders = of_study(pp, net, tmp_path, **keys), read_feeder(net, **keys)
    net.ext_grid["vm_pu"] = 1.0
    for feeder in feeders:
        assert_agrees(pp, net, feeder)


@pytest.mark.parametrize("source", [0, 1], ids=["from hv", "from lv"])
def test_a_studys_rating_is_that_of_the_nameplate(pp, tmp_path, source):
    net = station(pp, UNITS["rated voltages"], source)
    feeder = of_study(pp, net, tmp_path, rating_mva=20.0)
    net.trafo["df"] = 20 / 25
    assert_agrees(pp, net, feeder)


@pytest.mark.parametrize("ratio", [0.9, 1.1])
@pytest.mark.parametrize("ends", [(1, 2), (2, 1)])
@pytest.mark.parametrize("name", ["case.m", "lines.csv"])
def test_a_ratio_column_rates_the_larger_terminal_current(tmp_path, name, ends, ratio):
    start, end = ends
    (tmp_path / "case.m").write_text(f"""mpc.baseMVA = 1;
        mpc.bus = [1 3 0 0 0 0 1 1 0 20 1 1.1 0.9; 2 1 3 0 0 0 1 1 0 20 1 1.1 0.9];
        mpc.gen = [1 0 0 9 -9 1 1 1 9 0];
        mpc.branch = [{start} {end} 0 0.02 0 4 0 0 {ratio} 0 1];""")
    (tmp_path / "lines.csv").write_text(
        f"from,to,r_pu,x_pu,rating_mva,ratio\n{start},{end},0,0.02,4,{ratio}\n"
    )
    keys = {"base_mva": 1} if name == "lines.csv" else {}
    feeder = read_feeder(tmp_path / name, source_bus=1, base_kv=20, source_voltage_pu=1.03, **keys)
    flow = power_flow(feeder, 3.0 * (np.array(feeder.buses) == "2"))
    sent = abs(complex(flow.line_mw[0], flow.line_mvar[0]))
    currents = sent / 1.03, 3 / flow.voltage_pu[feeder.line_to[0]]
    assert currents[1] / currents[0] == pytest.approx(ratio if start == 1 else 1 / ratio)
    assert flow.loading[0] == pytest.approx(max(currents) / 4)


@pytest.mark.parametrize("voltage", [0, np.nan, "1"])
def test_a_source_voltage_must_be_a_positive_number(voltage):
    with pytest.raises(ValueError, match="source_voltage_pu must be a positive number"):
        read_feeder("baran-wu-33", source_voltage_pu=voltage)
