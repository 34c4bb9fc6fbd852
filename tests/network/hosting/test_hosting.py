import csv
import json
import math
from contextlib import nullcontext

import numpy as np
import pytest
from scipy.optimize import brentq

from gridhedge.bench.workload import Size, Trial
from gridhedge.bench.workloads.hosting import HOSTING
from gridhedge.cli import main
from gridhedge.network import hosting_capacity, power_flow, read_feeder
from gridhedge.network.hosting.enclosure import IntervalSweep
from studies import GRID, TURBINE, WIND, chain, write_study

WIDE = {"flow__voltage_min_pu": 0.9, "flow__voltage_max_pu": 1.02}
EXISTING = {"kind": "renewable", "name": "old", "profile": "wind", "buses": [3], "existing": True}


def injected(limit=1.02, r=0.02, x=0.04, ratio=0.0):
    """The least P, with Q = ratio P, that raises the end of one impedance to `limit`."""
    v, a, b = limit**2, (r * r + x * x) * (1 + ratio**2), r + x * ratio
    return v * (b - math.sqrt(b * b - a * (v - 1) / v)) / a


def hosted(folder, *assets, grid=GRID, **changes):
    return hosting_capacity(chain(folder, grid, *assets, **WIDE | changes))


def test_the_upper_voltage_binds_at_the_most_output_and_the_least_load(tmp_path):
    home = np.where(np.arange(48) == 30, 0.25, 0.5)
    found = hosted(tmp_path, WIND, columns={"home": home})
    end = found.real.alone["3"]
    assert end.capacity_mw == pytest.approx((injected() + 0.25) / 0.6, rel=1e-4)
    assert (end.limit, end.place, end.time) == ("upper voltage", "bus 3", "2020-03-02T06:00:00")
    assert found.real.split_mw == {"3": end.capacity_mw}
    assert found.uncertainty.exact
    assert found.uncertainty.alone["3"].capacity_mw == pytest.approx(end.capacity_mw, rel=1e-4)
    assert [own[:22] for own in found.warnings] == ["Lines without a rating"]


@pytest.mark.parametrize(("reactive", "sign"), [("absorb", -1), ("inject", 1)])
def test_the_power_factor_moves_the_voltage(tmp_path, reactive, sign):
    keys = {"hosting__power_factor": 0.99, "hosting__reactive": reactive}
    found = hosted(tmp_path, columns={"home": np.zeros(48)}, **keys)
    expected = injected(ratio=sign * math.tan(math.acos(0.99)))
    assert found.real.alone["3"].capacity_mw == pytest.approx(expected, rel=1e-4)


def test_a_voltage_that_falls_again_binds_where_it_first_reaches_the_limit(tmp_path):
    found = hosted(tmp_path, flow__voltage_max_pu=1.115)
    assert found.real.alone["3"].capacity_mw == pytest.approx(injected(1.115) + 0.5, rel=1e-3)


def test_the_export_limit_counts_the_losses(tmp_path):
    end = hosted(tmp_path, grid=GRID | {"export_limit_mw": 0.4}).real.alone["3"]
    current = brentq(lambda ell: 0.4**2 + (0.04 * ell) ** 2 - ell, 0, 1)
    assert end.capacity_mw == pytest.approx(0.5 + 0.4 + 0.02 * current, rel=1e-4)
    assert (end.limit, end.place) == ("export limit", "bus 1")


def test_a_rating_limits_the_reverse_current(tmp_path):
    keys = {"feeder__rating_mva": {"2-3": 1.2, "default": 9.0}, "flow__voltage_max_pu": 1.1}
    end = hosted(tmp_path, **keys).real.alone["3"]
    sent = math.sqrt(1.2**2 - (0.04 * 1.2**2) ** 2) + 0.02 * 1.2**2
    assert end.capacity_mw == pytest.approx(0.5 + sent, rel=1e-4)
    assert (end.limit, end.place) == ("rating", "line 2-3")


def test_existing_renewables_run_and_other_assets_are_idle(tmp_path):
    turbine = {key: TURBINE[key] for key in ("kind", "name", "buses", "capacity_mw")}
    found = hosted(tmp_path, EXISTING | {"capacity_mw": 0.7}, turbine | {"existing": True}, WIND)
    expected = (injected() + 0.5) / 0.6 - 0.7
    assert found.real.alone["3"].capacity_mw == pytest.approx(expected, rel=1e-4)
    assert "idle: turbine" in found.notes[-1]


@pytest.mark.parametrize(("growth", "year"), [(0.1, 1), (-0.1, 3)])
def test_the_year_of_least_load_binds(tmp_path, growth, year):
    end = hosted(tmp_path, horizon__years=3, horizon__load_growth=growth).real.alone["3"]
    load = 0.5 * (1 + growth) ** (year - 1)
    assert end.capacity_mw == pytest.approx(injected() + load, rel=1e-4)
    assert end.time.endswith(f"in year {year}")


def test_a_profile_that_no_asset_uses_is_read_and_leaves_the_days_alone(tmp_path):
    study = chain(tmp_path, GRID, hosting__profile="wind", **WIDE)
    assert "wind" not in study.history.columns
    found = hosting_capacity(study)
    assert found.real.alone["3"].capacity_mw == pytest.approx((injected() + 0.5) / 0.6, rel=1e-4)
    assert list(found.real.split_mw) == ["2", "3"]


def test_of_several_candidates_the_first_gives_the_profile(tmp_path):
    others = WIND | {"name": "b", "profile": "home"}, WIND | {"name": "c", "buses": [2]}
    found = hosted(tmp_path, WIND, *others)
    assert (found.profile, list(found.real.split_mw)) == ("wind", ["2", "3"])


def test_together_beats_every_split_on_a_grid(tmp_path):
    keys = {"feeder__rating_mva": {"2-3": 0.3, "default": 9.0}, "feeder__load_scale": 0.2}
    study = chain(tmp_path, GRID, **WIDE | keys)
    found = hosting_capacity(study).real
    sizes = np.array(np.meshgrid(np.linspace(1, 3, 201), np.linspace(0, 0.5, 51))).reshape(2, -1).T
    sizes = np.vstack([sizes, list(found.split_mw.values())])
    flow = power_flow(study.feeder, np.column_stack([0 * sizes[:, 0], [0, 0.1] - sizes]))
    holds = (flow.voltage_pu.max(axis=1) <= 1.02) & (flow.loading.max(axis=1) <= 1)
    assert holds[-1]
    assert found.together.capacity_mw == pytest.approx(sizes[holds].sum(axis=1).max(), rel=1e-4)


def test_a_share_of_the_energy_is_curtailed(tmp_path):
    found = hosted(tmp_path, WIND, columns={"home": np.full(48, 0.5)}, hosting__curtailed_share=0.1)
    expected = (injected() + 0.5) / (0.6 - 0.1 * (0.2 + 0.6))
    for own in (found.real, found.uncertainty):
        assert own.together.capacity_mw == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    "keys",
    [
        {"model": "robust", "interval": "support"},
        {"model": "robust", "interval": "support", "per_bus": True},
        {"model": "mean_support", "interval": "support"},
        {"model": "wasserstein", "radius": 0.1},
        {"model": "mean_shift", "radius": 9.0},
    ],
)
def test_a_bounded_set_is_cautious_and_near_its_worst_vertex(tmp_path, keys):
    home = np.repeat([0.3, 0.7], 24)
    found = hosted(tmp_path, WIND, columns={"home": home}, uncertainty=keys | {"support_margin": 0})
    vertex = (injected() + 0.3) / 0.6
    assert not found.uncertainty.exact
    assert 0.96 * vertex <= found.uncertainty.alone["3"].capacity_mw <= vertex


def test_a_set_that_leaves_out_the_binding_interval_gets_a_warning(tmp_path):
    found = hosted(tmp_path, WIND, uncertainty__model="deterministic")
    mean_day = (injected() + 0.5) / 0.4
    assert found.uncertainty.together.capacity_mw == pytest.approx(mean_day, rel=1e-4)
    assert "allows more than the real data" in found.warnings[-1]


def test_a_bounded_set_curtails_for_its_worst_output(tmp_path):
    keys = {"model": "robust", "interval": "support", "support_margin": 0}
    home = {"home": np.full(48, 0.5)}
    found = hosted(tmp_path, WIND, columns=home, uncertainty=keys, hosting__curtailed_share=0.1)
    always_high = (injected() + 0.5) / (0.9 * 0.6)
    assert 0.99 * always_high <= found.uncertainty.together.capacity_mw <= always_high


def test_a_candidate_may_take_its_profile_from_a_wind_speed(tmp_path):
    unit = {key: own for key, own in WIND.items() if key != "profile"} | {"wind_speed": "speed"}
    found = hosted(tmp_path, unit, columns={"speed": np.repeat([5.0, 15.0], 24)})
    assert found.real.together.capacity_mw == pytest.approx(injected() + 0.5, rel=1e-4)


def test_the_interval_sweep_encloses_every_load_of_its_box():
    feeder, rng = read_feeder("baran-wu-33"), np.random.default_rng(0)
    nominal = np.concatenate([feeder.load_mw, feeder.load_mvar])
    low = nominal * rng.uniform(-2, 0.5, len(nominal))
    high = low + nominal * rng.uniform(0, 1, len(nominal))
    bounds = IntervalSweep(feeder).bounds(low[None], high[None], 1e-10)
    loads = np.vstack([low, high, np.where(rng.random((200, len(low))) < 0.5, low, high)])
    flow = power_flow(feeder, *np.hsplit(loads, 2))
    voltage = flow.voltage_pu[:, feeder.line_to]
    assert np.all((bounds.lowest_pu <= voltage) & (voltage <= bounds.highest_pu))
    assert np.all(-flow.line_mw[:, 0] <= bounds.export_mw)


def test_an_overvoltage_that_is_there_already_leaves_no_capacity(tmp_path):
    found = hosted(tmp_path, EXISTING | {"capacity_mw": 4.0})
    assert [own.capacity_mw for own in found.real.alone.values()] == [0, 0]
    assert found.real.together.capacity_mw == 0
    assert "upper voltage is VIOLATED" in found.warnings[0]


def test_an_undervoltage_that_generation_relieves_only_warns(tmp_path):
    found = hosted(tmp_path, flow__voltage_min_pu=0.985)
    assert found.real.alone["3"].capacity_mw == pytest.approx(injected() + 0.5, rel=1e-4)
    assert "lower voltage is VIOLATED in 1 of 48" in found.warnings[0]


def test_the_source_is_unlimited_without_an_export_limit(tmp_path):
    found = hosted(tmp_path, hosting__buses=[1, 3])
    assert found.real.together.capacity_mw == math.inf
    assert found.to_dict()["real"]["split_mw"] == {"1": None, "3": 0.0}


UNBOUNDED = {"model": "wasserstein", "radius": 1.0, "support": "none", "slack_cost_per_mwh": 1e3}


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"uncertainty": UNBOUNDED}, "has no bounds"),
        ({"grid": TURBINE}, "island"),
        ({"feeder": None, "site__load_mw": 1.0}, r"needs a \[feeder\]"),
        ({"hosting__buses": [9]}, "no bus '9'"),
        ({"hosting__profile": "sun"}, "no series has a column 'sun'"),
        ({"hosting__profile": "price"}, "between 0 and 1"),
        ({"hosting__profile": "wind", "columns": {"wind": np.zeros(48)}}, "never above 0"),
        ({"feeder__load_scale": 9.0}, "does not converge"),
    ],
)
def test_a_refusal_gives_the_reason(tmp_path, changes, reason):
    with pytest.raises(ValueError, match=reason):
        hosted(tmp_path, **changes)


def test_the_command_keeps_names_as_text(tmp_path, capsys):
    study = write_study(tmp_path)
    (tmp_path / "lines.csv").write_text("from,to,r_ohm,x_ohm,load_mw\na,=[red]b,2,4,1\n")
    settings = 'feeder={file="lines.csv",base_kv=10.0}', 'asset=[{kind="grid",buy_per_mwh=1}]'
    command = ["hosting", str(study), *(f"--set={own}" for own in settings)]
    assert main([*command, "--out", str(tmp_path / "out")]) == 0
    assert "bus =[red]b" in capsys.readouterr().out
    with (tmp_path / "out/hosting.csv").open(encoding="utf-8-sig") as file:
        row = next(csv.DictReader(file))
    assert row["bus"] == "'=[red]b"
    assert float(row["capacity_mw"]) == pytest.approx(injected(1.05) + 0.5, rel=1e-4)
    assert main([*command, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["format"] == 1


@pytest.mark.slow
def test_cigre_buses_agree_with_a_bisection_in_pandapower():
    pytest.importorskip("pandapower")
    (case,) = HOSTING.cases
    assert case.rule(*(side.run(Trial(Size.WARM_UP, 0, 1, 60, nullcontext)) for side in case.sides))
