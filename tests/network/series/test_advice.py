"""Each piece of advice in an error is followed, and the file then gives its values."""

import re

import pandas as pd
import pytest

from gridhedge.network.study.series_section import SeriesTable, study_frame

SPRING = ["2024-03-31 00:00", "2024-03-31 01:00", "2024-03-31 03:00", "2024-03-31 04:00"]
AUTUMN = ["2024-10-27 01:00", "2024-10-27 02:00", "2024-10-27 02:00", "2024-10-27 03:00"]
FOUR = [5, 2, 7, 1]
READINGS = [100 + i * (i + 1) // 2 for i in range(401)] + [3]
CUT = "first_day and last_day"


def hours(count, first="2024-01-15"):
    return [f"{t:%Y-%m-%d %H:%M}" for t in pd.date_range(first, periods=count, freq="h")]


def table(stamps, values=FOUR, header="time,a", separator=","):
    return "\n".join([header, *(f"{t}{separator}{v}" for t, v in zip(stamps, values, strict=True))])


GAPPY = table(hours(4), ["5,1", "2,", "7,", "1,4"], "time,a,b")
FAR_APART = table(hours(2) + hours(2, "2047-06-01"))
FALLING = table(hours(402, "2024-01-15 07:00"), READINGS)
ODD_TIME = table([f"2024-01-15,0{i}:00" for i in range(4)], header="date,x,a")
TWO_STEPS = table(
    [f"2024-01-15 {t}" for t in ("00:00", "01:00", "02:00", "00:00", "00:30", "01:00", "01:30")],
    ["a,5", "a,2", "a,7", "b,1", "b,3", "b,2", "b,1"],
    "time,meter,kW",
)
# The file, the keys that fail, the advice, the keys that follow it, and the column's values.
CASES = [
    (
        table(SPRING),
        {},
        'set time_zone, such as "Europe/Berlin"',
        {"time_zone": "Europe/Berlin"},
        FOUR,
    ),
    (
        table(AUTUMN),
        {},
        'set time_zone, such as "Europe/Berlin"',
        {"time_zone": "Europe/Berlin"},
        FOUR,
    ),
    (table(AUTUMN), {"time_zone": "UTC"}, "check time_zone", {"time_zone": "Europe/Berlin"}, FOUR),
    (
        table(hours(4, "2024-03-31")),
        {"time_zone": "Europe/Berlin"},
        'time_zone = "+01:00"',
        {"time_zone": "+01:00"},
        FOUR,
    ),
    (
        table(hours(4)),
        {"time_zone": "Berlin"},
        '"Europe/Berlin"',
        {"time_zone": "Europe/Berlin"},
        FOUR,
    ),
    (
        table(hours(4), [5, "", "", 2]),
        {},
        "fill_gaps_hours = 2",
        {"fill_gaps_hours": 2},
        [5, 4, 3, 2],
    ),
    (GAPPY, {}, "leave the column out with columns", {"columns": ["a"]}, FOUR),
    (GAPPY, {"columns": ["aa"]}, "is it 'a'?", {"columns": ["a"]}, FOUR),
    (GAPPY.replace(",4", ",4x"), {}, "leave the column out with columns", {"columns": ["a"]}, FOUR),
    (
        table(hours(4), ["5,", "2,", "7,", "1,"], "time,a,b"),
        {"columns": ["a", "b"]},
        "leave it out with columns",
        {"columns": ["a"]},
        FOUR,
    ),
    (
        table(hours(4), [f"3,{v}" for v in FOUR], "time,,a"),
        {},
        "choose others with columns",
        {"columns": ["a"]},
        FOUR,
    ),
    (FAR_APART, {}, CUT, {"last_day": "2024-01-15"}, [5, 2]),
    (
        table([f"01/02/2024 0{i}:00" for i in range(4)]),
        {},
        'date_order = "dmy"',
        {"date_order": "dmy"},
        FOUR,
    ),
    (
        table(hours(2), ["1,200", "3,400"], "time;a", ";"),
        {},
        'decimal = "." or ","',
        {"decimal": ","},
        [1.2, 3.4],
    ),
    (
        table([f"2024-01-15,{i}" for i in range(3, 7)], header="date,hour,a"),
        {},
        'stamps = "start"',
        {"stamps": "start"},
        FOUR,
    ),
    (
        ODD_TIME,
        {"time_columns": ["date"]},
        "name both in time_columns",
        {"time_columns": ["date", "x"]},
        FOUR,
    ),
    (
        table([f"2024-01-{d},{h}" for d in (15, 16) for h in range(24)], FOUR * 12, "date,x,a"),
        {},
        "set time_columns",
        {"time_columns": ["date", "x"]},
        FOUR * 12,
    ),
    (
        table(sorted([*hours(5), "2024-01-15 02:15"]), [5, 2, 6, 8, 1, 9]),
        {},
        "step_minutes = 60",
        {"step_minutes": 60},
        [5, 2, 7.5, 1],
    ),
    (
        "a\n5\n2\n7\n1",
        {},
        "set first_stamp and interval_minutes",
        {"first_stamp": "2024-01-15T00:00", "interval_minutes": 60},
        FOUR,
    ),
    (
        "a\n5\n2\n7\n1",
        {"first_stamp": "2024-01-15T00:00"},
        "needs interval_minutes",
        {"interval_minutes": 60},
        FOUR,
    ),
    (
        table(
            hours(4) * 2,
            [*(f"a,{v}" for v in FOUR), *[",1"] * 4],
            "time,meter,kW",
        ),
        {},
        "meter_column",
        {"meter_column": "meter", "columns": ["a"]},
        FOUR,
    ),
    (FALLING, {}, "cumulative = []", {"cumulative": []}, READINGS),
    (FALLING, {}, CUT, {"last_day": "2024-01-31"}, list(range(1, 401))),
    (TWO_STEPS, {"meter_column": "meter"}, "choose with columns", {"columns": ["a"]}, [5, 2, 7]),
]


@pytest.mark.parametrize(
    ("content", "keys", "advice", "more", "values"), CASES, ids=[c[2] for c in CASES]
)
def test_the_advice_works(read, content, keys, advice, more, values):
    with pytest.raises(ValueError, match=re.escape(advice)):
        read(content, **keys)
    assert read(content, **keys | more)["a"].tolist() == pytest.approx(values)


def test_no_advice_fills_a_gap_longer_than_the_data(read):
    with pytest.raises(ValueError, match=CUT) as caught:
        read(FAR_APART)
    assert "fill_gaps_hours" not in str(caught.value)


def test_a_sheet_is_chosen_as_advised(read, tmp_path):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        for name, values in (("x", FOUR), ("y", FOUR[::-1])):
            pd.DataFrame({"time": hours(4), "a": values}).to_excel(
                book, sheet_name=name, index=False
            )
    content = (tmp_path / "two.xlsx").read_bytes()
    with pytest.raises(ValueError, match="choose one with sheet"):
        read(content, "a.xlsx")
    assert read(content, "a.xlsx", sheet="y")["a"].tolist() == FOUR[::-1]


def test_the_advice_on_joining_files_works(tmp_path):
    (tmp_path / "a.csv").write_text(table(hours(4)))
    (tmp_path / "b.csv").write_text(table(hours(4)[::2], [3, 4]))

    def joined(**keys):
        return study_frame([SeriesTable(file="a.csv"), SeriesTable(file="b.csv", **keys)], tmp_path)

    with pytest.raises(ValueError, match="step_minutes = 60"):
        joined()
    with pytest.raises(ValueError, match="rename one with columns"):
        joined(step_minutes=60)
    frame = joined(step_minutes=60, columns={"b": "a"})
    assert frame.to_dict("list") == {"a": FOUR, "b": [3, 3, 4, 4]}
