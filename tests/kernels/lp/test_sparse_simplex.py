import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from gridhedge import TwoStage, evaluate
from gridhedge.kernels.lp.sparse_simplex import SPARSE_FROM
from gridhedge.kernels.recourse import lp as kernel

WIDTH = 40  # of ξ


def staircase(rng, rows=SPARSE_FROM + 100):
    """Small random blocks, each linked to the next, with free, boxed and one-sided variables."""
    blocks = [rng.normal(size=(7, 9)) * (rng.random((7, 9)) < 0.4) for _ in range(rows // 7)]
    F = sparse.block_diag(blocks, format="lil")
    for k in range(1, len(blocks)):
        F[7 * k, 9 * k - 1] = 0.5
    m, n = F.shape
    eye = sparse.eye_array(m)
    F = sparse.hstack([F, eye, -eye], format="csr")
    lower = np.append(rng.choice([-np.inf, -1.0, 0.0], n), np.zeros(2 * m))
    upper = np.append(rng.choice([np.inf, 2.0], n), np.full(2 * m, np.inf))
    d = np.append(F[:, :n].T @ rng.random(m), np.full(2 * m, 20.0))
    d[:n] += rng.random(n) * (np.isfinite(lower[:n]) * 1.0 - np.isfinite(upper[:n]))
    G = sparse.csr_array((rng.normal(size=m), (np.arange(m), rng.integers(WIDTH, size=m))))
    return {"d": d, "F": F, "G": G, "equality": rng.random(m) < 0.4, "y_bounds": (lower, upper)}


def by_highs(data, xi):
    F, r, equal = data["F"], data["G"] @ xi, data["equality"]
    d = data["d"] + (data["D"] @ xi if "D" in data else 0.0)
    bounds = np.column_stack(data["y_bounds"])
    found = linprog(d, -F[~equal], -r[~equal], F[equal], r[equal], bounds)
    return found.fun if found.status == 0 else np.inf


@pytest.fixture
def dense_pivots(monkeypatch):
    """How many pivots each call of the dense kernel has taken."""
    counts, by_full = [], kernel._Worker._by_full

    def counted(self, *arguments):
        before = self.lp.scalars[kernel.PIVOTS]
        by_full(self, *arguments)
        counts.append(self.lp.scalars[kernel.PIVOTS] - before)

    monkeypatch.setattr(kernel._Worker, "_by_full", counted)
    return counts


@pytest.mark.parametrize("has_prices", [False, True])
def test_sparse_pivots_reach_the_optimum_of_a_large_lp(dense_pivots, has_prices):
    rng = np.random.default_rng(0)
    data, samples = staircase(rng), rng.normal(size=(4, WIDTH))
    if has_prices:  # on the slacks, so that the cost stays bounded
        slack = np.flatnonzero(data["d"] == 20.0)
        entries = rng.uniform(-4, 4, len(slack)), (slack, rng.integers(WIDTH, size=len(slack)))
        data["D"] = sparse.csr_array(entries, (len(data["d"]), WIDTH))
    costs = evaluate(TwoStage.from_efg(c=[0], **data), [0], samples, threads=1)
    assert costs == pytest.approx([by_highs(data, xi) for xi in samples], rel=1e-7)
    assert len(dense_pivots) == len(samples)
    assert sum(dense_pivots) < 20


def test_an_infeasible_scenario_of_a_large_lp_leaves_the_others_right():
    rng = np.random.default_rng(1)
    data, samples = staircase(rng), rng.normal(size=(4, WIDTH))
    data["y_bounds"][1][data["d"] == 20.0] = 30.0
    samples[1] *= 100
    expected = [by_highs(data, xi) for xi in samples]
    assert np.isinf(expected).tolist() == [False, True, False, False]
    costs = evaluate(TwoStage.from_efg(c=[0], **data), [0], samples, threads=1)
    assert costs == pytest.approx(expected, rel=1e-7)
