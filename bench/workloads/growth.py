"""How time and memory grow with samples and buses, and fall with threads and workers."""

import math
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gridhedge.bench.instances import (
    Operation,
    farmer,
    generated_feeder,
    microgrid_year,
    year_on,
)
from gridhedge.bench.machine import peak_memory_mb
from gridhedge.bench.solving import as_answer
from gridhedge.bench.workload import Answer, Case, Side, Size, Trial, Workload, same_costs
from gridhedge.bench.workloads.recourse import by_kernel, on_136_buses
from gridhedge.formulations.api.evaluate import evaluate
from gridhedge.formulations.api.solve import solve
from gridhedge.formulations.sets.sample_based import Empirical
from gridhedge.kernels.base.arrays import Floats

SAMPLES, BUSES = (365, 1150, 3650, 11_500, 36_500), (33, 66, 136, 330)


def more_days(days: Floats, count: int) -> Floats:
    """Each is a random day with 5 % of noise on every value."""
    rng = np.random.default_rng(0)
    samples: Floats = rng.uniform(0.95, 1.05, (count, days.shape[1]))
    for start in range(0, count, 10_000):
        own = samples[start : start + 10_000]
        own *= days[rng.integers(len(days), size=len(own))]
    return samples


def _days(
    trial: Trial, count: int, instance: Callable[[], Operation] = microgrid_year
) -> Operation:
    own = instance()
    count = trial.size.pick(warm_up=20, quick=count // 50, full=count)
    return own._replace(samples=more_days(own.samples, count))


def _evaluated(trial: Trial, count: int) -> Answer:
    own = _days(trial, count)
    with trial.timed():
        costs = evaluate(*own, threads=trial.threads)
    tracemalloc.start()
    evaluate(*own, threads=trial.threads)
    beyond = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    sizes = {"samples_mb": own.samples.nbytes / 1e6, "arrays_beyond_them_mb": beyond}
    return Answer(figures={"size": len(costs), **sizes})


def _planned(trial: Trial, count: int) -> Answer:
    own = _days(trial, count)
    gap = 0.01 if trial.size == Size.FULL else 0.2
    with trial.timed():
        risk = Empirical(own.samples)
        result = solve(own.problem, risk, "auto", "highs", gap, trial.time_limit, trial.threads)
    answer = as_answer(result)
    return replace(answer, figures={"size": len(own.samples), **answer.figures})


def _on_buses(trial: Trial, count: int) -> Answer:
    """Each repeat has a feeder of its own."""
    answer = by_kernel(trial, lambda: year_on(generated_feeder(count, trial.number)))
    return replace(answer, figures={"size": count})


def _on_threads(trial: Trial, count: int) -> Answer:
    own = _days(trial, 3650, on_136_buses)
    with trial.timed():
        return Answer(evaluate(*own, threads=count))


def _on_workers(trial: Trial, count: int) -> Answer:
    """The share of the time that no worker is busy with recourse does not shrink with more."""
    from distributed import Client, LocalCluster

    own, first = _days(trial, 3650, on_136_buses), 200
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=count, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        run = partial(evaluate, own.problem, own.x, executor=client)
        run(own.samples[:first])
        before = sum(client.run(time.process_time).values())
        with trial.timed():
            start, costs = time.perf_counter(), run(own.samples)
            seconds = time.perf_counter() - start
        busy = (sum(client.run(time.process_time).values()) - before) / count
    return Answer(costs, figures={"serial_share": max(1 - busy / seconds, 0.0)})


def _in_a_row(trial: Trial) -> Answer:
    (problem, risk), costs, held = farmer(), set(), []
    with trial.timed():
        for k in range(trial.size.pick(warm_up=2, quick=100, full=1000)):
            method = ("extensive", "benders")[k % 2]
            costs.add((method, solve(problem, risk, method, threads=trial.threads).objective))
            held.append(peak_memory_mb() or math.nan)
    growth = held[-1] - held[len(held) // 10]
    return Answer(
        figures={"answers_for_each_method": len(costs) / 2, "growth_after_a_tenth_mb": growth}
    )


def _ladder(name: str, run: Callable[..., Answer], counts: tuple[int, ...], unit: str) -> Case:
    sides = tuple(Side(f"{count:,} {unit}", partial(run, count=count)) for count in counts)
    return Case(name, sides, same_costs if unit == "at once" else lambda *_: None)


_SAMPLES = _ladder("evaluate", _evaluated, SAMPLES, "days")
GROWTH = Workload(
    "growth",
    "recourse and a stochastic plan on more days, and recourse on more buses",
    (
        _SAMPLES,
        _ladder("stochastic plan", _planned, SAMPLES[:3], "days"),
        _ladder("generated feeders", _on_buses, BUSES, "buses"),
    ),
    time_limit=300,
    quick_time_limit=10,
    quick_cases=(_ladder("evaluate", _evaluated, SAMPLES[2::2], "days"),),
    has_peers=False,
)
MILLION = Workload(
    "million",
    "evaluate on a million days",
    (_ladder("", _evaluated, (1_000_000,), "days"),),
    time_limit=600,
    quick_time_limit=20,
    repeats=1,
)
PARALLEL = Workload(
    "parallel",
    "recourse for ten years on case136ma, on two threads or Dask workers and on one",
    (
        _ladder("threads", _on_threads, (2, 1), "at once"),
        _ladder("Dask", _on_workers, (2, 1), "at once"),
    ),
    time_limit=120,
    quick_time_limit=20,
    has_peers=False,
)
REPEATED = Workload(
    "repeated",
    "1,000 solves of the farmer's problem in a row",
    (Case("", (Side("gridhedge", _in_a_row),)),),
    time_limit=120,
    quick_time_limit=20,
    repeats=1,
)
