"""Recourse costs by a warm `highspy` loop that changes only bounds.

HiGHS does not presolve a warm start, and its time goes with the size of the model, so the
reductions that hold in every period are made once, here. ξ enters as fixed columns, which lets one
call a period change all that moves.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from gridhedge.formulations.problem import TwoStage
from gridhedge.kernels.arrays import Floats, Sparse

# A period takes few pivots, so what helps is less work around them: about a fifth in all.
OPTIONS: Mapping[str, Any] = {
    "output_flag": False,
    "solver": "simplex",
    "presolve": "off",
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 1,  # Devex
    "dual_simplex_cost_perturbation_multiplier": 0.0,
    "simplex_update_limit": 20,
}


@dataclass(frozen=True, eq=False)
class Programs:
    """min cost'z over row_lower ≤ A z ≤ row_upper and lower[t] ≤ z ≤ upper[t], for each t."""

    cost: Floats
    A: Sparse
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats


class WarmLoop:
    """Loads the model and works out every period's bounds, which leaves `costs` only the loop."""

    def __init__(self, problem: TwoStage, x: Floats, samples: Floats, threads: int) -> None:
        lp = _merge_parallel_rows(_drop_zero_columns(_with_column_bounds(problem, x, samples)))
        self._weights = np.array([period.weight for period in problem._periods])
        moves = (lp.lower != lp.lower[0]).any(axis=0) | (lp.upper != lp.upper[0]).any(axis=0)
        self._moving = np.flatnonzero(moves).astype(np.int32)
        self._lower = np.ascontiguousarray(lp.lower[:, moves])
        self._upper = np.ascontiguousarray(lp.upper[:, moves])
        self._highs = highspy.Highs()
        for name, value in {**OPTIONS, "threads": threads}.items():
            _require_accepted(name, self._highs.setOptionValue(name, value))
        height, width = lp.A.shape
        status = self._highs.passModel(
            *(width, height, lp.A.nnz),
            *(int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0),
            *(lp.cost, lp.lower[0], lp.upper[0], lp.row_lower, lp.row_upper),
            *(lp.A.indptr.astype(np.int32), lp.A.indices.astype(np.int32), lp.A.data),
            np.zeros(width, np.int32),
        )
        _require_accepted("the model", status)

    def costs(self) -> Floats:
        """Q(x, ξ) for each sample, or inf where a period has no optimum."""
        highs, moving, count = self._highs, self._moving, len(self._moving)
        change, run = highs.changeColsBounds, highs.run
        status, objective = highs.getModelStatus, highs.getObjectiveValue
        optimal = highspy.HighsModelStatus.kOptimal
        costs = []
        for lower, upper in zip(self._lower, self._upper, strict=True):
            change(count, moving, lower, upper)
            run()
            costs.append(objective() if status() == optimal else np.inf)
        totals: Floats = np.reshape(costs, (-1, len(self._weights))) @ self._weights
        return totals


def _with_column_bounds(problem: TwoStage, x: Floats, samples: Floats) -> Programs:
    """State F y − G(x) ξ ≥ −e − E x over z = (y, ξ), with each row on one y as a bound."""
    period = problem._periods[0]
    fields = ("d", "e", "E", "F", "G", "Gx", "D")
    shared = all(getattr(p, f) is getattr(period, f) for p in problem._periods for f in fields)
    if not shared or period.D.nnz or problem._linking is not None:
        raise ValueError("the warm loop needs separate periods that differ only in right-hand side")
    F, Gx = sparse.csr_array(period.F), period.Gx
    G = period.G.toarray()
    np.add.at(G, (Gx.row, Gx.xi_index), Gx.value * x[Gx.x_index])
    xi = samples.reshape(-1, G.shape[1])
    row_lower = -period.e - period.E @ x
    row_upper = np.where(problem._equality, row_lower, np.inf)

    lower, upper = (np.tile(bound, (len(xi), 1)) for bound in problem._y_bounds)
    single = np.diff(F.indptr) == 1
    for row in np.flatnonzero(single):
        j, entry, shift = F.indices[F.indptr[row]], F.data[F.indptr[row]], xi @ G[row]
        ends = (row_lower[row] + shift) / entry, (row_upper[row] + shift) / entry
        lower[:, j] = np.maximum(lower[:, j], np.minimum(*ends))
        upper[:, j] = np.minimum(upper[:, j], np.maximum(*ends))
    return Programs(
        np.append(period.d, np.zeros(G.shape[1])),
        sparse.hstack([F, sparse.csr_array(-G)], format="csr")[~single],
        row_lower[~single],
        row_upper[~single],
        np.hstack([lower, xi]),
        np.hstack([upper, xi]),
    )


def _drop_zero_columns(lp: Programs) -> Programs:
    """These are the outputs of the units that the plan does not build."""
    kept = lp.lower.any(axis=0) | lp.upper.any(axis=0)
    lower, upper = lp.lower[:, kept], lp.upper[:, kept]
    return replace(lp, cost=lp.cost[kept], A=lp.A[:, kept], lower=lower, upper=upper)


def _merge_parallel_rows(lp: Programs) -> Programs:
    """Opposite faces of a line's rating become one row with two bounds."""
    A = lp.A.toarray()
    sign = np.where(A[np.arange(len(A)), (A != 0).argmax(axis=1)] < 0, -1.0, 1.0)
    A *= sign[:, None]
    _, first, group = np.unique(A.round(14), axis=0, return_index=True, return_inverse=True)
    ends = sign * lp.row_lower, sign * lp.row_upper
    lower, upper = np.full(len(A), -np.inf), np.full(len(A), np.inf)
    np.maximum.at(lower, first[group.ravel()], np.minimum(*ends))
    np.minimum.at(upper, first[group.ravel()], np.maximum(*ends))
    kept = np.sort(first)
    return replace(lp, A=sparse.csr_array(A[kept]), row_lower=lower[kept], row_upper=upper[kept])


def _require_accepted(what: str, status: Any) -> None:
    if status == highspy.HighsStatus.kError:
        raise RuntimeError(f"HiGHS refused {what}")
