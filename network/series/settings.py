"""The reader's options, and the notes and errors that it reports."""

import datetime
import difflib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from gridhedge.network.common.schema import Count, Name, NotNegative, Positive, Table


def _as_date(value: Any) -> Any:
    return datetime.date.fromisoformat(value) if isinstance(value, str) else value


Day = Annotated[datetime.date, BeforeValidator(_as_date)]
Mark = float | str
Names = Annotated[list[Name], Field(min_length=1)]


class Settings(Table):
    columns: Names | Annotated[dict[str, Name], Field(min_length=1)] | None = Field(
        None, description="The columns to keep: a list, or a table of new name = name in the file."
    )
    divide_by: dict[str, Positive | Literal["peak"]] = Field(
        default_factory=dict, description='For some columns, a number or "peak" to divide by.'
    )
    energy: list[Name] | None = Field(
        None, description="The columns of energy per interval, which are summed and not averaged."
    )
    first_day: Day | None = Field(None, description="The first day to keep, on the file's clock.")
    last_day: Day | None = Field(None, description="The last day to keep, on the file's clock.")
    time_zone: Name | None = Field(
        None, description='The zone of the timestamps, as "Europe/Berlin", "UTC" or "-06:00".'
    )
    time_columns: Names | None = Field(
        None, description="The column of timestamps, or the columns of the date and the time."
    )
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        None, description="The date format: the order of day, month and year, as in 01/02/2024."
    )
    stamps: Literal["start", "end"] | None = Field(
        None, description="Whether a timestamp marks the start or the end of its interval."
    )
    fill_gaps_hours: NotNegative = Field(0.0, description="The longest gap to fill.")
    step_minutes: Annotated[int, Field(ge=1, le=60)] | None = Field(
        None, description="The step to resample the series to."
    )
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark.")
    encoding: Name | None = Field(
        None, description='The encoding of a file without a byte-order mark, such as "cp1250".'
    )
    sheet: Name | None = Field(None, description="The sheet of an xlsx workbook to read.")
    header_line: Count | None = Field(None, description="The line of the header, from 1.")
    missing: Mark | list[Mark] | None = Field(
        None, description="Further marks for a missing value, in place of any such as -999."
    )
    first_stamp: Annotated[datetime.datetime, Field(strict=False)] | None = Field(
        None, description="The time of the first row, in a file that has no timestamps."
    )
    interval_minutes: Count | None = Field(None, description="The step of such a file's rows.")
    meter_column: Name | Annotated[Names, Field(max_length=2)] | None = Field(
        None, description="The column, or two, that tells stacked meters apart."
    )
    cumulative: list[Name] | None = Field(
        None, description="The columns of meter readings, whose differences are taken."
    )


@dataclass(frozen=True)
class Reading:
    """One file being read. Each step adds a sentence to `notes` for what it assumes or drops."""

    path: Path
    settings: Settings
    notes: list[str] = field(default_factory=list)

    def error(self, reason: str, line: object = None) -> ValueError:
        return ValueError(f"{self.path}{'' if line is None else f', line {line}'}: {reason}")

    def find(self, key: str, name: str, names: Sequence[str]) -> int:
        """The position of a name that the setting `key` gives. Case and spacing may differ."""
        found = [i for i, other in enumerate(names) if other == name] or [
            i for i, other in enumerate(names) if other.lower().split() == name.lower().split()
        ]
        if len(found) > 1:
            raise self.error(f"{key}: more than one column is named {name!r}")
        if not found:
            near = difflib.get_close_matches(name, names, 1, 0.0)[0]
            kind = "sheet" if key == "sheet" else "column"
            raise self.error(f"{key}: there is no {kind} {name!r}; is it {near!r}?")
        return found[0]


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - 6} more" if len(names) > 6 else ""
    return ", ".join(repr(name[:60]) for name in names[:6]) + more


def counted(count: float, noun: str) -> str:
    return f"{count:,.10g} {noun}{'' if count == 1 else 's'}"
