"""The [[series]] tables of a study."""

import difflib
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field

from gridhedge.network.schema import (
    Name,
    Positive,
    Table,
    about,
)
from gridhedge.network.series import BUNDLED_SERIES, read_series


class SeriesTable(Table):
    file: Name
    divide_by: dict[str, Positive | Literal["peak"]] = Field(default_factory=dict)


def study_frame(tables: list[SeriesTable], folder: Path) -> pd.DataFrame:
    frames: list[pd.DataFrame] = []
    for i, table in enumerate(tables):
        with about(f"series.{i}"):
            frame = read_series(table.file if table.file in BUNDLED_SERIES else folder / table.file)
            for column, divisor in table.divide_by.items():
                if column not in frame:
                    near = difflib.get_close_matches(column, list(map(str, frame)), 1, 0.0)[0]
                    raise ValueError(f"divide_by: there is no column {column!r}; is it {near!r}?")
                size = float(np.abs(frame[column]).max()) if divisor == "peak" else divisor
                frame[column] /= size or 1.0
            if frames and not frame.index.equals(frames[0].index):
                raise ValueError("its time stamps must be the same as those of series.0")
            if repeated := [c for earlier in frames for c in earlier if c in frame]:
                raise ValueError(f"an earlier series also has a column {repeated[0]!r}")
        frames.append(frame)
    return pd.concat(frames, axis=1)
