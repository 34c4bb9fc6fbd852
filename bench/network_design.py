"""Fixed-charge problems as people write them: only one capacity row for each site or arc."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridhedge.formulations.model.two_stage import TwoStage
from gridhedge.formulations.sets.sample_based import Empirical
from gridhedge.kernels.base.arrays import Floats

SPREAD = 0.2  # the standard deviation of a customer's demand, over its mean
SHORTAGE = 10.0  # the price of unmet demand, over that of the dearest route


class Sites(NamedTuple):
    """`shipping` is the cost of a unit, by site and customer."""

    capacity: Floats
    fixed: Floats
    demand: Floats
    shipping: Floats


def read_sites(path: Path) -> Sites:
    """A capacitated warehouse location problem of Beasley's OR-Library."""
    numbers = np.array(path.read_text().split(), float)
    sites = int(numbers[0])
    capacity, fixed = numbers[2 : 2 + 2 * sites].reshape(-1, 2).T
    customers = numbers[2 + 2 * sites :].reshape(-1, 1 + sites)
    return Sites(capacity, fixed, customers[:, 0], (customers[:, 1:] / customers[:, :1]).T)


def random_sites(sites: int, customers: int, seed: int, ratio: float = 5.0) -> Sites:
    """By the recipe of Cornuéjols, Sridharan and Thizy (1991). `ratio` is capacity over demand."""
    rng = np.random.default_rng(seed)
    demand, capacity = rng.uniform(5, 35, customers), rng.uniform(10, 160, sites)
    fixed = rng.uniform(0, 90, sites) + rng.uniform(100, 110, sites) * np.sqrt(capacity)
    distance = np.linalg.norm(rng.random((sites, 1, 2)) - rng.random((customers, 2)), axis=2)
    return Sites(capacity * ratio * demand.sum() / capacity.sum(), fixed, demand, 10 * distance)


def facility_location(
    data: Sites, samples: int, seed: int = 0, by_hand: bool = False
) -> tuple[TwoStage, Empirical]:
    """y is the shipments and then the unmet demand. `by_hand` adds the rows y_ij ≤ ξ_j x_i."""
    (m, n), eye = data.shipping.shape, sparse.eye_array
    served, sent = sparse.kron(np.ones((1, m)), eye(n)), sparse.kron(eye(m), np.ones((1, n)))
    rows = [[served, eye(n)], [-sent, None], *[[-eye(m * n), None]] * by_hand]
    F = sparse.block_array(rows)
    Gx = {i: -eye(F.shape[0], n, k=-n - m - i * n) for i in range(m * by_hand)}
    problem = TwoStage.from_efg(
        c=data.fixed,
        d=np.append(data.shipping, np.full(n, SHORTAGE * data.shipping.max())),
        E=eye(F.shape[0], m, k=-n) @ sparse.diags_array(data.capacity),
        F=F,
        G=eye(F.shape[0], n),
        Gx=Gx or None,
        x_bounds=(0, 1),
        integrality=True,
    )
    factors = np.random.default_rng(seed).normal(1, SPREAD, (samples, n)).clip(0.0)
    return problem, Empirical(data.demand * factors)


def network_design(network: Path, scenarios: Path) -> tuple[TwoStage, Empirical]:
    """A multicommodity problem of the Canad R set. Unmet demand takes a dear arc of its own."""
    lines = [line.split() for line in network.read_text().splitlines()[1:] if line.strip()]
    (nodes, arcs, goods), eye = map(int, lines[0]), sparse.eye_array
    tail, head, cost, capacity, fixed = np.array(lines[1 : 1 + arcs], float)[:, :5].T
    origin, destination = np.array(lines[1 + arcs :], float)[:, :2].T
    node = np.arange(1, nodes + 1)[:, None]
    incidence = 1.0 * (node == head) - (node == tail)
    demand = sparse.block_diag((1.0 * (node == destination) - (node == origin)).T[:, :, None])
    used = sparse.kron(np.ones((1, goods)), eye(arcs))
    problem = TwoStage.from_efg(
        c=fixed,
        d=np.append(np.tile(cost, goods), np.full(goods, SHORTAGE * cost.max())),
        E=sparse.vstack([sparse.csr_array((nodes * goods, arcs)), sparse.diags_array(capacity)]),
        F=sparse.block_array([[sparse.kron(eye(goods), incidence), demand], [-used, None]]),
        G=sparse.vstack([demand, sparse.csr_array((arcs, goods))]),
        equality=np.arange(nodes * goods + arcs) < nodes * goods,
        x_bounds=(0, 1),
        integrality=True,
    )
    table = np.loadtxt(scenarios, skiprows=1)
    return problem, Empirical(table[:, 1:], table[:, 0] / table[:, 0].sum())
