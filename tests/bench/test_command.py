import argparse
import json
import os
import sys

import numpy as np
import pytest

from gridhedge.bench import command, workloads
from gridhedge.bench.workload import Case, Side, Workload


def bench(*words):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    return command.run(parser.parse_args(words))


def test_sides_run_apart_and_stdout_is_one_strict_json_object(fakes, monkeypatch, capfd):
    sides = Side("ours", fakes.chatty), Side("peer", fakes.chatty, 1), Side("wrong", fakes.wrong)
    monkeypatch.setattr(workloads, "WORKLOADS", [Workload("fake", "", (Case("", sides),), 9, 9)])
    environment, ballast = dict(os.environ), np.ones(32_000_000)

    assert bench("--json", "--threads", "2", "--repeats", "2") == 1

    out, err = capfd.readouterr()
    found = json.loads(out, parse_constant=pytest.fail)
    ours, peer, wrong = found["results"][0]["sides"]
    assert found["format"] == 1
    assert "banner" in err
    assert dict(os.environ) == environment
    assert ours["figures"] == peer["figures"] == {"blas": "2", "threads": 2, "gap": None}
    assert (len(ours["seconds"]), len(peer["seconds"])) == (2, 1)
    assert ours["warm_up_s"] >= 0.05
    assert peer["comparison"]["agree"]
    assert peer["comparison"]["ratio"] == peer["median_s"] / ours["median_s"]
    assert wrong["comparison"] == {"agree": False, "ratio": None, "relation": None}
    if sys.platform == "linux":
        assert 0 < ours["peak_memory_mb"] < ballast.nbytes / 1e6


def test_the_list_names_every_workload(capsys):
    assert bench("--list", "--json") == 0
    listed = [row["name"] for row in json.loads(capsys.readouterr().out)["workloads"]]
    assert listed == [workload.name for workload in workloads.WORKLOADS]


def test_an_unknown_workload_is_refused_with_the_known_ones():
    with pytest.raises(ValueError, match=r"'recurse'.*recourse, stochastic"):
        bench("recurse")


@pytest.mark.parametrize("option", ["--threads=0", "--repeats=-1", "--time-limit=nan"])
def test_an_option_that_is_not_positive_is_refused(option):
    with pytest.raises(ValueError, match=f"{option.partition('=')[0]} .* must be positive"):
        bench(option)
