"""The hosting capacity of a study's feeder: each bus alone, and the listed buses together."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from gridhedge.kernels.base.arrays import Ints
from gridhedge.network.assets.generators import Renewable
from gridhedge.network.assets.substation import Connection
from gridhedge.network.common.schema import about
from gridhedge.network.hosting.cases import HostingCases, real_cases, set_cases
from gridhedge.network.hosting.limits import HostingLimits
from gridhedge.network.hosting.search import Reach, curtailed, firm
from gridhedge.network.hosting.split import best_split
from gridhedge.network.model.grid import look_up
from gridhedge.network.study.series_section import study_frame
from gridhedge.network.study.study import Study, with_day_keys
from gridhedge.network.study.study_series import on_local_clock, used_columns

FORMAT = 1
NEGLIGIBLE = 1e-4  # the share of the load below which a capacity counts as 0


@dataclass(frozen=True)
class HostingLimit:
    """A capacity, and what keeps it from being greater.

    Attributes
    ----------
    capacity_mw : float
        The rated power of the new generation, or ``inf`` if no limit binds.
    limit : str or None
        "upper voltage", "lower voltage", "rating", "export limit" or "voltage collapse".
    place, time : str or None
        Where and when it binds. With a share curtailed, that is where curtailment begins.
    """

    capacity_mw: float
    limit: str | None
    place: str | None
    time: str | None


@dataclass(frozen=True)
class HostingCapacities:
    """The capacities for the real data, or for the uncertainty set.

    Attributes
    ----------
    basis : str
        The data or the set, in words.
    exact : bool
        Whether its own scenarios were checked. If not, a box around them was, which is cautious.
    alone : dict of str to HostingLimit
        By bus, with nothing added at any other.
    together : HostingLimit
        The greatest total that a local search found for the listed buses.
    split_mw : dict of str to float
        That total, by bus.
    """

    basis: str
    exact: bool
    alone: dict[str, HostingLimit]
    together: HostingLimit
    split_mw: dict[str, float]


@dataclass(frozen=True)
class Hosting:
    """What `hosting_capacity` returns.

    Attributes
    ----------
    study : str
        The study's name.
    profile : str or None
        The column that the new generation follows, or None for full output at all times.
    power_factor, reactive, curtailed_share
        As in the study's ``[hosting]`` table.
    real : HostingCapacities
        For every interval of the series.
    uncertainty : HostingCapacities or None
        For the uncertainty set, unless ``hosting.uncertainty`` is false.
    warnings, notes : tuple of str
        Doubts, such as a limit that is violated before anything is added; and what was assumed.
    """

    study: str
    profile: str | None
    power_factor: float
    reactive: str
    curtailed_share: float
    real: HostingCapacities
    uncertainty: HostingCapacities | None
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """The object that ``gridhedge hosting --json`` prints. An infinite capacity is None."""

        def plain(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: plain(own) for key, own in value.items()}
            return list(value) if isinstance(value, tuple) else None if value == math.inf else value

        return {"format": FORMAT, **plain(asdict(self))}


def hosting_capacity(study: Study) -> Hosting:
    """Find how much generation each bus can take alone, and the listed buses together.

    Each capacity keeps the voltage limits, the ratings and the export limit by AC power flow.
    Existing renewable units give their full output, other assets are idle, and no candidate is
    built. The study's ``[hosting]`` table describes the new generation.

    Parameters
    ----------
    study : Study
        What `read_study` returns.

    Returns
    -------
    Hosting
        The capacities for the real data and for the uncertainty set, with the limits that bind.

    Raises
    ------
    ValueError
        If the study has no feeder or no grid, its uncertainty set has no bounds, the profile is
        never above 0, or the power flow fails before anything is added.

    Examples
    --------
    >>> from pathlib import Path
    >>> from gridhedge.network import hosting_capacity, read_study
    >>> _ = Path("study.toml").write_text('''format = 2
    ... feeder = { file = "baran-wu-33" }
    ... flow = { voltage_min_pu = 0.9 }
    ... series = [{ file = "germany-2018", last_day = 2018-01-03 }]
    ... load = [{ profile = "residential" }]
    ... asset = [{ kind = "grid", buy_per_mwh = 50 }]
    ... hosting = { buses = [18, 33] }
    ... ''')
    >>> found = hosting_capacity(read_study("study.toml")).real
    >>> end = found.alone["18"]
    >>> print(f"{end.capacity_mw:.1f} MW, by the {end.limit} at {end.place}")
    1.0 MW, by the upper voltage at bus 18
    >>> list(found.split_mw)
    ['18', '33']
    """
    if not isinstance(study, Study):
        raise ValueError(f"study must be what read_study returns, not {type(study).__name__}")
    table, notes, warnings = study.tables.hosting, list(study.notes), list[str]()
    with about(study.path):
        if not len(study.feeder.r_pu):
            raise ValueError("hosting capacity needs a [feeder] with lines, and not one bus")
        if not any(isinstance(own, Connection) for own in study.tables.asset):
            raise ValueError(
                'hosting capacity needs an asset of kind = "grid" to take the surplus, but this'
                " study is an island"
            )
        with about("hosting"):
            study, unit, listed = new_generation(study, notes)
    if idle := [
        getattr(own, "name", own.kind)
        for own in study.tables.asset
        if getattr(own, "existing", False) and not isinstance(own, Renewable)
    ]:
        notes.append(f"These existing assets are taken as idle: {', '.join(idle)}.")
    if study.tables.outage:
        notes.append("Outages are left out: the grid is always there.")
        study = replace(study, _file=study.tables.model_copy(update={"outage": []}))
    series = study.series
    steps = f"{len(series):,} intervals of {series.step / 60:g} minutes"
    bases = {"the real data": (real_cases(study, unit), steps)}
    if table.uncertainty:
        bases["the uncertainty set"] = set_cases(study, unit)
    found = []
    for name, (cases, words) in bases.items():
        with about(study.path), about(f"in {name}"):
            limits = limits_of(study, cases)
        warnings += _violated_before(limits, name)
        found.append(_capacities(limits, listed, table.curtailed_share, words))
    if unrated := np.count_nonzero(np.isinf(study.feeder.rating_mva)):
        warnings.append(
            f"Lines without a rating may carry any current: {unrated} of {len(study.feeder.r_pu)}."
            " feeder.rating_mva sets ratings."
        )
    if any(
        found[-1].alone[b].capacity_mw > 1.01 * a.capacity_mw for b, a in found[0].alone.items()
    ):
        warnings.append(
            "The uncertainty set allows more than the real data, so it leaves out real intervals"
            " that bind."
        )
    return Hosting(
        study.name, unit.column if unit else None, table.power_factor, table.reactive,
        table.curtailed_share, found[0], found[1] if table.uncertainty else None, tuple(warnings),
        tuple(notes),
    )  # fmt: skip


def new_generation(study: Study, notes: list[str]) -> tuple[Study, Renewable | None, Ints]:
    """A renewable asset with the new units' profile, a study that has it, and the listed buses."""
    file, table, feeder = study.tables, study.tables.hosting, study.feeder
    candidates = [own for own in file.asset if isinstance(own, Renewable) and not own.existing]
    profile = table.profile or (candidates[0].column if candidates else None)
    alike = [own for own in candidates if own.column == profile]
    if table.profile is None and len(alike) < len(candidates):
        notes.append(f"The profile is that of {alike[0].name!r}; hosting.profile chooses another.")
    places = [table.buses] if table.buses else [own.buses for own in alike] or ["all"]
    every = feeder.line_to
    found = [every if isinstance(own, str) else look_up("bus", own, feeder.buses) for own in places]
    listed = np.unique(np.concatenate(found))
    if alike or profile is None:
        return study, next(iter(alike), None), listed
    unit = Renewable(
        kind="renewable", name="[hosting]", profile=profile, buses=[feeder.buses[every[0]]],
        capacity_mw=1.0, investment_per_mw_year=0.0,
    )  # fmt: skip
    series, said = study.series, list[str]()
    if profile not in series.columns:  # a study keeps only the columns that it uses
        read = on_local_clock(file, study_frame(file.series, study.path.parent), [])
        read = used_columns(
            file.model_copy(update={"asset": [unit], "load": []}), feeder, read, said
        )
        series = series.with_values([profile], read.column(profile)[None])
    notes += said
    file = file.model_copy(update={"asset": [*file.asset, unit]})
    study = with_day_keys(replace(study, _file=file, _series=series))
    output = study.history.column(profile)
    if output.min() < 0 or output.max() > 1:
        raise ValueError(
            f"profile {profile!r} runs from {output.min():g} to {output.max():g}, but must be"
            " between 0 and 1; series.divide_by scales it"
        )
    return study, unit, listed


def limits_of(study: Study, cases: HostingCases) -> HostingLimits:
    file, table = study.tables, study.tables.hosting
    if not (cases.most > 0).any():
        raise ValueError("the profile of the new generation is never above 0")
    export = next(own.export_limit_mw for own in file.asset if isinstance(own, Connection))
    ratio = math.tan(math.acos(table.power_factor)) * (-1 if table.reactive == "absorb" else 1)
    return HostingLimits(study.feeder, file.flow, export, ratio, cases)


def _capacities(limits: HostingLimits, listed: Ints, share: float, basis: str) -> HostingCapacities:
    names, units = limits.feeder.buses, np.eye(len(limits.feeder.buses))
    buses = np.union1d(limits.feeder.line_to, listed).tolist()
    alone = dict(zip(buses, firm(limits, units[buses]), strict=True))
    split, total = best_split(limits, listed, [alone[bus] for bus in listed])
    if share:
        alone = {bus: curtailed(limits, units[bus], share) for bus in buses}
        options = [(own, curtailed(limits, own, share)) for own in (split, units[listed].mean(0))]
        options += [(units[bus], alone[bus]) for bus in listed]
        split, total = max(options, key=lambda own: own[1].size)

    def described(reach: Reach) -> HostingLimit:
        if math.isinf(reach.size):
            return HostingLimit(math.inf, None, None, None)
        size = reach.size * (reach.size > NEGLIGIBLE * limits.scale_mw)
        return HostingLimit(float(size), *limits.name(reach.limit), limits.cases.when(reach.case))

    together = described(total)
    return HostingCapacities(
        basis, limits.cases.are_points, {names[bus]: described(alone[bus]) for bus in buses},
        together,
        {names[bus]: float(split[bus] and split[bus] * together.capacity_mw) for bus in listed},
    )  # fmt: skip


def _violated_before(limits: HostingLimits, name: str) -> list[str]:
    warnings, cases = [], limits.cases
    for kind in np.unique(limits.kind[(limits.before > 0).any(axis=0)]):
        excess = np.where(limits.kind == kind, limits.before, 0.0)
        row, column = np.unravel_index(excess.argmax(), excess.shape)
        (limit, place), most = limits.name(int(column)), excess.max()
        amount = f"{most:.2g} p.u." if kind < 2 else f"{most:.1%}"
        amount = f"{most * limits.scale_mw:.3g} MW" if kind == 3 else amount
        warnings.append(
            f"Before anything is added, the {limit} {'is' if cases.are_points else 'may be'}"
            f" VIOLATED in {np.count_nonzero(excess.max(axis=1) > 0):,} of {len(cases.most):,}"
            f" cases of {name}, by up to {amount} ({place}, {cases.when(limits.violated[row])})."
            " There, the capacities only keep it from getting worse."
        )
    return warnings
