"""Strengthen fixed-charge rows by variable upper bounds that the matrices imply.

A capacity row  Σ a_j y_j ≤ Σ s_i x_i,  with y ≥ 0 and integer x ≥ 0, forces y to 0 unless some x_i
is at least 1. So wherever y_j ≤ u_j(ξ) may be assumed, so may  y_j ≤ u_j(ξ) Σ x_i.  That changes no
integer plan's cost, and can raise the LP relaxation by far. There are two sources of u:

- Propagation: a bound of y, or a row without x whose other terms can only use up its room.
- Flow decomposition: where rows conserve a flow whose arcs cost at least 0, some optimal flow has
  no cycle, so no arc carries more than the total demand. One covering row is the simplest case.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridhedge.formulations.model.blocks import entry_rows
from gridhedge.formulations.model.two_stage import Period, Products, TwoStage
from gridhedge.kernels.base.arrays import Floats, Ints, Mask, Sparse

STRONGER = 0.9  # of what the capacity row allows: a bound above this is not worth a row
MOST_TERMS = 8  # of the rows that are added, for each entry of F


class _Bounds(NamedTuple):
    """y[column[k]] ≤ forms[k] [ξ, 1], in every sample."""

    column: Ints
    forms: Sparse


def with_implied_bounds(problem: TwoStage, samples: Floats) -> TwoStage:
    """The problem with more rows, or itself. They hold for these samples, and for integer x."""
    own, first = problem.periods[0], problem.first_stage
    shapes = {tuple(map(id, (p.e, p.E, p.F, p.G, p.Gx))) for p in problem.periods}
    if len(shapes) > 1 or problem.Fxi or len(problem.cones.sizes) or not first.integer.any():
        return problem
    points = samples.reshape(len(samples) * len(problem.periods), own.G.shape[1])
    points = np.column_stack([points, np.ones(len(points))])
    on_x = _on_x(own, points.mean(axis=0))
    sides = sparse.hstack([own.G, sparse.csr_array(-own.e[:, None])], format="csr")
    has_x, F = np.diff(on_x.indptr) > 0, own.F
    is_negative, (lower, upper) = F.data < 0, problem.y_bounds
    is_packing = np.bincount(entry_rows(F), ~is_negative | (lower < 0)[F.indices], len(has_x)) == 0
    is_capacity = is_packing & has_x & (np.diff(sides.indptr) == 0) & (np.diff(F.indptr) > 0)
    is_capacity &= on_x @ (~first.integer | (first.lower < 0)) == 0
    if not is_capacity.any():
        return problem
    bounded = np.flatnonzero(upper < np.inf)
    constant = sparse.csr_array(upper[bounded, None]) @ sparse.eye_array(
        1, points.shape[1], k=points.shape[1] - 1
    )
    found = [
        _Bounds(bounded, constant),
        _propagated(F[is_packing & ~has_x], sides[is_packing & ~has_x]),
        _by_flows(problem, sides, ~is_packing | problem.equality, has_x, points),
    ]
    rows = problem.equality & ~has_x
    rows &= np.bincount(entry_rows(F), is_negative | (lower < 0)[F.indices], len(rows)) == 0
    found.append(_propagated(-F[rows], -sides[rows]))
    column = np.concatenate([part.column for part in found])
    forms = sparse.vstack([part.forms for part in found], format="csr")
    return _with_rows(problem, on_x, is_capacity, _Bounds(column, forms), points)


def _on_x(own: Period, point: Floats) -> Sparse:
    """The size of each row's terms in each x. It stores an entry wherever there is any term."""
    row, x_index, xi_index, value = own.Gx
    sizes = np.abs(value * point[xi_index]) + 1e-300
    return sparse.csr_array(abs(own.E) + sparse.csr_array((sizes, (row, x_index)), own.E.shape))


def _propagated(F: Sparse, sides: Sparse) -> _Bounds:
    """From rows  F y ≥ sides [ξ, 1]  with F < 0 and y ≥ 0."""
    return _Bounds(F.indices, sparse.diags_array(1 / F.data) @ sides[entry_rows(F)])


def _by_flows(
    problem: TwoStage, sides: Sparse, is_node: Mask, has_x: Mask, points: Floats
) -> _Bounds:
    """Every row that less y can violate is a node. Columns are arcs between at most two of them.

    A column with one node, or an inequality's surplus, is an arc to a root that closes the network.
    """
    from scipy.sparse.csgraph import breadth_first_order, connected_components  # slow to import

    F, periods = sparse.csc_array(problem.periods[0].F[is_node]), dict.fromkeys(problem.periods)
    m, ends = F.shape[0], np.diff(F.indptr)
    if not F.nnz or problem.linking:
        return _Bounds(np.zeros(0, int), sides[:0])
    is_arc = (ends <= 2) & (problem.y_bounds[0] == 0)
    is_arc &= True if problem.y_integer is None else ~problem.y_integer
    for own in periods:
        is_arc &= (own.d >= 0) & (np.diff(own.D.indptr) == 0)
    count, part = connected_components(abs(F) @ abs(F).T, directed=False)
    first = F.indptr[:-1][ends == 2]
    tail, head, ratio = F.indices[first], F.indices[first + 1], -F.data[first] / F.data[first + 1]
    # Scale the nodes along a spanning forest, so that what leaves one node reaches the next.
    roots = np.unique(part, return_index=True)[1]
    tails, heads = np.concatenate([tail, head, 0 * roots + m]), np.concatenate([head, tail, roots])
    graph = sparse.csr_array((np.ones(len(tails)), (tails, heads)), (m + 1, m + 1))
    parent = breadth_first_order(graph, m)[1]
    scale, is_tree, parent[parent < 0] = np.ones(m + 1), parent[heads] == tails, m
    scale[heads[is_tree]] = np.concatenate([ratio, 1 / ratio, np.ones(count)])[is_tree]
    for _ in range(m.bit_length()):  # multiply along each path to the root, by doubling
        scale, parent = scale * scale[parent], parent[parent]
    is_arc[ends == 2] &= np.abs(scale[tail] * ratio - scale[head]) <= 1e-13 * np.abs(scale[head])
    needs = sparse.diags_array(scale[:m]) @ sides[is_node]
    least, most = _ranges(needs, points)
    is_spoilt = has_x[is_node] | (abs(F) @ ~is_arc > 0) | ((least < 0) & (most > 0))
    members = sparse.csr_array((np.ones(m), (part, np.arange(m))), (count, m))
    demand, supply = (
        members @ sparse.diags_array(sign) @ needs
        for sign in (1.0 * (most > 0), -1.0 * (least < 0))
    )
    # The root makes up the difference between the two.
    least, most = _ranges(demand - supply, points)
    total = sparse.diags_array(1.0 * (most > 0)) @ demand
    total += sparse.diags_array(1.0 * ((least < 0) | (most <= 0))) @ supply
    column = np.flatnonzero(ends)
    node, value = F.indices[F.indptr[column]], F.data[F.indptr[column]]
    kept = (members @ is_spoilt == 0)[part[node]]
    per_unit = sparse.diags_array(1 / np.abs(scale[node] * value)[kept])
    return _Bounds(column[kept], per_unit @ sparse.csr_array(total)[part[node[kept]]])


def _ranges(forms: Sparse, points: Floats) -> tuple[Floats, Floats]:
    """Bounds on each form over the points, by their bounding box."""
    up, down, low, high = forms.maximum(0), forms.minimum(0), points.min(axis=0), points.max(axis=0)
    return up @ low + down @ high, up @ high + down @ low


def _with_rows(
    problem: TwoStage, on_x: Sparse, is_capacity: Mask, bounds: _Bounds, points: Floats
) -> TwoStage:
    """Add a row for each entry of a capacity row that the least bound of its column tightens."""
    own, (n, k) = problem.periods[0], (problem.x_size, problem.periods[0].G.shape[1])
    usual = np.where(_ranges(bounds.forms, points)[0] >= 0, bounds.forms @ points.mean(0), np.inf)
    order = np.lexsort((usual, bounds.column))
    columns, first = np.unique(bounds.column[order], return_index=True)
    least, best = np.full(own.F.shape[1], np.inf), np.zeros(own.F.shape[1], int)
    least[columns], best[columns] = usual[order[first]], order[first]
    row, column, largest = entry_rows(own.F), own.F.indices, on_x.max(axis=1).toarray()
    chosen = is_capacity[row] & (least[column] * np.abs(own.F.data) < STRONGER * largest[row])
    gates, forms = on_x[row[chosen]], bounds.forms[best[column[chosen]]]
    size = np.diff(gates.indptr) @ np.diff(forms.indptr).astype(float)
    if not chosen.any() or size > MOST_TERMS * own.F.nnz:
        return problem
    terms = forms[entry_rows(gates)].tocoo()
    new, x_index, is_fixed = entry_rows(gates)[terms.row], gates.indices[terms.row], terms.col == k
    count, products = gates.shape[0], (len(own.e) + new, x_index, terms.col, -terms.data)
    E = sparse.csr_array((terms.data[is_fixed], (new[is_fixed], x_index[is_fixed])), (count, n))
    F = -sparse.eye_array(own.F.shape[1], format="csr")[column[chosen]]
    data = {
        "e": np.append(own.e, np.zeros(count)),
        "E": sparse.vstack([own.E, E], format="csr"),
        "F": sparse.vstack([own.F, F], format="csr"),
        "G": sparse.vstack([own.G, sparse.csr_array((count, k))], format="csr"),
        "Gx": Products(*map(np.append, own.Gx, (part[~is_fixed] for part in products))),
    }
    changed = {old: replace(old, **data) for old in dict.fromkeys(problem.periods)}
    equality = np.append(problem.equality, np.zeros(count, bool))
    return problem.changed(periods=tuple(map(changed.get, problem.periods)), equality=equality)
