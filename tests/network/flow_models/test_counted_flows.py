"""Hosting capacities of the three-bus chain, which burning power would raise many times over."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

from gridhedge.network import plan
from gridhedge.network.planning.successive_linearisation import solve_study
from gridhedge.network.study.formulate import formulate
from studies import GRID, REGULATOR, TURBINE, chain

LAWS = ["linearised", "conic", "polyhedral"]
LOAD, Z = 0.5, 0.02 + 0.04j  # at the end of both lines
PAID = {
    "kind": "renewable",
    "name": "pv",
    "profile": "wind",
    "buses": [3],
    "capacity_mw": 30.0,
    "continuous": True,
    "curtailable": False,
    "power_factor": 1.0,
    "investment_per_mw_year": 0.0,
    "cost_per_mwh": -1.0,
}
FREE = GRID | {"buy_per_mwh": 0.0}


def hosted(folder, law, grid=FREE, ratings=None, **changes):
    changes |= {"flow__law": law, "solver__gap": 1e-4, "uncertainty__model": "deterministic"}
    study = chain(folder, grid, PAID, columns={"home": LOAD, "wind": 1.0}, **changes)
    if ratings:
        study = replace(study, feeder=replace(study.feeder, rating_mva=np.array(ratings)))
    result = solve_study(study, None).result
    assert result.status == "optimal"
    return float(result.x[0]) * PAID["capacity_mw"] - LOAD


def by_phasors(surplus):
    """The far voltage, the current and the export."""
    far = 1.0
    for _ in range(200):
        current = np.conj(surplus / far)
        far = 1 + Z * current
    return abs(far), abs(current), surplus - Z.real * abs(current) ** 2


def true_limit(quantity, limit):
    return brentq(lambda surplus: by_phasors(surplus)[quantity] - limit, 0, 5)


@pytest.mark.parametrize("law", LAWS)
def test_burning_does_not_relieve_the_upper_voltage_limit(tmp_path, law):
    found = hosted(tmp_path, law, flow__voltage_max_pu=1.02)
    lossless, true = (1.02**2 - 1) / (2 * Z.real), true_limit(0, 1.02)
    assert found == pytest.approx(true if law == "linearised" else lossless, rel=3e-3)
    assert lossless < true


@pytest.mark.parametrize("law", LAWS)
def test_burning_does_not_relieve_the_export_limit(tmp_path, law):
    found = hosted(tmp_path, law, FREE | {"export_limit_mw": 1.0})
    assert found == pytest.approx(true_limit(2, 1.0) if law == "linearised" else 1.0, rel=1e-3)


@pytest.mark.parametrize("law", LAWS)
def test_burning_does_not_relieve_a_rating_under_reverse_flow(tmp_path, law):
    """The second line could burn what the first may not carry."""
    found = hosted(tmp_path, law, ratings=[1.0, 50.0], flow__rating="polygon")
    # A linearised rating holds at the lowest voltage, and each polygon lies inside its circle.
    least = 0.95 * np.cos(np.pi / 8) if law == "linearised" else np.cos(np.pi / 16)
    assert least <= found <= true_limit(1, 1.0)


@pytest.mark.parametrize("law", LAWS)
def test_burning_does_not_lower_a_source_voltage_above_the_limit(tmp_path, law):
    study = chain(tmp_path, GRID, flow__law=law, feeder__source_voltage_pu=1.06)
    assert solve_study(study, None).result.status == "infeasible"


@pytest.mark.parametrize("law", LAWS)
def test_a_limit_that_cannot_bind_adds_no_variables(tmp_path, law):
    def size(*assets):
        return formulate(chain(tmp_path, *assets, flow__law=law)).problem.periods[0].F.shape[1]

    capped = GRID | {"export_limit_mw": 0.0}
    assert size(capped, TURBINE) == size(GRID) + 1
    assert size(GRID, REGULATOR | {"lifetime_years": 20}) == size(GRID) + 1
    assert size(GRID, TURBINE | {"capacity_mw": 5.0}) > size(GRID) + 1


def test_the_plain_relaxation_can_burn_power_and_says_so(tmp_path):
    changes = {"flow__law": "conic", "flow__plain_relaxation": True, "flow__voltage_max_pu": 1.02}
    changes |= {"feeder__rating_mva": 5.0, "solver__gap": 1e-3}
    found = plan(chain(tmp_path, FREE, PAID, columns={"home": LOAD, "wind": 1.0}, **changes))
    assert found.investments[0].size - LOAD > 1.1 * true_limit(0, 1.02)
    assert found.result.status == "approximate"
    assert found.replay.breaches[0].limit == "highest voltage of 1.02 p.u."
