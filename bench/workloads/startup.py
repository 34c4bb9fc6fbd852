"""A new process: with Numba's cache warm, and with none."""

import inspect
import os
import subprocess
import sys
import tempfile
from functools import partial

from gridhedge.bench.instances import farmer
from gridhedge.bench.workload import Answer, Case, Side, Size, Trial, Workload
from gridhedge.kernels.base.tiers import AT_ONCE

FARMER = (
    "import numpy as np\nfrom gridhedge import Empirical, TwoStage, solve\n"
    f"{inspect.getsource(farmer)}\n"
    "assert round(solve(*farmer()).objective) == -108390"
)
FIRST_PROGRAM = """
from gridhedge import Box, TwoStage, Wasserstein, solve
problem = TwoStage.from_efg(c=[2], d=[10], E=[[1]], F=[[1]], G=[[1]])
result = solve(problem, Wasserstein([[80], [100], [120]], radius=1, support=Box([50], [150])))
assert round(result.objective) == 250
"""
_COMPILE = "from gridhedge.cli import main\nmain(['compile'])"
_PLAN = (
    "from gridhedge.network import plan\nfrom gridhedge.network.examples import load_example\n"
    "plan(load_example('microgrid', {'days.method': 'random', 'days.count': 2, 'solver.gap': 0.5}))"
)


def _in_new_process(trial: Trial, code: str, cold: bool = False) -> Answer:
    if cold and trial.size == Size.WARM_UP:
        return Answer()
    with tempfile.TemporaryDirectory() as empty, trial.timed():
        variables = {**os.environ, "NUMBA_CACHE_DIR": empty, AT_ONCE: ""} if cold else None
        subprocess.run([sys.executable, "-c", code], env=variables, check=True)
    return Answer()


def _side(name: str, code: str, cold: bool = False, repeats: int | None = None) -> Side:
    return Side(name, partial(_in_new_process, code=code, cold=cold), repeats)


_IMPORT = _side("import scipy.optimize", "import scipy.optimize")
_WARM = Case(
    "warm",
    (_IMPORT, _side("solve farmer", FARMER)),
    lambda *_: None,
)
STARTUP = Workload(
    "startup",
    "importing and solving the farmer's problem in a new process; and the first compile",
    (
        _WARM,
        Case(
            "cold",
            (
                _IMPORT,
                _side("solve farmer", FARMER, True),
                _side("first program", FIRST_PROGRAM, True),
            ),
            lambda *_: None,
        ),
        Case("cold", (_side("plan microgrid", _PLAN, True, 1),)),
        Case("cold", (_side("gridhedge compile", _COMPILE, True, 1),)),
    ),
    time_limit=300,
    quick_time_limit=20,
    repeats=7,
    quick_cases=(_WARM,),
    has_peers=False,
)
