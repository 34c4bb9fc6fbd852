"""Look-alikes of what portals export, with the values that they were written from."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gridhedge.network import power_flow, read_feeder, read_series
from gridhedge.network.series import columns
from gridhedge.network.study.series_section import SeriesTable, study_frame

EXPORTS = Path(__file__).parent / "exports"
EXPECTED = json.loads((EXPORTS / "expected.json").read_text(encoding="utf-8"))
KEYS = {
    "nasa_power_sentinel.csv": {"fill_gaps_hours": 2},
    "gap_advice_two_columns.csv": {"fill_gaps_hours": 3},
}
NAMES = {
    "the second Usage": "Usage (2)",
    "global horizontal (field 14)": "ghi (W/m²)",
    "Usage": "Usage(Real energy in kilowatt-hours)",
}
JOINED = ["pvgis_minute_11.csv", "plain_load.csv"]


def quarters(count, first="2024-01-15"):
    return pd.date_range(first, periods=count, freq="15min")


def text(*lines):
    return "\n".join(lines) + "\n"


def check(frame, expected):
    assert len(frame) == expected["rows"]
    for stamp, wanted in zip(
        frame.index[[0, -1]], (expected["first"], expected["last"]), strict=True
    ):
        if wanted[:4].isdigit():
            assert stamp == pd.Timestamp(wanted)
        else:
            assert wanted.startswith(f"{stamp.day} {stamp:%B %H:%M}")
    for name, total in expected["totals"].items():
        assert frame[NAMES.get(name, name)].sum() == pytest.approx(total)


@pytest.mark.parametrize("name", [n for n in EXPECTED if "rows" in EXPECTED[n] and n not in JOINED])
def test_each_export_gives_its_values(name):
    if name.endswith(".parquet"):
        pytest.importorskip("pyarrow")
    keys = EXPECTED[name].get("keys", {}) | KEYS.get(name, {})
    check(read_series(EXPORTS / name, **keys), EXPECTED[name])


@pytest.mark.parametrize("names", [JOINED, JOINED[::-1]])
def test_stamps_past_the_hour_join_in_any_order(names):
    frame = study_frame([SeriesTable(file=name, step_minutes=60) for name in names], EXPORTS)
    check(frame, EXPECTED[JOINED[0]])
    assert frame.max().to_dict() == EXPECTED[JOINED[0]]["peaks"]


def test_a_zone_above_the_header_is_not_joined_to_a_series_without_one():
    tables = [SeriesTable(file=name) for name in ("zone_above_open_meteo.csv", "plain_load.csv")]
    with pytest.raises(ValueError, match=r"set time_zone in series\.1"):
        study_frame(tables, EXPORTS)
    tables[1] = SeriesTable(file="plain_load.csv", time_zone="UTC")
    assert study_frame(tables, EXPORTS).sum().tolist() == [5420, 660]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("has_units", [False, True])
def test_a_feeder_table_may_have_a_row_of_units_and_one_of_totals(tmp_path, has_units):
    lines = (EXPORTS / "feeder_total_row.csv").read_text().splitlines()
    if has_units:
        lines[:1] = ["From,To,R,X,P,Q", ",,ohm,ohm,kW,kvar"]
    (tmp_path / "feeder.csv").write_text(text(*lines))
    feeder = read_feeder(tmp_path / "feeder.csv", base_kv=20)
    assert len(feeder.buses) == 3
    assert 1000 * power_flow(feeder).loss_mw == pytest.approx(4.306, abs=5e-4)


@pytest.mark.parametrize(
    ("above", "mark", "keys"),
    [
        ("", "-9999", {}),
        ("Missing data: -99\n", "-99", {}),
        ("", "0", {"missing": 0}),
        ("", "ERR", {"missing": ["ERR"]}),
    ],
)
def test_a_mark_for_missing_values_is_a_gap(read, above, mark, keys):
    rows = (f"{t},{v}" for t, v in zip(quarters(4), (2, mark, 6, 3), strict=True))
    frame = read(above + text("time,a", *rows), fill_gaps_hours=1, **keys)
    assert frame["a"].tolist() == [2, 4, 6, 3]


def test_a_sentinel_among_values_of_its_size_stays(read):
    rows = (f"{t},{v}" for t, v in zip(quarters(3), (-700, -999, 300), strict=True))
    assert read(text("time,a", *rows))["a"].tolist() == [-700, -999, 300]


@pytest.mark.parametrize(
    ("head", "tail"),
    [
        ("time,Verbrauch HT in kWh", ""),
        ("time,use\n,kWh", ""),
        ("time,use,unit", ",kWh"),
        ("Unit: kWh\ntime,use", ""),
    ],
)
def test_energy_is_summed_wherever_its_unit_stands(read, head, tail):
    rows = (f"{t},{v}{tail}" for t, v in zip(quarters(4), (1, 4, 2, 3), strict=True))
    assert read(text(head, *rows), step_minutes=60).to_numpy().tolist() == [[10]]


def test_readings_stamped_at_the_end_give_the_interval_before_each(read):
    used = np.random.default_rng(0).integers(1, 9, 60)
    rows = (f"{t},{v}" for t, v in zip(quarters(61), np.cumsum([500, *used]), strict=True))
    frame = read(text("time,register", *rows), stamps="end")
    assert frame["register"].tolist() == used.tolist()
    assert frame.index[0] == pd.Timestamp("2024-01-15")


def test_a_zone_in_the_cells_is_used(read):
    frame = read(text("time,a", *(f"{t} PST,1" for t in quarters(3))))
    assert frame.index[0] == pd.Timestamp("2024-01-15 08:00Z")


def test_a_header_of_two_rows_names_each_column(read):
    rows = (f"{t},1,2,3,4" for t in quarters(3))
    frame = read(text(",House,,Barn,", "time,P,Q,P,Q", *rows))
    assert frame.iloc[0].to_dict() == {"House P": 1, "House Q": 2, "Barn P": 3, "Barn Q": 4}


@pytest.mark.parametrize("keys", [{}, {"meter_column": "meter"}])
def test_numbered_meters_in_one_column_become_columns(read, keys):
    rows = (f"{m},{t},{m + i / 2}" for m in (17, 23) for i, t in enumerate(quarters(3)))
    frame = read(text("meter,time,kW", *rows), **keys)
    assert frame.to_dict("list") == {"17": [17, 17.5, 18], "23": [23, 23.5, 24]}


def test_header_line_picks_the_table(read):
    summary = ["day,total", "2023-01-01,5", "2023-01-02,6", ""]
    frame = read(text(*summary, "time,a", *(f"{t},2" for t in quarters(3))), header_line=5)
    assert frame.to_dict("list") == {"a": [2, 2, 2]}


@pytest.mark.parametrize("order", [1, -1])
def test_a_typical_year_lines_up_by_month_day_and_hour(tmp_path, order):
    def code(t):
        return 1 + (10_000 * t.month + 100 * t.day + t.hour) * 7919 % 1009

    typical = pd.date_range("2001-01-01", periods=8760, freq="h")
    real = pd.date_range("2023-11-01", "2024-03-05 23:00", freq="h")
    (tmp_path / "pv.txt").write_text(text(*(str(code(t)) for t in typical)))
    (tmp_path / "load.csv").write_text(text("time,load", *(f"{t},1" for t in real)))
    tables = [SeriesTable(file="pv.txt"), SeriesTable(file="load.csv")]
    frame = study_frame(tables[::order], tmp_path)
    assert frame.index.tolist() == real.tolist()
    same = (t.replace(day=28) if (t.month, t.day) == (2, 29) else t for t in real)
    assert frame["value"].tolist() == [code(t) for t in same]


def test_a_file_read_in_chunks_gives_the_same_values(read, monkeypatch):
    monkeypatch.setattr(columns, "ROWS_AT_ONCE", 4)
    rows = [
        f"{t};1.23{i % 3},5;{i % 4};{'ok' if i > 5 else ''}" for i, t in enumerate(quarters(10))
    ]
    frame = read(text("time;a;b;status", *rows))
    assert frame.to_dict("list") == {
        "a": [1230.5 + i % 3 for i in range(10)],
        "b": [i % 4 for i in range(10)],
    }
    with pytest.raises(ValueError, match="line 11: column 'a'"):
        read(text("time;a;b;status", *rows[:-1], rows[-1].replace(",5", ",x")))


@pytest.mark.parametrize(
    ("content", "name"),
    [('[{"time": 1}]', "JSON"), ("<?xml version='1.0'?><feed/>", "XML"), (b"%PDF-1.7\n", "PDF")],
)
def test_a_format_that_is_not_read_is_named(read, content, name):
    with pytest.raises(ValueError, match=name):
        read(content)


@pytest.mark.parametrize("name", ["nem12.csv", "weather.epw", "stacked_esb.csv"])
def test_an_export_saved_again_with_semicolons_and_quotes_reads_the_same(read, name):
    rows = [line.split(",") for line in (EXPORTS / name).read_text().splitlines()]
    saved = (";".join(f'"{cell.replace(".", ",")}"' for cell in row) for row in rows)
    check(read(text(*saved).encode("utf-16")), EXPECTED[name])


def test_the_first_row_may_lack_its_value(read):
    rows = (f"Electric usage,{t},{v}" for t, v in zip(quarters(3), ("", 2, 3), strict=True))
    assert read(text("type,time,a", *rows), fill_gaps_hours=1)["a"].tolist() == [2, 2, 3]


def test_units_may_stand_under_the_parts_of_a_date(read):
    rows = (f"2024,1,15,0,{15 * i},{v}" for i, v in enumerate((1, 4, 2, 3)))
    frame = read(text("Year,Month,Day,Hour,Minute,a", ",,,,,kWh", *rows), step_minutes=60)
    assert frame["a"].tolist() == [10]


@pytest.mark.parametrize("zone", ["America/Santiago", "Australia/Lord_Howe", "Pacific/Auckland"])
def test_a_year_of_local_time_in_padded_cells_gives_even_steps(read, zone):
    utc = pd.date_range("2023-01-01 03:00", periods=17_520, freq="30min", tz="UTC")
    rows = (f'" {t}",{i % 7}' for i, t in enumerate(utc.tz_convert(zone).tz_localize(None)))
    frame = read(text("time,a", *rows), time_zone=zone, stamps="start")
    assert frame.index.tolist() == utc.tolist()
    assert frame["a"].tolist() == [i % 7 for i in range(len(utc))]


def test_an_idle_register_beside_a_rising_one_gives_no_energy(read):
    rows = (f"{t},{5000 + i * i},812.5" for i, t in enumerate(quarters(5)))
    frame = read(text("time,Import kWh,Export kWh", *rows), step_minutes=60)
    assert frame.to_numpy().tolist() == [[16, 0]]


@pytest.mark.parametrize("keys", [{}, {"columns": ["import day"]}])
def test_registers_that_take_turns_are_zero_in_between(read, keys):
    tariffs = ["night"] * 3 + ["day"] * 4 + ["night"] * 2
    rows = (
        f"{t},{way} {tariff},{i % 3 + 0.5},kWh"
        for i, (t, tariff) in enumerate(zip(quarters(9), tariffs, strict=True))
        for way in ("import", "export")
    )
    frame = read(text("time,register,volume,unit", *rows), **keys)
    assert frame["import day"].tolist() == [0, 0, 0, 0.5, 1.5, 2.5, 0.5, 0, 0]


def test_readings_that_take_turns_are_not_taken_as_amounts(read):
    tariffs = ["night"] * 3 + ["day"] * 4 + ["night"] * 2 + ["day"] * 2
    rows = (f"{t},{tariffs[i]},{5000 + i * i}" for i, t in enumerate(quarters(11)))
    with pytest.raises(ValueError, match="gap"):
        read(text("time,register,kWh", *rows), meter_column="register")
