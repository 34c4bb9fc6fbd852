"""Continuous programs, with or without cones, on Clarabel."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from gridhedge.kernels.arrays import Floats, Ints, Sparse
from gridhedge.kernels.solvers.model import Model
from gridhedge.kernels.solvers.program import Outcome, Program, Solution, SolverError
from gridhedge.kernels.solvers.search import NO_FLOOR, NO_POINT, NOTHING_YET, UNSURE, Search
from gridhedge.kernels.solvers.triangles import row_scales, upper_by_columns

# A chordal decomposition returns duals that are completed afterwards rather than solved for.
_DEFAULTS = {"verbose": False, "chordal_decomposition_enable": False}
_RESERVED = ("max_threads", "time_limit")
_LIMITS = ("MaxTime", "MaxIterations", "CallbackTerminated")
_CLAIMS = ("Solved", "PrimalInfeasible", "DualInfeasible")
_TOLERANCE = 1e-6
_TIGHTER = {"tol_feas": 1e-13, "tol_infeas_rel": 1e-15}


@dataclass(frozen=True, eq=False)
class _Form:
    """Clarabel's form, b − A z ∈ cones.

    Linear row i of it is `signs[i]` times row `origins[i]` of the program's rows stacked on the
    identity, which carries the columns' bounds.
    """

    A: Sparse
    b: Floats
    cones: list[Any]
    origins: Ints
    signs: Floats
    equalities: int


def _form(program: Program) -> _Form:
    stacked = sparse.vstack((program.A, sparse.eye_array(len(program.cost))), format="csr")
    lower = np.concatenate((program.row_lower, program.lower))
    upper = np.concatenate((program.row_upper, program.upper))
    equal = np.flatnonzero(lower == upper)
    capped = np.flatnonzero((lower != upper) & (upper < inf))
    floored = np.flatnonzero((lower != upper) & (lower > -inf))
    origins = np.concatenate((equal, capped, floored))
    signs = np.repeat([1.0, -1.0], [len(equal) + len(capped), len(floored)])
    blocks = [sparse.diags_array(signs) @ stacked[origins]]
    b = np.concatenate((upper[equal], upper[capped], -lower[floored]))
    cones = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(origins) - len(equal))]
    if program.cones is not None:
        scales, order = row_scales(program.cones), upper_by_columns(program.cones)
        blocks.append(-(sparse.diags_array(scales) @ program.cones.A).tocsr()[order])
        b = np.concatenate((b, (scales * program.cones.b)[order]))
        cones += [clarabel.SecondOrderConeT(size) for size in program.cones.second_order]
        cones += [clarabel.PSDTriangleConeT(size) for size in program.cones.semidefinite]
    A = sparse.vstack(blocks, format="csc")
    A.sum_duplicates()
    return _Form(A, b, cones, origins, signs, len(equal))


def _optimum(program: Program, form: _Form, answer: Any) -> Solution:
    z, duals = np.array(answer.x, dtype=np.float64), np.array(answer.z, dtype=np.float64)
    objective = bound = float(program.cost @ z) + program.offset
    height, linear = len(program.row_lower), len(form.origins)
    # Clarabel's duals satisfy cost + A'duals = 0.
    rates = np.zeros(height + len(z))
    np.subtract.at(rates, form.origins, form.signs * duals[:linear])
    cone_duals = None
    if program.cones is not None:
        cone_duals = np.empty(len(program.cones.b))
        cone_duals[upper_by_columns(program.cones)] = duals[linear:]
        cone_duals /= row_scales(program.cones)
        bound = min(objective, answer.obj_val_dual + program.offset)
    return Solution(
        Outcome.OPTIMAL,
        z,
        objective,
        bound,
        row_duals=rates[:height],
        cone_duals=cone_duals,
        reduced_costs=rates[height:],
    )


def _misses(form: _Form, slack: Floats, answer: Any) -> Floats:
    """Return how far each entry of `slack` is from the cones, at most."""
    misses = np.abs(slack - np.array(answer.s))
    inequalities = slice(form.equalities, len(form.origins))
    misses[inequalities] = np.maximum(-slack[inequalities], 0.0)
    return np.asarray(misses, dtype=np.float64)


def _holds(cost: Floats, form: _Form, answer: Any) -> bool:
    """Recheck a claim in the program's own units.

    Clarabel divides every residual by the norms of whole vectors, so beside one huge bound or cost
    it can accept a wrong optimum or a false certificate.
    """
    z, duals, sizes = np.array(answer.x), np.array(answer.z), abs(form.A)
    status = str(answer.status)
    if status == "PrimalInfeasible":  # A'duals = 0
        scale = np.abs(duals).max() * sizes.max(axis=0).toarray().ravel()
        return bool((np.abs(form.A.T @ duals) <= _TOLERANCE * scale).all())
    if status == "DualInfeasible":  # −A z ∈ cones
        scale = np.abs(z).max() * np.maximum(sizes @ np.ones(len(z)), 1.0)
        return bool((_misses(form, -(form.A @ z), answer) <= _TOLERANCE * scale).all())
    row_scale = 1.0 + np.abs(form.b) + sizes @ np.abs(z)
    conic = slice(len(form.origins), None)
    row_scale[conic] = row_scale[conic].max(initial=0.0)
    column_scale = 1.0 + np.abs(cost).max() + sizes.T @ np.abs(duals)
    return bool(
        (_misses(form, form.b - form.A @ z, answer) <= _TOLERANCE * row_scale).all()
        and (np.abs(cost + form.A.T @ duals) <= _TOLERANCE * column_scale).all()
    )


def _settings(threads: int | None, options: Mapping[str, Any]) -> Any:
    settings = clarabel.DefaultSettings()
    settings.max_threads = threads or 0
    for name, value in {**_DEFAULTS, **options}.items():
        if name in _RESERVED:
            raise ValueError(f"options[{name!r}] is reserved; use the arguments of the solve")
        try:
            setattr(settings, name, value)
        except (AttributeError, TypeError, OverflowError):
            message = f"options[{name!r}] = {value!r} is not a setting of Clarabel"
            raise ValueError(message) from None
    return settings


def _run(program: Program, form: _Form, settings: Any, search: Search) -> Any:
    settings.time_limit = search.seconds_left()
    P = sparse.csc_array((len(program.cost), len(program.cost)))
    try:
        solver = clarabel.DefaultSolver(P, program.cost, form.A, form.b, form.cones, settings)
        solver.set_termination_callback(lambda _: search.progress.halted)
        return solver.solve()
    except BaseException as error:  # a panic in Rust is not an Exception
        raise SolverError(f"Clarabel failed: {error}.", program) from error


class Clarabel:
    """Builds the solver afresh from a `Model` for each solve."""

    def __init__(self, model: Model, threads: int | None, options: Mapping[str, Any]) -> None:
        self._model = model
        self._usual = _settings(threads, options)
        self._tight = _settings(threads, {**options, **_TIGHTER})

    def solve(self, search: Search) -> Solution:
        program = self._model.program()
        form = _form(program)
        answer = _run(program, form, self._usual, search)
        if str(answer.status) in _CLAIMS and not _holds(program.cost, form, answer):
            answer = _run(program, form, self._tight, search)
            if str(answer.status) not in _CLAIMS or not _holds(program.cost, form, answer):
                return NOTHING_YET if search.is_over() else UNSURE
        status = str(answer.status)
        if status == "Solved":
            return _optimum(program, form, answer)
        if status == "AlmostSolved":
            z = np.array(answer.x, dtype=np.float64)
            return Solution(Outcome.INACCURATE, z, self._model.value(z), -inf)
        if status == "PrimalInfeasible":
            return NO_POINT
        if status == "DualInfeasible":
            return NO_FLOOR
        if status in ("AlmostPrimalInfeasible", "AlmostDualInfeasible"):
            return UNSURE
        if status in _LIMITS:
            return NOTHING_YET
        raise SolverError(
            f"Clarabel proved nothing (its status is {status}). The usual causes are entries of"
            " very different sizes, and cones with no strictly feasible point.",
            program,
        )
