"""Small programs with known answers, and the solvers to try them on."""

import numpy as np
import pytest
from scipy import sparse

from gridhedge.kernels.solvers import Cones, Program
from gridhedge.kernels.solvers.choice import mosek_obstacle

inf = np.inf


def _usable(name):
    if name == "mosek" and mosek_obstacle():
        pytest.skip("needs a MOSEK licence")
    return name


@pytest.fixture(params=["highs", "clarabel", "mosek"])
def lp_solver(request):
    return _usable(request.param)


@pytest.fixture(params=["highs", "mosek"])
def mip_solver(request):
    return _usable(request.param)


@pytest.fixture(params=["clarabel", "mosek"])
def cone_solver(request):
    return _usable(request.param)


@pytest.fixture
def lp():
    """Every kind of row and bound. The optimum is 19, at (3, 1, 2, 1, 5).

    The row duals are (2, −1, 1, 0, 0), and the reduced costs (0, 0, 0, 3, −1).
    """
    A = [[1, 1, 0, 0, 0], [1, -1, 0, 0, 0], [0, 0, 1, 1, 0], [1, 0, 1, 0, 0], [1, 1, 1, 1, 1]]
    return Program(
        cost=np.array([1.0, 3, 1, 4, -1]),
        A=sparse.csr_array(np.array(A, dtype=float)),
        row_lower=np.array([4, -inf, 3, 0, -inf]),
        row_upper=np.array([inf, 2, 3, 9, inf]),
        lower=np.array([0, -inf, 0, 1, -inf]),
        upper=np.array([inf, inf, 8, 1, 5]),
        offset=12.0,
    )


@pytest.fixture
def conic():
    """min t − s over ‖(3, 4)‖ ≤ t and M − s I ⪰ 0, with M and the optimum 5 − λmin(M)."""
    M = np.array([[4.0, 1, -2], [1, 3, 0.5], [-2, 0.5, 6]])
    column, row = np.triu_indices(3)
    A = np.zeros((9, 2))
    A[0, 0], A[3:, 1] = 1, -np.eye(3)[row, column]
    cones = Cones(sparse.csr_array(A), np.r_[0, 3, 4, M[row, column]], (3,), (3,))
    program = Program([1, -1], np.zeros((0, 2)), [], [], -inf, inf, cones=cones)
    values, vectors = np.linalg.eigh(M)
    duals = np.r_[1, -0.6, -0.8, np.outer(vectors[:, 0], vectors[:, 0])[row, column]]
    return program, 5 - values[0], duals


@pytest.fixture
def cover():
    """Make a covering MIP on 11 binaries, and find its optimum by listing every point."""

    def make(seed):
        rng = np.random.default_rng(seed)
        A = rng.integers(1, 30, (3, 11)).astype(float)
        cost, need = A.mean(axis=0) + 3 * rng.random(11), A.sum(axis=1) / 2
        points = (np.arange(2**11)[:, None] >> np.arange(11)) & 1
        best = (points @ cost)[(points @ A.T >= need).all(axis=1)].min()
        return Program(cost, A, need, inf, 0, 1, np.ones(11, bool), offset=100.0), best + 100

    return make


@pytest.fixture
def market_split():
    """A MIP with points that are easy to find, whose optimum is far too hard to prove."""
    A = np.random.default_rng(0).integers(0, 100, (6, 50))
    half = A.sum(axis=1) // 2
    is_choice = np.arange(62) < 50
    matrix = np.hstack((A, np.eye(6), -np.eye(6)))
    return Program(1.0 * ~is_choice, matrix, half, half, 0, np.where(is_choice, 1, inf), is_choice)
