import json

import pytest

from gridhedge.cli import main
from gridhedge.kernels.solvers import choose_solver
from studies import FEEDER, write_study

ASSETS = """
[[asset]]
kind = "grid"
buy_per_mwh = 50

[[asset]]
kind = "dispatchable"
name = "[bold]turbine[/x]"
buses = [3]
capacity_mw = 0.5
investment_per_mw_year = 36500
cost_per_mwh = 80
"""


@pytest.fixture
def study(tmp_path):
    path = write_study(tmp_path)
    path.write_text(path.read_text().replace("length_km = 2.0", "rating_mva = 0.5") + ASSETS)
    return path


def test_json_is_alone_on_standard_output(study, capsys):
    assert main(["plan", str(study), "--json"]) == 0
    output = capsys.readouterr()
    plan = json.loads(output.out)
    assert (plan["format"], plan["status"]) == (1, "optimal")
    assert [plan[key] for key in ("objective", "lower_bound", "upper_bound")] == pytest.approx(
        [670] * 3
    )
    assert [(i["place"], i["size"], i["cost"]) for i in plan["investments"]] == [
        ("bus 3", 0.5, pytest.approx(50))
    ]
    assert "lower bound" in output.err


def test_the_report_says_what_to_build_and_keeps_names_as_text(study, capsys):
    assert main(["plan", str(study)]) == 0
    text = capsys.readouterr().out
    for words in ("optimal", "[bold]turbine[/x]", "bus 3", "670.00", "lowest voltage", "loading"):
        assert words in text


@pytest.mark.parametrize(
    ("setting", "status"),
    [("feeder.rating_mva=0.1", "infeasible"), ("solver.time_limit_s=0", "stopped")],
)
def test_no_plan_is_exit_code_1(study, capsys, setting, status):
    assert main(["plan", str(study), "--json", "--set", setting]) == 1
    plan = json.loads(capsys.readouterr().out)
    assert (plan["status"], plan["upper_bound"], plan["investments"]) == (status, None, [])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (
            "2 3 0.01 0.02 0 0 0 0 0 0 1;",
            "2 3 0.01 0.02 0 0 0 0 0 0 1; 1 3 1 1 0 0 0 0 0 0 1;",
            "meshed",
        ),
        ("3 1 1.0 0.0", "3 1 NaN 0.0", "NaN"),
    ],
)
def test_a_bad_feeder_is_exit_code_2(study, capsys, old, new, words):
    (study.parent / "chain.m").write_text(FEEDER.replace(old, new))
    assert main(["plan", str(study)]) == 2
    output = capsys.readouterr()
    assert words in output.err
    assert not output.out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["plan", "nowhere.toml"], "no such file"),
        (["example", "nothing", "here"], "there is no example 'nothing'"),
        (["example", "microgrid"], "name a folder"),
        (["bench", "nothing"], "nothing"),
    ],
)
def test_bad_arguments_are_exit_code_2(capsys, arguments, words):
    assert main(arguments) == 2
    assert words in capsys.readouterr().err


@pytest.mark.skipif(choose_solver("auto") == "mosek", reason="MOSEK is licensed here")
def test_mosek_without_a_licence_is_exit_code_2(study, capsys):
    assert main(["plan", str(study), "--set", "solver.solver=mosek"]) == 2
    assert "MOSEK" in capsys.readouterr().err


def test_examples_are_listed_and_written(tmp_path, capsys):
    assert main(["example"]) == 0
    assert "microgrid" in capsys.readouterr().out
    assert main(["example", "microgrid", str(tmp_path / "new")]) == 0
    assert (tmp_path / "new" / "study.toml").is_file()
