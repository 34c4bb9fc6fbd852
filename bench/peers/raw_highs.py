"""HiGHS as a peer's user would call it, without the checks that gridhedge's own sessions make."""

import math
import time
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, NamedTuple

import highspy
import numpy as np

from gridhedge.bench.workload import Answer, Figures
from gridhedge.kernels.solvers import Program

STATUS = highspy.HighsModelStatus


@dataclass(frozen=True)
class RawHighs:
    deadline: float
    threads: int

    def load(self, program: Program, **options: Any) -> Any:
        highs, A = highspy.Highs(), program.A
        for name, value in {"output_flag": False, "threads": self.threads, **options}.items():
            highs.setOptionValue(name, value)
        integer = np.zeros(A.shape[1]) if program.integer is None else program.integer
        highs.passModel(
            *(A.shape[1], A.shape[0], A.nnz),
            *(int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0),
            *(program.cost, program.lower, program.upper, program.row_lower, program.row_upper),
            *(A.indptr.astype(np.int32), A.indices.astype(np.int32), A.data),
            integer.astype(np.int32),
        )
        return highs

    def run(self, highs: Any) -> bool:
        """Whether there is an optimum, as against proof that there is none."""
        for _ in range(2):
            if (left := self.deadline - time.perf_counter()) <= 0:
                raise TimeoutError
            highs.setOptionValue("time_limit", highs.getRunTime() + left)
            highs.run()
            if (status := highs.getModelStatus()) == STATUS.kTimeLimit:
                raise TimeoutError
            if status in (STATUS.kOptimal, STATUS.kInfeasible, STATUS.kUnbounded):
                return bool(status == STATUS.kOptimal)
            highs.clearSolver()
            highs.setOptionValue("presolve", "off")
        raise RuntimeError(f"HiGHS ended with {status}")


class Timed(NamedTuple):
    seconds: float
    lower: float
    upper: float
    is_solved: bool
    algorithm: str

    @property
    def answer(self) -> Answer:
        figures: Figures = {
            "algorithm": self.algorithm,
            "lower_bound": self.lower,
            "upper_bound": self.upper,
        }
        return Answer(None, (self.lower, self.upper), not self.is_solved, figures)


def lp_algorithms(gap: float) -> dict[str, dict[str, Any]]:
    """The options for each way to solve an LP to this gap. HiPO needs `highspy-extras`."""
    interior = {"run_crossover": "off", "ipm_optimality_tolerance": gap}
    names = ["hipo"] * bool(find_spec("highspy_extras")) + ["ipx"]
    return {name: {"solver": name, **interior} for name in names} | {
        "simplex": {"solver": "simplex"}
    }


def fastest(program: Program, gap: float, time_limit: float, threads: int) -> Timed:
    """A MIP's one run, or an LP's fastest. Each algorithm gets the time of the best before it."""
    is_mip, best = program.integer is not None, None
    for name, options in ({"MIP": {"mip_rel_gap": gap}} if is_mip else lp_algorithms(gap)).items():
        limit = best.seconds if best and best.is_solved else time_limit
        highs, start = RawHighs(math.inf, threads).load(program, **options), time.perf_counter()
        highs.setOptionValue("time_limit", limit)
        highs.run()
        seconds, info = time.perf_counter() - start, highs.getInfo()
        value, status = info.objective_function_value, highs.getModelStatus()
        is_feasible = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
        # Without crossover, an answer to a loose tolerance is called unknown.
        is_solved = status == STATUS.kOptimal or (status == STATUS.kUnknown and not is_mip)
        bounds = (
            (value - gap * abs(value), value + gap * abs(value))
            if is_solved
            else (-math.inf, math.inf)
        )
        if is_mip:
            bounds = info.mip_dual_bound, value if is_feasible else math.inf
        if best is None or (is_solved and (seconds < best.seconds or not best.is_solved)):
            best = Timed(seconds, bounds[0], bounds[1], is_solved, name)
    assert best is not None
    return best
