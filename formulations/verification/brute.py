"""The optimum of a small problem, from a copy of the recourse at every point that can matter."""

import itertools
import math
from typing import Any

import numpy as np

from gridhedge.formulations.distributions import Empirical, Wasserstein
from gridhedge.formulations.mean_support import MeanSupport
from gridhedge.formulations.problem import TwoStage
from gridhedge.formulations.recourse import require_problem, require_width
from gridhedge.formulations.sets import Box, Budget, Polytope
from gridhedge.formulations.verification.flat import Flat
from gridhedge.formulations.verification.members import Distribution, outside
from gridhedge.kernels.arrays import Floats

MOST_COORDINATES = 4
FREE = np.ones(1), np.full(1, -np.inf)


def brute_force(problem: TwoStage, uncertainty: Any) -> float:
    """The optimum: inf if there is no plan, and −inf if the cost has no floor.

    It takes Empirical, Box, Budget, Polytope, and Wasserstein or MeanSupport with a support, on up
    to four coordinates, without cones or stages. A mean must not lie on a face of its support.
    Under moving prices it searches ever finer grids, and can fall short by about 1e-4.
    """
    require_problem(problem)
    kinds = Empirical | Box | Budget | Polytope | Wasserstein | MeanSupport
    if not isinstance(uncertainty, kinds) or getattr(uncertainty, "support", True) is None:
        raise ValueError(f"brute force cannot list the points of this {type(uncertainty).__name__}")
    require_width("uncertainty", uncertainty.size, problem)
    flat = Flat(problem)
    if len(flat.sizes) or problem._hides or uncertainty.size > MOST_COORDINATES:
        raise ValueError(
            f"brute force takes no cones or stages, and at most {MOST_COORDINATES} coordinates"
        )
    if isinstance(uncertainty, Empirical):
        return _of_samples(flat, uncertainty)
    if isinstance(uncertainty, Box | Budget | Polytope):
        return _of_points(flat, corners(uncertainty))
    if flat.D.nnz:
        raise ValueError("brute force takes D only with Empirical or a set of points")
    if isinstance(uncertainty, Wasserstein):
        return _of_ball(flat, uncertainty)
    points = corners(uncertainty.support)  # min θ + η'mean, with θ + η'ξ above each corner's cost
    on_more, cost = (
        np.column_stack([np.ones(len(points)), points]),
        np.append(1.0, uncertainty.mean),
    )
    return flat.least(points, on_more, np.eye(len(points)), (cost, cost - np.inf))[0]


def corners(own: Any) -> Floats:
    """Points of a Box, Budget or Polytope, among which are all of its corners."""
    if isinstance(own, Box):
        points = np.array(list(itertools.product(*zip(own.lower, own.upper, strict=True))))
    elif isinstance(own, Budget):
        shares = np.unique([0.0, 1.0, *(own.budget % 1)])
        moves = (
            np.append(-down * shares, up * shares)
            for down, up in zip(own.down, own.up, strict=True)
        )
        points = own.nominal + np.array(list(itertools.product(*moves)))
    elif isinstance(own, Polytope):
        A, rows = (
            own.A.toarray(),
            np.array(list(itertools.combinations(range(len(own.b)), own.size))),
        )
        rows = rows[np.linalg.matrix_rank(A[rows]) == own.size]
        points = np.linalg.solve(A[rows], own.b[rows, None])[..., 0]
    else:
        raise ValueError(f"brute force cannot list the corners of a {type(own).__name__}")
    points = np.unique(points.round(12) + 0.0, axis=0)
    return np.array([xi for xi in points if not outside(own, Distribution(xi[None], np.ones(1)))])


def _of_samples(flat: Flat, own: Empirical) -> float:
    """The variables are each sample's cost, then the level of CVaR, and each excess over it."""
    points, weights = own.samples[own.weights > 0], own.weights[own.weights > 0]
    count, mix, eye = len(points), own.cvar_weight, np.eye(len(points))
    is_worst = own.cvar_level == 1
    on_more = np.block(
        [[eye, np.zeros((count, count + 1))], [0 * eye, np.ones((count, 1)), eye * (not is_worst)]]
    )
    cost = np.concatenate(
        [(1 - mix) * weights, [mix], mix * weights / (1 - own.cvar_level + is_worst)]
    )
    floor = np.append(np.full(count + 1, -np.inf), np.zeros(count))
    return flat.least(points, on_more, np.vstack([eye, eye]), (cost, floor))[0]


def _of_ball(flat: Flat, own: Wasserstein) -> float:
    """min ρλ + E θ, with θ + λ × distance above the cost at each move to the support's ends."""
    assert own.support is not None
    samples, weights = own.samples[own.weights > 0], own.weights[own.weights > 0]
    if not own.radius:
        return _of_samples(flat, Empirical(samples, weights))
    ends = own.support.lower, own.support.upper
    moves = np.array([list(itertools.product(*zip(xi, *ends, strict=True))) for xi in samples])
    distance = np.abs(moves - samples[:, None]) @ own.scale
    points, which = np.unique(moves.reshape(-1, own.size), axis=0, return_inverse=True)
    on_more = np.column_stack(
        [distance.ravel(), np.eye(len(samples)).repeat(moves.shape[1], axis=0)]
    )
    more = np.append(own.radius, weights), np.append(0.0, weights - np.inf)
    return flat.least(points, on_more, np.eye(len(points))[which], more)[0]


def _of_points(flat: Flat, ends: Floats) -> float:
    points = ends
    for _ in range(30):
        value, x = flat.least(points, np.ones((len(points), 1)), np.eye(len(points)), FREE)
        if not (flat.D.nnz and math.isfinite(value)):
            break
        cost, worst = _search(flat, x, ends)
        if flat.first.c @ x + cost <= value + 1e-5 * (1 + abs(value)):
            break
        points = np.vstack([points, worst])
    return value


def _search(flat: Flat, x: Floats, ends: Floats) -> tuple[float, Floats]:
    """Cost points between pairs of corners, and then ever nearer the worst of them."""
    rng = np.random.default_rng(0)
    pairs = ends[rng.integers(len(ends), size=(2, 60))]
    points, cost, worst = pairs[0] + rng.random((60, 1)) * (pairs[1] - pairs[0]), -np.inf, ends[0]
    for reach in 0.6 ** np.arange(1, 13):
        if (costs := flat.costs(x, points)).max() > cost:
            cost, worst = costs.max(), points[costs.argmax()]
        points = worst + reach * (ends - worst)
    return cost, worst
