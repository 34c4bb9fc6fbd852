"""`radius = "auto"`, against boxes and plans worked out by hand."""

import numpy as np
import pytest

from gridhedge.network import compare, plan
from gridhedge.network.study.formulate import formulate
from studies import GRID, SHEDDING, TURBINE, WIND, chain

AUTO = {"uncertainty__model": "wasserstein", "uncertainty__radius": "auto"}
DIESEL = TURBINE | {"capacity_mw": 5.0, "continuous": True, "investment_per_mw_year": 365 * 20.0}
BATTERY = TURBINE | {"kind": "battery", "name": "battery", "energy_mwh": 1.0, "cost_per_mwh": 0.0}


def evenings(*peaks):
    """Days of 0.5 MW, each with its own value at 18:00."""
    home = np.full((len(peaks), 24), 0.5)
    home[:, 18] = peaks
    return {"home": home.ravel()}


def noise(days):
    rng = np.random.default_rng(0)
    return {name: rng.uniform(0.2, 0.8, 24 * days) for name in ("home", "wind", "price")}


def ball_of(folder, columns, *assets, **keys):
    study = chain(folder, *(assets or [GRID]), columns=columns, **AUTO | keys)
    return formulate(study).uncertainty


def numbers(ball):
    return np.concatenate([[ball.radius], ball.scale, ball.support.lower, ball.support.upper])


def test_evenly_spaced_days_reach_one_spacing_further(tmp_path):
    ball = ball_of(tmp_path, evenings(0.5, 0.6, 0.7, 0.8, 0.9))
    np.testing.assert_allclose(ball.support.upper, evenings(1.0)["home"])
    np.testing.assert_allclose(ball.support.lower, evenings(0.4)["home"])
    assert ball.radius / ball.scale[18] == pytest.approx(0.1 / 6)


def test_a_day_that_stands_out_is_not_extended(tmp_path):
    ball = ball_of(tmp_path, evenings(0.5, 0.52, 0.54, 0.56, 0.9))
    assert ball.support.upper[18] == pytest.approx(0.9)


def test_a_given_margin_widens_the_range_of_the_training_days(tmp_path):
    ball = ball_of(tmp_path, evenings(0.5, 0.6, 0.9), uncertainty__support_margin=0.05)
    assert (ball.support.lower[18], ball.support.upper[18]) == pytest.approx((0.48, 0.92))


@pytest.mark.parametrize("form", [1, 2])
@pytest.mark.parametrize(("yearly", "size"), [(365 * 20.0, 1.0), (365 * 180.0, 0.9)])
def test_the_plan_covers_the_unseen_peak_only_where_that_pays(tmp_path, form, yearly, size):
    """Capacity above 0.9 MW saves 1000 − 80 in one hour of 6 days, or 153 a day for each MW."""
    diesel = DIESEL | {"investment_per_mw_year": yearly}
    columns = evenings(0.5, 0.6, 0.7, 0.8, 0.9)
    found = plan(chain(tmp_path, diesel, SHEDDING, columns=columns, format=form, **AUTO))
    assert [own.size for own in found.investments] == pytest.approx([size], rel=1e-5)
    assert found.uncertainty.startswith("radius 0.04167 (auto")
    assert "25% of a range beyond 5 real days" in found.uncertainty


@pytest.mark.parametrize(
    "keys",
    [
        {"days__method": "random", "days__count": 4},
        {"days__method": "random", "days__count": 4, "uncertainty__support_margin": 0.1},
        {"days__held_out_share": 0.5},
    ],
)
def test_days_that_are_not_training_days_change_nothing(tmp_path, keys):
    columns = noise(12)
    study = chain(tmp_path, GRID, WIND, columns=columns, **AUTO | keys)
    unseen = np.repeat(~np.isin(study.history.labels, study.training_days.labels), 24)
    changed = {name: np.where(unseen, 1.0, values) for name, values in columns.items()}
    other = ball_of(tmp_path, changed, GRID, WIND, **keys)
    np.testing.assert_array_equal(numbers(other), numbers(formulate(study).uncertainty))


def test_the_peak_that_a_column_is_divided_by_does_not_change_the_plan(tmp_path):
    columns, costs = noise(5), []
    for peak in (1.0, 4.0):
        own = columns | {"home": columns["home"] / peak}
        assets = DIESEL, WIND | {"continuous": True}, SHEDDING
        study = chain(tmp_path, *assets, columns=own, feeder__load_scale=peak, **AUTO)
        costs.append(plan(study).result.objective)
    assert costs[0] == pytest.approx(costs[1], rel=1e-6)


@pytest.mark.parametrize("method", ["kmeans", "agglomerative"])
def test_clusters_take_the_ball_of_their_real_days_and_keep_their_weights(tmp_path, method):
    columns = evenings(0.5, 0.52, 0.54, 0.9)
    ball = ball_of(tmp_path, columns, days__method=method, days__count=2)
    np.testing.assert_allclose(numbers(ball), numbers(ball_of(tmp_path, columns)))
    assert sorted(ball.weights) == pytest.approx([0.25, 0.75])


def test_many_days_leave_no_ball_unless_a_margin_is_given(tmp_path):
    assert ball_of(tmp_path, noise(100)).radius == pytest.approx(1 / (99 * 101))
    assert ball_of(tmp_path, noise(101)).radius == 0
    assert ball_of(tmp_path, noise(101), uncertainty__support_margin=0.1).radius > 0


def test_days_that_all_agree_give_no_ball(tmp_path):
    assert ball_of(tmp_path, evenings(0.9, 0.9, 0.9)).radius == 0


@pytest.mark.parametrize(
    ("assets", "keys"),
    [
        ([GRID], {"days__method": "seasons", "days__seasons": 1, "horizon__years": 2}),
        ([GRID], {"days__method": "hours", "days__seasons": 2}),
        ([GRID], {"days__method": "kmeans", "days__count": 2}),
        ([GRID, WIND | {"buses": [2, 3]}], {"uncertainty__per_bus": True}),
        ([GRID | {"buy_per_mwh": "price"}], {}),
        ([GRID, BATTERY], {}),
        ([GRID], {"uncertainty__certain": ["home"]}),
    ],
)
def test_the_ball_costs_at_least_the_sample_average(tmp_path, assets, keys):
    keys = keys | {"solver__gap": 0.01, "columns": noise(4)}
    hedged = plan(chain(tmp_path, *assets, **AUTO | keys)).result
    assert hedged.status == "optimal"
    assert hedged.upper_bound >= plan(chain(tmp_path, *assets, **keys)).result.lower_bound - 1e-6


def test_compare_gives_the_ball_to_the_wasserstein_model_alone(tmp_path):
    found = compare(chain(tmp_path, GRID, columns=noise(8), **AUTO))
    assert [own.model for own in found.entries if "auto" in own.plan.uncertainty] == ["wasserstein"]


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        (AUTO | {"days__method": "random", "days__count": 1}, "at least 2 training days"),
        (AUTO | {"days__own_periods": True}, "remove days.own_periods"),
        (AUTO | {"uncertainty__confidence": 0.5}, "exactly one of radius and confidence"),
        (
            AUTO | {"uncertainty__support": "none", "uncertainty__slack_cost_per_mwh": 1e4},
            'needs support = "box"',
        ),
        (AUTO | {"uncertainty__model": "mean_shift"}, 'only for "wasserstein"'),
        ({"uncertainty__radius": "auto"}, 'needs model = "wasserstein"'),
        (AUTO | {"uncertainty__radius": "automatic"}, "'auto'"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(tmp_path, keys, reason):
    with pytest.raises(ValueError, match=reason):
        formulate(chain(tmp_path, GRID, **keys))
