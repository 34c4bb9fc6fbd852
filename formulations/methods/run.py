"""Everything that the methods of one solve share."""

import math
from dataclasses import dataclass
from typing import Self

from gridhedge.formulations.methods.bounds import SearchState
from gridhedge.formulations.model.blocks import Blocks, find_blocks
from gridhedge.formulations.model.scenario_blocks import require_resolvable
from gridhedge.formulations.model.two_stage import TwoStage
from gridhedge.formulations.oracles.base import SetOracle
from gridhedge.formulations.oracles.factory import oracle_for
from gridhedge.formulations.presolve.implied_bounds import with_implied_bounds
from gridhedge.formulations.recourse.evaluator import Recourse
from gridhedge.formulations.runtime.context import SolverContext
from gridhedge.formulations.runtime.executor import Workers
from gridhedge.formulations.sets.base import UncertaintySet
from gridhedge.formulations.sets.sample_based import Empirical
from gridhedge.kernels.base.arrays import Floats
from gridhedge.kernels.solvers import choose_solver


@dataclass(frozen=True, eq=False)
class TunedStart:
    """A plan that the model has been fitted to, so that any other plan needs a new model.

    It yields only to a plan that is better by most of the gap. `similar` has solved its recourse.
    """

    x: Floats
    similar: Recourse | None = None


@dataclass(frozen=True, eq=False)
class Run:
    """A problem, the canonical form of its set, and their oracle. Only `state` changes."""

    problem: TwoStage
    risk: UncertaintySet
    state: SearchState
    solver: str  # as the user named it
    threads: int
    blocks: Blocks
    oracle: SetOracle
    recourse: Recourse
    workers: Workers | None = None
    memory: float = math.inf
    start: Floats | None = None
    similar: Recourse | None = None  # whose bases suit the start
    may_switch: bool = False  # whether a stalled method gives way to another

    @classmethod
    def of(
        cls,
        problem: TwoStage,
        risk: UncertaintySet,
        state: SearchState,
        solver: str,
        threads: int,
        workers: Workers | None = None,
    ) -> Self:
        with state.clock.phase("set-up"):
            require_resolvable(problem, blocks := find_blocks(problem))
            recourse = Recourse(blocks, threads, state.clock, workers)
            oracle = oracle_for(risk, problem, recourse, choose_solver(solver))
        return cls(problem, risk, state, solver, threads, blocks, oracle, recourse, workers)

    def strengthened(self) -> Self:
        """With the variable upper bounds that the rows imply, if the set is one of samples."""
        if not isinstance(self.risk, Empirical):
            return self
        with self.state.clock.phase("set-up"):
            problem = with_implied_bounds(self.problem, self.risk.samples)
        if problem is self.problem:
            return self
        return self.of(problem, self.risk, self.state, self.solver, self.threads, self.workers)

    @property
    def context(self) -> SolverContext:
        """For programs without cones."""
        return SolverContext(choose_solver(self.solver), self.threads, self.state.clock)
