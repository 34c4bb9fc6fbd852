"""An upper bound under the polyhedral law, from the cones that it approximates.

The polyhedra contain the cones, so a plan costs no more than it does under those. The cones need a
fifth of the variables, which brings a policy for many uncertain parameters within reach.
"""

import math
from dataclasses import replace

from gridhedge.formulations.api.plan_bound import bound_plan
from gridhedge.formulations.results.result import Callback, Result, Status
from gridhedge.network.study.formulate import formulate
from gridhedge.network.study.study import Study, with_socp


def bounded_under_cones(
    study: Study, result: Result, seconds: float | None, threads: int, callback: Callback | None
) -> Result:
    """The result as it is, unless it has finished with a plan and without an upper bound."""
    case, settings, start = result.worst_case, study.tables.solver, result.seconds["total"]
    is_open = result.status == Status.APPROXIMATE and result.upper_bound == math.inf
    if not is_open or result.x is None or case is None:
        return result
    conic, known = formulate(with_socp(study)), (result.x, case, result.lower_bound)
    limits = settings.solver, settings.gap, seconds, threads
    again = bound_plan(conic.problem, conic.uncertainty, known, limits, callback)
    times = {key: result.seconds.get(key, 0.0) + own for key, own in again.seconds.items()}
    result = replace(result, seconds={**result.seconds, **times})
    if again.upper_bound == math.inf:
        return result
    upper, is_closed = max(again.upper_bound, result.objective), again.status == Status.OPTIMAL
    steps = [
        replace(step, number=len(result.history) + step.number, seconds=start + step.seconds)
        for step in again.history
    ]
    message = f"{result.message.partition(';')[0]}; the upper bound holds for the entire set"
    return replace(
        result, status=Status.OPTIMAL if is_closed else result.status, upper_bound=upper,
        worst_case=replace(case, shortfall=upper - result.objective),
        history=(*result.history, *steps), message="" if is_closed else message,
    )  # fmt: skip
