"""Put a sparse program together from groups of columns and rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from gridhedge.formulations.copies import Copies, power_of_two
from gridhedge.formulations.problem import FirstStage
from gridhedge.kernels.arrays import Floats, Sparse
from gridhedge.kernels.row_cones import RowCones
from gridhedge.kernels.solvers import Cones, Program


class Assembly:
    """A program under construction. A group of columns is known by its slice."""

    def __init__(self) -> None:
        self.width = self.height = 0
        self._columns: list[Floats] = [np.zeros((4, 0))]
        self._rows: list[Floats] = [np.zeros((2, 0))]
        self._matrices: list[Sparse] = []
        self._cones: list[RowCones] = []
        self.copied: list[
            tuple[slice, slice]
        ] = []  # the columns and rows of each call of `recourse`

    def columns(
        self,
        count: int,
        lower: Any = 0.0,
        upper: Any = np.inf,
        cost: Any = 0.0,
        integer: Any = False,
    ) -> slice:
        self._columns.append(
            np.array([np.broadcast_to(a, count) for a in (cost, lower, upper, integer)], float)
        )
        self.width += count
        return slice(self.width - count, self.width)

    def rows(
        self, terms: Sequence[tuple[slice, Any]], lower: Any = -np.inf, upper: Any = np.inf
    ) -> slice:
        """Add lower ≤ Σ matrix × its columns ≤ upper. A matrix is sparse or dense."""
        parts = [(columns.start, sparse.csr_array(matrix)) for columns, matrix in terms]
        count = parts[0][1].shape[0]
        placed = [
            sparse.csr_array((part.data, part.indices + start, part.indptr), (count, self.width))
            for start, part in parts
        ]
        self._matrices.append(sum(placed[1:], placed[0]))
        self._rows.append(np.array([np.broadcast_to(a, count) for a in (lower, upper)], float))
        self.height += count
        return slice(self.height - count, self.height)

    def first_stage(self, first: FirstStage, unit: float = 1.0) -> slice:
        """Add x and its rows. Costs are divided by `unit`."""
        x = self.columns(len(first.c), first.lower, first.upper, first.c / unit, first.integer)
        self.constraints(x, first)
        return x

    def constraints(self, x: slice, first: FirstStage) -> None:
        """Add the rows of x, each scaled to a least entry near 1."""
        least = np.full(first.A.shape[0], np.inf)
        np.minimum.at(least, first.A.tocoo().row, np.abs(first.A.data))
        largest = np.zeros(len(least))
        np.maximum.at(largest, first.A.tocoo().row, np.abs(first.A.data))
        scale = 1 / power_of_two(np.clip(least, 1e-6 * largest, largest))
        self.rows(
            [(x, first.A.multiply(scale[:, None]))],
            scale * first.row_lower,
            scale * first.row_upper,
        )

    def recourse(self, x: slice, copies: Copies, weights: Any = 0.0) -> slice:
        """Add copies of the recourse, whose costs enter the objective with `weights`."""
        cost = copies.costs.T @ np.broadcast_to(weights, copies.costs.shape[0])
        y = self.columns(len(cost), copies.lower, copies.upper, cost)
        own = self.rows([(x, copies.on_x), (y, copies.on_y)], copies.row_lower, copies.row_upper)
        self.copied.append((y, own))
        self._cones.append(copies.cones._replace(rows=own.start + copies.cones.rows))
        return y

    def program(self) -> Program:
        cost, lower, upper, integer = np.concatenate(self._columns, axis=1)
        for matrix in self._matrices:
            matrix.resize((matrix.shape[0], self.width))
        A = sparse.vstack([sparse.csr_array((0, self.width)), *self._matrices], format="csr")
        row_lower, row_upper = np.concatenate(self._rows, axis=1)
        whole, cones = integer > 0 if integer.any() else None, None
        rows, sizes = RowCones.stacked(self._cones, [0] * len(self._cones))
        if len(rows):  # they keep their places among the linear rows, but without bounds
            cones = Cones(A[rows], -row_lower[rows], tuple(sizes.tolist()))
            row_lower[rows] = -np.inf
        return Program(cost, A, row_lower, row_upper, lower, upper, whole, cones)


def typical_size(*arrays: Floats) -> float:
    """A power of two near the median size of the entries that are not zero or rounding error."""
    sizes = np.abs(np.concatenate([array.ravel() for array in arrays]))
    sizes = sizes[sizes > 1e-14 * sizes.max(initial=0.0)]
    return float(power_of_two(float(np.median(sizes)))) if len(sizes) else 1.0
