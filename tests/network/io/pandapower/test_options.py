import copy
import warnings

import numpy as np
import pytest

from gridhedge.network import read_feeder

pytestmark = pytest.mark.filterwarnings("ignore")

# Each option, and the change to a plain network that makes it count.
OPTIONS = [
    ({"trafo_model": "pi"}, "trafo", {"i0_percent": 2.0}),
    ({"consider_line_temperature": np.True_}, "line", {"temperature_degree_celsius": 80.0}),
    ({"tdpf": True, "tdpf_update_r_theta": False}, "line", {"tdpf": True}),
    ({"switch_rx_ratio": 0.5}, "switch", {"z_ohm": 1.0}),
    ({"neglect_open_switch_branches": True}, "line", {"c_nf_per_km": 300.0}),
    ({"enforce_p_lims": True}, "sgen", {"max_p_mw": 0.5}),
    ({"enforce_q_lims": True}, "sgen", {"min_q_mvar": 0.3}),
]


@pytest.fixture(scope="module")
def pp():
    return pytest.importorskip("pandapower")


@pytest.fixture(scope="module")
def plain(pp):
    net = pp.create_empty_network()
    pp.create_buses(net, 4, [110, 20, 20, 20])
    pp.create_ext_grid(net, 0, 1.03)
    for ends in ((1, 2), (1, 3)):
        pp.create_line_from_parameters(net, *ends, 3, 0.3, 0.1, 0, 0.2)
    pp.create_transformer_from_parameters(net, 0, 1, 10, 110, 20, 0.5, 11, 0, 0)
    pp.create_switch(net, 2, 3, "b")
    pp.create_switch(net, 3, 1, "l", closed=False)
    pp.create_load(net, 3, 6, 2)
    pp.create_sgen(net, 2, 1, 0.2, max_p_mw=np.inf)
    net.line["temperature_degree_celsius"], net.line["r_theta_kelvin_per_mw"] = 20.0, 500.0
    return net


def notes(source):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        read_feeder(source)
    return " ".join(str(own.message) for own in caught)


def changes_pandapower(pp, net, options):
    """This saves the options in the network."""
    results = []
    for own in ({}, options):
        pp.set_user_pf_options(net, **own)
        pp.runpp(net, numba=False)
        results.append([*net.res_bus.vm_pu, *net.res_trafo.loading_percent / 100])
    return not np.allclose(*results, rtol=0, atol=1e-7)


@pytest.mark.parametrize("counts", [False, True])
@pytest.mark.parametrize(("options", "table", "values"), OPTIONS)
def test_an_option_warns_if_it_changes_pandapower(pp, plain, options, table, values, counts):
    net = copy.deepcopy(plain)
    if counts:
        net[table] = net[table].assign(**values)
    elif "tdpf" in options:  # pandapower refuses it without such a line
        pp.set_user_pf_options(net, **options)
        assert "option" not in notes(net)
        return
    assert changes_pandapower(pp, net, options) == counts
    assert (f"option {next(iter(options))} = " in notes(net)) == counts


@pytest.mark.parametrize(
    ("options", "counts"),
    [
        ({"trafo_loading": "power"}, True),
        ({"ac": np.False_}, True),
        ({"ac": np.True_, "trafo_loading": "current", "algorithm": "iwamoto_nr"}, False),
        ({"calculate_voltage_angles": False, "distributed_slack": True, "own": [1]}, False),
    ],
)
def test_options_are_found_in_a_file(pp, plain, tmp_path, options, counts):
    net = copy.deepcopy(plain)
    assert changes_pandapower(pp, net, options) == counts
    pp.to_json(net, str(tmp_path / "net.json"))
    assert ("power-flow option" in notes(tmp_path / "net.json")) == counts


def test_an_option_that_changes_nothing_supplied_does_not_warn(pp, plain):
    net = copy.deepcopy(plain)
    pp.create_sgen(net, pp.create_bus(net, 20, in_service=False), 1, max_p_mw=0.5)
    net.load["const_z_p_percent"] = 50.0
    pp.set_user_pf_options(net, enforce_p_lims=True, voltage_depend_loads=False)
    assert "option" not in notes(net)
    assert "constant power" not in notes(net)
