"""Sides for the harness's tests, in a module that a spawned process can import."""

import importlib
import os
import time

from gridhedge.bench.workload import Answer, Size


def chatty(trial):
    print("a solver's banner", flush=True)
    time.sleep(0.05 if trial.size == Size.WARM_UP else 0)
    with trial.timed():
        time.sleep(0.001)
    figures = {"blas": os.environ["OPENBLAS_NUM_THREADS"], "threads": trial.threads}
    return Answer(bounds=(1.0, 2.0), figures={**figures, "gap": float("inf")})


def wrong(trial):
    with trial.timed():
        return Answer(bounds=(3.0, 4.0))


def endless(trial):
    with trial.timed():
        time.sleep(0 if trial.size == Size.WARM_UP else 600)
    return Answer()


def raising(trial):
    raise ArithmeticError("no pivot")


def crashing(trial):
    os._exit(7)


def missing(trial):
    importlib.import_module("a_peer_that_is_not_installed")
