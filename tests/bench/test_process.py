import sys

import pytest

from gridhedge.bench import machine
from gridhedge.bench.process import Ending, Settings, measure
from gridhedge.bench.workload import Side, Size

SETTINGS = Settings(Size.QUICK, threads=1, repeats=2, time_limit=0.05, grace=0.2)


def test_a_side_that_ignores_its_time_limit_is_killed(fakes):
    measured = measure(Side("slow", fakes.endless), SETTINGS, print)
    assert measured.ending == Ending.KILLED
    assert len(measured.seconds) == 1
    assert measured.seconds[0] >= SETTINGS.time_limit


@pytest.mark.parametrize(
    ("name", "ending", "reason"),
    [
        ("raising", Ending.FAILED, "ArithmeticError: no pivot"),
        ("crashing", Ending.FAILED, "exit code"),
        ("missing", Ending.UNAVAILABLE, "a_peer_that_is_not_installed"),
    ],
)
def test_a_side_that_cannot_run_gives_the_reason(fakes, name, ending, reason):
    measured = measure(Side(name, getattr(fakes, name)), SETTINGS, print)
    assert measured.ending == ending
    assert reason in measured.reason


def test_memory_is_unknown_where_resource_is_missing(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        patch.setitem(sys.modules, "resource", None)
        peak = machine.peak_memory_mb()
    assert peak is None
