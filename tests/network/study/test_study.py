import re

import numpy as np
import pytest

from gridhedge.network import plan, read_study
from gridhedge.network.examples import list_examples, load_example, write_example
from studies import GRID, LINES, TURBINE, WIND, chain, write_study

BALL = {"model": "wasserstein", "radius": 1.0}


@pytest.mark.parametrize(
    ("assets", "changes", "words"),
    [
        (
            [],
            {"flow__voltage_min": 0.9},
            "flow.voltage_min is an unknown key; did you mean voltage_min_pu",
        ),
        ([], {"colour": 1}, "colour is an unknown key"),
        ([TURBINE | {"capacity_kw": 1.0}], {}, "asset.0.capacity_kw is an unknown key"),
        ([{"kind": "fusion"}], {}, "asset.0.kind is 'fusion', but should be one of"),
        ([{"kind": "grid"}], {}, "asset.0.buy_per_mwh is missing"),
        ([TURBINE | {"capacity_mw": float("nan")}], {}, "asset.0.capacity_mw is nan"),
        ([TURBINE | {"capacity_mw": "1"}], {}, "asset.0.capacity_mw is '1'"),
        ([TURBINE | {"buses": [9]}], {}, "asset.0 (turbine): the feeder has no bus '9'"),
        ([TURBINE | {"buses": [3, 3]}], {}, "bus 3 is listed 2 times"),
        ([TURBINE, TURBINE], {}, "already an asset called 'turbine'"),
        ([WIND | {"profile": "sun"}], {}, "no series has a column 'sun'"),
        ([WIND | {"profile": "price"}], {}, "'price' is -10 on 2020-03-01 at 00:00"),
        ([LINES], {}, "line 1-2 has no rating; set feeder.rating_mva"),
        ([GRID | {"sell_per_mwh": 60.0}], {}, "sell_per_mwh (60) is above buy_per_mwh (50)"),
        ([], {"feeder__rating_mva": {"3-2": 1.0}}, "rating_mva: the feeder has no line '3-2'"),
        ([], {"feeder__file": "lost.m"}, "lost.m: there is no such file"),
        ([], {"load": []}, "bus 3 has a load but no profile"),
        ([], {"format": 3}, "format is 3"),
        ([], {"format": None}, "must begin with format = 2"),
        ([], {"days__method": "kmeans"}, "needs a count"),
        ([], {"days": {"method": "random", "count": 3}}, "the 2 days at hand"),
        ([], {"uncertainty": BALL | {"radius": -1.0}}, "uncertainty.radius is -1.0"),
        ([], {"uncertainty": BALL | {"confidence": 0.5}}, "exactly one of radius and confidence"),
        ([], {"uncertainty": BALL | {"support": "none"}}, "set slack_cost_per_mwh"),
        (
            [GRID | {"buy_per_mwh": "price", "sell_per_mwh": "price"}],
            {"uncertainty": BALL | {"support": "none", "slack_cost_per_mwh": 1e4}},
            "list it under certain",
        ),
        ([GRID], {"solver__method": "magic"}, "solver: method is 'magic'"),
    ],
)
def test_a_fault_in_a_study_is_named(tmp_path, assets, changes, words):
    with pytest.raises(ValueError, match=re.escape(words)) as raised:
        plan(chain(tmp_path, *assets, **changes))
    assert "study.toml" in str(raised.value)


def test_a_syntax_error_names_its_line(tmp_path):
    path = write_study(tmp_path)
    path.write_text("format = 1\nname = \n")
    with pytest.raises(ValueError, match="line 2"):
        read_study(path)


def test_lengths_ratings_and_scales_apply(tmp_path):
    series = [{"file": "series.csv", "divide_by": {"price": "peak", "wind": 2}}]
    study = chain(
        tmp_path,
        WIND,
        GRID | {"buy_per_mwh": "price"},
        feeder__rating_mva={"default": 2, "2-3": 1},
        feeder__load_scale=3,
        series=series,
    )
    assert study.feeder.rating_mva.tolist() == [2, 1]
    assert study.feeder.load_mw.tolist() == [0, 0, 3]
    assert study.training_days.values.max(axis=(0, 1)) == pytest.approx([1, 0.3, 1])


@pytest.mark.parametrize("name", list_examples())
def test_a_written_example_is_the_bundled_one(tmp_path, name):
    written, bundled = read_study(write_example(name, tmp_path)[0]), load_example(name)
    np.testing.assert_array_equal(written.history.values, bundled.history.values)
    for field in ("r_pu", "x_pu", "load_mw", "load_mvar", "line_from", "rating_mva", "base_kv"):
        np.testing.assert_allclose(getattr(written.feeder, field), getattr(bundled.feeder, field))


def test_an_edited_example_is_not_overwritten(tmp_path):
    path = write_example("microgrid", tmp_path)[0]
    path.write_text("mine")
    with pytest.raises(ValueError, match="exists and differs"):
        write_example("microgrid", tmp_path)
    assert path.read_text() == "mine"
