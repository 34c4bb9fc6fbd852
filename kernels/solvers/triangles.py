"""How the rows of `Cones` map to the scaled triangles that conic solvers take."""

import numpy as np

from gridhedge.kernels.arrays import Floats, Ints
from gridhedge.kernels.solvers.program import Cones


def row_scales(cones: Cones) -> Floats:
    """Return √2 for the rows off a diagonal and 1 for the rest, so that u'v = trace(UV)."""
    parts = [np.ones(sum(cones.second_order))]
    for order in cones.semidefinite:
        column, row = np.triu_indices(order)
        parts.append(np.where(row == column, 1.0, np.sqrt(2.0)))
    return np.concatenate(parts)


def upper_by_columns(cones: Cones) -> Ints:
    """Return the order of rows that lists each matrix's upper triangle by columns."""
    first = sum(cones.second_order)
    parts = [np.arange(first)]
    for order in cones.semidefinite:
        column, row = np.triu_indices(order)
        parts.append(first + np.lexsort((column, row)))
        first += len(row)
    return np.concatenate(parts)


def contains(cones: Cones, point: Floats, tolerance: float) -> bool:
    """Return whether `point`, laid out like `Cones.b`, lies in K."""
    first = 0
    for size in cones.second_order:
        if np.linalg.norm(point[first + 1 : first + size]) > point[first] + tolerance:
            return False
        first += size
    for order in cones.semidefinite:
        column, row = np.triu_indices(order)
        matrix = np.zeros((order, order))
        matrix[row, column] = point[first : first + len(row)]
        if np.linalg.eigvalsh(matrix, UPLO="L")[0] < -tolerance:
            return False
        first += len(row)
    return True
