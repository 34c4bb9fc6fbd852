"""The replay of a fixed plan with PV and storage on 33 buses, by the years of its horizon."""

from functools import partial

from gridhedge.bench.workload import Answer, Case, Side, Size, Trial, Workload
from gridhedge.formulations.runtime.clock import Clock
from gridhedge.network.examples import load_example
from gridhedge.network.planning.plan import unchecked_plan
from gridhedge.network.planning.replay import ReplayLog
from gridhedge.network.replay.years import replayed_years


def _replay(trial: Trial, years: int) -> Answer:
    """The plan is that of the `storage` example for its mean day, and is not timed."""
    changes = {"uncertainty.model": "deterministic", "flow.refine": None, "solver.gap": 0.01}
    changes |= {"horizon.years": years, "horizon.load_growth": 0.01}
    if trial.size != Size.FULL:
        changes["series.0.last_day"] = "2018-01-07"
    study = load_example("storage", changes)
    found, log = unchecked_plan(study, None)[0], ReplayLog(study)
    assert found.result.x is not None
    with trial.timed():
        for number, year in replayed_years(study, found.result.x, Clock(), trial.threads):
            log.add(number, year)
        replay = log.replay(sum(item.cost for item in found.investments))
    batteries = sum(item.unit == "MWh" for item in found.investments)
    figures = {"batteries": batteries, "cost": replay.cost, "shed_mwh": replay.shed_mwh}
    return Answer(figures=figures | {"violation_share": replay.violation_share})


_CASES = tuple(
    Case(name, (Side("gridhedge", partial(_replay, years=years)),))
    for name, years in (("1 year", 1), ("10 years", 10))
)
REPLAY = Workload(
    "replay",
    "a plan with storage on 33 buses, in every hour of 1 and of 10 years",
    _CASES,
    time_limit=600,
    quick_time_limit=20,
    repeats=1,
    quick_cases=_CASES[:1],
)
