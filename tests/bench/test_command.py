import argparse
import json
import os
import sys
from contextlib import nullcontext

import numpy as np
import pytest

from gridhedge import save
from gridhedge.bench import command, workloads
from gridhedge.bench.instances import farmer
from gridhedge.bench.plots import plot_growth
from gridhedge.bench.workload import Case, Side, Size, Trial, Workload
from gridhedge.bench.workloads.methods import of_file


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


def test_a_saved_problem_gets_every_method_and_solver_that_takes_it(tmp_path):
    save(tmp_path / "farmer.zip", *farmer())
    (case,) = of_file(tmp_path / "farmer.zip", 1e-6).cases
    sides = {side.name: side for side in case.sides}
    assert {"auto", "extensive, highs", "benders, clarabel", "ccg, highs"} <= set(sides)
    assert not any("affine" in name or "sdp" in name for name in sides)
    answer = sides["ccg, highs"].run(Trial(Size.FULL, 0, 1, 3600, nullcontext))
    assert answer.bounds == pytest.approx((-108390, -108390))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["recourse", "--all"], "only one of"),
        (["--file", "nothing.zip"], "nothing.zip"),
        (["flow", "--plot", "a.svg"], "name that too"),
        (["growth", "--plot", "a.txt"], "needs an .svg"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused_before_any_run(words, message):
    with pytest.raises(ValueError, match=message):
        bench(*words)


def test_growth_is_drawn_with_its_sizes(tmp_path):
    sides = [{"name": f"{n} days", "figures": {"size": n}, "median_s": n / 9} for n in (70, 7000)]
    result = {"workload": "growth", "case": "evaluate", "sides": sides}
    plot_growth({"results": [result]}, tmp_path / "a.svg")
    assert ">7,000<" in (tmp_path / "a.svg").read_text()
