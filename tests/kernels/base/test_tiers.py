"""With nothing in Numba's cache, small problems are solved without a compile."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numba
import numpy as np
import pytest

from gridhedge.formulations.runtime.clock import Clock
from gridhedge.kernels.base import tiers

TESTS = Path(__file__).parents[2]
COUNTED = """
from gridhedge.kernels.base import tiers
tiers.PATIENCE = tiers.OWN_PATIENCE = float("inf")
compiled = []
with tiers.on_compile(lambda: compiled.append(1)):
{}
assert not compiled
"""


def run_cold(code, cache):
    variables = {"NUMBA_CACHE_DIR": str(cache), tiers.AT_ONCE: "", "PYTHONPATH": str(TESTS)}
    subprocess.run([sys.executable, "-c", code], env=os.environ | variables, check=True)


def test_small_problems_of_each_kind_compile_nothing_and_are_right(tmp_path):
    body = """
    import stress
    for kind in ("empirical", "ball", "free ball", "box", "budget", "polytope"):
        for seed in range(6):
            own, optimum = stress.trial(seed, kind, ["auto", "benders"][seed % 2], {"x", "rows"})
            if "cones" not in own.plain:
                own = own._replace(as_if_large=False)
                assert stress.judge(own, optimum, own.solve())[0] == "right", (kind, seed)
    """
    run_cold(COUNTED.format(body), tmp_path)


def doubled(values):
    return 2 * values


def test_a_kernel_is_interpreted_only_while_its_arguments_are_small(monkeypatch):
    monkeypatch.setenv(tiers.AT_ONCE, "")
    kernel = tiers.tiered(numba.njit(doubled))
    assert kernel(np.ones(3)).tolist() == [2, 2, 2]
    assert not kernel.overloads
    assert kernel(np.ones(tiers.SMALL + 1)).sum() == 2 * (tiers.SMALL + 1)
    assert kernel.overloads


def test_work_without_a_kernel_ends_once_it_would_pay_for_the_compile(monkeypatch):
    monkeypatch.setenv(tiers.AT_ONCE, "")
    monkeypatch.setattr(tiers._account, "lost", 0.0)
    kernel = numba.njit(doubled)
    assert not tiers.is_worth_compiling(kernel)
    assert tiers.is_worth_compiling(kernel, expected=2 * tiers.PATIENCE)
    monkeypatch.setattr(tiers, "PATIENCE", 0.01)
    with tiers.without_kernels():
        time.sleep(0.02)
    assert tiers.is_worth_compiling(kernel)


def test_the_clock_stands_still_during_a_compile(monkeypatch):
    monkeypatch.setattr(doubled, "__module__", "gridhedge.kernels")
    clock, seen = Clock(), []

    def wait():
        seen.append(clock.elapsed())
        time.sleep(0.01)
        seen.append(clock.elapsed())

    with tiers.on_compile(wait):
        numba.njit(doubled)(1.0)
    assert seen[0] == seen[1] < clock.elapsed()


@pytest.mark.slow
def test_after_the_compile_command_every_kernel_is_compiled():
    code = """
import gc
from gridhedge.cli import main
from gridhedge.kernels.base import tiers
assert main(["compile"]) == 0
kernels = [own for own in gc.get_objects() if type(own).__name__ == "CPUDispatcher"]
ours = [own for own in kernels if own.py_func.__module__.startswith("gridhedge.")]
tiers._is_cached.cache_clear()
missing = [own.py_func.__name__ for own in ours if not (own.overloads or tiers._is_cached(own))]
assert len(ours) > 100 and not missing, missing
"""
    subprocess.run([sys.executable, "-c", code], env=os.environ | {tiers.AT_ONCE: ""}, check=True)
