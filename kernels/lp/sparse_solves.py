"""FTRAN and BTRAN in a time that depends on the nonzeros of the result, and not on the rows.

Each row lists the etas that it occurs in. A row that becomes nonzero flags those, and only flagged
etas are applied.
"""

from typing import NamedTuple

import numpy as np

from gridhedge.kernels.base.arrays import Floats, Ints, Mask
from gridhedge.kernels.base.jit import inner
from gridhedge.kernels.lp.basis_factor import DROP, ETAS, BasisFactor, Matrix

Place = int | np.integer

END = -1  # of a linked list
GROUP = 16  # etas share a second flag, so that most are passed over together


class SparseVector(NamedTuple):
    """`value` is 0 except at the first `count[0]` of `places`, which are flagged in `is_listed`."""

    value: Floats
    places: Ints
    is_listed: Mask
    size: Ints


class EtaIndex(NamedTuple):
    """Linked lists for each row, latest first: of the etas that pivot on it, and of its entries."""

    last_pivot: Ints
    earlier_pivot: Ints
    last_entry: Ints
    earlier_entry: Ints
    eta_of_entry: Ints
    is_due: Mask
    is_group_due: Mask


def new_vector(size: int) -> SparseVector:
    places = np.zeros(size, np.uint32)
    return SparseVector(np.zeros(size), places, np.zeros(size, bool), np.zeros(1, np.int64))


def new_index(factor: BasisFactor, rows: int, entries: int) -> EtaIndex:
    """Allocate an index for a factor with up to so many entries."""
    groups, entries = len(factor.row) // GROUP + 1, min(entries, len(factor.index))
    lists = (np.empty(n, np.int32) for n in (rows, len(factor.row), rows, entries, entries))
    return EtaIndex._make([*lists, np.zeros(groups * GROUP, bool), np.zeros(groups, bool)])


@inner
def empty(vector: SparseVector) -> None:
    for i in vector.places[: vector.size[0]]:
        vector.value[i], vector.is_listed[i] = 0.0, False
    vector.size[0] = 0


@inner
def add(vector: SparseVector, i: Place, amount: float) -> None:
    if not vector.is_listed[i]:
        vector.is_listed[i], vector.places[vector.size[0]] = True, i
        vector.size[0] += 1
    vector.value[i] += amount


@inner
def add_column(matrix: Matrix, variable: Place, amount: float, vector: SparseVector) -> None:
    for p in range(matrix.column_start[variable], matrix.column_start[variable + 1]):
        add(vector, matrix.column_row[p], amount * matrix.column_value[p])


@inner
def _index_eta(factor: BasisFactor, index: EtaIndex, k: int) -> None:
    index.earlier_pivot[k], index.last_pivot[factor.row[k]] = index.last_pivot[factor.row[k]], k
    for p in range(factor.start[k], factor.start[k + 1]):
        i = factor.index[p]
        index.earlier_entry[p], index.last_entry[i] = index.last_entry[i], p
        index.eta_of_entry[p] = k


@inner
def can_index(factor: BasisFactor, index: EtaIndex) -> bool:
    """Say whether one more eta fits, however dense."""
    k, rows = factor.counts[ETAS], len(index.last_pivot)
    return bool(k < len(factor.row) and factor.start[k] + rows <= len(index.eta_of_entry))


@inner
def index_etas(factor: BasisFactor, index: EtaIndex) -> None:
    for i in range(len(index.last_pivot)):
        index.last_pivot[i] = index.last_entry[i] = END
    for k in range(factor.counts[ETAS]):
        _index_eta(factor, index, k)


@inner
def append_sparse_eta(factor: BasisFactor, index: EtaIndex, column: SparseVector, row: int) -> None:
    """Pivot on `row` of a column that has been through `sparse_forward`."""
    k = factor.counts[ETAS]
    end = np.int64(factor.start[k])
    for i in column.places[: column.size[0]]:
        if i != row and abs(column.value[i]) > DROP:
            factor.index[end], factor.value[end] = i, column.value[i]
            end += 1
    factor.row[k], factor.inverse_pivot[k], factor.start[k + 1] = row, 1.0 / column.value[row], end
    factor.counts[ETAS] = k + 1
    _index_eta(factor, index, k)


@inner
def _flag(index: EtaIndex, k: int) -> None:
    index.is_due[np.uint32(k)] = index.is_group_due[np.uint32(k) // np.uint32(GROUP)] = True


@inner
def _flag_later(index: EtaIndex, row: Place, done: Place) -> None:
    k = index.last_pivot[row]
    while k > done:
        _flag(index, k)
        k = index.earlier_pivot[np.uint32(k)]


@inner
def _flag_earlier(index: EtaIndex, row: Place, done: Place) -> None:
    k, p = index.last_pivot[row], index.last_entry[row]
    while k != END:
        if k < done:
            _flag(index, k)
        k = index.earlier_pivot[np.uint32(k)]
    while p != END:
        if index.eta_of_entry[np.uint32(p)] < done:
            _flag(index, index.eta_of_entry[np.uint32(p)])
        p = index.earlier_entry[np.uint32(p)]


@inner
def sparse_forward(factor: BasisFactor, index: EtaIndex, vector: SparseVector) -> None:
    """Replace `vector` by B⁻¹ vector."""
    value, size = vector.value, vector.size[0]
    for i in vector.places[:size]:
        _flag_later(index, i, END)
    for group in range(factor.counts[ETAS] // GROUP + 1):
        if not index.is_group_due[group]:
            continue
        for k in range(np.uint32(group * GROUP), np.uint32((group + 1) * GROUP)):
            if not index.is_due[k]:
                continue
            index.is_due[k], row = False, factor.row[k]
            if abs(value[row]) <= DROP:
                value[row] = 0.0
                continue
            value[row] = amount = value[row] * factor.inverse_pivot[k]
            for p in range(factor.start[k], factor.start[k + 1]):
                i = factor.index[p]
                value[i] -= amount * factor.value[p]
                if not vector.is_listed[i]:
                    vector.is_listed[i], vector.places[np.uint64(size)] = True, i
                    size += 1
                    _flag_later(index, i, k)
        index.is_group_due[group] = False
    vector.size[0] = size


@inner
def sparse_backward(factor: BasisFactor, index: EtaIndex, vector: SparseVector) -> None:
    """Replace `vector` by B⁻ᵀ vector."""
    value, etas = vector.value, factor.counts[ETAS]
    for i in vector.places[: vector.size[0]]:
        _flag_earlier(index, i, etas)
    for group in range(etas // GROUP, -1, -1):
        if not index.is_group_due[group]:
            continue
        for back in range((group + 1) * GROUP - 1, group * GROUP - 1, -1):
            k = np.uint32(back)
            if not index.is_due[k]:
                continue
            index.is_due[k], row = False, factor.row[k]
            amount = value[row]
            for p in range(factor.start[k], factor.start[k + 1]):
                amount -= value[factor.index[p]] * factor.value[p]
            value[row] = 0.0
            if abs(amount) > DROP:
                if not vector.is_listed[row]:
                    _flag_earlier(index, row, k)
                add(vector, row, amount * factor.inverse_pivot[k])
        index.is_group_due[group] = False
