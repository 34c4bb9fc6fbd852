import numpy as np
import pytest

import brute
from gridhedge import Empirical, TwoStage, solve
from gridhedge.bench.network_design import facility_location, random_sites
from gridhedge.formulations.presolve.implied_bounds import with_implied_bounds

HABITS = ("equality", "profit", "gain", "floor", "supply", "scaled", "returns", "units", "bounded")


def relaxed(problem, risk):
    first = problem.first_stage._replace(integer=np.zeros(problem.x_size, bool))
    return solve(problem.changed(first_stage=first), risk, "extensive", gap=1e-9).objective


def test_it_finds_the_rows_that_a_modeller_would_add():
    sites = random_sites(6, 8, 0)
    (plain, risk), (by_hand, _) = (facility_location(sites, 3, 0, own) for own in (False, True))
    found = relaxed(with_implied_bounds(plain, risk.samples), risk)
    assert found == pytest.approx(relaxed(by_hand, risk))
    assert found > 1.05 * relaxed(plain, risk)


def network(rng, habits):
    """Arcs with a fixed charge carry a flow from node 0. Each node may also buy its demand."""
    nodes, arcs = 4, 7
    tail = rng.integers(nodes, size=arcs)
    head, node = (tail + rng.integers(1, nodes, arcs)) % nodes, np.arange(1, nodes)[:, None]
    kept = rng.choice([1, 0.3], arcs) if "gain" in habits else 1.0
    flow = np.hstack([kept * (node == head) - 1.0 * (node == tail), np.eye(nodes - 1)])
    F = np.vstack([flow, -np.eye(arcs, arcs + nodes - 1)])
    G, e = np.eye(len(F), nodes - 1), np.zeros(len(F))
    G[0] *= -1 if "supply" in habits else 1
    e[1] = -rng.integers(2)
    d = np.append(rng.random(arcs) - 0.8 * ("profit" in habits), np.full(nodes - 1, 9))
    rows = rng.choice([0.1, 1, 7], len(F)) if "scaled" in habits else np.ones(len(F))
    equality = (np.arange(len(F)) < nodes - 1) & ("equality" in habits)
    rows[equality] *= rng.choice([-1, 1], equality.sum())
    columns = rng.choice([0.2, 1, 3], len(d)) if "scaled" in habits else np.ones(len(d))
    lower = np.append(-1.0 * (np.arange(arcs) == 0) * ("floor" in habits), np.zeros(nodes - 1))
    data = {
        "c": rng.uniform(1, 6, arcs),
        "d": d * columns,
        "e": rows * e,
        "E": rows[:, None] * 40 * np.eye(len(F), arcs, k=1 - nodes),
        "F": rows[:, None] * F * columns,
        "G": rows[:, None] * G,
        "equality": equality,
        "integrality": np.ones(arcs, bool),
        "x_bounds": (np.zeros(arcs), np.full(arcs, 3 if "units" in habits else 1)),
        "y_bounds": (lower, np.full(len(d), 6 if "bounded" in habits else np.inf)),
    }
    samples = rng.uniform(0, 3, (3, nodes - 1))
    samples[0] *= -1 if "returns" in habits else 1
    return data, Empirical(samples)


@pytest.mark.parametrize("seed", range(120))
def test_no_integer_plan_changes_its_cost(seed):
    rng = np.random.default_rng(seed)
    data, risk = network(rng, {own for own in HABITS if rng.random() < 0.25})
    result = solve(TwoStage.from_efg(**data), risk, "benders", gap=1e-7)
    brute.assert_solved(data, risk, result)


@pytest.mark.parametrize(
    ("habits", "applies"),
    [((), True), (("equality", "scaled"), True), (("profit",), False), (("returns",), False)],
)
def test_a_flow_is_bounded_only_if_no_cycle_pays_and_its_demands_keep_their_signs(habits, applies):
    data, risk = network(np.random.default_rng(3), habits)
    problem = TwoStage.from_efg(**data)
    assert (with_implied_bounds(problem, risk.samples) is not problem) == applies


def test_a_limit_on_sales_bounds_them_by_propagation():
    """Selling to a market of 1 or 3 earns 2 a unit on average, which does not pay for the site."""
    problem = TwoStage.from_efg(
        c=[3], d=[-1], E=[[100], [0]], F=[[-1], [-1]], G=[[0], [-1]], x_bounds=(0, 1),
        integrality=True,
    )  # fmt: skip
    risk = Empirical([[1], [3]])
    assert relaxed(problem, risk) == pytest.approx(0.09 - 2)
    assert relaxed(with_implied_bounds(problem, risk.samples), risk) == pytest.approx(0)
