"""Every kind of program but a mixed-integer semidefinite one, on MOSEK's Optimizer API."""

from collections.abc import Mapping, Sequence
from functools import partial
from math import inf
from typing import Any

import mosek
import numpy as np

from gridhedge.kernels.solvers.model import Model
from gridhedge.kernels.solvers.mosek_task import load, read
from gridhedge.kernels.solvers.program import Program, Solution, SolverError
from gridhedge.kernels.solvers.search import Search

# Each is set for every solve, or would change the program that an outcome speaks of.
_RESERVED = (
    "MSK_DPAR_DATA_TOL_BOUND_INF",
    "MSK_DPAR_LOWER_OBJ_CUT",
    "MSK_DPAR_MIO_TOL_ABS_GAP",
    "MSK_DPAR_MIO_TOL_REL_GAP",
    "MSK_DPAR_OPTIMIZER_MAX_TIME",
    "MSK_DPAR_UPPER_OBJ_CUT",
    "MSK_IPAR_MIO_MODE",
    "MSK_IPAR_NUM_THREADS",
)


def _put_options(task: Any, options: Mapping[str, Any]) -> None:
    for name, value in options.items():
        if name.upper() in _RESERVED:
            raise ValueError(f"options[{name!r}] is reserved; use the arguments of the solve")
        try:
            task.putparam(name, str(value))
        except mosek.Error:
            raise ValueError(f"options[{name!r}] = {value!r} is not a setting of MOSEK") from None


def _put_search(task: Any, program: Program, search: Search) -> None:
    if search.deadline < inf:
        task.putdouparam(mosek.dparam.optimizer_max_time, search.seconds_left())
    if program.integer is None:
        return
    task.putdouparam(mosek.dparam.mio_tol_rel_gap, search.gap)
    task.putdouparam(mosek.dparam.mio_tol_abs_gap, search.absolute_gap)
    # MOSEK completes a start only when every integer column is given.
    if search.start is not None and not np.isnan(search.start[program.integer]).any():
        start = np.where(program.integer, np.round(search.start), np.nan_to_num(search.start))
        task.putxx(mosek.soltype.itg, start)
        task.putintparam(mosek.iparam.mio_construct_sol, mosek.onoffkey.on)


def _listen(
    task: Any,
    model: Model,
    search: Search,
    event: Any,
    reals: Sequence[float],
    counts: Sequence[int],
    _long_counts: Sequence[int],
) -> int:
    """The callback; it returns 1 to stop MOSEK."""
    if event == mosek.callbackcode.new_int_mio:
        z = np.array(task.getxx(mosek.soltype.itg), dtype=np.float64)
        search.found(z, model.value(z))
    elif event != mosek.callbackcode.im_mio:
        return int(search.progress.halted)
    has_bound = counts[mosek.iinfitem.mio_obj_bound_defined] > 0
    return int(search.should_stop(reals[mosek.dinfitem.mio_obj_bound] if has_bound else -inf))


class Mosek:
    """Builds a task afresh from a `Model` for each solve."""

    def __init__(self, model: Model, threads: int | None, options: Mapping[str, Any]) -> None:
        self._model, self._threads, self._options = model, threads, options
        if options:
            with mosek.Task() as task:
                _put_options(task, options)

    def solve(self, search: Search) -> Solution:
        program = self._model.program()
        try:
            with mosek.Task() as task:
                load(task, program)
                _put_options(task, self._options)
                _put_search(task, program, search)
                if self._threads is not None:
                    task.putintparam(mosek.iparam.num_threads, self._threads)
                task.set_InfoCallback(partial(_listen, task, self._model, search))
                try:
                    termination = task.optimize()
                finally:
                    task.set_InfoCallback(None)  # the callback refers to the task
                return read(task, program, termination, search)
        except mosek.Error as error:
            raise SolverError(f"MOSEK failed: {error}", program) from error
