"""Read time series as people and portals save them. Every assumption is reported."""

import datetime
import os
from typing import Literal

import pandas as pd
from pydantic import ValidationError

from gridhedge.network.common.files import locate
from gridhedge.network.common.schema import describe_errors
from gridhedge.network.series.reader import read
from gridhedge.network.series.resample import uneven_step
from gridhedge.network.series.settings import Reading, Settings

__all__ = ["BUNDLED_SERIES", "read_series", "uneven_step"]

BUNDLED_SERIES = {"germany-2018": "germany_2018_hourly.csv.gz"}


def read_series(
    source: str | os.PathLike[str],
    *,
    columns: list[str] | dict[str, str] | None = None,
    divide_by: dict[str, float | Literal["peak"]] | None = None,
    energy: list[str] | None = None,
    first_day: datetime.date | str | None = None,
    last_day: datetime.date | str | None = None,
    time_zone: str | None = None,
    time_columns: list[str] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    stamps: Literal["start", "end"] | None = None,
    fill_gaps_hours: float = 0.0,
    step_minutes: int | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header_line: int | None = None,
    missing: float | str | list[float | str] | None = None,
    first_stamp: datetime.datetime | str | None = None,
    interval_minutes: int | None = None,
    meter_column: str | list[str] | None = None,
    cumulative: list[str] | None = None,
) -> pd.DataFrame:
    """Read time series from a table, or a Parquet, EPW or NEM12 file, as even steps.

    The keywords are the keys of a study's ``[[series]]`` table. Most are needed only where the
    file is ambiguous.

    Parameters
    ----------
    source : str or path
        The file, or the bundled name "germany-2018".
    columns : list of str or dict, optional
        The columns to keep, or a mapping from new names to those in the file. By default, all that
        hold numbers.
    divide_by : dict, optional
        For some columns, by their new names, a number or "peak" to divide by. It applies last.
    energy : list of str, optional
        The columns of energy per interval, which resampling sums. The others are averaged. By
        default, those whose unit is Wh, kWh, MWh or GWh.
    first_day, last_day : datetime.date or str, optional
        The first and the last day to keep, both included, on the file's clock.
    time_zone : str, optional
        An IANA name such as "Europe/Berlin", "UTC", or a fixed offset such as "-06:00".
    time_columns : list of str, optional
        The column of timestamps, or the columns of the date and the time.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The date format, for dates such as 01/02/2024.
    stamps : {"start", "end"}, optional
        Whether a timestamp marks the start or the end of its interval.
    fill_gaps_hours : float
        The longest gap to fill by interpolation, in hours. A longer one is an error.
    step_minutes : int, optional
        The step to resample to, from 1 to 60 minutes.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        The encoding of a file without a byte-order mark, such as "cp1250".
    sheet : str, optional
        The sheet of a workbook.
    header_line : int, optional
        The line of the header, from 1.
    missing : float or str or list, optional
        Marks for a missing value, in place of any that the file declares or that look like one.
    first_stamp : datetime.datetime or str, optional
        The time of the first row, in a file that has no timestamps.
    interval_minutes : int, optional
        The step of such a file's rows.
    meter_column : str or list of str, optional
        The column, or two, that tells stacked meters apart.
    cumulative : list of str, optional
        The columns of meter readings, whose differences are taken. By default, any that only rise.

    Returns
    -------
    pandas.DataFrame, shape (steps, columns)
        The index holds the start of each interval. It is in UTC if the file or `time_zone` gives a
        zone, and else as written. ``attrs["assumptions"]`` is a tuple of sentences that say what
        was assumed, filled or left out.

    Raises
    ------
    ValueError
        If the file cannot be read, has a gap or is ambiguous. The message names the file, the line
        and the keyword that resolves it.

    Examples
    --------
    >>> from pathlib import Path
    >>> from gridhedge.network import read_series
    >>> _ = Path("meter.csv").write_text('''Time;Load (kWh)
    ... 31.01.2024 00:00;1,5
    ... 31.01.2024 00:30;2,0
    ... 31.01.2024 01:00;2,5
    ... 31.01.2024 01:30;0,5
    ... ''')
    >>> frame = read_series("meter.csv", time_zone="Europe/Berlin", step_minutes=60)
    >>> frame["Load (kWh)"].tolist()
    [3.5, 3.0]
    >>> print(frame.index[0])
    2024-01-30 23:00:00+00:00
    """
    given = {k: v for k, v in locals().items() if k in Settings.model_fields and v is not None}
    try:
        settings = Settings.model_validate(given)
    except ValidationError as error:
        raise ValueError(describe_errors(error, given, Settings)) from None
    reading = Reading(locate(source, BUNDLED_SERIES), settings)
    return read(reading).frame(reading.notes)
