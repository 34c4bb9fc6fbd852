"""Files that are no table with timestamps, written out as one."""

import datetime
import io
import re

import numpy as np
import pandas as pd

from gridhedge.network.common.delimited import split_rows
from gridhedge.network.series.date_formats import utc_name
from gridhedge.network.series.settings import Reading

TYPICAL = "a typical year"  # above a header, as the files themselves say it
YEAR_OF = {8760: 2001, 8784: 2000}  # by its hours, for a year that has no number
_EPW = {  # a name for some fields, and their mark for a missing value
    6: ("temp_air (°C)", 99.9), 13: ("ghi (W/m²)", 9999), 14: ("dni (W/m²)", 9999),
    15: ("dhi (W/m²)", 9999), 20: ("wind_direction (°)", 999), 21: ("wind_speed (m/s)", 999),
}  # fmt: skip


def parquet_text(reading: Reading, data: bytes) -> str:
    try:
        frame = pd.read_parquet(io.BytesIO(data))
    except ImportError:
        raise reading.error("Parquet needs pyarrow: pip install 'gridhedge[parquet]'") from None
    except Exception as error:  # whatever the engine raises for a damaged file
        raise reading.error(f"is a damaged Parquet file: {error}") from None
    return frame.to_csv(index=not isinstance(frame.index, pd.RangeIndex), lineterminator="\n")


def as_table(reading: Reading, text: str) -> str:
    """Any other text stays as it is."""
    head = text[:20_000].replace('"', "")
    is_epw = re.match(r"(?s)LOCATION([,;\t]).*\nDATA PERIODS", head)
    if not (found := is_epw or re.match(r"[12]00([,;\t])(?: ?NEM12|.*\n300\1)", head)):
        return text
    rows = split_rows(text.rstrip().split("\n"), found[1])
    rows = rows if found[1] == "," else [[cell.replace(",", ".") for cell in row] for row in rows]
    try:
        return _epw(reading, rows) if is_epw else _nem12(rows)
    except (ValueError, IndexError, ZeroDivisionError) as error:
        raise reading.error(f"is a damaged {'EPW' if is_epw else 'NEM12'} file: {error}") from None


def _epw(reading: Reading, rows: list[list[str]]) -> str:
    """Its eight lines of details become a header, so that the data keeps its line numbers."""
    reading.notes.append("Of the EPW file, only temperature, irradiance and wind are read.")
    lines = [f"{TYPICAL}; time zone {utc_name(round(60 * float(rows[0][8])))}", *[""] * 6]
    lines.append(",".join(["year,month,day,hour", *(name for name, _ in _EPW.values())]))
    for row in rows[8:]:
        cells = [row[j] * (float(row[j]) != mark) for j, (_, mark) in _EPW.items()]
        lines.append(",".join([*row[:4], *cells]))
    return "\n".join(lines)


def _nem12(rows: list[list[str]]) -> str:
    """A 200 record names a channel, and each 300 record after it holds a day in market time."""
    has_several = len({row[1] for row in rows if row[:1] == ["200"]}) > 1
    name, minutes, lines = "", 0, ["time zone UTC+10:00", "start,channel,value"]
    for row in filter(None, rows):
        if row[0] == "200":
            unit = row[7].lower().replace("wh", "Wh").replace("mW", "MW")
            name, minutes = f"{row[1]} " * has_several + f"{row[4]} ({unit})", int(row[8])
        elif row[0] == "300":
            count = 1440 // minutes
            for k, cell in enumerate(row[2 : 2 + count]):
                time = "{:02}:{:02}".format(*divmod(k * minutes, 60))
                lines.append(f"{row[1]} {time},{name},{cell * (row[2 + count] != 'N')}")
    if len({line.split(",")[1] for line in lines[2:]}) == 1:
        lines[1] = f"start,channel,{name}"
    return "\n".join(lines)


def stamped(reading: Reading, text: str, separator: str) -> tuple[str, str, int] | None:
    """Give each row a timestamp, if the keys or a whole year of rows allow it.

    Returns the text, its separator, and the number of lines that were added above it.
    """
    settings, lines = reading.settings, text.rstrip().split("\n")
    bare = (bool(re.fullmatch(r'[-+0-9.,;|\t "eE]*[0-9][-+0-9.,;|\t "eE]*', own)) for own in lines)
    top = settings.header_line or next((i for i, own in enumerate(bare) if own), len(lines))
    count, first, step = len(lines) - top, settings.first_stamp, settings.interval_minutes
    whole = [(hours, n) for hours in YEAR_OF for n in (1, 2, 4, 6, 12, 60) if hours * n == count]
    if not count or not (first or whole):
        return None
    if not (step := step or (60 // whole[0][1] if whole else None)):
        raise reading.error("first_stamp needs interval_minutes, the time from one row to the next")
    names = lines[top - 1] if top else "value"
    if separator not in names:  # one column, in which a comma belongs to a number
        separator = "\t"
    if not first:
        names, first = f"{TYPICAL}\n{names}", datetime.datetime(YEAR_OF[whole[0][0]], 1, 1)
    reading.notes.append(f"The rows are taken as steps of {step} minutes from {first:%d %B %H:%M}.")
    times = pd.date_range(first.replace(tzinfo=None), periods=count, freq=f"{step}min").to_numpy()
    stamps = (own + first.strftime("%z") for own in np.datetime_as_string(times, "s").tolist())
    *above, names = [*lines[: max(top - 1, 0)], *names.split("\n")]
    time = "row end" if settings.stamps == "end" else "row start"
    rows = map(separator.join, zip([time, *stamps], [names, *lines[top:]], strict=True))
    return "\n".join([*above, *rows]), separator, len(above) + 1 - top
