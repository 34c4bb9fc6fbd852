import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from gridhedge.kernels.lp import cut_pool_lp
from gridhedge.kernels.solvers import Program


@pytest.mark.parametrize("seed", range(5))
def test_a_growing_pool_gives_the_optimum_over_all_its_rows(seed):
    rng = np.random.default_rng(seed)
    cost, A, b = rng.normal(size=6), rng.normal(size=(2, 6)), -np.ones(2)
    program = Program(cost, sparse.csr_array(A), b, np.full(2, np.inf), -np.ones(6), np.ones(6))
    lp = cut_pool_lp.PooledLP(program, 4, "highs", 1)
    for _ in range(8):
        rows, lower = rng.normal(size=(50, 6)), -0.5 - rng.random(50)
        A, b = np.vstack([A, rows]), np.append(b, lower)
        lp.add_cuts(rows, lower, np.full(50, 1e-9), np.zeros(50, bool), to_working_set=False)
        lp.lower[0] = rng.choice([-1, 0, 0.9])
        expected = linprog(cost, -A, -b, bounds=np.transpose([lp.lower, lp.upper]))
        outcome, z, bound, _ = lp.solve()
        assert outcome == ("optimal" if expected.success else "infeasible")
        assert not expected.success or [cost @ z, bound] == pytest.approx([expected.fun] * 2)
