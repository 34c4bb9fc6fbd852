"""The worst mean over the distributions on a list of points, by a plain call to Clarabel."""

import clarabel
import numpy as np
from scipy import sparse


def worst_on_points(points, costs, mean, covariance):
    """max costs'p, where p has this mean and at most this covariance. The mean is among them."""
    values, vectors = np.linalg.eigh(covariance)
    real = values > 1e-12
    z, flat = np.split(
        (points - mean) @ vectors[:, np.argsort(~real, stable=True)], [real.sum()], 1
    )
    held = np.abs(flat).max(axis=1, initial=0) < 1e-7
    z, costs = z[held] / np.sqrt(values[real]), costs[held]
    (count, rank), (column, row) = z.shape, np.tril_indices(real.sum())
    squares = (z[:, row] * z[:, column] * np.where(row == column, 1, np.sqrt(2))).T
    A = sparse.csc_matrix(np.vstack([np.ones(count), z.T, -np.eye(count), squares]))
    b = np.concatenate([[1], np.zeros(rank + count), row == column])
    cones = [clarabel.ZeroConeT(1 + rank), clarabel.NonnegativeConeT(count)]
    cones += [clarabel.PSDTriangleConeT(rank)] * bool(rank)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    nothing = sparse.csc_matrix((count, count))
    answer = clarabel.DefaultSolver(nothing, -costs, A, b, cones, settings).solve()
    assert str(answer.status) in ("Solved", "AlmostSolved")
    return -answer.obj_val
