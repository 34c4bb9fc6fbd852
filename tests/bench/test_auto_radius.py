from contextlib import nullcontext

import pytest

from gridhedge.bench.workload import Size, Trial
from gridhedge.bench.workloads.auto_radius import AUTO_RADIUS, Prices, Year, one_bus
from gridhedge.network import plan


def test_the_closed_form_agrees_with_the_plan_for_all_days():
    columns = {"load": "residential", "pv": "pv"}
    series = {"file": "germany-2018", "columns": columns, "first_day": "2018-06-01"}
    prices = Prices(shed_per_mwh=900.0)
    study = one_bus(series | {"last_day": "2018-06-10"}, prices)
    year = Year(study.history.column("load").ravel(), study.history.column("pv").ravel(), prices)
    found = plan(study)
    sizes = [own.size for own in found.investments]
    assert year.cost(*sizes) == pytest.approx(found.result.objective, rel=1e-6)
    assert found.result.lower_bound - 1e-3 <= year.least_cost() <= found.result.upper_bound + 1e-3


def test_no_plan_beats_the_best_for_the_year():
    answer = AUTO_RADIUS.cases[0].sides[0].run(Trial(Size.QUICK, 0, 1, 60.0, nullcontext))
    assert not answer.stopped
    assert answer.costs.shape == (3, 2)
    assert answer.costs.min() >= 0
