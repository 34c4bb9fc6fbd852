"""Vectors of affine terms, from which assets write their rows and costs.

A term is value × y[j] × x[j] × ξ[j], with any factor absent. y and ξ are those of one period.
Values and the places in x may differ between periods; then they have a first axis of periods.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gridhedge.kernels.base.arrays import Floats, Ints

ABSENT = -1


@dataclass(frozen=True, eq=False)
class Affine:
    """`size` expressions. Term k belongs to expression `row[k]`."""

    size: int
    row: Ints
    y: Ints
    x: Ints  # (1 or periods, terms)
    xi: Ints
    value: Floats  # (1 or periods, terms)

    __array_ufunc__ = None  # so that array * terms comes here

    @classmethod
    def of(cls, size: int, *, y: Any = ABSENT, x: Any = ABSENT, xi: Any = ABSENT) -> Self:
        """One term of value 1 for each expression; without a factor, the constant 1."""
        row = np.arange(size)
        return cls(
            size, row, y + 0 * row, np.atleast_2d(x + 0 * row), xi + 0 * row, np.ones((1, size))
        )

    @classmethod
    def zero(cls, size: int) -> "Affine":
        return cls.of(size).pick(np.zeros(0, int))

    @classmethod
    def joined(cls, parts: Sequence["Affine"]) -> "Affine":
        """The sum of some vectors of one size."""
        assert len({part.size for part in parts}) == 1

        def together(name: str) -> Any:
            arrays = [getattr(part, name) for part in parts]
            if len(leads := {a.shape[:-1] for a in arrays}) > 1:
                lead = np.broadcast_shapes(*leads)
                arrays = [np.broadcast_to(a, lead + a.shape[-1:]) for a in arrays]
            return np.concatenate(arrays, -1)

        return Affine(parts[0].size, *map(together, ("row", "y", "x", "xi", "value")))

    def pick(self, terms: Any) -> "Affine":
        """Keep some of the terms."""
        x, value = self.x[:, terms], self.value[:, terms]
        return Affine(self.size, self.row[terms], self.y[terms], x, self.xi[terms], value)

    def to(self, rows: Any, size: int) -> "Affine":
        """Add expression i into place `rows[i]` of a vector of `size`."""
        return replace(self, size=size, row=np.broadcast_to(rows, self.size)[self.row])

    def mapped(self, matrix: Floats) -> "Affine":
        """The matrix times these expressions."""
        row, term = np.nonzero(matrix[:, self.row])
        picked = self.pick(term)
        value = picked.value * matrix[row, picked.row]
        return replace(picked, size=len(matrix), row=row, value=value)

    def merged(self) -> "Affine":
        """Add up like terms, where places in x are the same in all periods."""
        (x,) = self.x
        keys = np.array([self.row, self.y, x, self.xi])
        (row, y, x, xi), which = np.unique(keys, axis=1, return_inverse=True)
        value = np.zeros((len(row), len(self.value)))
        np.add.at(value, which, self.value.T)
        return Affine(self.size, row, y, x[None], xi, value.T)

    def total(self) -> "Affine":
        return self.to(0, 1)

    def __getitem__(self, rows: Any) -> "Affine":
        rows = np.atleast_1d(np.arange(self.size)[rows])
        counts = np.bincount(self.row, minlength=self.size)
        first, taken = (np.cumsum(counts) - counts)[rows], counts[rows]
        within = np.arange(taken.sum()) - np.repeat(np.cumsum(taken) - taken, taken)
        picked = self.pick(np.argsort(self.row, kind="stable")[np.repeat(first, taken) + within])
        return replace(picked, size=len(rows), row=np.repeat(np.arange(len(rows)), taken))

    def __add__(self, other: Any) -> "Affine":
        if not isinstance(other, Affine):
            other = Affine.of(self.size) * other
        return Affine.joined([self, other])

    def __mul__(self, other: Any) -> "Affine":
        """Scale by a number or by an array like (size,) or (periods, size); or by other terms.

        Those must be one for each expression, and bring no factor that is there already.
        """
        if isinstance(other, int | float):
            return Affine(self.size, self.row, self.y, self.x, self.xi, self.value * other)
        if not isinstance(other, Affine):
            factor = np.atleast_2d(other) * np.ones(self.size)
            factor = factor if np.any(factor != factor[0]) else factor[:1]
            return replace(self, value=self.value * factor[:, self.row])
        other = other[self.row]
        assert len(other.row) == len(self.row)
        factors = [(getattr(self, name), getattr(other, name)) for name in ("y", "x", "xi")]
        assert all(np.all(np.minimum(*pair) == ABSENT) for pair in factors)
        y, x, xi = (np.maximum(*pair) for pair in factors)
        return Affine(self.size, self.row, y, x, xi, self.value * other.value)

    def __neg__(self) -> "Affine":
        return self * -1.0

    def __sub__(self, other: Any) -> "Affine":
        return self.__add__(-other)

    def __rsub__(self, other: Any) -> "Affine":
        return (-self).__add__(other)

    __radd__ = __add__
    __rmul__ = __mul__

    def of_plan(self, x: Floats) -> Floats:
        """Evaluate terms that hold x alone."""
        values: Floats = self.at(x, *np.zeros((2, 1, 1, 0)))[0, 0]
        return values

    def at(self, x: Floats, y: Floats, xi: Floats) -> Floats:
        """Evaluate at y and ξ of shape (days, periods, ·), giving (days, periods, size)."""
        terms = self.value * np.append(x, 1.0)[self.x] * np.ones((*y.shape[:2], 1))
        for index, values in ((self.y, y), (self.xi, xi)):
            terms[..., index != ABSENT] *= values[..., index[index != ABSENT]]
        result = np.zeros((self.size, *y.shape[:2]))
        np.add.at(result, self.row, np.moveaxis(terms, -1, 0))
        return np.moveaxis(result, 0, -1)
