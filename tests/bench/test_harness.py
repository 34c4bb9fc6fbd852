import json
from math import inf, nan

import numpy as np
import pytest

from gridhedge.bench.harness import Comparison, Outcome, compare
from gridhedge.bench.process import Ending, Measurement, Settings
from gridhedge.bench.report import report
from gridhedge.bench.table import print_report
from gridhedge.bench.workload import Answer, Case, Size, Workload, bounds_overlap, same_costs

CASE = Case("", ())
FAILED = Measurement("side", Ending.FAILED, reason="[no] pivot")


def measured(*seconds, bounds=(1.0, 2.0), ending=Ending.FINISHED):
    answer = Answer(bounds=bounds, stopped=ending != Ending.FINISHED)
    return Measurement("side", ending, seconds, (answer,) * len(seconds))


def outcome(*measurements):
    workload = Workload("fake", "", (CASE,), 1, 1)
    return Outcome(workload, CASE, Settings(Size.QUICK, 1, 1, inf), measurements)


def test_the_ratio_is_of_median_times():
    assert compare(CASE, measured(1, 2, 90), measured(8)) == Comparison(True, 4, "measured")


def test_a_time_limit_makes_the_ratio_a_bound():
    done, stopped = measured(2), measured(8, ending=Ending.STOPPED)
    assert compare(CASE, done, stopped) == Comparison(True, 4, "at least")
    assert compare(CASE, stopped, done) == Comparison(True, 0.25, "at most")
    assert compare(CASE, stopped, stopped) == Comparison(True)


def test_a_peer_without_an_answer_neither_agrees_nor_gives_a_ratio():
    killed = measured(8, bounds=(-inf, inf), ending=Ending.KILLED)
    assert compare(CASE, measured(2), killed) == Comparison()
    assert (
        report([outcome(measured(2), killed)])["results"][0]["sides"][1]["reason"]
        == "no answer in 8 s"
    )


def test_the_range_of_a_ratio_is_over_the_runs():
    sides = report([outcome(measured(1, 2, 4), measured(8, 8, 8), measured(4))])["results"][0][
        "sides"
    ]
    assert [side["ratio_range"] for side in sides] == [None, [2, 8], [1, 4]]


@pytest.mark.parametrize(
    ("bounds", "agree"),
    [
        ((2 + 1e-9, 3), True),
        ((0, inf), True),
        ((2.1, 3), False),
        ((inf, inf), False),
        ((nan, 2), False),
    ],
)
def test_bounds_agree_when_they_overlap(bounds, agree):
    assert bounds_overlap(Answer(bounds=(1, 2)), Answer(bounds=bounds)) is agree


@pytest.mark.parametrize(
    ("costs", "agree"),
    [([1 + 1e-9, inf], True), ([1.01, inf], False), ([1, 5], False), ([1], False)],
)
def test_costs_agree_when_all_are_close(costs, agree):
    assert same_costs(Answer(np.array([1, inf])), Answer(np.array(costs))) is agree


def test_our_failure_fails_the_run_and_a_peers_does_not():
    assert outcome(measured(1), FAILED).ok
    assert not outcome(FAILED, measured(1)).ok
    assert not outcome(measured(1, ending=Ending.KILLED)).ok


def test_the_table_shows_limits_disagreement_and_reasons(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "120")
    peers = measured(8.0, ending=Ending.STOPPED), measured(1.0, bounds=(5, 6)), FAILED
    found = report([outcome(measured(2.0), *peers)])
    print_report(json.loads(json.dumps(found, allow_nan=False)))
    text = capsys.readouterr().out
    for words in ("at least 4x", "DISAGREE", "[no] pivot"):
        assert words in text
