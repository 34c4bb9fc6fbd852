import gzip
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gridhedge.network import files, read_series

PLAIN = """time,load,price
2024-02-29T22:00,1.5,-3
2024-02-29T23:00,2,4e1
2024-03-01T00:00,.25,0
2024-03-01T01:00,7,8
"""


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, name="meter.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_series(tmp_path / name)

    return write_and_read


def test_the_bundled_year_equals_what_pandas_reads():
    frame = read_series("germany-2018")
    expected = pd.read_csv(files.DATA_FOLDER / "germany_2018_hourly.csv.gz", index_col=0)
    assert list(frame.index) == list(pd.date_range("2017-12-31T23:00Z", periods=8760, freq="h"))
    assert list(frame.columns) == list(expected.columns)
    np.testing.assert_allclose(frame, expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (PLAIN, "meter.csv"),
        (gzip.compress(PLAIN.encode(), mtime=0), "meter.csv.gz"),
        ("\ufeff" + PLAIN.replace("\n", "\r\n"), "meter.csv"),
        (PLAIN.replace(",", " , ").replace("T", " ") + "\n \n", "meter.csv"),
        (PLAIN.replace("load", '"load"').replace("1.5", '"1.5"'), "meter.csv"),
    ],
    ids=["plain", "gzip", "windows", "padded", "quoted"],
)
def test_plain_csv_is_read_however_it_was_saved(read, content, name):
    frame = read(content, name)
    assert frame.to_dict("list") == {"load": [1.5, 2, 0.25, 7], "price": [-3, 40, 0, 8]}
    assert list(frame.index) == list(pd.date_range("2024-02-29 22:00", periods=4, freq="h"))
    assert frame.index.name == "time"


def test_offsets_carry_a_series_over_a_change_of_the_clocks(read):
    frame = read("t,a\n2018-10-28T02:00+02:00,1\n2018-10-28T02:00+01:00,2\n2018-10-28T02:00Z,3")
    assert list(frame.index) == list(pd.date_range("2018-10-28T00:00Z", periods=3, freq="h"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",2,", ",,", "line 3: column 'load' is empty"),
        (",2,", ",NaN,", "line 3: column 'load' holds 'NaN'"),
        (",2,", ",1e999,", "line 3: .*'1e999'"),
        (",2,", ",1_000,", "line 3: .*'1_000'"),
        (",2,", ',"1,234",', "line 3: .*'1,234'"),
        (",2,", ",2,5,", "line 3: has 4 cells"),
        (",2,", ",", "line 3: has 2 cells"),
        (",2,", ',"2"5,', "line 3: this is not comma-separated"),
        ("\n2024-03-01T01:00,7", "\n\n2024-03-01T01:00,-", "line 6: .*'-'"),
        ("T01:00", "T02:00", "line 5: '2024-03-01T02:00' comes 120 minutes .* gaps"),
        ("T01:00", "T00:30", "line 5: .* uneven"),
        ("T01:00", "T00:00", "line 5: '2024-03-01T00:00' repeats"),
        ("T22:00", "T23:30", "line 3: '2024-02-29T23:00' is earlier"),
        ("T01:00", "T01:00Z", "line 5: .* both have a time zone"),
        ("2024-02-29T22:00", "01/02/2024 22:00", "line 2: '01/02/2024 22:00' is not a valid ISO"),
        ("02-29T23", "02-30T23", "line 3: '2024-02-30T23:00' is not a valid ISO"),
        (",", ";", "line 1: .*commas"),
        (",", "\t", "line 1: .*commas"),
        ("time,", "My meter\ntime,", "line 1: .*'My meter'"),
        ("time,load,price\n", "", "line 1: .*must be a header"),
        ("time", "HourEnding", "line 1: .*end of each interval"),
        ("time", "period_end", "line 1: .*end of each interval"),
        ("price", "load", "line 1: more than one column is named 'load'"),
        ("price", "", "line 1: column 3 has no name"),
    ],
)
def test_anything_else_is_refused_with_file_line_and_value(read, old, new, message):
    with pytest.raises(ValueError, match=rf"meter\.csv, {message}"):
        read(PLAIN.replace(old, new))


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        (PLAIN.replace("price", "€").encode("cp1252"), "a.csv", "line 1: byte 0x80"),
        (b"PK\3\4\0\0", "a.xlsx", "spreadsheet"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-9], "a.csv.gz", "cannot be read"),
        (b"time,load\n", "a.csv", "at least one line of data"),
    ],
    ids=["code page", "binary", "cut short", "no data"],
)
def test_a_file_that_is_not_a_table_in_utf8_is_refused(read, content, name, message):
    with pytest.raises(ValueError, match=message):
        read(content, name)


def test_the_size_limit_applies_after_unpacking(read, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="limit"):
        read(gzip.compress(b"0" * 2000), "a.csv.gz")


def test_two_real_years_equal_what_pandas_reads():
    folder = os.environ.get("GRIDHEDGE_EXTERNAL_DATA")
    if not folder:
        pytest.skip("GRIDHEDGE_EXTERNAL_DATA is not set")
    path = Path(folder, "series", "ercot_2020_2021_hourly.csv")
    np.testing.assert_allclose(read_series(path), pd.read_csv(path, index_col=0), rtol=1e-14)
