"""Reading ten years of 15-minute data, beside `pandas.read_csv` told the whole format."""

import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from gridhedge.bench.workload import Answer, Case, Side, Size, Trial, Workload, same_costs
from gridhedge.network.series import read_series


@dataclass(frozen=True)
class _Spelling:
    stamp: str
    separator: str = ","
    decimal: str = "."
    thousands: str | None = None
    zone: str | None = None


_SPELLINGS = {
    "ISO 8601": _Spelling("%Y-%m-%d %H:%M"),
    "German, local time": _Spelling("%d.%m.%Y %H:%M", ";", ",", zone="Europe/Berlin"),
    "US, thousands": _Spelling("%m/%d/%Y %H:%M", thousands=","),
}


def _write(path: Path, spelling: _Spelling, size: Size) -> None:
    days = size.pick(warm_up=20, quick=365, full=3653)
    index = pd.date_range("2015-01-01", periods=96 * days, freq="15min", tz=spelling.zone)
    values = np.random.default_rng(0).uniform(0, [5000, 900, 1, 300], (len(index), 4))
    frame = pd.DataFrame(values.round(2), columns=["load", "wind", "pv", "price"])
    if spelling.thousands:
        frame["load"] = frame["load"].map("{:,.2f}".format)
    frame.insert(0, "time", index.tz_localize(None).strftime(spelling.stamp))
    frame.to_csv(path, sep=spelling.separator, decimal=spelling.decimal, index=False)


def _ours(path: Path, spelling: _Spelling) -> pd.DataFrame:
    return read_series(path, time_zone=spelling.zone)


def _pandas(path: Path, spelling: _Spelling) -> pd.DataFrame:
    return pd.read_csv(
        path,
        sep=spelling.separator,
        decimal=spelling.decimal,
        thousands=spelling.thousands,
        index_col=0,
        parse_dates=True,
        date_format=spelling.stamp,
    )


def _run(trial: Trial, spelling: _Spelling, ours: bool) -> Answer:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "series.csv")
        _write(path, spelling, trial.size)
        with trial.timed():
            frame = (_ours if ours else _pandas)(path, spelling)
    index = pd.DatetimeIndex(frame.index)
    wall = index.tz_convert(spelling.zone).tz_localize(None) if index.tz else index
    minutes = ((wall - pd.Timestamp("2015-01-01")) / pd.Timedelta(minutes=1)).to_numpy()
    costs = np.r_[frame.to_numpy().ravel(), minutes[0], np.diff(minutes)]
    return Answer(costs=costs, figures={"rows": len(frame)})


_CASES = tuple(
    Case(
        name,
        (
            Side("gridhedge", partial(_run, spelling=spelling, ours=True)),
            Side("pandas", partial(_run, spelling=spelling, ours=False)),
        ),
        rule=same_costs,
    )
    for name, spelling in _SPELLINGS.items()
)
SERIES = Workload(
    name="series",
    description="Read ten years of 15-minute data in four columns; pandas is told the format",
    cases=_CASES,
    time_limit=60,
    quick_time_limit=20,
    quick_cases=_CASES[:1],
)
