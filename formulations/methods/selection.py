"""Which method a problem and a set can take, and which should be fastest."""

import math
from typing import Any

import numpy as np

from gridhedge.formulations.methods.interior import obstacle
from gridhedge.formulations.methods.run import Run
from gridhedge.formulations.model import validation
from gridhedge.formulations.model.two_stage import TwoStage
from gridhedge.formulations.oracles.base import SetOracle
from gridhedge.formulations.oracles.moments.oracle import MomentOracle
from gridhedge.formulations.oracles.prices.base import PriceOracle
from gridhedge.formulations.sets.canonical import as_known_mean
from gridhedge.kernels.base.tiers import is_worth_compiling
from gridhedge.kernels.recourse.batch import solve_scenarios

METHODS = ("auto", "extensive", "benders", "ccg", "interior", "sdp", "affine", "lifted")
RULES = METHODS[-2:]
SMALL = 1500  # rows of an extensive form that solves before Benders has started
MOST_ROWS = 20_000  # of a program that is worth a try when Benders stalls
FEW_COLUMNS = 200  # of a continuous x, up to which "ccg" on a small recourse beats Benders
WIDE = 500  # rows of one period, from which the root of a large MIP outlasts all of Benders
FEW_CUTS = 10  # in a round of Benders
SMALL_WITH_CONES = 200  # beyond that, cuts on each cone take many rounds of ever larger MILPs


def choose(method: str, run: Run) -> str:
    """Return the method that should be fastest, or check the one that was asked for."""
    problem, risk, oracle = run.problem, run.risk, run.oracle
    if (method := _for_stages(method, run)) != "auto":
        _require_able(method, run)
        return method
    rows, is_integer = int(run.blocks.heights.sum()), problem.first_stage.integer.any()
    if run.blocks.has_integers:
        return (
            "benders"
            if oracle.has_tight_cuts and risk.sample_count * len(run.blocks) > 1
            else "extensive"
        )
    if run.blocks.has_cones and is_integer and rows > SMALL_WITH_CONES:
        return "benders"
    if risk.is_robust and oracle.has_extensive_form:
        return "extensive"
    if risk.is_robust:
        is_small = rows <= SMALL and problem.x_size <= FEW_COLUMNS
        return "ccg" if oracle.can_prove and is_small and not is_integer else "benders"
    if not risk.is_discrete:
        return "benders"
    few = risk.sample_count * len(run.blocks) <= max(2, problem.x_size // 10)
    few &= oracle.parts is None  # else it keeps a block's periods apart
    is_cold = not is_integer and not is_worth_compiling(solve_scenarios)
    if risk.sample_count * rows <= (MOST_ROWS if is_cold else SMALL):
        return "extensive"
    is_wide = len(problem.equality) >= WIDE and risk.sample_count * rows > MOST_ROWS
    if not few or (is_wide and 0 < problem.first_stage.integer.sum() <= FEW_COLUMNS):
        return "benders"
    return "extensive" if is_integer or obstacle(run.blocks, oracle) else "interior"


def is_slow_to_start(run: Run) -> bool:
    """Whether a solver may take long over the extensive form before it has a plan and a bound."""
    is_large = int(run.blocks.heights.sum()) * run.risk.sample_count > 4 * SMALL
    is_mixed = bool(run.state.first.integer.any()) and not run.blocks.has_integers
    return run.risk.is_discrete and is_large and is_mixed


def suits_benders(run: Run) -> bool:
    """Whether Benders may take over from a solver that stalls, which then loses its tree.

    With hundreds of integers and a few cuts in a round, it would take long to catch up.
    """
    has_many_integers = np.count_nonzero(run.state.first.integer) > FEW_COLUMNS
    is_slow = run.risk.is_discrete and has_many_integers and len(run.oracle.cost) < FEW_CUTS
    return run.oracle.has_tight_cuts and not is_slow


def second_choice(run: Run) -> tuple[str, float] | None:
    """A method to try when Benders stalls, and the share of the time that it is worth."""
    risk, rows = run.risk, int(run.blocks.heights.sum()) * run.risk.sample_count
    is_direct = risk.is_discrete or (risk.is_robust and run.oracle.has_extensive_form)
    method, rows = ("extensive", rows) if is_direct else ("ccg", 10 * rows)
    if rows > MOST_ROWS or not run.oracle.is_attained:
        return None
    is_quick = rows <= (SMALL if run.state.first.integer.any() else 4 * SMALL)
    return method, 1.0 if is_quick else 0.1


def moment_oracles(oracle: SetOracle) -> list[MomentOracle]:
    return [own for own in oracle.leaves() if isinstance(own, MomentOracle)]


def _for_stages(method: str, run: Run) -> str:
    """Stages call for a rule, unless ξ is certain."""
    is_certain = run.risk.is_discrete and run.risk.sample_count == 1
    if run.blocks.has_cones and (method in RULES or run.problem.has_nonanticipativity):
        raise ValueError("the problem has cones, which decision rules and stages do not take")
    if not run.problem.has_nonanticipativity or is_certain or method in RULES:
        return method
    if method == "auto" and as_known_mean(run.risk):
        return "affine"
    raise ValueError(
        "the problem has stages (y_stage, xi_stage), which need a decision rule:"
        ' method "affine" or "lifted", with a Box, Budget, Polytope, Ellipsoid or MeanSupport.'
        " The other methods and sets let the recourse see all of ξ"
    )


def _require_able(method: str, run: Run) -> None:
    oracle, fault = run.oracle, None
    has_prices = any(isinstance(own, PriceOracle) for own in oracle.leaves())
    if has_prices and method in ("extensive", "sdp"):
        fault = 'that needs a cost that is convex in ξ, which D prevents; use "benders" or "ccg"'
    elif method in RULES and method not in oracle.rules:
        fault = "rules need a Box, Budget, Polytope or MeanSupport, or an Ellipsoid if affine"
        if run.risk.is_polyhedral or (has_prices and as_known_mean(run.risk)):
            fault = "a decision rule takes no uncertain costs, and D has some that vary in this set"
    elif method == "extensive" and not oracle.has_extensive_form:
        fault = 'this set has no such form; use "ccg" or "benders"'
    elif method == "interior":
        fault = obstacle(run.blocks, oracle)
    elif method == "sdp" and len(moment_oracles(oracle)) < len(oracle.leaves()):
        fault = "that needs Moments, or a Product of them"
    elif method == "sdp" and run.problem.first_stage.integer.any():
        fault = 'that takes no integer x; use "benders"'
    elif method != "extensive" and not oracle.has_tight_cuts:
        fault = (
            'integer recourse is decomposed only if the x in its rows are binary; use "extensive"'
        )
    elif method == "ccg" and not oracle.is_attained:
        fault = (
            "the worst case of a Wasserstein ball without a support is never attained; use"
            ' "extensive" or "benders"'
        )
    if fault:
        raise ValueError(f'method is "{method}", but {fault}')


def memory_of(memory: Any, problem: TwoStage, method: str) -> float:
    if memory is None:
        return math.inf
    stages = validation.number("memory", memory, 0)
    if method not in RULES or problem.stages is None:
        raise ValueError('memory needs y_stage and xi_stage, and method "affine" or "lifted"')
    return stages
