import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from gridhedge.kernels.interior.block_angular import BlockAngular, symbolic
from gridhedge.kernels.interior.mehrotra import iterates


def block_angular(rng, count, threads=1):
    """An operator, and its dense matrix in the order of its own vectors."""
    m, n, size = 5, 9, 4
    A = np.hstack([np.eye(m), rng.normal(size=(m, n - m)) * (rng.random((m, n - m)) < 0.5)])
    row, column = np.nonzero((rng.random((m, size)) < 0.4) & (np.arange(size) > 0))
    links, first = rng.normal(size=(count, len(row))), rng.normal(size=(1, size))
    M = BlockAngular(first, symbolic(sparse.csr_array(A), row, column), links, threads)
    T = np.zeros((count, m, size))
    T[:, row, column] = links

    def times(vector):
        v, x = M.scenario_columns(vector), vector[M.x]
        return M.rows(v @ A.T + T @ x, first @ x)

    return M, np.array([times(unit) for unit in np.eye(M.x.stop)]).T


@pytest.mark.parametrize("count", [1, 8, 24])
def test_products_and_the_newton_system_match_dense_algebra(count, monkeypatch):
    monkeypatch.setattr("gridhedge.kernels.interior.block_angular.WORK_PER_THREAD", 1)
    rng = np.random.default_rng(count)
    M, dense = block_angular(rng, count, threads=2)
    is_row = dense.any(axis=1)
    v, theta = rng.normal(size=M.x.stop), rng.uniform(0.1, 10, M.x.stop)
    duals, rows, columns = rng.normal(size=len(dense)) * is_row, M.rows(), M.columns()
    M.subtract_product(v, rows)
    M.subtract_transposed(duals, columns)
    assert rows == pytest.approx(-dense @ v)
    assert columns == pytest.approx(-duals @ dense)

    normal = (dense * theta @ dense.T)[np.ix_(is_row, is_row)]
    expected = np.linalg.solve(normal, (duals + dense @ v)[is_row])
    M.factorise(theta)
    M.solve(v, duals, columns)
    assert duals[is_row] == pytest.approx(expected, abs=1e-7)
    assert columns[M.x] == pytest.approx((theta * (duals @ dense) - v)[M.x], abs=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_it_reaches_the_optimum_of_the_dense_program(seed):
    rng = np.random.default_rng(seed)
    M, dense = block_angular(rng, [1, 16][seed % 2])
    is_free = rng.random(M.x.stop) < 0.1
    b = dense @ rng.random(M.x.stop)
    c = rng.normal(size=len(dense)) @ dense + rng.random(M.x.stop) * ~is_free
    expected = linprog(c, A_eq=dense, b_eq=b, bounds=[(None if f else 0, None) for f in is_free])
    for now in iterates(M, c, b, is_free):
        if max(abs(now.primal_value - now.dual_value), now.primal_error, now.dual_error) < 1e-7:
            break
    assert now.primal_value == pytest.approx(expected.fun, abs=1e-5)


def test_a_matrix_that_would_fill_is_not_analysed():
    A = sparse.random_array((6000, 9000), density=1e-3, format="csr", rng=0)
    assert symbolic(A, np.zeros(0, int), np.zeros(0, int)) is None
