"""Plan a study, and gather what a planner needs to know of the result."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from gridhedge.formulations.results.result import Callback, Result, Status
from gridhedge.formulations.runtime.alias import Alias
from gridhedge.formulations.runtime.clock import Clock, OutOfTime
from gridhedge.kernels.base.arrays import Floats
from gridhedge.network.days import HOURS
from gridhedge.network.model.builder import Builder
from gridhedge.network.planning.finance import Finance, finance_of
from gridhedge.network.planning.infeasibility.conflict import explain
from gridhedge.network.planning.mending.changes import Mending, mending_between
from gridhedge.network.planning.mending.findings import downgraded, replay_warnings
from gridhedge.network.planning.mending.loop import GRACE, Mender, solve_once
from gridhedge.network.planning.operation import Operation
from gridhedge.network.planning.plot_data import PlotData, plot_data
from gridhedge.network.planning.replay import Replay
from gridhedge.network.planning.successive_linearisation import Linearisation, Round, Solved
from gridhedge.network.replay.dispatch_table import DispatchTable
from gridhedge.network.study.advice import fastest_remedy, study_warnings
from gridhedge.network.study.study import Study

FORMAT = 1  # of `Plan.to_dict`
LINEAR_CAVEAT = "\nThis is proven for LinDistFlow, with which the three steps begin."
POINT_CAVEAT = (
    "\nThis is proven for losses linearised at one operating point. A plan with lower losses may"
    " still meet a limit that is missed only narrowly."
)


@dataclass(frozen=True)
class Investment:
    """What a plan builds of one asset at one place.

    Attributes
    ----------
    asset : str
        The asset's name in the study.
    place : str
        Such as "bus 18" or "line 1-2".
    count : float
        The number of units.
    size : float
        What they add together, in `unit`.
    unit : str
        Such as "MW", "MWh", "Mvar", "MVA" or "km".
    cost : float
        Their investment cost for the plan's `basis`.
    """

    asset: str
    place: str
    count: float
    size: float
    unit: str
    cost: float


@dataclass(frozen=True, eq=False)
class Plan:
    """What to build, what is proven about it, and how it operates, as `plan` returns it.

    An operation is None without a plan, or if one of its scenarios has no dispatch even with the
    network's limits relaxed.

    Attributes
    ----------
    study : str
        The study's name.
    uncertainty : str
        The uncertainty model, in words.
    basis : str
        The time that every cost and energy is for, such as "a day" or "3 years".
    result : Result
        The status, the in-sample objective and its proven bounds.
    seconds : float
        The time of all solves, of the AC power flow check and of the replay.
    investments : tuple of Investment
        What to build: the first-stage decisions.
    schedules : mapping
        For each asset that is switched in the first stage, its setting by period.
    worst_case : Operation or None
        The operation under the worst-case distribution. Its costs and the investments add up to the
        objective.
    training : Operation or None
        The in-sample operation, on the training days.
    linearisation : Linearisation or None
        How successive linearisation ended, under ``flow.law = "linearised"``.
    unseen : Operation or None
        The out-of-sample operation, on the held-out days.
    unseen_days : int
        The number of held-out days.
    days : mapping of str to float
        The weight of each representative day, under ``days.own_periods``.
    steps : tuple of Round
        The solves of ``flow.refine``: "Linear flow" (LinDistFlow), "Cone program" (the SOCP
        relaxation) and "Worst case of its plan".
    notes : tuple of str
        What was assumed in reading the series.
    replay : Replay or None
        What happened when the plan was run on every real interval of the data. None without a plan,
        or if the run stopped first.
    mending : Mending or None
        What was changed in the model to make it agree with the replay, under ``replay.mend``.
    finance : Finance or None
        Capital cost, savings, NPV, payback and LCOE, from the replay. None in a comparison.

    Examples
    --------
    >>> from pathlib import Path
    >>> from gridhedge.network import plan, read_study
    >>> _ = Path("study.toml").write_text('''format = 2
    ... feeder = { file = "baran-wu-33" }
    ... flow = { voltage_min_pu = 0.9 }
    ... series = [{ file = "germany-2018", last_day = 2018-01-03 }]
    ... load = [{ profile = "residential" }]
    ... asset = [{ kind = "grid", buy_per_mwh = 50 }]
    ... ''')
    >>> found = plan(read_study("study.toml", {"days.held_out_from": "2018-01-03"}))
    >>> found.basis, found.unseen_days
    ('a day', 1)
    >>> found.unseen.lowest_voltage_pu.place
    'bus 18'
    """

    study: str
    uncertainty: str
    basis: str
    result: Result
    seconds: float
    investments: tuple[Investment, ...] = ()
    schedules: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    worst_case: Operation | None = None
    training: Operation | None = None
    linearisation: Linearisation | None = None
    unseen: Operation | None = None
    unseen_days: int = 0
    days: Mapping[str, float] = field(default_factory=dict)
    steps: tuple[Round, ...] = ()
    notes: tuple[str, ...] = ()
    # A field with an underscore is shared within gridhedge. results.json has it without that.
    _sketch: PlotData | None = field(default=None, repr=False)
    _stated: Any = field(default=None, repr=False, metadata={"stored": False})
    replay: Replay | None = None
    mending: Mending | None = None
    finance: Finance | None = None
    _warnings: tuple[str, ...] = field(default=(), repr=False)
    _table: DispatchTable | None = field(default=None, repr=False, metadata={"stored": False})
    own_warnings = Alias[tuple[str, ...]]("_warnings")
    dispatch_table = Alias[DispatchTable | None]("_table")
    sketch, problem_and_set = Alias[PlotData | None]("_sketch"), Alias[Any]("_stated")

    @property
    def warnings(self) -> list[str]:
        """Where the plan fails in the replay, or the study may not mean what it seems to.

        Returns
        -------
        list of str
            They include each case of fictitious losses, of simultaneous charging and discharging,
            and of simultaneous buying and selling in the model.

        Examples
        --------
        >>> from pathlib import Path
        >>> from gridhedge.network import plan, read_study
        >>> _ = Path("study.toml").write_text('''format = 2
        ... feeder = { file = "baran-wu-33" }
        ... flow = { voltage_min_pu = 0.9 }
        ... series = [{ file = "germany-2018", last_day = 2018-01-03 }]
        ... load = [{ profile = "residential" }]
        ... asset = [{ kind = "grid", buy_per_mwh = 50 }]
        ... ''')
        >>> plan(read_study("study.toml")).warnings
        []
        """
        runs = {"Worst case": self.worst_case, "Training days": self.training}
        if self.worst_case is self.training:
            del runs["Worst case"]
        return list(self._warnings) + [
            f"{name}: {gain}. So the plan may cost more than stated, or violate a limit."
            for name, run in (runs | {"Held-out days": self.unseen}).items()
            for gain in (run.impossible_gains() if run else ())
        ]

    def to_dict(self) -> dict[str, Any]:
        """The plan as plain data, as ``gridhedge plan --json`` prints it.

        Returns
        -------
        dict
            Data for `json.dumps`, with None for an infinite number.

        Examples
        --------
        >>> from pathlib import Path
        >>> from gridhedge.network import plan, read_study
        >>> _ = Path("study.toml").write_text('''format = 2
        ... feeder = { file = "baran-wu-33" }
        ... flow = { voltage_min_pu = 0.9 }
        ... series = [{ file = "germany-2018", last_day = 2018-01-03 }]
        ... load = [{ profile = "residential" }]
        ... asset = [{ kind = "grid", buy_per_mwh = 50 }]
        ... ''')
        >>> data = plan(read_study("study.toml")).to_dict()
        >>> data["format"], data["status"], data["investments"]
        (1, 'optimal', [])
        """
        result = self.result
        values = {
            name: getattr(result, name) for name in ("objective", "lower_bound", "upper_bound")
        }
        return {
            "format": FORMAT,
            "study": self.study,
            "uncertainty": self.uncertainty,
            "basis": self.basis,
            "status": str(result.status),
            "message": result.message,
            **{name: value if math.isfinite(value) else None for name, value in values.items()},
            "investments": [asdict(investment) for investment in self.investments],
            "schedules": dict(self.schedules),
            "worst_case": self.worst_case and asdict(self.worst_case),
            "training": self.training and asdict(self.training),
            "unseen": self.unseen and asdict(self.unseen),
            "replay": self.replay and asdict(self.replay),
            "finance": self.finance and asdict(self.finance),
            "mending": self.mending and asdict(self.mending),
            "unseen_days": self.unseen_days,
            "days": dict(self.days),
            "linearisation": self.linearisation and asdict(self.linearisation),
            "steps": [
                {
                    key: None if value in (math.inf, -math.inf) else value
                    for key, value in asdict(step).items()
                }
                for step in self.steps
            ],
            "warnings": self.warnings,
            "notes": list(self.notes),
            "method": result.method,
            "solver": result.solver,
            "seconds": self.seconds,
        }


def plan(study: Study, callback: Callback | None = None, executor: Any = None) -> Plan:
    """Solve a study, replay the plan on the real data by AC power flow, and mend what fails.

    The study's ``[solver]`` table sets the gap, the time limit and the method, and its ``[replay]``
    table whether the plan is mended.

    Parameters
    ----------
    study : Study
        What `read_study` returns.
    callback : callable, optional
        Called with each `Iteration` of each solve, as in `gridhedge.solve`.
    executor : concurrent.futures.Executor or Dask client, optional
        Workers for the second-stage subproblems, as in `gridhedge.solve`.

    Returns
    -------
    Plan
        An infeasible study is no error. It has that status in `result`, whose message names the
        hours and the limits in conflict.

    Raises
    ------
    ValueError
        If the study's assets, flow model, uncertainty model and method do not go together.
    SolverError
        If a solver fails or cannot be used.

    Examples
    --------
    A turbine that is cheaper than the grid pays for itself:

    >>> from pathlib import Path
    >>> from gridhedge.network import plan, read_study
    >>> _ = Path("study.toml").write_text('''format = 2
    ... feeder = { file = "baran-wu-33" }
    ... flow = { voltage_min_pu = 0.9 }
    ... series = [{ file = "germany-2018", last_day = 2018-01-03 }]
    ... load = [{ profile = "residential" }]
    ... asset = [{ kind = "grid", buy_per_mwh = 50 }]
    ... ''')
    >>> turbine = {"kind": "dispatchable", "name": "turbine", "buses": [18], "capacity_mw": 0.5}
    >>> turbine |= {"investment_per_mw_year": 50_000, "cost_per_mwh": 30}
    >>> assets = [{"kind": "grid", "buy_per_mwh": 50}, turbine]
    >>> found = plan(read_study("study.toml", {"asset": assets}))
    >>> print(found.result.status)
    optimal
    >>> [(item.asset, item.place, round(item.size, 3)) for item in found.investments]
    [('turbine', 'bus 18', 0.5)]
    """
    if not isinstance(study, Study):
        raise ValueError(f"study must be what read_study returns, not {type(study).__name__}")
    mender = Mender(study, callback, executor, bounds=True)
    found = checked_plan(mender)
    if (check := mender.check) and found.replay:
        own, clock, left = check.own, mender.clock, "the money figures"
        try:
            with clock.extended(*GRACE):
                grid = check.solved.formulation.grid
                money = finance_of(check.study, grid, own.x, check.log, clock, own.threads)
                found, left = replace(found, finance=money), "the model's held-out days"
                found = replace(found, unseen=check.held_out() if found.unseen_days else None)
        except (OutOfTime, KeyboardInterrupt):
            late = f"The run stopped before it had worked out {left}."
            found = replace(found, _warnings=(*found.own_warnings, late))
    return replace(found, seconds=mender.clock.elapsed())


def unchecked_plan(
    study: Study, callback: Callback | None, executor: Any = None
) -> tuple[Plan, Solved]:
    """The plan of the study as it stands, without the AC power flow and the replay."""
    clock = Clock()
    solved = solve_once(study, callback, executor)
    return _described(study, solved, clock.elapsed()), solved


def checked_plan(mender: Mender) -> Plan:
    """Run the mender, and gather all but the dispatch of the held-out days."""
    cause = "the time limit"
    try:
        mender.run()
        if mender.check:
            mender.finish()
    except KeyboardInterrupt:
        if mender.check is None:
            raise
        cause = "an interrupt"
    check, solved = mender.check, mender.solved
    study = check.study if check else mender.first
    found = _described(study, solved, mender.clock.elapsed())
    result, warnings = found.result, list(found.own_warnings)
    if mender.is_cut_short:
        message = f"stopped at the time limit before the plan was mended: {mender.doubt}"
        result = replace(result, status=Status.STOPPED, message=message)
    if result.status == Status.STOPPED and not mender.is_cancelled and cause == "the time limit":
        result = replace(result, message=f"{result.message}; {fastest_remedy(study, result)}")
    if check is None:
        return replace(found, result=result)
    result, replay = downgraded(result, check.worst, mender.doubt), None
    if check.has_replay:
        replay = check.log.replay(sum(item.cost for item in found.investments))
        warnings += replay_warnings(study, replay, result, check.training)
    else:
        late = f"stopped by {cause} before the plan had been checked on the real data"
        warnings.append(f"The run was {late}.")
        if result.status != Status.STOPPED and (study.tables.replay.mend or "interrupt" in cause):
            result = replace(result, status=Status.STOPPED, message=late)
    if mender.refused and mender.refused.result.status == Status.INFEASIBLE:
        warnings.append(f"The plan cannot be mended. {_explained(mender.refused).message}")
    mending, agreed = None, mender.doubt is None and replay is not None
    if study.tables.replay.mend or study is not mender.first:
        mending = mending_between(mender.first, study, mender.solves, agreed)
    table = check.log.table() if replay else None
    return replace(
        found, result=result, worst_case=check.worst, training=check.training, replay=replay,
        mending=mending, _warnings=tuple(warnings), seconds=mender.clock.elapsed(),
        _sketch=plot_data(mender.first, solved, check.days, table) if check.days else None,
        _table=table,
    )  # fmt: skip


def _explained(solved: Solved) -> Result:
    formulation, result = solved.formulation, solved.result
    if not (result.status == Status.INFEASIBLE and result.worst_case):
        return result
    message = explain(formulation, result.worst_case.points)
    message += LINEAR_CAVEAT * (len(solved.steps) == 1)
    return replace(result, message=message + POINT_CAVEAT * bool(formulation.point))


def _described(study: Study, solved: Solved, seconds: float) -> Plan:
    formulation, result = solved.formulation, _explained(solved)
    timeline, model = formulation.grid.timeline, formulation.grid.model
    found = Plan(
        study.name, formulation.description, timeline.basis, result, seconds, notes=study.notes,
        _stated=(formulation.problem, formulation.uncertainty),
        _warnings=tuple(study_warnings(study, formulation.grid)),
    )  # fmt: skip
    if result.x is None:
        return found
    days = dict(zip(study.training_days.labels, study.training_days.weights.tolist(), strict=True))
    return replace(
        found,
        investments=_investments(model, result.x),
        schedules=_schedules(model, result.x, timeline.labels),
        linearisation=solved.linearisation,
        steps=solved.steps,
        unseen_days=len(timeline.held_out) // (HOURS if timeline.by_hour else 1),
        days=days if timeline.own_periods else {},
    )


def _schedules(model: Builder, x: Floats, labels: Sequence[str]) -> dict[str, dict[str, float]]:
    return {
        own.asset + f" at {place}" * bool(place): dict(zip(labels, settings.tolist(), strict=True))
        for own in model.candidates
        if own.schedule
        for place, settings in zip(
            own.places[:: len(labels)], x[own.columns].reshape(-1, len(labels)), strict=True
        )
        if settings.any()
    }


def _investments(model: Builder, x: Floats) -> tuple[Investment, ...]:
    """List what is built. A variable without a size, such as a site, only adds its cost."""
    built: dict[tuple[str, str], Investment] = {}
    for own in model.candidates:
        for i in np.flatnonzero((x[own.columns] > 1e-9) & (not own.schedule)).tolist():
            key, count = (own.asset, own.places[i]), float(x[own.columns[i]])
            item = built.get(key, Investment(*key, 0.0, 0.0, own.unit, 0.0))
            built[key] = replace(
                item,
                count=item.count + count * bool(own.size[i]),
                size=item.size + count * float(own.size[i]),
                cost=item.cost + count * float(own.cost[i]),
            )
    return tuple(item for item in built.values() if item.size or item.cost)
