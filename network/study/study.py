"""Study files: their tables, and the feeder and days that they point to."""

import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from pydantic import ValidationError

from gridhedge.formulations.runtime.alias import Alias
from gridhedge.network.common.files import read_text
from gridhedge.network.common.schema import Table, about, describe_errors
from gridhedge.network.days import HOURS, Days, cluster_means, days_of
from gridhedge.network.feeder.feeder import Feeder
from gridhedge.network.intervals import Intervals
from gridhedge.network.model.grid import Margins
from gridhedge.network.model.periods import Timeline, build_timeline
from gridhedge.network.study.feeder_section import study_feeder
from gridhedge.network.study.formats import migrated, with_shared_defaults
from gridhedge.network.study.schema import StudyFile
from gridhedge.network.study.series_section import study_frame
from gridhedge.network.study.site_sections import SiteTable
from gridhedge.network.study.study_series import (
    on_local_clock,
    used_columns,
    with_calendar,
    with_tariffs,
)
from gridhedge.network.study.unit_checks import warn_of_units

Kind = TypeVar("Kind", bound=Table)


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A checked study, as `read_study` returns it for `plan` and `compare`.

    It holds a feeder, a flow model, time series, assets and an uncertainty model.

    Attributes
    ----------
    name : str
        The key ``name``, or else the stem of the file's name.
    feeder : Feeder
        The network, after the changes in the ``[feeder]`` table.
    notes : tuple of str
        What was assumed in reading the series, and how many whole days they hold.

    Examples
    --------
    >>> from pathlib import Path
    >>> from gridhedge.network import read_study
    >>> _ = Path("study.toml").write_text('''format = 2
    ... feeder = { file = "baran-wu-33" }
    ... flow = { voltage_min_pu = 0.9 }
    ... series = [{ file = "germany-2018", last_day = 2018-01-03 }]
    ... load = [{ profile = "residential" }]
    ... asset = [{ kind = "grid", buy_per_mwh = 50 }]
    ... ''')
    >>> study = read_study("study.toml")
    >>> study.name, len(study.feeder.buses)
    ('study', 33)
    """

    name: str
    feeder: Feeder
    notes: tuple[str, ...]
    # The rest is shared within gridhedge, and is not public.
    _path: Path
    _file: StudyFile
    _history: Days  # every whole day of the series
    _days: Days
    _timeline: Timeline
    _series: Any = None
    _split: Any = None  # into the days in sample and those held out
    _margins: Any = None
    _yearly_margins: Any = None  # by which each yearly limit is tightened, by its name
    path, tables = Alias[Path]("_path"), Alias[StudyFile]("_file")
    history, training_days = Alias[Days]("_history"), Alias[Days]("_days")
    timeline, margins = Alias[Timeline]("_timeline"), Alias[Margins]("_margins")
    yearly_margins = Alias[dict[str, float] | None]("_yearly_margins")
    series, split = Alias[Intervals]("_series"), Alias[tuple[Days, Days | None]]("_split")


def with_keys(study: Study, table: str, **keys: Any) -> Study:
    """Change keys of one table, which must have no bearing on the days."""
    old = getattr(study.tables, table)
    with about(table):
        new = _validated(type(old), old.model_dump(exclude_unset=True) | keys)
    return replace(study, _file=study.tables.model_copy(update={table: new}))


def with_socp(study: Study) -> Study:
    """The same study under the SOCP relaxation."""
    return with_keys(study, "flow", law="conic", refine=None)


def with_days(
    study: Study, in_sample: Days, held_out: Days | None, training: Days | None = None
) -> Study:
    """The same study with another split of its days, and perhaps other training days for it."""
    days, timeline = _periods(study.tables, in_sample, held_out, training)
    return replace(study, _split=(in_sample, held_out), _days=days, _timeline=timeline)


def with_day_keys(study: Study, **keys: Any) -> Study:
    """Change the step or `own_periods`, and keep the split of the days and their clusters."""
    study = with_keys(study, "days", **keys)
    history = _history(study.tables, study.feeder, study.series)
    in_sample, held_out = (
        own and history.pick(np.searchsorted(history.labels, own.labels)) for own in study.split
    )
    assert in_sample
    group = study.training_days.group
    training = None if group is None else cluster_means(in_sample, group)
    return with_days(replace(study, _history=history), in_sample, held_out, training)


def for_last_year(study: Study) -> Study:
    """The same study with one year, which has the load of its last."""
    level, old = float(study.timeline.load_level[-1]), study.feeder
    feeder = replace(old, load_mw=level * old.load_mw, load_mvar=level * old.load_mvar)
    study = with_keys(replace(study, feeder=feeder), "horizon", years=1)
    return with_days(study, *study.split, study.training_days)


def read_study(path: str | os.PathLike[str], changes: Mapping[str, Any] | None = None) -> Study:
    """Read and check a study file, and the feeder and series that it names.

    Parameters
    ----------
    path : str or path
        A TOML file, or a folder that holds study.toml. Paths in it are relative to its folder.
    changes : mapping, optional
        Keys to replace first, as in ``{"days.count": 10, "asset.0.capacity_mw": 2.0}``. Lists count
        from 0, and the value None removes a key.

    Returns
    -------
    Study
        The input of `plan` and `compare`.

    Raises
    ------
    ValueError
        If a file cannot be read, or a key is unknown, missing or wrong. The message names the key.

    Warns
    -----
    UserWarning
        For what is assumed of the feeder, and for sizes that look like kW given as MW.

    Examples
    --------
    >>> from pathlib import Path
    >>> from gridhedge.network import read_study
    >>> _ = Path("study.toml").write_text('''format = 2
    ... feeder = { file = "baran-wu-33" }
    ... flow = { voltage_min_pu = 0.9 }
    ... series = [{ file = "germany-2018", last_day = 2018-01-03 }]
    ... load = [{ profile = "residential" }]
    ... asset = [{ kind = "grid", buy_per_mwh = 50 }]
    ... ''')
    >>> study = read_study("study.toml", {"name": "Doubled", "feeder.load_scale": 2.0})
    >>> print(f"{study.name}: {study.feeder.load_mw.sum():.2f} MW")
    Doubled: 7.43 MW
    """
    path = Path(path)
    if path.is_dir():
        path /= "study.toml"
    if not path.is_file():
        raise ValueError(f"{path}: there is no such file")
    text = read_text(path)
    with about(path):
        tables = tomllib.loads(text)
        for key, value in (changes or {}).items():
            _change(tables, key, value)
        file = _validated(StudyFile, with_shared_defaults(migrated(tables)))
        with about("feeder"):
            feeder = study_feeder(file.feeder, path.parent) if file.feeder else None
        feeder = feeder or cast(SiteTable, file.site).feeder()
        frame = study_frame(file.series, path.parent)
        notes = list(frame.attrs["assumptions"])
        with about("days"):
            series = on_local_clock(file, frame, notes)
        file, series = with_tariffs(file, series)
        series = used_columns(file, feeder, series, notes)
        history = _history(file, feeder, series)
        with about("days"):
            split = file.days.split(history)
        days, timeline = _periods(file, *split)
    profiles = {table.profile: i for i, table in enumerate(file.load) if table.profile}
    warn_of_units(file.asset, profiles, feeder, history)
    return Study(
        file.name or path.stem, feeder, (*notes, _count_days(history)), path, file, history, days,
        timeline, series, split, Margins.none(len(feeder.r_pu)),
    )  # fmt: skip


def _validated(kind: type[Kind], tables: dict[str, Any]) -> Kind:
    try:
        return kind.model_validate(tables)
    except ValidationError as error:
        raise ValueError(describe_errors(error, tables, StudyFile)) from None


def _history(file: StudyFile, feeder: Feeder, series: Intervals) -> Days:
    minutes = file.days.step_minutes
    if 60 * minutes % series.step:
        raise ValueError(
            f"days: step_minutes is {minutes}, but the series has steps of {series.step / 60:g}"
        )
    return days_of(with_calendar(file, feeder, series), 60 * HOURS // minutes)


def _periods(
    file: StudyFile, in_sample: Days, held_out: Days | None, training: Days | None = None
) -> tuple[Days, Timeline]:
    with about("days"):
        days = training or file.days.training(in_sample)
        return days, build_timeline(file.days, file.horizon, in_sample, held_out, days)


def _count_days(days: Days) -> str:
    rest = f", and {days.hours_left_over:g} hours that only the replay uses" * bool(
        days.hours_left_over
    )
    return f"The series share {len(days)} whole days, {days.labels[0]} to {days.labels[-1]}{rest}."


def _change(tables: Any, key: str, value: Any) -> None:
    *parents, last = key.split(".")

    def place(container: Any, part: str) -> Any:
        if isinstance(container, dict):
            return part
        if not (isinstance(container, list) and part.isdecimal() and int(part) < len(container)):
            raise ValueError(f"cannot change {key}: there is no {part!r} there; lists count from 0")
        return int(part)

    for part in parents:
        index = place(tables, part)
        tables = tables.setdefault(index, {}) if isinstance(tables, dict) else tables[index]
    index = place(tables, last)
    if value is not None:
        tables[index] = value
    elif isinstance(tables, list) or index in tables:
        del tables[index]
    else:
        raise ValueError(f"cannot remove {key}: the study does not set it")
