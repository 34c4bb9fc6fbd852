"""Each peer that needs only HiGHS gives the answer of an independent method."""

import itertools
from pathlib import Path

import numpy as np
import pytest

import brute
import problems
from gridhedge import Empirical, TwoStage, counterpart, write_smps
from gridhedge.bench.instances import farmer
from gridhedge.bench.network_design import facility_location, random_sites, read_sites
from gridhedge.bench.peers.plain_benders import PlainBenders
from gridhedge.bench.peers.raw_highs import Timed, fastest, of_fastest
from gridhedge.bench.peers.vertex_listing import solve_by_listing
from gridhedge.bench.plots import plot_profile
from gridhedge.bench.workloads.public import of_folder
from gridhedge.kernels.solvers import Program


def test_highs_solves_the_farmers_extensive_form():
    own = counterpart(*farmer())
    program = Program(own.cost, own.A, own.row_lower, own.row_upper, own.lower, own.upper)
    found = fastest(program, 1e-6, 60, threads=0)
    assert found.is_solved
    assert found.lower <= -108_390 <= found.upper


def test_only_the_algorithm_that_won_runs_again():
    calls = []

    def run(options, limit):
        calls.append((options["solver"], limit))
        return Timed.near(1.0 if options["solver"] == "ipx" else 5.0, 7.0, 0.0)

    assert [of_fastest(run, "key", 1e-4, 9).seconds for _ in range(2)] == [1, 1]
    assert calls[-2:] == [("ipx", 5), ("ipx", 9)]


@pytest.mark.parametrize("seed", range(8))
def test_listing_the_vertices_gives_the_robust_optimum(seed):
    rng = np.random.default_rng(seed)
    data, budget = problems.random_problem(rng, {"integer"}, 3), problems.random_budget(rng, 3)
    found = solve_by_listing(TwoStage.from_efg(**data), budget, 1e-7)
    assert found.upper == pytest.approx(brute.optimum_of(data, budget), rel=1e-5, abs=1e-6)


def test_plain_benders_finds_the_best_sites():
    sites = random_sites(3, 5, 0)
    sites = sites._replace(capacity=np.full(3, 1e3))  # so each customer takes the nearest open site
    problem, risk = facility_location(sites, 4)
    costs = [
        sites.fixed[list(own)].sum() + sites.shipping[list(own)].min(axis=0) @ risk.samples.mean(0)
        for count in (1, 2, 3)
        for own in itertools.combinations(range(3), count)
    ]
    bounds = PlainBenders(problem, risk.samples, threads=0).solve(1e-6, 60)
    assert bounds == pytest.approx((min(costs), min(costs)), rel=1e-5)


def test_or_library_costs_are_for_a_customers_whole_demand(tmp_path):
    (path := tmp_path / "cap.txt").write_text("2 1\n 50 7.\n 60 8.\n 4\n 12. 20.\n")
    sites = read_sites(path)
    assert [own.tolist() for own in sites] == [[50, 60], [7, 8], [4], [[3], [5]]]


def test_a_folder_of_smps_files_becomes_a_workload(tmp_path):
    problem = TwoStage.from_efg(c=[2], d=[10], E=[[1]], F=[[1]], G=[[1]])
    for name in ("a", "b"):
        (tmp_path / name).mkdir()
        write_smps(tmp_path / name, problem, Empirical([[1], [2]]))
    (tmp_path / "empty").mkdir()
    assert [case.name for case in of_folder(tmp_path, 5).cases] == ["a", "b"]
    assert [case.name for case in of_folder(tmp_path / "a", 5).cases] == ["a"]
    with pytest.raises(ValueError, match="holds SMPS files"):
        of_folder(tmp_path / "empty", 5)
    with pytest.raises(ValueError, match="needs a folder"):
        of_folder(Path("nowhere"), 5)


def test_the_profile_names_each_side_and_bears_one_that_stopped(tmp_path):
    def case(seconds, ending):
        ours = {"name": "ours", "median_s": 1.0, "ending": "finished"}
        theirs = {"name": "theirs", "median_s": seconds, "ending": ending}
        return {"workload": "public", "sides": [ours, theirs]}

    plot_profile({"results": [case(0.5, "finished"), case(9, "stopped")]}, tmp_path / "a.svg")
    text = (tmp_path / "a.svg").read_text()
    assert all(words in text for words in (">ours<", ">theirs<", "share of 2 problems"))
