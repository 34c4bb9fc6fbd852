"""Which yearly limit makes a study infeasible, and in what kind of year.

A year's periods make an LP too large to try limit by limit, so each trial is a Benders solve.
"""

import numpy as np

from gridhedge.formulations.api.solve import solve
from gridhedge.formulations.model.transforms import feasibility_problem
from gridhedge.formulations.model.two_stage import Linking
from gridhedge.formulations.results.result import Status
from gridhedge.kernels.base.arrays import Floats, Mask
from gridhedge.network.model.builder import Rows
from gridhedge.network.study.formulate import Formulation

SECONDS = 20.0  # for each trial; one that takes longer counts as feasible


def yearly_conflict(
    formulation: Formulation, points: Floats
) -> tuple[list[str], list[tuple[str, str]]] | None:
    """Return the years in words and the limits in conflict, or None if no yearly one is.

    `points` are scenarios for which no single plan is feasible.
    """
    problem = feasibility_problem(formulation.problem)
    model, timeline = formulation.grid.model, formulation.grid.timeline
    linking, first = problem.linking, problem.first_stage
    if linking is None or not model.links:
        return None
    links, limits = listed([own.rows for own in model.links]), listed(model.limits)

    def infeasible_at(on_links: Mask, on_limits: Mask, integer: bool) -> Floats | None:
        on_links = np.append(on_links, np.ones(len(linking.e) - len(links), bool))  # the chains
        rows = Linking(**{name: part[on_links] for name, part in vars(linking).items()})
        own = first._replace(
            integer=first.integer & integer, row_lower=np.where(on_limits, first.row_lower, -np.inf)
        )
        trial = problem.changed(
            first_stage=own, linking=rows if on_links.any() else None, stages=None
        )
        result = solve(trial, formulation.uncertainty, "benders", time_limit=SECONDS)
        return (
            result.worst_case.points
            if result.status == Status.INFEASIBLE and result.worst_case
            else None
        )

    kept, held = np.ones(len(links), bool), np.ones(len(limits), bool)
    integer = infeasible_at(kept, held, False) is None
    if infeasible_at(~kept, held, integer) is not None:
        return None
    year = np.arange(len(links)) % (timeline.year[-1] + 1)
    names, limit_names = (np.array([rows.name for rows, _ in own]) for own in (links, limits))
    trials = [(year == y, ~held) for y in np.unique(year)] + [
        (names == name, ~held) for name in np.unique(names)
    ]
    trials += [
        (~kept, limit_names == name)
        for name in dict.fromkeys(r.name for r, _ in limits if r.kind != "physics")
    ]
    for link, limit in trials:
        if (kept & ~link).any() and (
            found := infeasible_at(kept & ~link, held & ~limit, integer)
        ) is not None:
            kept, held, points = kept & ~link, held & ~limit, found

    parameters, years = formulation.grid.parameters, []
    for y in np.unique(year[kept]):  # the last scenario is the one that completed the conflict
        values = points[-1].reshape(len(timeline.hours), len(parameters))
        mean = np.average(values, axis=0, weights=timeline.hours * (timeline.year == y))
        years.append(
            f"year {y + 1}" + f" with means of {parameters.describe(mean)}" * bool(len(parameters))
        )
    needed = [
        row
        for own, flags in ((links, kept), (limits, held))
        for row, flag in zip(own, flags, strict=True)
        if flag
    ]
    return years, [(rows.name, place) for rows, place in needed if rows.kind != "physics"]


def listed(blocks: list[Rows]) -> list[tuple[Rows, str]]:
    """Each row, as its block and its place."""
    return [(rows, place) for rows in blocks for place in rows.places]
