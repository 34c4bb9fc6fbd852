"""Fill Numba's cache, by solving one tiny problem for each group of kernels."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from gridhedge import Box, Budget, Empirical, Moments, TwoStage, Wasserstein, evaluate, solve
from gridhedge.kernels.base.tiers import AT_ONCE
from gridhedge.kernels.lp.reduced_tableau import REDUCE_FROM
from gridhedge.kernels.lp.sparse_simplex import SPARSE_FROM
from gridhedge.kernels.worst_case.clustering import split_clusters
from gridhedge.kernels.worst_case.line_search import best_step_lengths
from gridhedge.network import power_flow, read_feeder


def compile_kernels() -> Iterator[str]:
    """Yield the name of each group of kernels before it is compiled."""
    os.environ[AT_ONCE] = "1"
    rng, box, eye = np.random.default_rng(0), Box([0, 0], [2, 2]), np.eye(2)
    samples = rng.uniform(0, 2, (9, 2))
    data: dict[str, Any] = {"c": [2, 2], "d": [9, 9], "E": eye, "F": eye, "G": eye}
    data["x_bounds"] = 0, 1

    def problem(**changes: Any) -> TwoStage:
        return TwoStage.from_efg(**data | changes)

    yield "the simplex method"
    solve(problem(integrality=True), Empirical(samples), "benders")
    solve(problem(), Empirical(samples), "extensive")
    split_clusters(np.zeros(9, np.int64), np.ones(9), samples, samples, 1)
    yield "large, integer and varying recourse"
    _large_recourse(rng)
    evaluate(problem(y_integrality=True), [0, 0], samples)
    evaluate(problem(Fxi={0: eye}), [0, 0], samples)
    yield "the interior-point methods"
    for own in (samples, samples[:1]):
        solve(problem(), Empirical(own), "interior")
    evaluate(problem(cones=[[0, 1]], y_bounds=(1, 9), d=[9, -1]), [0, 0], samples)
    yield "worst cases"
    solve(problem(), Wasserstein(samples, 0.1, box))
    for method in ("benders", "affine"):
        solve(problem(), Budget([1, 1], [1, 1], [1, 1], 1), method)
    solve(problem(), moments := Moments([1, 1], 0.1 * eye, box))
    Moments.from_samples(samples, support=moments.support)
    best_step_lengths(samples[0], eye, eye)
    yield "the power flow"
    power_flow(read_feeder("baran-wu-33"))


def _large_recourse(rng: np.random.Generator) -> None:
    """Enough rows for a reduced LP, and for hypersparse pivots. Only the first few depend on ξ."""
    for rows in (REDUCE_FROM, SPARSE_FROM):
        F, G = sparse.hstack([sparse.eye_array(rows)] * 2), sparse.eye_array(rows, 60)
        problem = TwoStage.from_efg(c=[0], d=np.repeat([1, 2], rows), F=F, G=G)
        evaluate(problem, [0], rng.normal(size=(40, 60)), threads=1)
