"""The interior-point method, and the change to it and to a trust region under "auto"."""

import numpy as np
import pytest

import brute
import problems
from gridhedge import Box, Empirical, TwoStage, solve
from gridhedge.bench.instances import farmer
from gridhedge.formulations.methods import acceleration, interior, selection


def sample_average(seed, count, without=()):
    rng = np.random.default_rng([seed, 16])
    features = problems.some_features(rng, {"periods", "linking", *without})
    data = problems.random_problem(rng, features)
    return data, Empirical(rng.normal(size=(count, 2)), problems.random_weights(rng, count))


def phases(result):
    return {step.phase for step in result.history}


@pytest.mark.parametrize("seed", range(60))
def test_it_gives_the_optimum_of_the_extensive_form(seed):
    data, risk = sample_average(seed, [1, 3, 20][seed % 3])
    result = solve(TwoStage.from_efg(**data), risk, "interior", gap=1e-7)
    brute.assert_solved(data, risk, result)


def test_it_closes_the_gap_by_itself():
    result = solve(*farmer(), "interior", gap=1e-7)
    assert phases(result) <= {"interior", "end"}
    assert result.objective == pytest.approx(-108_390, rel=1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_duals_that_are_not_feasible_give_no_false_bound(seed, monkeypatch):
    rng, true = np.random.default_rng(seed), interior.iterates

    def spoilt(*arguments):
        for now in true(*arguments):
            yield now._replace(duals=now.duals * rng.uniform(1, 1 + 10.0 ** -(seed % 8)))

    monkeypatch.setattr(interior, "iterates", spoilt)
    data, risk = sample_average(seed, 5)
    brute.assert_solved(data, risk, solve(TwoStage.from_efg(**data), risk, "interior", gap=1e-7))


@pytest.mark.parametrize(
    ("risk", "changes", "reason"),
    [
        (Box([0], [1]), {}, "sample average"),
        (Empirical([[0], [1]], cvar_weight=1, cvar_level=0.5), {}, "without CVaR"),
        (Empirical([[0], [1]]), {"y_integrality": True}, "continuous recourse"),
        (Empirical([[0], [1]]), {"cones": [[0, 1]]}, "no cones"),
    ],
)
def test_what_it_cannot_take_is_named(risk, changes, reason):
    problem = TwoStage.from_efg(c=[2], d=[1, 1], E=[[1], [0]], F=np.eye(2), G=[[1], [0]], **changes)
    with pytest.raises(ValueError, match=reason):
        solve(problem, risk, "interior")


@pytest.fixture
def as_if_slow(monkeypatch):
    for name in ("LEAST_WORK", "WAIT", "FEW_ROUNDS"):
        monkeypatch.setattr(acceleration, name, 0)
    monkeypatch.setattr(acceleration, "LAST_RESORT", np.inf)
    monkeypatch.setattr(selection, "SMALL", 0)


@pytest.mark.usefixtures("as_if_slow")
@pytest.mark.parametrize("seed", range(30))
def test_a_trust_region_from_a_subsample_gives_the_optimum(seed):
    data, risk = sample_average(seed, 90, {"integer"})
    problem = TwoStage.from_efg(**data)
    result = solve(problem, risk, gap=1e-7)
    optimum = brute.optimum_of(data, risk)
    brute.assert_solved(data, risk, result, optimum)
    # Its cuts are kept in the groups of Benders, and must hold there.
    brute.assert_solved(
        data, risk, solve(problem, risk, "benders", gap=1e-7, start=result), optimum
    )


@pytest.mark.usefixtures("as_if_slow")
def test_the_trust_region_finds_the_newsvendors_quantile():
    demand = np.random.default_rng(0).permutation(1 + np.arange(401.0))[:, None]
    problem = TwoStage.from_efg(c=[2], d=[10], E=[[1]], F=[[1]], G=[[1]])
    result = solve(problem, Empirical(demand), gap=1e-9)
    assert "trust region" in phases(result)
    assert result.x == pytest.approx([321])  # the least with 80 % of the demands at or below it
