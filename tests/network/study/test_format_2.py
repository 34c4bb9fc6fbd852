"""The defaults of format 2, and the keys that came with it."""

import numpy as np
import pandas as pd
import pytest

from gridhedge.network import plan, read_study
from studies import (
    CONDUCTORS,
    GRID,
    REGULATOR,
    SHEDDING,
    TURBINE,
    WIND,
    YEAR,
    built,
    chain,
    write_study,
)

TARIFF = GRID | {"buy_per_mwh": [100.0] * 18 + [300.0] + [100.0] * 5}
EXISTING = {"kind": "renewable", "name": "pv", "profile": "wind", "buses": [3], "existing": True}


def evenings(folder, first, zone, written, **changes):
    """Ten days with 1 MW from 18:00 to 19:00 on the local clock, in stamps of some kind."""
    path = write_study(folder)
    last = pd.Timestamp(first) + pd.Timedelta(days=10)
    times = pd.date_range(first, last, freq="h", tz=zone, inclusive="left", name="time")
    stamps = {"bare": times.tz_localize(None), "offsets": times, "utc": times.tz_convert("UTC")}
    pd.DataFrame({"home": 1.0 * (times.hour == 18)}, stamps[written]).to_csv(folder / "series.csv")
    return read_study(path, {"asset": [TARIFF], **changes})


@pytest.mark.parametrize("format_", [1, 2])
@pytest.mark.parametrize(
    ("first", "zone"),
    [
        ("2023-03-21", "Europe/Berlin"),
        ("2023-11-01", "America/Chicago"),
        ("2023-09-28", "Australia/Adelaide"),
    ],
)
@pytest.mark.parametrize(
    ("written", "key"),
    [("bare", "series.0.time_zone"), ("offsets", "name"), ("utc", "days.time_zone")],
)
def test_a_tariff_follows_the_clock_through_its_changes(
    tmp_path, format_, first, zone, written, key
):
    found = plan(evenings(tmp_path, first, zone, written, format=format_, **{key: zone}))
    assert found.result.objective == pytest.approx(300)
    assert found.replay.lowest_voltage_pu.time.endswith("18:00")
    paid = found.replay.cost * found.replay.days / 10
    assert paid == pytest.approx(300 * (1 + found.replay.losses_mwh), rel=1e-3)


@pytest.mark.parametrize(("format_", "cost"), [(1, 300), (2, (5 * 300 + 4 * 100) / 9)])
def test_a_fixed_offset_gives_way_to_the_tariffs_clock_only_in_format_1(tmp_path, format_, cost):
    changes = {"format": format_, "days.utc_offset_hours": 1}
    study = evenings(tmp_path, "2023-03-21", "Europe/Berlin", "offsets", **changes)
    assert plan(study).result.objective == pytest.approx(cost)
    assert any("and not utc_offset_hours" in note for note in study.notes) == (format_ == 1)


def test_a_tariff_on_utc_gets_a_note(tmp_path):
    study = evenings(tmp_path, "2023-03-21", "Europe/Berlin", "utc", format=2)
    assert any("read on UTC" in note for note in study.notes)


@pytest.mark.parametrize(
    ("written", "days", "words"),
    [
        ("utc", {"time_zone": "Mars/Olympus"}, "IANA"),
        ("utc", {"time_zone": "UTC", "utc_offset_hours": 1}, "at most one"),
        ("utc", {"time_zone": "Asia/Kolkata"}, "do not line up"),
        ("bare", {"time_zone": "Europe/Berlin"}, "set series.time_zone"),
    ],
)
def test_a_clock_that_cannot_be_is_refused(tmp_path, written, days, words):
    with pytest.raises(ValueError, match=words):
        evenings(tmp_path, "2023-01-01", "Europe/Berlin", written, days=days)


def test_an_engine_serves_a_reactive_load_by_default(tmp_path):
    assets = TURBINE | {"max_units": 4}, SHEDDING
    old, new = (
        plan(chain(tmp_path, *assets, mvar=0.3, columns={"home": 1.0}, format=own))
        for own in (1, 2)
    )
    assert (built(new), new.warnings) == ({("turbine", "bus 3", 2)}, [])
    assert new.result.objective == pytest.approx(100 + 24 * 80)
    assert old.result.objective == pytest.approx(24_000)
    assert "reactive_max_mvar" in old.warnings[0]


def test_each_day_charges_as_it_needs(tmp_path):
    """The cheap half of one day is the dear half of the other, so no one schedule suits both."""
    price = np.repeat([10.0, 90.0, 90.0, 10.0], 12)
    battery = {"kind": "battery", "name": "battery", "buses": [3], "existing": True}
    battery |= {"capacity_mw": 0.5, "energy_mwh": 2.0}
    assets = GRID | {"buy_per_mwh": "price"}, battery
    old, new = (
        plan(chain(tmp_path, *assets, columns={"price": price, "home": 0.5}, format=own))
        for own in (1, 2)
    )
    assert new.result.objective == pytest.approx(600 - 80 * 2 / 2)
    assert (new.schedules, bool(old.schedules)) == ({}, True)


CAPACITORS = {"kind": "capacitors", "buses": [3], "step_mvar": 0.5}
ONCE = {
    "reinforcement": ({"kind": "reinforcement", "added_mva": 1.0, "investment_per_km": 50.0}, 200),
    "conductors": (CONDUCTORS, 400),
    "regulator": (REGULATOR, 500),
    "capacitors": (CAPACITORS | {"fixed": {"investment_per_bank": 70.0}}, 70),
    "compensator": (
        {"kind": "compensator", "buses": [3], "capacity_mvar": 0.5, "investment_per_mvar": 60.0},
        30,
    ),
}


@pytest.mark.parametrize("kind", ONCE)
def test_every_asset_takes_a_lifetime_and_a_rate(tmp_path, kind):
    asset, price = ONCE[kind]
    asset = asset | {"lifetime_years": 20, "interest_rate": 0.05}
    changes = {"feeder__rating_mva": 0.9} if kind == "reinforcement" else {"feeder__rating_mva": 9}
    changes["flow__voltage_min_pu"] = 0.9 if kind == "reinforcement" else 0.988
    found = plan(chain(tmp_path, GRID, asset, **changes))
    assert sum(own.cost for own in found.investments) == pytest.approx(price * 0.0802426 / 365)


def test_mixing_annuities_with_whole_prices_gets_a_warning(tmp_path):
    mixed = plan(chain(tmp_path, GRID, REGULATOR, TURBINE, **YEAR)).warnings
    assert "whole price of regulator" in mixed[0]
    assert "annuity of turbine" in mixed[0]
    regulator = REGULATOR | {"lifetime_years": 30}
    assert not plan(chain(tmp_path, GRID, regulator, TURBINE, **YEAR)).warnings


@pytest.mark.parametrize("model", ["stochastic", "deterministic", "worst_sample"])
def test_a_net_load_may_be_negative_and_only_what_it_consumes_is_shed(tmp_path, model):
    home = np.resize(np.repeat([1.0, -0.5], 12), 48)
    grid = GRID | {"sell_per_mwh": 20.0, "import_limit_mw": 0.8}
    found = plan(chain(tmp_path, grid, SHEDDING, columns={"home": home}, uncertainty__model=model))
    assert found.result.objective == pytest.approx(12 * (0.8 * 50 + 0.2 * 1000 - 0.5 * 20))
    assert any("feeds in" in note for note in found.notes)


def test_a_trace_of_negative_output_is_clipped_with_a_note(tmp_path):
    assets = GRID, EXISTING | {"capacity_mw": 1.0}
    found = plan(
        chain(tmp_path, *assets, columns={"wind": np.resize([-3e-4, 0.2], 48), "home": 0.5})
    )
    assert found.result.objective == pytest.approx(50 * 12 * (0.5 + 0.3))
    assert any("below 0 in 24 intervals" in note for note in found.notes)
    with pytest.raises(ValueError, match="between 0 and 1"):
        plan(chain(tmp_path, *assets, columns={"wind": np.resize([-0.2, 0.2], 48)}))


def test_a_cap_on_all_emissions_counts_the_engines(tmp_path):
    """Wind must replace 1,000 t / 0.4 of the 4,380 MWh, and gives 876 MWh a unit."""
    grid, year = GRID | {"emission_t_per_mwh": 0.4}, YEAR | {"columns": {"home": 0.5, "wind": 0.2}}
    engine = TURBINE | {"emission_t_per_mwh": 0.8, "investment_per_mw_year": 1.0}
    wind = WIND | {"max_units": 5, "investment_per_mw_year": 1e6}
    found = plan(chain(tmp_path, grid, engine, wind, emissions__cap_t_year=752.0, **year))
    assert (built(found), found.warnings) == ({("wind", "bus 3", 3)}, [])
    leaky = plan(chain(tmp_path, grid | {"emission_cap_t_year": 752.0}, engine, wind, **year))
    assert "emissions.cap_t_year" in leaky.warnings[0]
    with pytest.raises(ValueError, match="needs an asset with emission_t_per_mwh"):
        plan(chain(tmp_path, GRID, emissions__cap_t_year=752.0))


@pytest.mark.parametrize("outlet", [GRID, {"kind": "spill", "cost_per_mwh": 0.0}])
def test_the_renewable_share_counts_neither_spill_nor_sales(tmp_path, outlet):
    engine = {"kind": "dispatchable", "name": "engine", "buses": [3], "existing": True}
    assets = engine | {"capacity_mw": 1.0, "cost_per_mwh": 9.0}, outlet
    pv = EXISTING | {"capacity_mw": 2.0, "curtailable": False}
    columns = {"home": 0.5, "wind": np.resize([1.0, 0, 0, 0], 48)}
    found = plan(chain(tmp_path, *assets, pv, columns=columns))
    assert found.training.renewable_share == pytest.approx(0.25)
