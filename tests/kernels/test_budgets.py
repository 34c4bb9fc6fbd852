import numpy as np
import pytest
from scipy.optimize import linprog

from gridhedge.kernels.budgets import farthest_deviations


@pytest.mark.parametrize("seed", range(10))
def test_the_farthest_deviations_fit_the_budgets_and_match_an_lp(seed):
    rng = np.random.default_rng(seed)
    down, up = rng.choice([0, 0.5, 2], (2, 8))
    group, budget = rng.integers(-1, 2, 8), rng.choice([0, 0.4, 1, 2.5], 2)
    directions, members = rng.normal(size=(3, 8)).round(), group == np.arange(2)[:, None]
    moves = farthest_deviations(directions, down, up, group, budget)
    for direction, move in zip(directions, moves, strict=True):
        gains = np.append(direction * up, -direction * down)
        best = linprog(-gains, np.tile(members, 2), budget, bounds=(0, 1))
        shares = abs(move) / np.maximum(np.where(move > 0, up, down), 1e-300)
        assert direction @ move == pytest.approx(-best.fun)
        assert shares.max() <= 1
        assert np.all(members @ shares <= budget + 1e-12)
