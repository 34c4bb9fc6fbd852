import json

import numpy as np
import pytest
from rich.console import Console

from gridhedge.network import plan
from gridhedge.network.reporting.terminal import render
from studies import CONDUCTORS, GRID, REGULATOR, SHEDDING, TURBINE, WIND, YEAR, chain

ROBUST = {"model": "robust", "interval": "support", "support_margin": 0.0}
QUARTERS = {"method": "seasons", "seasons": 1, "intervals": 4}
TWO_LEVELS = {"home": np.repeat([0.6, 1.0], 24)}


def printed(found):
    console = Console(width=400)
    with console.capture() as capture:
        console.print(render(found, details=True))
    return capture.get()


@pytest.mark.parametrize("share", [0.0, 0.3, 1.0])
def test_the_budget_is_spent_on_a_share_of_the_periods(tmp_path, share):
    uncertainty = ROBUST | {"budget_share": share}
    found = plan(chain(tmp_path, GRID, columns=TWO_LEVELS, uncertainty=uncertainty))
    assert found.result.status == "optimal"
    assert found.result.objective == pytest.approx(24 * 50 * (0.8 + 0.2 * share))


@pytest.mark.parametrize("nothing", [{"budget_share": 0.0}, {"certain": ["home", "wind"]}])
def test_a_robust_study_in_which_nothing_moves_is_deterministic(tmp_path, nothing):
    common = {"flow__law": "linearised", "feeder__rating_mva": 0.6, "days": QUARTERS}
    mean, robust = (
        plan(chain(tmp_path, GRID, WIND, SHEDDING, uncertainty=own, **common)).result.objective
        for own in ({"model": "deterministic"}, ROBUST | nothing)
    )
    assert robust == pytest.approx(mean)


def test_wasserstein_lies_between_deterministic_and_robust(tmp_path):
    """The peak is 0.75 on the mean day, and 1 on half of the days, 0.7 of them, or all."""
    ball = {"model": "wasserstein", "radius": 0.1, "support_margin": 0.0}
    costs = [
        plan(chain(tmp_path, GRID, SHEDDING, feeder__rating_mva=0.8, uncertainty=own)).result
        for own in ({"model": "deterministic"}, ball, ROBUST)
    ]
    peak = 0.3 * 50 + 0.2 * 1000
    assert [r.objective for r in costs] == pytest.approx([612.5, 600 + 0.7 * peak, 600 + peak])


def test_an_emission_cap_that_no_plan_meets_is_named_with_its_year_and_realisation(tmp_path):
    """The turbine leaves 0.5 MW to buy in the first year, and 0.7 in the second, at worst."""
    grid = GRID | {"emission_t_per_mwh": 1.0}
    common = {"columns": TWO_LEVELS, "days": QUARTERS, "uncertainty": ROBUST}
    common["horizon"] = {"years": 2, "load_growth": 0.2}
    found = plan(chain(tmp_path, grid | {"emission_cap_t_year": 6000.0}, TURBINE, **common))
    assert found.result.status == "infeasible"
    for words in ("emission cap of 6000 t: year 2", "year 2 with means of home 1"):
        assert words in found.result.message
        assert words in printed(found)
    lifted = plan(chain(tmp_path, grid, TURBINE, **common)).result
    assert (lifted.status, lifted.objective) == ("optimal", pytest.approx(8760 * 50 * 2.2))


def test_a_reinforcement_plan_is_reported_in_json_and_in_words(tmp_path):
    grid = GRID | {"emission_t_per_mwh": 1.0, "emission_cap_t_year": 1e4}
    bank = {"kind": "capacitors", "step_mvar": 0.4, "switchable": {"investment_per_bank": 1.0}}
    flow = {"law": "linearised", "voltage_min_pu": 0.995}
    common = {"columns": TWO_LEVELS, "days": QUARTERS, "uncertainty": ROBUST, "flow": flow}
    assets = grid, CONDUCTORS, REGULATOR, bank
    found = plan(chain(tmp_path, *assets, mvar=0.8, feeder__rating_mva=3.0, **common, **YEAR))
    data = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert (data["status"], data["linearisation"]["settled"]) == ("optimal", True)
    assert [item["cost"] for item in data["investments"]] == [200, 200, 500, 1]
    assert list(data["schedules"]["capacitors, switchable bank 1"].values()) == [1] * 4
    worst = data["worst_case"]
    assert 901 + sum(worst["costs"].values()) == pytest.approx(data["objective"])
    assert worst["yearly"]["emissions_t"] == pytest.approx([8760 + worst["model_losses_mwh"]])
    text = printed(found)
    for words in (
        "budget of 4 of 4",
        "linearisation converged",
        "by period: 1 1 1 1",
        "emissions, t",
    ):
        assert words in text
    assert "fictitious losses" not in text


def test_fictitious_losses_do_not_lower_a_voltage(tmp_path):
    """Bus 2 stands at 0.9894 p.u., and nothing can change that."""
    changes = {"flow__law": "linearised", "columns": {"home": 1.0}, "flow__voltage_max_pu": 0.988}
    assert plan(chain(tmp_path, GRID, **changes)).result.status == "infeasible"


def test_fictitious_losses_are_reported_in_words(tmp_path):
    common = {"flow__law": "linearised", "columns": {"home": 1.0}, "feeder__rating_mva": 3.0}
    study = chain(tmp_path, GRID | {"buy_per_mwh": "price", "export_limit_mw": 0.0}, **common)
    found = plan(study)
    assert found.training.model_losses_mwh > 1.02 * found.training.losses_mwh
    assert "MWh of fictitious losses" in printed(found)


@pytest.mark.parametrize("share", [-0.1, 1.1])
def test_a_budget_share_outside_0_to_1_is_refused(tmp_path, share):
    with pytest.raises(ValueError, match=r"uncertainty\.budget_share"):
        chain(tmp_path, GRID, uncertainty=ROBUST | {"budget_share": share})
