"""Mehrotra's predictor-corrector method for  min c'v,  M v = b,  v ≥ 0 except where it is free.

A centrality corrector of Gondzio's lengthens the steps, which one scenario among many would cut
short. The barrier of x counts once for each scenario, as if each had its own copy of x.
There is no certificate of any kind: the caller judges each iterate.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gridhedge.kernels.base.arrays import Floats, Mask
from gridhedge.kernels.base.jit import lean
from gridhedge.kernels.interior.block_angular import BlockAngular

ITERATIONS = 200
STEP = 0.95  # of the way to the boundary
FREE_REACH = 1e2  # a free variable is weighted as if it had a bound this many of its sizes away
CENTRAL = 0.1, 10.0  # of the target: the products v z that a corrector leaves alone


class Iterate(NamedTuple):
    """The errors are the largest residuals, relative to the largest of b and of c."""

    v: Floats
    duals: Floats
    primal_value: float
    dual_value: float
    primal_error: float
    dual_error: float


class _Direction(NamedTuple):
    dv: Floats
    dz: Floats
    duals: Floats
    target: Floats  # the change in v z that it aims for
    steps: Floats  # the longest primal and dual step


def iterates(M: BlockAngular, c: Floats, b: Floats, is_free: Mask) -> Iterator[Iterate]:
    """Yield each iterate, whose arrays the next one overwrites, for as long as they are finite."""
    steps = _steps(M, c, b, is_free)
    while True:
        with np.errstate(all="ignore"):  # without an optimum they diverge
            now = next(steps, None)
        if now is None:
            return
        yield now


def _steps(M: BlockAngular, c: Floats, b: Floats, is_free: Mask) -> Iterator[Iterate]:
    theta, weighted, dual_residual, residual = M.columns(), M.columns(), M.columns(), M.rows()
    best, other = (
        _Direction(M.columns(), M.columns(), M.rows(), M.columns(), np.ones(2)) for _ in range(2)
    )
    (v, duals, z), copies = _start(M, c, b, is_free), M.tiles * len(M.lanes)
    z[M.x] *= copies
    count = int(np.count_nonzero(~is_free) + (copies - 1) * np.count_nonzero(~is_free[M.x])) or 1
    sizes = np.abs(b).max(initial=0.0) or 1.0, np.abs(c).max() or 1.0
    parts = (0, M.x.start, 1), (M.x.start, M.x.stop, copies)

    def solve(own: _Direction) -> None:
        _weigh(v, is_free, theta, dual_residual, own.target, weighted)
        own.duals[:], own.dz[:] = residual, dual_residual
        M.solve(weighted, own.duals, own.dv)
        M.subtract_transposed(own.duals, own.dz)
        _complete(v, z, is_free, theta, M.x.start, own)
        own.steps[:] = _longest(v, own.dv, is_free), _longest(z, own.dz, is_free)

    for _ in range(ITERATIONS):
        residual[:] = b
        M.subtract_product(v, residual)
        M.subtract_transposed(duals, np.subtract(c, z, out=dual_residual))
        errors = (max(own.max(), -own.min()) for own in (residual, dual_residual))
        now = Iterate(v, duals, float(c @ v), float(b @ duals), *np.divide(list(errors), sizes))
        if not (np.isfinite(now[2:]).all() and (mu := float(v @ z) / count) > 1e-100):
            return
        yield now
        _scaling(v, z, is_free, mu, theta, best.target)
        M.factorise(theta)
        solve(best)
        goal = mu * min(max((_product_after(v, z, best) / count / mu) ** 3, 1e-4), 1.0)
        for start, end, times in parts:
            _second_order(start, end, times * goal, best)
        solve(best)
        if best.steps.min() < 0.8:
            for start, end, times in parts:
                _centre(start, end, times * goal, v, z, best, other.target)
            solve(other)
            if other.steps.sum() > best.steps.sum():
                best, other = other, best
        primal, dual = STEP * best.steps
        _advance(v, primal, best.dv)
        _advance(z, dual, best.dz)
        _advance(duals, dual, best.duals)


def _start(M: BlockAngular, c: Floats, b: Floats, is_free: Mask) -> tuple[Floats, Floats, Floats]:
    """Mehrotra's starting point: the least-squares solutions, shifted into the interior."""
    v, z, x, duals, rows = M.columns(), M.columns(), M.columns(), M.rows(), M.rows()
    M.factorise(M.columns() + 1.0)
    rows[:], z[:] = b, c
    M.solve(v, rows, x)
    M.subtract_transposed(-rows, v)
    v[M.x] = x[M.x]
    M.solve(z, duals, x)
    M.subtract_transposed(duals, z)
    z[is_free], bounded = 0.0, ~is_free
    for own in (v, z):
        least, usual = own.min(where=bounded, initial=0.0), np.abs(own).mean() or 1.0
        own += bounded * max(-1.5 * least, 0.1 * usual)
    if bounded.any():
        shifts = [0.5 * (v @ z) / own.sum(where=bounded) for own in (z, v)]
        v += bounded * shifts[0]
        z += bounded * shifts[1]
    return v, duals, z


@lean
def _scaling(v: Floats, z: Floats, is_free: Mask, mu: float, theta: Floats, target: Floats) -> None:
    """Θ, and the target of the predictor."""
    for j in range(len(v)):
        reach = FREE_REACH * (abs(v[j]) + 1.0)
        theta[j] = (reach * reach if is_free[j] else v[j]) / (mu if is_free[j] else z[j])
        target[j] = -v[j] * z[j]


@lean
def _weigh(
    v: Floats, is_free: Mask, theta: Floats, residual: Floats, target: Floats, out: Floats
) -> None:
    for j in range(len(v)):
        out[j] = theta[j] * (residual[j] - (0.0 if is_free[j] else target[j] / v[j]))


@lean
def _complete(
    v: Floats, z: Floats, is_free: Mask, theta: Floats, end: int, own: _Direction
) -> None:
    """Find dv from dz, up to `end`."""
    dv, dz, target = own.dv, own.dz, own.target
    for j in range(end):
        dv[j] = theta[j] * ((0.0 if is_free[j] else target[j] / v[j]) - dz[j])
    for j in range(
        np.uint64(end), np.uint64(len(v))
    ):  # here dv is known, and more accurate than dz
        dz[j] = (target[j] - z[j] * dv[j]) / v[j]
    for j in range(len(v)):
        dz[j] = 0.0 if is_free[j] else dz[j]


@lean
def _longest(value: Floats, change: Floats, is_free: Mask) -> float:
    step = 1.0 / STEP
    for j in range(len(value)):
        if value[j] + step * change[j] < 0.0 and not is_free[j]:
            step = -value[j] / change[j]
    return step


def _product_after(v: Floats, z: Floats, own: _Direction) -> float:
    primal, dual = own.steps
    return float(v @ z + primal * (own.dv @ z) + dual * (v @ own.dz + primal * (own.dv @ own.dz)))


@lean
def _second_order(start: int, end: int, goal: float, own: _Direction) -> None:
    dv, dz, target = own.dv[start:end], own.dz[start:end], own.target[start:end]
    for j in range(len(dv)):
        target[j] += goal - dv[j] * dz[j]


@lean
def _centre(
    start: int, end: int, goal: float, v: Floats, z: Floats, own: _Direction, out: Floats
) -> None:
    """Aim also to bring the products of a longer step back into the central range."""
    primal, dual = min(1.5 * own.steps[0] + 0.2, 1.0), min(1.5 * own.steps[1] + 0.2, 1.0)
    dv, dz, target, low, high = own.dv, own.dz, own.target, CENTRAL[0] * goal, CENTRAL[1] * goal
    for j in range(np.uint64(start), np.uint64(end)):
        product = (v[j] + primal * dv[j]) * (z[j] + dual * dz[j])
        out[j] = target[j] + max(min(max(product, low), high) - product, -high)


@lean
def _advance(value: Floats, step: float, change: Floats) -> None:
    for j in range(len(value)):
        value[j] += step * change[j]
