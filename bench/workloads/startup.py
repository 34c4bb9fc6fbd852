"""A new process: with Numba's cache warm, and with none."""

import inspect
import os
import subprocess
import sys
import tempfile
from functools import partial

from gridhedge.bench.instances import farmer
from gridhedge.bench.workload import Answer, Case, Side, Size, Trial, Workload

FARMER = (
    "import numpy as np\nfrom gridhedge import Empirical, TwoStage, solve\n"
    f"{inspect.getsource(farmer)}\n"
    "assert round(solve(*farmer()).objective) == -108390"
)
_PLAN = (
    "from gridhedge.network import plan\nfrom gridhedge.network.examples import load_example\n"
    "plan(load_example('microgrid', {'days.method': 'random', 'days.count': 2, 'solver.gap': 0.5}))"
)


def _in_new_process(trial: Trial, code: str, cold: bool = False) -> Answer:
    if cold and trial.size == Size.WARM_UP:
        return Answer()
    with tempfile.TemporaryDirectory() as empty, trial.timed():
        variables = {**os.environ, "NUMBA_CACHE_DIR": empty} if cold else None
        subprocess.run([sys.executable, "-c", code], env=variables, check=True)
    return Answer()


def _side(name: str, code: str, cold: bool = False) -> Side:
    return Side(name, partial(_in_new_process, code=code, cold=cold), 1 if cold else None)


_WARM = Case(
    "warm",
    (_side("import scipy.optimize", "import scipy.optimize"), _side("solve farmer", FARMER)),
    lambda *_: None,
)
STARTUP = Workload(
    "startup",
    "importing and solving the farmer's problem in a new process; and the first compile",
    (
        _WARM,
        Case("cold", (_side("solve farmer", FARMER, True),)),
        Case("cold", (_side("plan microgrid", _PLAN, True),)),
    ),
    time_limit=300,
    quick_time_limit=20,
    repeats=7,
    quick_cases=(_WARM,),
    has_peers=False,
)
