"""Which solver takes which program."""

from functools import cache

from gridhedge.kernels.solvers.program import SolverError

_NAMES = ("auto", "highs", "mosek", "clarabel")
_LEAST_MIP_TOLERANCE = 1e-8  # below it, HiGHS 1.16 can cut off the optimum of a well scaled MIP


@cache
def mosek_obstacle() -> str | None:
    """Return why MOSEK cannot solve here and what to do about it, or None if it can."""
    try:
        import mosek
    except (ImportError, OSError) as error:
        return f"MOSEK is not installed ({error}). Run: pip install 'gridhedge[mosek]'."
    try:
        with mosek.Task() as task:
            task.optimize()  # even an empty task needs the licence
    except mosek.Error as error:
        return (
            f"MOSEK is installed but has no usable licence ({error.errno}). Put one at"
            " ~/mosek/mosek.lic or name it in MOSEKLM_LICENSE_FILE, and restart Python."
        )
    return None


def choose_solver(
    solver: str, *, cones: bool = False, semidefinite: bool = False, integer: bool = False
) -> str:
    """Return "highs", "mosek" or "clarabel" for a program with these needs.

    "auto" takes MOSEK if it is installed and licensed, else HiGHS, and Clarabel for cones without
    integers. HiGHS takes second-order cones by cuts.
    Raises ValueError if the solver cannot take the program, and SolverError if MOSEK is named
    but cannot run.
    """
    if solver not in _NAMES:
        raise ValueError(f"solver must be one of {', '.join(map(repr, _NAMES))}, not {solver!r}")
    cones = cones or semidefinite
    if solver == "highs" and semidefinite:
        raise ValueError("solver 'highs' takes no semidefinite cones; use 'clarabel' or 'mosek'")
    if solver == "clarabel" and integer:
        raise ValueError("solver 'clarabel' takes no integer columns; use 'highs' or 'mosek'")
    if semidefinite and integer:
        raise ValueError(
            f"solver {solver!r} cannot take integer columns with semidefinite cones; none can"
        )
    if solver in ("highs", "clarabel"):
        return solver
    obstacle = mosek_obstacle()
    if obstacle is None:
        return "mosek"
    if solver == "mosek":
        raise SolverError(f"{obstacle} Or pass solver='auto' for an open solver.")
    return "clarabel" if cones and not integer else "highs"


def tolerances(tolerance: float, solver: str = "highs") -> dict[str, float]:
    """Options that hold rows, reduced costs and integers to `tolerance`. Only HiGHS takes them.

    A MIP is held to no less than 1e-8. Its bound may be too high by as much, since a branch that
    gains less is dropped: scale the cost up where that matters.
    """
    if solver != "highs":
        return {}
    return {
        "primal_feasibility_tolerance": tolerance,
        "dual_feasibility_tolerance": tolerance,
        "mip_feasibility_tolerance": max(tolerance, _LEAST_MIP_TOLERANCE),
    }
