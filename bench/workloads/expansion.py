"""Capacity expansion with storage on one bus, from the series to the optimum."""

import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from gridhedge.bench.peers.pypsa_bus import Bus, least_cost
from gridhedge.bench.peers.raw_highs import Timed, of_fastest
from gridhedge.bench.solving import as_answer, warm_up_samples
from gridhedge.bench.workload import Answer, Case, Side, Size, Trial, Workload
from gridhedge.formulations.api.solve import solve
from gridhedge.formulations.model.two_stage import TwoStage
from gridhedge.formulations.sets.sample_based import Empirical
from gridhedge.network.series import read_series

GAP = 1e-6


def one_bus(size: Size, daily: bool = True) -> Bus:
    """The bundled year, at assumed costs under which every candidate is built."""
    hours = 24 * size.pick(warm_up=20, quick=60, full=365)
    year = {name: own.to_numpy()[:hours] for name, own in read_series("germany-2018").items()}
    return Bus(
        100 * year["residential"],
        {"wind": year["wind"], "pv": year["pv"]},
        {"wind": 110e3, "pv": 50e3, "gas": 60e3, "peaker": 25e3, "battery": 45e3},
        {"wind": 0.0, "pv": 0.0, "gas": 110.0, "peaker": 250.0},
        hours=4,
        efficiency=0.95,
        cycle=24 if daily else hours,
    )


def as_two_stage(bus: Bus) -> tuple[TwoStage, Empirical]:
    """y holds each generator's output, then charge, discharge and energy, for a whole cycle."""
    names, T, eta = list(bus.marginal), bus.cycle, bus.efficiency
    count, eye, ones = len(names), sparse.eye_array(T), np.ones((T, 1))
    rows = [[1.0] * count + [-1, 1, 0], [0.0] * count + [eta, -1 / eta, -1], *-np.eye(count + 3)]
    carried = sparse.coo_array(([1.0], ([1], [count + 2])), np.shape(rows))
    F = sparse.kron(rows, eye) + sparse.kron(carried, sparse.eye_array(T, k=-1))
    E, G = np.zeros((len(rows), count + 1)), np.zeros((len(rows), 1 + len(bus.available)))
    E[2 : 2 + count, :count] = np.diag([name not in bus.available for name in names])
    E[-3:, -1], G[0, 0], Gx = [1, 1, bus.hours], 1, {}
    for k, j in enumerate(map(names.index, bus.available), 1):
        Gx[j] = sparse.kron(sparse.coo_array(([-1.0], ([2 + j], [k])), G.shape), eye)
    problem = TwoStage.from_efg(
        c=[bus.capital[name] for name in (*names, "battery")],
        d=np.repeat([*bus.marginal.values(), 0, 0, 0], T) * 8760 / T,
        E=sparse.kron(E, ones),
        F=F,
        G=sparse.kron(G, eye),
        Gx=Gx,
        equality=np.arange(F.shape[0]) < 2 * T,
        y_bounds=(0, np.append(np.full(F.shape[1] - 1, np.inf), 0)),
    )
    series = (own.reshape(-1, T) for own in (bus.load, *bus.available.values()))
    return problem, Empirical(np.hstack(list(series)))


def _ours(trial: Trial, daily: bool) -> Answer:
    bus = one_bus(trial.size, daily)
    if trial.size == Size.WARM_UP:
        warm_up_samples()
    with trial.timed():
        stated = as_two_stage(bus)
        result = solve(*stated, "auto", "highs", GAP, trial.time_limit, trial.threads)
    return as_answer(result, *stated)


def _pypsa(trial: Trial, daily: bool) -> Answer:
    """Only the fastest algorithm of HiGHS is timed."""
    bus = one_bus(trial.size, daily)

    def run(options: dict[str, Any], limit: float) -> Timed:
        start, cost = time.perf_counter(), least_cost(bus, trial.threads, limit, options)
        return Timed.near(time.perf_counter() - start, cost, GAP)

    found = of_fastest(run, trial.size, GAP, trial.time_limit)
    trial.took(found.seconds)
    cost = {"cost": (found.lower + found.upper) / 2} if found.is_solved else {}
    return replace(found.answer, figures={**found.answer.figures, **cost})


def _case(name: str, daily: bool) -> Case:
    ours, theirs = (partial(side, daily=daily) for side in (_ours, _pypsa))
    return Case(name, (Side("gridhedge", ours), Side("PyPSA", theirs)))


_DAILY = _case("daily cycle", True)
EXPANSION = Workload(
    "expansion",
    "four generators and a battery on one bus, for 365 days, to 1e-6",
    (_DAILY, _case("linked through the year", False)),
    time_limit=120,
    quick_time_limit=10,
    quick_cases=(_DAILY,),
)
