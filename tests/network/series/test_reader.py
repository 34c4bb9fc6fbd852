import gzip
import inspect
import random
from datetime import UTC, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from gridhedge.network import read_series
from gridhedge.network.common import files
from gridhedge.network.days import whole_days
from gridhedge.network.study.series_section import SeriesTable, study_frame

PLAIN = """time,load,price
2024-02-29T22:00,1.5,-3
2024-02-29T23:00,2,4e1
2024-03-01T00:00,.25,0
2024-03-01T01:00,7,8
"""
HOUR = timedelta(hours=1)


def times(first, count, minutes=60):
    return [datetime.fromisoformat(first) + timedelta(minutes=minutes * i) for i in range(count)]


def table(header, stamps, spell=str):
    """The values count the rows."""
    return "\n".join([header, *(f"{spell(t)},{i}" for i, t in enumerate(stamps))])


def said(frame):
    return " ".join(frame.attrs["assumptions"])


def assert_counts(frame, stamps):
    assert list(frame.index) == stamps
    assert frame.to_numpy().tolist() == [[i] for i in range(len(stamps))]


def test_the_bundled_year_equals_what_pandas_reads():
    frame = read_series("germany-2018")
    expected = pd.read_csv(files.DATA_FOLDER / "germany_2018_hourly.csv.gz", index_col=0)
    assert (frame.index == pd.date_range("2017-12-31T23:00Z", periods=8760, freq="h")).all()
    assert list(frame.columns) == list(expected.columns)
    np.testing.assert_allclose(frame, expected, rtol=1e-14)


SAVED = {
    "plain": (PLAIN, "start of its interval"),
    "windows": ("\ufeff" + PLAIN.replace("\n", "\r\n"), ""),
    "unicode text": (PLAIN.replace(",", "\t").encode("utf-16"), ""),
    "code page": (("Zähler\n" + PLAIN).encode("cp1252"), "Windows-1252"),
    "padded": (PLAIN.replace(",", " , ").replace("\n", "\n \n"), ""),
    "quoted": (PLAIN.replace("load", '"load"').replace("1.5", '"1.5" '), ""),
    "german": ("sep=;\n" + PLAIN.replace(",", ";").replace(".", ","), "comma is taken"),
    "details": ('Meter,17\nCreated,2024-05-01\n# {"a": "b", "c}\n\n' + PLAIN, "3 lines above"),
    "units": (PLAIN.replace("price\n", "price\n,kW,EUR/MWh\n"), "units: 'kW'"),
    "footer": (PLAIN + "Total,10.75,45\n,,\n", "after line 5 is left out: 'Total"),
    "empty column": (PLAIN.replace(",", ",,"), ""),
    "commented header": ("# " + PLAIN, ""),
    "joined": (PLAIN.replace(",4e1\n", ",4e1\n# March\ntime,load,price\n"), "2 comment"),
    "text": (PLAIN.replace("\n", ',"a\nb"\n'), "holding text: 'a b'"),
    "newest first": ("\n".join(np.array(PLAIN.split())[[0, 4, 3, 2, 1]]), "newest first"),
    "shuffled": ("\n".join(np.array(PLAIN.split())[[0, 3, 4, 1, 2]]), "sorted"),
}


@pytest.mark.parametrize(("content", "note"), SAVED.values(), ids=SAVED)
def test_a_table_is_read_however_it_was_saved(read, content, note):
    frame = read(content)
    assert frame.to_dict("list") == {"load": [1.5, 2, 0.25, 7], "price": [-3, 40, 0, 8]}
    assert list(frame.index) == times("2024-02-29 22:00", 4)
    assert frame.index.name == "time"
    assert note in said(frame)


def ending(t):
    return f"{t:%Y-%m-%d} {t.hour + 1:02}:00"


@pytest.mark.parametrize(
    ("header", "spell"),
    [
        ("t", "{:%d/%m/%Y %H:%M}".format),
        ("t", "{:%d.%m.%y %H.%M}".format),
        ("t", "{0.month}/{0.day}/{0.year} {0:%I:%M:%S %p}".format),
        ("t", "{:%a %d %b %Y %H:%M}".format),
        ("t", '"{:%B %d, %Y %Hh%M}"'.format),
        ("t", "{:%Y%m%d:%H%M}".format),
        ("time", "{:%Y%m%d%H%M}".format),
        ("time", lambda t: f"{(t - datetime(1899, 12, 30)) / timedelta(1):.5f}"),
        ("t", lambda t: f"{t:%d.%m.%Y %H:%M} - {t + HOUR:%d.%m.%Y %H:%M}"),
        ("t", lambda t: f"{t:%Y-%m-%d %H:%M}-{t + HOUR:%H:%M}"),
        ("to,from", lambda t: f"{t + HOUR},{t}"),
        ("period_end", lambda t: t + HOUR),
        ("t", ending),
        ("date,time", "{:%Y-%m-%d,%H:%M}".format),
        ("date,time", lambda t: f"{t:%Y-%m-%d},{t:%H:%M}-{t + HOUR:%H:%M}"),
        ("date,time", lambda t: f"{t:%Y-%m-%d},{t + HOUR:%H:%M}"),
        ("date,hour", lambda t: f"{t:%Y-%m-%d},{t.hour + 1}"),
        ("Year,Month,Day,Hour,Minute", "{0.year},{0.month},{0.day},{0.hour},0".format),
    ],
)
def test_date_formats_give_the_starts_over_a_leap_day(read, header, spell):
    stamps = times("2024-02-28", 72)
    assert_counts(read(table(header + ",a", stamps, spell)), stamps)


def test_intervals_numbered_within_their_hour(read):
    stamps = times("2024-01-13", 96, 15)
    text = table(
        "Date,Hour,Interval,a", stamps, lambda t: f"{t:%m/%d/%Y},{t.hour + 1},{t.minute // 15 + 1}"
    )
    assert_counts(read(text), stamps)


def test_day_or_month_first_is_decided_by_the_days_or_by_the_key(read):
    stamps, spell = times("2024-01-02", 48), "{:%m/%d/%Y %H:%M}".format
    frame = read(table("t,a", stamps, spell))
    assert_counts(frame, stamps)
    assert "month first, as only then are the days consecutive" in said(frame)
    one_day = table("t,a", stamps[:24], spell)
    with pytest.raises(ValueError, match=r'line 2: .*01/02/2024.*date_order = "dmy" or "mdy"'):
        read(one_day)
    assert_counts(read(one_day, date_order="dmy"), times("2024-02-01", 24))


BERLIN = ZoneInfo("Europe/Berlin")


def number_in_day(t):
    midnight = datetime.combine(t.astimezone(BERLIN), time(), BERLIN).astimezone(UTC)
    return (t - midnight) // timedelta(minutes=30) + 1


def wall(t, minutes=0):
    return (t + timedelta(minutes=minutes)).astimezone(BERLIN).replace(tzinfo=None)


@pytest.mark.parametrize("first", ["2024-03-29T23:00Z", "2024-10-25T22:00Z"])
@pytest.mark.parametrize(
    ("header", "spell", "zone"),
    [
        ("t", lambda t: t.astimezone(BERLIN).isoformat(), None),
        ("time", lambda t: int(t.timestamp()), None),
        ("Time (CET/CEST)", wall, None),
        ("Time (UTC−06:00)", lambda t: t.replace(tzinfo=None) - 6 * HOUR, None),
        ("t", wall, "Europe/Berlin"),
        ("end", lambda t: wall(t, 30), "Europe/Berlin"),
        ("end", lambda t: wall(t) + HOUR / 2, "Europe/Berlin"),
        ("date,period", lambda t: f"{wall(t).date()},{number_in_day(t)}", "Europe/Berlin"),
        ("t", lambda t: t.replace(tzinfo=None) - 6 * HOUR, "-06:00"),
    ],
)
def test_both_changes_of_the_clocks_give_even_steps_in_utc(read, first, header, spell, zone):
    stamps = times(first, 144, 30)
    head, *rows = table(header + ",a", stamps, spell).split("\n")
    assert_counts(read("\n".join([head, *rows]), time_zone=zone), stamps)
    assert_counts(read("\n".join([head, *rows[::-1]]), time_zone=zone), stamps)


def test_a_skipped_hour_may_be_empty_but_not_hold_a_value(read):
    text = "t,a\n2024-03-31 01:00,0\n2024-03-31 02:00,{}\n2024-03-31 03:00,1"
    assert_counts(read(text.format(""), time_zone="Europe/Berlin"), times("2024-03-31T00:00Z", 2))
    with pytest.raises(ValueError, match=r"line 3: .* clocks of Europe/Berlin skip"):
        read(text.format(5), time_zone="Europe/Berlin")


@pytest.mark.parametrize(
    ("labels", "first", "lengths", "minutes"),
    [
        ([f"HE{h}" for h in range(1, 25)], "2024-01-29T23:00Z", [24, 24], 60),
        ([f"{t:%H:%M}" for t in times("2024-01-01", 48, 30)], "2024-01-29T23:00Z", [48, 48], 30),
        ([f"{t:%H:%M}" for t in times("2024-01-01 01:00", 24)], "2024-01-29T23:00Z", [24, 24], 60),
        (range(1, 26), "2024-03-29T23:00Z", [24, 23, 24], 60),
        (range(1, 26), "2024-10-25T22:00Z", [24, 25, 24], 60),
    ],
)
def test_one_row_a_day(read, labels, first, lengths, minutes):
    stamps, rows, at = times(first, sum(lengths), minutes), [["Date", *labels]], 0
    for length in lengths:
        rows.append([wall(stamps[at]).date(), *range(at, at + length)])
        at += length
    text = "\n".join(",".join(map(str, row)) for row in rows)
    assert_counts(read(text, time_zone="Europe/Berlin", columns={"load": "value"}), stamps)


def test_a_workbook_with_dates_and_times_in_cells_of_their_own(tmp_path):
    book, stamps = pytest.importorskip("openpyxl").Workbook(), times("2024-02-28", 48)
    book.active.append(["About this export"])
    sheet = book.create_sheet("Data")
    sheet.append([None, "Date", "Time", "a"])
    for i, t in enumerate(stamps):
        sheet.append([None, t.date(), t.time(), i])
    book.save(tmp_path / "a.xlsx")
    assert_counts(read_series(tmp_path / "a.xlsx"), stamps)
    book.copy_worksheet(sheet)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match="choose one with sheet"):
        read_series(tmp_path / "a.xlsx")
    assert_counts(read_series(tmp_path / "a.xlsx", sheet="data"), stamps)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",2,", ",,", "line 3: column 'load' has no value.*fill_gaps_hours = 1"),
        (",2,", ",n/a,", "line 3: column 'load' has no value"),
        (",2,", ",inf,", "line 3: .*finite"),
        (",2,", ",1_000,", "line 3: .*'1_000'"),
        (",2,", ',"1,23",', "line 3: .*'1,23'"),
        (",2,", ",2,5,", "line 3: has a number in column 4, which has no name"),
        (",2,", ",", "line 3: column 'price' has no value"),
        (",2,", ',"2"5,', "line 3: .*'\"2\"5'"),
        ("T01:00", "T02:00", "line 5: .* gap of 1 hour.*time_zone.*fill_gaps_hours = 1"),
        ("T01:00", "T00:30", "line 5: .* uneven"),
        ("T01:00", "T00:00", "line 5: .* repeats that of line 4"),
        ("T01:00", "T01:00Z", "line 5: .* both have a time zone"),
        ("T01:00", "T25:00", "line 5: .*T25:00"),
        ("02-29T23", "02-30T23", "line 3: .*'2024-02-30T23:00', which is no date"),
        ("2024-02-29T22:00", "2024-02-2x", "line 2: .*'2024-02-2x'"),
        ("2024-03-01T01:00", "2024-03-x", "line 5: .*'2024-03-x'"),
        ("time,load,price\n", "", "line 1: .*need a header"),
    ],
)
def test_a_fault_is_refused_with_file_line_and_cause(read, old, new, message):
    with pytest.raises(ValueError, match=rf"meter\.csv, {message}"):
        read(PLAIN.replace(old, new))


def test_a_mark_that_could_be_either_needs_the_key(read):
    text = "t;a\n2024-01-01 00:00;1.200\n2024-01-01 01:00;950"
    with pytest.raises(ValueError, match=r"line 2: .*'1\.200'.*set decimal"):
        read(text)
    assert read(text, decimal=",")["a"].tolist() == [1200, 950]
    assert "'1.200' is read as 1200" in said(
        read(text.replace(";a", ";a;b") + ";0,5", columns=["a"])
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"columns": ["lod"]}, "columns: there is no column 'lod'; is it 'load'"),
        ({"time_zone": "Berlin"}, "time_zone is 'Berlin'"),
        ({"encoding": "klingon"}, "encoding 'klingon'"),
        ({"stamps": "middle"}, "stamps is 'middle'"),
        ({"first_day": "2025-01-01"}, "runs from 2024-02-29 to 2024-03-01"),
    ],
)
def test_a_wrong_setting_is_named(read, settings, message):
    with pytest.raises(ValueError, match=message):
        read(PLAIN, **settings)


def test_columns_are_picked_renamed_and_scaled_and_a_cut_leaves_gaps_out(read):
    frame = read(
        PLAIN.replace(",2,", ",,"),
        columns={"mw": "LOAD", "share": "load"},
        divide_by={"mw": 1000, "share": "peak"},
        first_day="2024-03-01",
    )
    assert frame.to_dict("list") == {"mw": [0.00025, 0.007], "share": [0.25 / 7, 1]}


def test_short_gaps_are_filled_by_lines_and_long_ones_keep_the_daily_shape(read):
    stamps = times("2024-01-01", 96)
    rows = [f"{t},{t.hour**2 + t.day}" for i, t in enumerate(stamps) if i != 2 and not 30 < i < 40]
    frame = read("\n".join(["t,a", *rows]), fill_gaps_hours=9)
    expected = [(2 + 10) / 2 if t == stamps[2] else t.hour**2 + t.day for t in stamps]
    assert frame["a"].tolist() == expected
    assert "Filled 10 hours of 'a' in 2 gaps" in said(frame)
    with pytest.raises(ValueError, match="gap of 9 hours"):
        read("\n".join(["t,a", *rows]), fill_gaps_hours=8)


@pytest.mark.parametrize("minutes", [5, 15, 30, 45])
def test_power_is_averaged_and_energy_summed(read, minutes):
    stamps = times("2024-01-01", 180 // minutes, minutes)
    rows = [f"{t},{i},{i},{i}" for i, t in enumerate(stamps)]
    frame = read("\n".join(["t,kW,Use (kWh),price_eur_mwh", *rows]), step_minutes=60)
    means = np.array([sum(m // minutes for m in range(h, h + 60)) / 60 for h in (0, 60, 120)])
    np.testing.assert_allclose(frame, np.c_[means, means * 60 / minutes, means])


def test_a_study_aligns_its_files_by_time(tmp_path):
    (tmp_path / "a.csv").write_text(table("t,used", times("2024-01-01 00:15", 288, 15)))
    (tmp_path / "b.csv").write_text(table("t,price", times("2023-12-31T20:00Z", 60)))
    meter, price = (
        {"file": "a.csv", "energy": ["used"], "stamps": "start"},
        SeriesTable(file="b.csv"),
    )
    with pytest.raises(ValueError, match=r"series\.1: .*set time_zone in series\.0"):
        study_frame([SeriesTable(**meter), price], tmp_path)
    frame = study_frame([SeriesTable(**meter, time_zone="+01:00"), price], tmp_path)
    assert list(frame.index) == times("2023-12-31T23:15Z", 227, 15)
    assert frame["used"].tolist() == [4 * quarter for quarter in range(227)]
    assert frame["price"].tolist() == [quarter // 4 for quarter in range(13, 240)]
    assert "b.csv: Left out 3.25 hours" in said(frame)
    assert len(whole_days(frame)) == 2
    with pytest.raises(ValueError, match=r"share no whole step: b\.csv runs from 2023"):
        study_frame([price, SeriesTable(file="germany-2018")], tmp_path)


def test_keywords_are_the_study_keys():
    keywords = set(inspect.signature(read_series).parameters) - {"source"}
    assert keywords == set(SeriesTable.model_fields) - {"file"}
    assert all(field.description for field in SeriesTable.model_fields.values())


def test_the_size_limit_applies_after_unpacking(read, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 1000)
    assert len(read(gzip.compress(PLAIN.encode()), "a.csv.gz")) == 4
    with pytest.raises(ValueError, match="limit"):
        read(gzip.compress(b"0" * 2000), "a.csv.gz")


FUZZED = [
    *(content for content, _ in SAVED.values()),
    table("date,hour,a", times("2024-03-30", 48), lambda t: f"{t:%d/%m/%y},{t.hour + 1}"),
    table("Year,Month,Day,Hour,a", times("2024-03-31", 6), "{:%Y,%m,%d,%H}".format),
    table("time,a", times("2024-03-31", 6), lambda t: 45000 + t.hour / 24),
    table("MTU (CET/CEST),a", times("2024-10-27", 6), "{0:%d %b %Y %H:%M} - {0:%H:%M}".format),
    "\n".join(f"{d}," + ",".join(map(str, range(1, 25))) for d in ("d", "2024-3-30", "2024-3-31")),
]
PIECES = [*'0129,;\t\n"#-+:./ TZe\0\1é', "24:00", "9999", "1e999", "\n\n", "True", "+14:00"]


def mutated(seed):
    rng = random.Random(seed)
    data = rng.choice(FUZZED)
    data = bytearray(data.encode() if isinstance(data, str) else data)
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(data) + 1)
        data[at : at + rng.choice([0, 1, 1, 5, 40])] = rng.choice(["", *PIECES]).encode()
    settings = [{}, {"time_zone": "Europe/Berlin"}, {"fill_gaps_hours": 48, "step_minutes": 30}]
    return bytes(data), rng.choice(settings)


@pytest.mark.filterwarnings("error")
def test_damaged_files_give_a_sound_frame_or_an_error_that_names_the_file(read):
    for seed in range(80):
        content, settings = mutated(seed)
        outcome = None
        try:
            frame = read(content, **settings)
        except ValueError as error:
            outcome = str(error)
        if outcome:
            assert "meter.csv" in outcome, seed
        else:
            assert np.isfinite(frame.to_numpy()).all(), seed
            assert frame.index.to_series().diff().nunique() <= 1, seed
